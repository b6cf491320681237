"""What the rest of the package relies on in identities, and in both layouts."""

from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask._options import TableOptions
from nnmint_dask._tables import axes
from nnmint_dask._tables.identity.labels import hash_rows
from tests.review.outputs import evaluated, reconciled, saved

TABLE = pa.table(
    {
        "shop": ["x"] * 4,
        "ds": [date(2027, 1, 4)] * 4,
        "store": ["s", "All", "s", "s"],
        "item": ["a", None, None, "b"],
        "unique_id": ["a", "T", "s", "b"],
    }
)
LINKS = pa.table({"parent": ["T", "s", "s"], "child": ["s", "a", "b"]})
KEYS = TableOptions(keys="store,item", group="shop", total_label="All")


def test_identities_add_up_and_ignore_how_a_time_is_written():
    respelt = TABLE.set_column(1, "ds", pa.array(["2027-01-04T00:00:00"] * 4))
    summed = axes.problem_identities(TABLE, KEYS.axes) + axes.series_identities(TABLE, KEYS.axes)
    assert_array_equal(hash_rows(respelt, KEYS.axes.row, ("All",), "ds"), summed)
    assert len(np.unique(summed, axis=0)) == 4


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (("--keys", "store,item", "--total-label", "All"), ["total", "store", "item"]),
        (("--hierarchy", "links.parquet"), ["top", "depth 1", "bottom"]),
    ],
)
def test_levels_run_from_the_top_down(tmp_path, monkeypatch, flags, names):
    monkeypatch.chdir(tmp_path)
    saved(LINKS.to_pandas(), tmp_path / "links.parquet")
    table = TABLE.to_pandas().assign(forecast=[1.0, 100, 10, 3])
    output = reconciled(tmp_path, table, "--group", "shop", *flags)
    actuals = saved(table.dropna().assign(y=0.0), tmp_path / "y.parquet")
    levels = evaluated(output, actuals)["forecast"]["by_level"]
    assert list(levels) == names
    assert [(s["forecasts"], s["bias"]["base"]) for s in levels.values()] == [
        (1, 100),
        (1, 10),
        (2, 2),
    ]
