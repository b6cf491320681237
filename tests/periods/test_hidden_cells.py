"""A plan counts the cells that prorating adds."""

import pandas as pd
import pytest

from nnmint_dask import InputError, reconcile_dataset
from tests.seams import set_limits

OPTIONS = {"keys": "item", "period": "period", "partial": "prorate", "dry_run": True}


def plan(folder, items, days, **options):
    """A total for each of the first `days`, over items with one row for the year."""
    daily = pd.DataFrame({"ds": pd.date_range("2027-01-01", periods=days), "period": "day"})
    yearly = pd.DataFrame({"item": range(items), "ds": daily["ds"][0], "period": "year"})
    rows = pd.concat([yearly.astype({"item": str}), daily]).assign(forecast=1.0)
    rows.to_parquet(folder / "in.parquet", index=False)
    return reconcile_dataset(folder / "in.parquet", folder / "out", **OPTIONS | options)


@pytest.mark.parametrize(("days", "pieces"), [(365, 365), (31, 32)])
def test_each_item_has_a_cell_in_every_piece(tmp_path, days, pieces):
    values = 1_000 * pieces + 1_000 + days
    assert plan(tmp_path, 1_000, days).largest_problem == pytest.approx(values, rel=0.002)


def test_a_problem_of_hidden_cells_is_sharded_where_they_do_not_fit(tmp_path):
    assert plan(tmp_path, 30_000, 365, memory_limit="1GB").sharded
    assert plan(tmp_path, 30_000, 365, memory_limit="8GB").predicted_memory > 1.3e9


@pytest.mark.parametrize("limit", ["problem_series", "problem_grid"])
def test_a_dry_run_refuses_what_is_too_large_and_cannot_be_sharded(tmp_path, monkeypatch, limit):
    set_limits(monkeypatch, **{limit: 30_000})
    assert plan(tmp_path, 50, 365, whole_units=True).status == "planned"
    with pytest.raises(InputError, match=r"limit is 30,000.\nIt cannot be sharded"):
        plan(tmp_path, 100, 365, whole_units=True)
