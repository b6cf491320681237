"""Independent answers, from dense matrices and other people's solvers."""

from itertools import product

import numpy as np
from scipy import linalg, optimize, sparse


def covariance(S, weights, residuals=None):
    """Dense W for complete residuals, written from the definitions."""
    if weights == "ols":
        return np.eye(len(S))
    if weights == "wls_struct":
        return np.diag(np.maximum(S.sum(axis=1), 1.0))
    periods = residuals.shape[1]
    sample = residuals @ residuals.T / periods
    diagonal = np.diag(np.diag(sample))
    if weights == "wls_var":
        return diagonal
    if weights == "mint_cov":
        return sample
    strength = shrinkage(residuals)
    return strength * diagonal + (1 - strength) * sample


def shrinkage(residuals):
    """Schäfer and Strimmer (2005): the summed variances of the correlations over their squares."""
    periods = residuals.shape[1]
    z = residuals / np.sqrt((residuals**2).mean(axis=1, keepdims=True))
    products = z[:, None, :] * z[None, :, :]
    off_diagonal = ~np.eye(len(z), dtype=bool)
    variances = products.var(axis=2, ddof=1) / periods
    squares = (products.mean(axis=2) ** 2)[off_diagonal].sum()
    return float(np.clip(variances[off_diagonal].sum() / squares, 0, 1)) if squares else 1.0


def _whitened(S, W, base):
    present = ~np.isnan(base)
    root = np.linalg.cholesky(W[np.ix_(present, present)])
    return (
        linalg.solve_triangular(root, S[present], lower=True),
        linalg.solve_triangular(root, base[present], lower=True),
    )


def nonnegative(S, W, base):
    A, y = _whitened(S, W, base)
    norms = np.linalg.norm(A, axis=0)
    A = A / norms
    b = optimize.nnls(A, y, maxiter=100 * S.shape[1])[0]
    b[b > 0] += np.linalg.lstsq(A[:, b > 0], y - A @ b, rcond=0)[0]  # SciPy 1.13 is imprecise
    return S @ (b / norms)


def unconstrained(S, W, base):
    return S @ np.linalg.lstsq(*_whitened(S, W, base), rcond=None)[0]


def with_fixed(S, W, base, fixed):
    return within(S, W, base, np.where(fixed, base, 0.0), np.where(fixed, base, np.inf))


def least_violation(S, lower, upper):
    """HiGHS's least sum by which the rows of Sb must miss their bounds."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    A = np.vstack([-S[has_lower], S[has_upper]])
    found = optimize.linprog(
        np.append(np.zeros(S.shape[1]), np.ones(len(A))),
        A_ub=np.hstack([A, -np.eye(len(A))]),
        b_ub=np.append(-lower[has_lower], upper[has_upper]),
        bounds=[(None, None)] * S.shape[1] + [(0, None)] * len(A),
    )
    return found.fun


def within(S, W, base, lower, upper):
    """Clarabel's interior-point answer, or None where HiGHS finds the problem infeasible."""
    import clarabel

    if least_violation(S, lower, upper) > 1e-7:
        return None
    A, y = _whitened(S, W, base)
    # Redundant equalities make an interior-point method stall.
    equal, is_open = np.flatnonzero(lower == upper), lower < upper
    if len(equal):
        equal = equal[linalg.qr(S[equal].T, pivoting=True)[2][: np.linalg.matrix_rank(S[equal])]]
    # A sum of series that cannot be negative needs no row of its own.
    follows = (lower == 0) & (S.sum(axis=1) != 1) & (lower >= 0).all()
    above, below = is_open & ~follows, is_open & np.isfinite(upper)
    problem = (
        sparse.csc_matrix(np.triu(A.T @ A)),
        -A.T @ y,
        sparse.csc_matrix(np.vstack([S[equal], -S[above], S[below]])),
        np.concatenate([lower[equal], -lower[above], upper[below]]),
        [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(above.sum() + below.sum())],
    )
    # So does a problem with no interior, unless the steps are cautious.
    for step in (0.99, 0.8, 0.5):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_step_fraction = False, step
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        found = clarabel.DefaultSolver(*problem, settings).solve()
        if "Solved" in str(found.status):
            return S @ np.array(found.x)
    raise AssertionError(f"Clarabel ended with {found.status}")


def summing_matrix(series):
    """S for rows of key values, None where a row sums over a key."""
    bottom = [row for row in series if None not in row]
    return np.array(
        [
            [all(a is None or a == b for a, b in zip(row, leaf, strict=True)) for leaf in bottom]
            for row in series
        ],
        float,
    )


def random_series(rng, depths, width=3, density=0.7):
    """Key rows for chains of nested keys with these depths, crossed with each other."""
    chains = []
    for depth in depths:
        paths = [()]
        for _ in range(depth):
            paths = [(*p, f"n{k}") for p in paths for k in range(rng.integers(1, width + 1))]
        chains.append(paths)
    cells = list(product(*chains))
    cells = [cell for cell in cells if rng.random() < density] or cells[:1]
    rows = {}
    for kept in product(*(range(depth + 1) for depth in depths)):
        for cell in cells:
            cut = [(*p[:k], *[None] * (len(p) - k)) for p, k in zip(cell, kept, strict=True)]
            rows[sum(cut, ())] = None
    return list(rows)


def random_matrix(rng, shape):
    """A summing matrix with shuffled rows."""
    if shape == "arbitrary":
        n = rng.integers(1, 15)
        S = np.vstack([rng.random((rng.integers(0, 15), n)) < rng.random(), np.eye(n)])
    else:
        depths = {"nested": [4], "ragged": [4], "crossed": [2, 2], "three-way": [1, 1, 2]}[shape]
        S = summing_matrix(random_series(rng, depths))
        if shape == "ragged":
            S = S[(S.sum(axis=1) == 1) | (rng.random(len(S)) < 0.6)]
    return S[rng.permutation(len(S))]


def random_base(rng, S):
    """Incoherent forecasts whose plain reconciliation is often negative."""
    bottom = rng.gamma(0.7, 4, S.shape[1]) * (rng.random(S.shape[1]) < 0.7)
    return S @ bottom * rng.uniform(0.3, 1.5, len(S)) + rng.normal(0, 1, len(S))


def random_residuals(rng, S, periods):
    common = rng.normal(size=periods) * rng.uniform(0, 1, (S.shape[1], 1))
    bottom = rng.normal(size=(S.shape[1], periods)) + common
    return S @ bottom + rng.normal(size=(len(S), periods)) * rng.uniform(0.3, 2, (len(S), 1))
