"""What may mark the fixed rows."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, reconcile, solve
from tests.support import nnmint, triple


@pytest.mark.parametrize(
    "marks", [pa.array([1, 0, 0]), pa.array([1, None, 0], pa.int8()), pa.array([1, np.nan, 0.0])]
)
def test_one_and_zero_mark_rows(marks, tmp_path):
    table, output = pa.table(triple([10, 3, 4])).append_column("keep", marks), tmp_path / "out"
    pq.write_table(table, tmp_path / "in.parquet")
    result = nnmint(
        "reconcile", tmp_path / "in.parquet", output, "--keys", "item", "--fixed", "keep"
    )
    assert result.exit_code == 0, result.output
    assert nnmint("verify", output).exit_code == 0
    for found in (pd.read_parquet(output), reconcile(table, keys="item", fixed="keep")):
        assert_allclose(found["forecast_reconciled"], [10, 4.5, 5.5])


def test_one_and_zero_mark_rows_of_arrays():
    hierarchy = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])
    assert_allclose(solve(hierarchy, [10, 3, 4], fixed=[1, 0, 0]).reconciled, [10, 4.5, 5.5])


def test_other_numbers_are_not_marks():
    with pytest.raises(InputError, match=r"holds 12\.5\. It must hold true and false, or 1 and 0"):
        reconcile(triple([10, 3, 4]).assign(plan=[12.5, 0, 0]), keys="item", fixed="plan")
