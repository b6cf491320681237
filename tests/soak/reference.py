"""The answer from the documented definitions: a dense W, and Lawson and Hanson's NNLS in MPFR."""

import gmpy2
import numpy as np
from gmpy2 import mpfr

BITS = 1200
precise = np.frompyfunc(mpfr, 1, 1)
_root = np.frompyfunc(gmpy2.sqrt, 1, 1)


def precision():
    return gmpy2.context(precision=BITS)


def usable_variances(S, observed, is_new):
    """Return the variances after the rules for dead and new items, and which series are live."""
    (m, n), sizes = S.shape, S.sum(axis=1)
    is_live = observed >= 1e-26 * (observed / sizes).max()
    is_live &= observed >= 1e-10 * (S @ (observed * is_live)[m - n :])
    variances, overlaps = observed.copy(), S[: m - n] @ S.T > 0  # aggregates × series
    for i in np.flatnonzero(~is_live):
        nearby = observed[: m - n][overlaps[:, i] & is_live[: m - n]]
        variances[i] = 1e-8 * min([np.median(observed[is_live]), *nearby])
    peers = observed[m - n :][is_live[m - n :]]
    variances[is_new] = np.median(peers if len(peers) else (observed / sizes)[is_live])
    return np.maximum(variances, 1e-10 * (S @ variances[m - n :]) * ~is_live), is_live


def covariance(S, weights, residuals):
    """Return W as docs/methods.md defines it. Only bottom series, the last rows, may be new."""
    m = len(S)
    if weights in ("ols", "wls_struct"):
        return precise(np.diag(S.sum(axis=1) if weights == "wls_struct" else np.ones(m)))
    counts = (~np.isnan(residuals)).sum(axis=1)
    errors = precise(np.nan_to_num(residuals)[:, ~np.isnan(residuals).all(axis=0)])
    squares, is_new = (errors * errors).sum(axis=1), counts < 2
    observed = np.where(is_new, 0.0, (squares / np.maximum(counts, 1)).astype(float))
    variances, is_live = usable_variances(S, observed, is_new)
    variances = precise(variances)
    W = precise(np.zeros((m, m)))
    W[np.diag_indices(m)] = variances
    if weights == "wls_var":
        return W

    periods = errors.shape[1]
    z = errors[is_live] * _root(periods / squares[is_live])[:, None]
    correlations, kept = z @ z.T / periods, 1
    off = ~np.eye(len(z), dtype=bool)
    if weights == "mint_shrink" and off.any():
        noise = ((z * z) @ (z * z).T / periods - correlations**2)[off].sum() / (periods - 1)
        kept = 1 - min(max(noise / (correlations**2)[off].sum(), 0), 1)
    deviations = _root(variances[is_live])
    correlations[off] *= kept
    W[np.ix_(is_live, is_live)] = correlations * np.outer(deviations, deviations)
    return W


def _forward(W, right):
    """Return L⁻¹ `right` and the pivots of W = L diag(pivots) Lᵀ."""
    rows = np.column_stack([W, right])
    for k in range(len(W)):
        below = k + 1 + np.flatnonzero(rows[k + 1 :, k] != 0)
        rows[below, k:] -= np.outer(rows[below, k] / rows[k, k], rows[k, k:])
    return rows[:, len(W) :], rows[:, : len(W)]


def _solve(H, right):
    x, upper = _forward(H, right)
    for k in reversed(range(len(x))):
        x[k] = (x[k] - upper[k, k + 1 :] @ x[k + 1 :]) / upper[k, k]
    return x


def _normal_equations(S, W, base, fixed, plan):
    """Return H and g of ½ bᵀHb − gᵀb. The `fixed` rows equal those of S `plan`, by a penalty."""
    present, wanted = ~np.isnan(base), precise(np.nan_to_num(base))
    if fixed is not None:
        wanted[fixed] = S[fixed] @ precise(plan)
    reduced, upper = _forward(W[np.ix_(present, present)], np.column_stack([S, wanted])[present])
    normal = reduced.T @ (reduced / np.diag(upper)[:, None])
    if fixed is not None and fixed.any():
        rows = np.column_stack([S, wanted])[fixed]
        normal = normal + rows.T @ rows * _penalty(W)
    return normal[:-1, :-1], normal[:-1, -1]


def _penalty(W):
    return mpfr(10) ** 150 / np.diag(W).min()


def nonnegative(S, W, base, fixed=None, plan=None):
    """Return the optimal Sb."""
    S = precise(S)
    return (S @ _lawson_hanson(*_normal_equations(S, W, base, fixed, plan), -280)).astype(float)


def bounded(S, W, base, lower, upper):
    """Return the optimal Sb within feasible bounds, from the multipliers of Ab ≥ c."""
    S, has_upper = precise(S), np.isfinite(upper)
    H, g = _normal_equations(S, W, base, None, None)
    A, c = np.vstack([S, -S[has_upper]]), precise(np.append(lower, -upper[has_upper]))
    solved = _solve(H, np.column_stack([A.T, g]))
    pulls, free_optimum = solved[:, :-1], solved[:, -1]
    dual = A @ pulls + np.eye(len(A), dtype=int) / _penalty(W)
    multipliers = _lawson_hanson(dual, c - A @ free_optimum, -100)
    return (S @ (free_optimum + pulls @ multipliers)).astype(float)


def _lawson_hanson(H, g, negligible):
    """Minimise ½ bᵀHb − gᵀb over b ≥ 0, until slopes are below 10^`negligible` of g."""
    b, free = precise(np.zeros(len(g))), np.zeros(len(g), bool)
    noise = np.abs(g).max() * mpfr(10) ** negligible
    while True:
        descent = np.where(free, 0, g - H[:, free] @ b[free])
        if descent.max() <= noise:
            return b
        free[np.argmax(descent)] = True
        while True:
            trial = precise(np.zeros(len(g)))
            trial[free] = _solve(H[np.ix_(free, free)], g[free])[:, 0]
            falling = np.flatnonzero(free & (trial <= 0))
            if len(falling) == 0:
                b = trial
                break
            shares = b[falling] / (b[falling] - trial[falling])
            b = b + shares.min() * (trial - b)
            b[falling[np.argmin(shares)]] = mpfr(0)
            free &= b > 0
