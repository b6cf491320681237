"""Public data, sharded by every key, against the whole solve and other programs' answers."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import real_data
from tests.shards.support import assert_agree, run

QUICK = {("tourism", "wls_var"), ("pbs", "wls_struct")}
CASES = [
    pytest.param(name, weights, marks=[pytest.mark.long] * ((name, weights) not in QUICK))
    for name in real_data.KEYS
    for weights in ("ols", "wls_struct", "wls_var", "wls_forecast")
]


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "weights"), CASES)
def test_every_key_gives_the_whole_answer(name, weights):
    folder, keys = real_data.folder(name), real_data.KEYS[name]
    table = pd.read_parquet(folder / "forecasts.parquet")
    table = table[table["ds"] == table["ds"].min()]
    past = pd.read_parquet(folder / "residuals.parquet") if weights == "wls_var" else None
    whole, expected = run(table, past, verify=False, keys=keys, weights=weights)
    stored = table.merge(pd.read_parquet(next(folder.glob("expected_*.parquet"))), on=[*keys, "ds"])
    column = f"{weights}_unclipped" if name == "tourism" else weights
    for key in keys:
        output, report = run(table, past, keys=keys, weights=weights, shard_by=key)
        found = output["forecast_reconciled"]
        assert_agree(found, whole["forecast_reconciled"], table["forecast"], 0.01)
        assert report.sharded[0]["coupling_rows"] == table[key].isna().sum()
        assert report.floored_variances == expected.floored_variances
        assert report.imputed_variances == expected.imputed_variances
        if column in stored:
            assert_allclose(found, stored[column], rtol=0, atol=1e-8 * table["forecast"].max())
