"""From a retailer's transactions, through statsforecast, to a Delta table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from tests.aggregation.oracle import KEYS, STRUCTURE, transactions
from tests.support import nnmint


@pytest.mark.slow
def test_transactions_become_a_table_of_coherent_forecasts(tmp_path):
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    sales = transactions(rows=6_000).assign(y=lambda frame: np.ceil(frame["y"].abs() ** 0.1))
    sales.to_csv(tmp_path / "sales.csv.gz", index=False)
    flags = ("--structure", STRUCTURE, "--per", "day", "--id", "unique_id", "--strict")
    assert (
        nnmint("aggregate", tmp_path / "sales.csv.gz", tmp_path / "history", *flags).exit_code == 0
    )

    history = pd.read_parquet(tmp_path / "history")
    models = StatsForecast([AutoETS(model="AAN", alias="ETS")], freq="D")
    models.forecast(df=history[["unique_id", "ds", "y"]], h=7).to_parquet(tmp_path / "base.parquet")
    flags = ("--id-separator", "/", "--value", "ETS", "--format", "delta", "--strict")
    assert nnmint("reconcile", tmp_path / "base.parquet", tmp_path / "table", *flags).exit_code == 0

    result = pl.read_delta(str(tmp_path / "table")).to_pandas()
    series = history.drop_duplicates("unique_id").set_index("unique_id")[KEYS]
    bottom = series.dropna().to_numpy()
    summing = np.array(
        [(pd.isna(keys) | (bottom == keys)).all(axis=1) for keys in series.to_numpy()], float
    )
    scale = 1 / np.sqrt(summing.sum(axis=1))
    assert result["ds"].nunique() == 7
    assert (result["ETS"] < 0).any()
    for _, day in result.groupby("ds"):
        day = day.set_index("unique_id").loc[series.index]
        expected = summing @ nnls(summing * scale[:, None], day["ETS"].to_numpy() * scale)[0]
        assert_allclose(day["ETS_reconciled"], expected, atol=1e-8)
