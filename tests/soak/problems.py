"""Seeded problems with what real data has.

That is dead, dying and new items, sizes from 0.01 to 1e9, exploded forecasts, gaps, fixed rows and
bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from tests import oracle

SHAPES = ("nested", "ragged", "crossed", "three-way", "arbitrary")
WEIGHTS = ("ols", "wls_struct", "wls_var", "mint_shrink", "mint_cov")
_DEPTHS = {"nested": [3], "ragged": [3], "crossed": [1, 2], "three-way": [1, 1, 1]}
_GRID = 2.0**-16  # plans on this grid add up without rounding


@dataclass(frozen=True)
class Case:
    """The bottom series are the last rows of S. `plan` is a bottom forecast that meets `fixed`."""

    S: np.ndarray
    weights: str
    base: np.ndarray
    residuals: np.ndarray
    fixed: np.ndarray
    plan: np.ndarray
    smallest_item: float
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    has_exploded: np.ndarray = np.False_


def _summing_matrix(rng, shape):
    if shape == "arbitrary":
        n = rng.integers(2, 12)
        C = rng.random((rng.integers(1, 12), n)) < rng.uniform(0.2, 0.8)
        return np.vstack([np.ones(n), C[C.any(axis=1)], np.eye(n)])
    series = oracle.random_series(rng, _DEPTHS[shape])
    S = oracle.summing_matrix(series)
    C = S[[None in row for row in series]]
    if shape == "ragged":
        C = C[(rng.random(len(C)) < 0.6) | (np.arange(len(C)) == 0)]
    return np.vstack([C, np.eye(S.shape[1])])


def _sizes(rng, n):
    kind = rng.integers(3)
    if kind == 0:  # alike
        return np.clip(10 ** rng.uniform(-2, 9) * rng.lognormal(0, 1, n), 0.01, 1e9)
    return 10 ** rng.uniform(-2, 9, n) if kind == 1 else rng.choice([0.01, 1e9], n)


def make_case(seed, S=None):
    """Consecutive seeds go through every pair of a shape and a weighting."""
    rng = np.random.default_rng(seed)
    S = _summing_matrix(rng, SHAPES[seed % 5]) if S is None else S
    weights = WEIGHTS[seed // 5 % 5]
    (m, n), sizes = S.shape, _sizes(rng, S.shape[1])
    periods = 2 * m + 20 if weights == "mint_cov" else rng.choice([2, 3, 6, 12, 24, 52])
    odd = rng.choice([0.0, 0.3, 0.6, 0.9])
    state = rng.choice(["live", "dead", "dying", "new"], n, p=[1 - odd, odd / 2, odd / 3, odd / 6])
    state[rng.integers(n)] = "live"
    is_gone = (state == "dead") | (state == "dying")

    # How large each item's errors are in each period: dead ones are zero or dust.
    spread = np.outer(sizes * rng.uniform(0.1, 0.6, n), np.ones(periods))
    spread[state == "dead"] *= rng.choice([0, 1e-16, 1e-160], ((state == "dead").sum(), 1))
    for i in np.flatnonzero(state == "dying"):
        spread[i] *= rng.uniform(0.5, 0.95) ** np.arange(periods) * 10 ** -rng.uniform(0, 20)
    common = rng.normal(size=periods) * rng.uniform(0, 1, (n, 1))
    own = np.sqrt(S @ spread**2) * rng.uniform(0.2, 1, (m, 1)) * rng.normal(size=(m, periods))
    residuals = S @ (spread * (rng.normal(size=(n, periods)) + common)) + own
    if rng.random() < 0.15:  # the models of some aggregates fit far better than their parts'
        residuals[: m - n] *= 10 ** -(
            rng.uniform(0, 20, (m - n, 1)) * (rng.random((m - n, 1)) < 0.3)
        )
    for i in np.flatnonzero(state == "new"):
        residuals[m - n + i, : periods - rng.integers(min(periods, 5))] = np.nan

    level = np.where(is_gone, spread[:, -1], sizes * rng.gamma(1.0, 1.0, n))
    base = S @ level + np.sqrt(S @ spread[:, -1] ** 2) * rng.normal(size=m) * rng.choice([0.1, 2])
    if rng.random() < 0.3:  # forecasts from a model that has not noticed the items' end
        stale = (S @ ~is_gone == 0) & (rng.random(m) < 0.5)
        base[stale] = (S @ sizes * rng.uniform(-0.2, 1, m))[stale]
    if rng.random() < 0.3:
        base[: m - n][rng.random(m - n) < rng.choice([0.2, 0.7])] = np.nan

    fixed = (rng.random(m) < rng.choice([0.1, 0.3, 0.7])) & (rng.random() < 0.4)
    plan = sizes * rng.gamma(1.0, 1.0, n) * (rng.random(n) < np.where(is_gone, 0.2, 0.9))
    if rng.random() < 0.7:
        plan = np.round(plan / _GRID) * _GRID
    base[fixed] = (S @ plan)[fixed]
    return Case(S, weights, base, residuals, fixed, plan, sizes[~is_gone].min())


def exploded(case, seed):
    """In a fifth of the problems, one to three models explode, by a factor of up to 1e20.

    With bounds, half of those series get a cap, and only the caps of others hold the rest.
    """
    rng = np.random.default_rng([seed, 2])
    if rng.random() >= 0.2 or not len(able := np.flatnonzero(~case.fixed & ~np.isnan(case.base))):
        return case
    series, base = rng.choice(able, rng.integers(1, 4)), case.base.copy()
    signs = rng.choice([1, 1, 1, -1], len(series))
    size = np.maximum(np.abs(base[series]), case.smallest_item)
    base[series] = signs * size * 10 ** rng.uniform(2, 20, len(series))
    case = replace(case, base=base, has_exploded=np.isin(np.arange(len(base)), series))
    if case.upper is None:
        return case
    sums, upper = (case.S @ case.plan)[series], case.upper.copy()
    upper[series] = np.where(rng.random(len(series)) < 0.5, sums + 0.25 * np.abs(sums), np.nan)
    return replace(case, upper=upper)


def make_bounded_case(seed, S=None):
    """The same with bounds around a plan, of which many bind and some leave no room."""
    case, rng = make_case(seed, S), np.random.default_rng([seed, 1])
    S, (m, n) = case.S, case.S.shape
    has_returns = rng.random() < 0.25
    plan = case.plan * np.where(has_returns & (rng.random(n) < 0.3), -0.3, 1.0)
    grid = 2.0 ** np.ceil(np.log2(max(np.abs(plan).sum(), 1.0)) - 52)  # every sum is exact
    plan = np.round(plan / grid) * grid
    sums, is_bottom = S @ plan, np.arange(m) >= m - n

    def bounds(sign):
        shares = rng.choice([0.0, 0.1, 0.5, 1.0], 2)
        room = np.abs(sums) * rng.uniform(0, 0.5, m) * (rng.random(m) < rng.choice([0.7, 1.0]))
        is_given = rng.random(m) < np.where(is_bottom, *shares)
        return np.where(is_given | ((sign < 0) & (sums < 0)), sums + sign * room, np.nan)

    fixed = case.fixed & (rng.random() < 0.5)
    base = np.where(case.fixed, sums, case.base)
    return replace(case, base=base, fixed=fixed, plan=plan, lower=bounds(-1), upper=bounds(1))
