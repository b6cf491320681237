"""Top-down on tourism: its tree against hierarchicalforecast, and its crossed levels by pandas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import reconcile
from tests import real_data

KEYS = real_data.KEYS["tourism"]
TREE = ["country", "state", "zone", "region"]
THEIR_NAMES = {
    "forecast": "forecast_proportions",
    "average": "average_proportions",
    "totals": "proportion_averages",
}


@cache
def tourism():
    folder = real_data.folder("tourism")
    forecasts, history = (
        pd.read_parquet(folder / f"{n}.parquet") for n in ("forecasts", "history")
    )
    return forecasts, history[history.ds < forecasts.ds.min()]


@cache
def geography():
    """The regions' tree as hierarchicalforecast makes it. Six zones have a single region."""
    from hierarchicalforecast.utils import aggregate

    forecasts, history = (t.assign(country="AU", ds=pd.to_datetime(t.ds)) for t in tourism())
    history = history.groupby([*TREE, "ds"], as_index=False).y.sum()
    Y_df, S_df, tags = aggregate(history, [TREE[: depth + 1] for depth in range(len(TREE))])
    forecasts = forecasts[forecasts.purpose.isna()]
    ids = forecasts[TREE].apply(lambda labels: "/".join(labels.dropna()), axis=1)
    return forecasts.assign(unique_id=ids), history, Y_df, S_df, tags


@pytest.mark.thorough
@pytest.mark.parametrize("proportions", THEIR_NAMES)
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_the_tree_matches_hierarchicalforecast(depth, proportions):
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MiddleOut, TopDown

    forecasts, history, Y_df, S_df, tags = geography()
    by_id, name = forecasts[["unique_id", "ds", "forecast"]], THEIR_NAMES[proportions]
    method = MiddleOut(list(tags)[depth], name) if depth else TopDown(name)
    theirs = HierarchicalReconciliation([method]).reconcile(
        Y_hat_df=by_id, Y_df=Y_df, S_df=S_df, tags=tags
    )
    expected = by_id.merge(theirs, on=["unique_id", "ds"], how="left").iloc[:, -1]
    assert expected.name.startswith("forecast/")
    for table, past, layout in (
        (forecasts, history, {"keys": TREE[1:], "level": TREE[1 : depth + 1]}),
        (by_id, Y_df, {"hierarchy": S_df, "level": depth}),
    ):
        past = None if proportions == "forecast" else past
        ours = reconcile(table, method="top-down", proportions=proportions, history=past, **layout)
        assert_allclose(ours.forecast_reconciled, expected, rtol=1e-10)


@pytest.mark.parametrize("proportions", THEIR_NAMES)
@pytest.mark.parametrize("level", [["purpose"], ["state", "purpose"], ["state", "zone"]])
def test_a_crossed_level_is_split_among_its_bottom_series(level, proportions):
    forecasts, history = tourism()
    past = None if proportions == "forecast" else history
    options = {"method": "top-down", "level": level, "proportions": proportions, "history": past}
    result = reconcile(forecasts, keys=KEYS, **options)

    is_kept = (result[KEYS].notna() == np.isin(KEYS, level)).all(axis=1)
    bottom = result.dropna().merge(result[is_kept], on=[*level, "ds"], suffixes=("", "_kept"))
    if proportions == "forecast":
        bottom["size"] = bottom.forecast.clip(lower=0)
    else:
        whole = (
            history.groupby([*level, "ds"]).y.transform("sum") if proportions == "average" else 1
        )
        sizes = history.assign(size=history.y / whole).groupby(KEYS, as_index=False)["size"].sum()
        bottom = bottom.merge(sizes, on=KEYS)
    share = bottom["size"] / bottom.groupby([*level, "ds"])["size"].transform("sum")
    assert len(bottom) == 304 * 12
    assert_allclose(bottom.forecast_reconciled, bottom.forecast_kept * share, rtol=1e-10)
