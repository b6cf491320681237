"""Public data with longer periods made of perturbed sums, checked by the KKT conditions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests import oracle as dense
from tests import real_data
from tests.periods import oracle
from tests.periods.calendars import run, run_before
from tests.periods.support import WEIGHTS, answer, assert_close

# The first forecast, and each kind with the number of shortest periods in it.
CALENDARS = {
    "pbs": ("2007-07-01", {"month": 1, "quarter": 3, "year": 12}),
    "online_retail": ("2011-11-07", {"week": 1, "2 weeks": 2, "4 weeks": 4}),
}


class Data:
    """`base` and each of `residuals` have a row for each series."""

    def __init__(self, name, window, only=None, has_sizes=False, is_complete=False):
        data, rng = real_data.load(name), np.random.default_rng(0)
        first, self.counts = CALENDARS[name]
        self.keys, series, S = real_data.KEYS[name], data.series, data.S
        base, errors = data.base, data.residuals[:, -window:]
        if only:
            is_kept = series.eval(only).fillna(False).to_numpy(bool)
            series, base, errors, S = series[is_kept], base[is_kept], errors[is_kept], S[is_kept]
            S = S[:, S.sum(axis=0) > 0]
        if is_complete:
            errors = np.nan_to_num(errors) + rng.normal(0, 0.1, errors.shape)
        if has_sizes:  # errors from cents to billions; sums grow as their largest parts do
            sizes = np.nan_to_num(abs(errors[-S.shape[1] :])).max(axis=1) + 1
            scale = ((S @ 10 ** rng.uniform(-2, 9, len(sizes))) / (S @ sizes))[:, None]
            base, errors = base * scale, errors * scale
        self.S, horizons = S, base.shape[1]
        self.time = np.vstack(
            [np.kron(np.eye(horizons // n), np.ones(n)) for n in self.counts.values()]
        )
        self.base = base @ self.time.T
        self.base[:, horizons:] *= rng.lognormal(0, 0.2, self.base[:, horizons:].shape)
        self.residuals = [
            errors.reshape(len(base), -1, n).sum(axis=2) for n in self.counts.values()
        ]
        periods = [p for kind, n in self.counts.items() for p in run(kind, first, horizons // n)]
        self.table = _long(series, periods, self.base, "forecast")
        past = run_before(periods[0][1], first, window)
        self.past = _long(series, past, errors, "residual").dropna(subset="residual")

    def solved(self, weights, **options):
        options |= {"residuals": self.past} if weights in WEIGHTS[2:] else {}
        found = answer(self.table, keys=self.keys, weights=weights, **options)
        return found.to_numpy().reshape(self.base.shape)

    def cells(self, found):
        return found[-self.S.shape[1] :, : self.time.shape[1]]

    def check_sums(self, found):
        assert found.min() >= 0
        np.testing.assert_allclose(found, self.S @ self.cells(found) @ self.time.T, rtol=1e-11)

    def check_optimal(self, found, weights):
        """The gradient is zero at positive cells, and not negative at the others."""
        gaps, sizes = found - self.base, abs(found) + abs(self.base)
        if weights == "wls_struct":
            variances = np.outer(self.S.sum(axis=1), self.time.sum(axis=1))
        elif weights == "ols":
            variances = 1
        else:
            own = [(errors**2).mean(axis=1) for errors in self.residuals]
            repeats = [self.time.shape[1] // n for n in self.counts.values()]
            variances = np.repeat(own, repeats, axis=0).T
        gradient, scale = (self.S.T @ (x / variances) @ self.time for x in (gaps, sizes))
        violation = np.where(self.cells(found) > 0, abs(gradient), -gradient)
        if weights == "wls_var":  # a negligible variance is a dead item's, and is replaced
            per_bottom = variances / self.S.sum(axis=1)[:, None]
            is_dead = variances < 1e-26 * per_bottom.max(axis=0)
            is_exempt = self.S.T @ is_dead.astype(float) @ self.time > 0
            assert is_exempt.mean() < 0.001
            violation[is_exempt] = 0
        assert (violation <= 1e-7 * scale + 1e-13 * scale.max()).all()


def _long(series, periods, values, column):
    rows = series.merge(pd.DataFrame(periods, columns=["ds", "period"]), how="cross")
    return rows.assign(**{column: values.ravel()})


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
def test_a_part_of_pbs_is_the_oracles_answer(weights, both_ways):
    data, expected = _part_of_pbs(weights)
    assert_close(data.solved(weights).ravel(), expected)


@cache
def _part_of_pbs(weights):
    data = Data("pbs", 48, "atc1 == 'P'", is_complete=True)
    return data, oracle.reconciled(data.table, data.keys, weights, data.past)


@pytest.mark.long
@pytest.mark.parametrize("has_sizes", [False, True], ids=["as it is", "cents to billions"])
@pytest.mark.parametrize("weights", WEIGHTS[:3])
@pytest.mark.parametrize("name", CALENDARS)
def test_the_answer_is_optimal(name, weights, has_sizes):
    data = Data(name, 48, has_sizes=has_sizes, is_complete=True)
    found = data.solved(weights)
    data.check_sums(found)
    data.check_optimal(found, weights)
    assert (data.cells(found) == 0).any()


@pytest.mark.long
@pytest.mark.parametrize("window", [36, 192])
def test_mint_shrink_on_pbs_is_optimal(window):
    data = Data("pbs", window, is_complete=True)
    found = data.solved("mint_shrink")
    data.check_sums(found)
    ends = np.cumsum([12 // n for n in data.counts.values()])[:-1]
    inverses = [np.linalg.inv(dense.covariance(None, "mint_shrink", e)) for e in data.residuals]

    def summed(values, form):
        parts = zip(inverses, np.split(values, ends, axis=1), strict=True)
        return data.S.T @ np.hstack([form(inverse) @ part for inverse, part in parts]) @ data.time

    gradient, scale = summed(found - data.base, np.array), summed(found + abs(data.base), abs)
    assert (np.where(data.cells(found) > 0, abs(gradient), -gradient) <= 1e-7 * scale).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")
@pytest.mark.parametrize("has_sizes", [False, True], ids=["as it is", "cents to billions"])
@pytest.mark.parametrize("weights", WEIGHTS[2:])
@pytest.mark.parametrize(
    ("name", "window"),
    [("pbs", 12), ("pbs", 24), ("pbs", 192), ("online_retail", 8), ("online_retail", 48)],
)
def test_dead_items_gaps_and_short_windows(name, window, weights, has_sizes):
    data = Data(name, window, has_sizes=has_sizes)
    found = data.solved(weights)
    data.check_sums(found)
    is_dead = (data.residuals[0] == 0).all(axis=1) & (data.base == 0).all(axis=1)
    is_dead[: -data.S.shape[1]] = False
    assert found[is_dead].max(initial=0) <= 1e-6 * np.median(found[found > 0])
