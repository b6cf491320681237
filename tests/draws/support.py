"""Small tables with spread, and base draws made from their definitions."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from tests import oracle
from tests.support import DAY, long_table, nnmint, triple

EIGHT_RESIDUALS = np.array(
    [[5, -1, 4, 0, 6, -2, 3, 1], [3, 0, 2, 1, 4, -1, 1, 2], [1, -2, 3, -1, 1, 0, 2, -1]], float
)
KEYS = ["store", "item"]
SERIES = [(store, item) for store in (None, "s1", "s2") for item in (None, "a", "b", "c")]
S = oracle.summing_matrix(SERIES)
Z90 = stats.norm.ppf(0.9)
# Each source of draws, with each dependence that it takes.
SAMPLINGS = [
    ("sample", "given"),
    ("sample", "residuals"),
    ("sample", "hierarchy"),
    ("base quantiles", "residuals"),
    ("base quantiles", "hierarchy"),
    ("residuals", "residuals"),
    ("residuals", "hierarchy"),
]


def as_past(table):
    """Move a table's days, so that the last is the one before the first forecast."""
    return table.assign(ds=table["ds"] - (table["ds"].max() - DAY + timedelta(1)))


def triple_residuals(values=EIGHT_RESIDUALS):
    return as_past(triple(values, "residual"))


def triple_samples(draws):
    """`draws` lists (Total, A, B)."""
    return pd.concat([triple(d).assign(draw=k) for k, d in enumerate(draws)], ignore_index=True)


def with_interval(table, width, model="forecast"):
    return table.assign(
        **{f"{model}-lo-80": table[model] - width, f"{model}-hi-80": table[model] + width}
    )


def shop(seed=0, horizons=2, periods=12):
    """Return base forecasts and residuals of `SERIES`, as arrays."""
    rng = np.random.default_rng(seed)
    base = np.column_stack([oracle.random_base(rng, S) for _ in range(horizons)])
    return base, oracle.random_residuals(rng, S, periods)


def shop_tables(base, residuals):
    return long_table(KEYS, SERIES, base), as_past(long_table(KEYS, SERIES, residuals, "residual"))


def kept_draws(table, value="forecast"):
    """Return rows × draws."""
    return np.stack(list(table[f"{value}_draws"]))


def normal_values(mean, deviation, count):
    """Return series × draws: rising normal quantiles, where NumPy's linear rule looks for them."""
    return mean[:, None] + deviation[:, None] * _scores(count)


def interpolated_values(quantiles, count):
    """The same for `quantiles`, a dict of arrays by probability, joined in the normal score."""
    knots, values = stats.norm.ppf(list(quantiles)), np.column_stack(list(quantiles.values()))
    return interpolate.interp1d(knots, values, fill_value="extrapolate")(_scores(count))


def _scores(count):
    # The two outermost values stand for half an interval each, and lie in its middle.
    return stats.norm.ppf(np.array([0.25, *range(1, count - 1), count - 1.25]) / (count - 1))


def ranked(values, guide):
    """Give each row of `values` the ranks of that of `guide`."""
    return np.take_along_axis(np.sort(values), guide.argsort().argsort(), axis=1)


def report_of(*arguments):
    """Run the command, which must succeed, and return its report."""
    result = nnmint(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)
