"""What the rest of the package relies on in identities, and in both layouts."""

from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask._options import TableOptions
from nnmint_dask._tables import axes
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.layouts.id_tables import read_id_hierarchy
from nnmint_dask._tables.match import ProblemTable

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
IDS = TableOptions(hierarchy=LINKS, group="shop")


def test_identities_add_up_and_ignore_how_a_time_is_written():
    respelt = TABLE.set_column(1, "ds", pa.array(["2027-01-04T00:00:00"] * 4))
    summed = axes.problem_identities(TABLE, KEYS.axes) + axes.series_identities(TABLE, KEYS.axes)
    assert_array_equal(hash_rows(respelt, KEYS.axes.row, ("All",), "ds"), summed)
    assert len(np.unique(summed, axis=0)) == 4


@pytest.mark.parametrize(
    ("options", "names"), [(KEYS, ("total", "store", "item")), (IDS, ("top", "depth 1", "bottom"))]
)
def test_levels_run_from_the_top_down(options, names):
    split = ProblemTable(TABLE, options, Cache(), read_id_hierarchy(LINKS, "unique_id", "links"))
    [(_, problems)] = split.groups()
    [horizons] = split.horizons(problems)
    assert horizons.series_index.level_names == names
    assert horizons.series_index.level[np.argsort(horizons.rows[0])].tolist() == [2, 0, 1, 2]
    assert split.layout.is_bottom().tolist() == [True, False, False, True]
