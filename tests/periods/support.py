"""Tables with a period column."""

import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from nnmint_dask import reconcile
from tests import oracle
from tests.periods.calendars import end_label, moved, nominal_days, run, run_before
from tests.support import nnmint

MONDAY = pd.Timestamp("2027-01-04")
ONE_WEEK = run("day", MONDAY, 7) + run("week", MONDAY, 1)
TWO_WEEKS = run("day", MONDAY, 14) + run("week", MONDAY, 2)
TRIPLE = [(None,), ("A",), ("B",)]
KEYS = ["store", "item"]
SHOP = [(store, item) for store in (None, "s1", "s2") for item in (None, "a", "b")]
WEIGHTS = ["ols", "wls_struct", "wls_var", "mint_shrink"]


def table_of(keys, series, periods, values, column="forecast"):
    """One row for each series and period. `values` is series × periods."""
    rows = [(*labels, *period) for labels in series for period in periods]
    table = pd.DataFrame(rows, columns=[*keys, "ds", "period"])
    return table.assign(**{column: np.ravel(values).astype(float)})


def single(periods, values, column="forecast"):
    return table_of([], [()], periods, values, column)


def random_forecasts(rng, keys, series, periods):
    """Incoherent forecasts whose plain reconciliation is often negative."""
    S = oracle.summing_matrix(series)
    lengths = np.array([nominal_days(kind) for _, kind in periods], float)
    lengths /= lengths.min()
    sizes = np.outer(S @ rng.gamma(0.8, 3, S.shape[1]), lengths)
    noise = rng.normal(0, 2, sizes.shape) * np.sqrt(lengths)
    return table_of(keys, series, periods, sizes * rng.uniform(0, 1.6, sizes.shape) + noise)


def random_residuals(rng, keys, series, periods, count=10):
    """Complete residuals of each kind, up to its first period. Their numbers differ."""
    S, tables = oracle.summing_matrix(series), []
    for k, kind in enumerate(dict.fromkeys(kind for _, kind in periods)):
        past = run_before(kind, min(start for start, own in periods if own == kind), count + k)
        scale = np.sqrt(nominal_days(kind) / nominal_days(periods[0][1]))
        values = scale * oracle.random_residuals(rng, S, len(past))
        tables.append(table_of(keys, series, past, values, "residual"))
    return pd.concat(tables, ignore_index=True)


def shop(periods=TWO_WEEKS, seed=0, count=10):
    """Return forecasts and residuals of two stores crossed with two items."""
    rng = np.random.default_rng(seed)
    table = random_forecasts(rng, KEYS, SHOP, periods)
    return table, random_residuals(rng, KEYS, SHOP, periods, count)


def labelled_by_ends(table):
    periods = list(zip(table["ds"], table["period"], strict=True))
    labels = {period: end_label(*period) for period in set(periods)}
    return table.assign(ds=[labels[period] for period in periods])


def ends_of(table):
    return pd.Series(
        [moved(*p) for p in zip(table["ds"], table["period"], strict=True)], table.index
    )


def shuffled(table, seed=1):
    return table.sample(frac=1, random_state=seed)


def answer(table, **options):
    return reconcile(table, period="period", **options)["forecast_reconciled"]


def assert_close(found, expected, share=1e-7):
    """Compare to a share of the largest expected value."""
    expected = np.asarray(expected)
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=0, atol=share * max(np.abs(expected).max(), 1))


def command(*flags, source="in.parquet"):
    return nnmint("reconcile", source, "out", "--period=period", *flags)


def report_of(*flags, source="in.parquet"):
    """Run the command, which must succeed, and return its report."""
    result = command(*flags, "--json", source=source)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def results(output, table, column="forecast_reconciled"):
    """Return a column of `output` in the order of `table`, which must have the same rows."""

    def identities(frame):
        names = [name for name in ("country", *KEYS, "period") if name in table]
        labels = frame[names].astype(object).where(frame[names].notna(), "")
        times = pd.to_datetime(frame["ds"].astype(str), utc=True, format="ISO8601")
        return pd.MultiIndex.from_frame(labels.assign(ds=times.astype(str)))

    assert len(output) == len(table)
    return output[column].set_axis(identities(output)).loc[identities(table)].set_axis(table.index)
