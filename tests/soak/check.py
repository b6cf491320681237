"""Compares one seeded problem's answer with the reference."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask import Hierarchy, InputError, NnmintError, NnmintWarning, solve
from tests.soak import reference
from tests.soak.problems import exploded, make_bounded_case, make_case
from tests.soak.routes import route

# Of each series' own size, or of the smallest live item where that is larger. Each is a hundred
# times the tolerance, since the certificate gives a series whose forecast is zero a larger size.
ACCURACY, DRAW_ACCURACY = 1e-7, 1e-4
DRAWS = 3
LARGEST_TOTAL = 1e11  # of forecasts that have not exploded


class Verdict(NamedTuple):
    outcome: str  # "right", "singular" (W, and rightly refused), "wrong" or "failed"
    error: float = 0.0  # relative to each series' own size
    detail: str = ""


def _least_eigenvalue(W):
    deviations = np.sqrt(np.diag(W).astype(float))
    values = np.linalg.eigvalsh(W.astype(float) / np.outer(deviations, deviations))
    return values[0] / values[-1]


def answer(case, seed, **more):
    order = np.random.default_rng(seed).permutation(len(case.S))
    place = np.argsort(order)
    hierarchy = Hierarchy.from_summing_matrix(case.S[order], place[-case.S.shape[1] :])
    residuals = None if case.weights in ("ols", "wls_struct") else case.residuals[order]
    options = {"weights": case.weights, "residuals": residuals, "fixed": case.fixed[order], **more}
    if case.lower is not None:
        options |= {"lower": case.lower[order], "upper": case.upper[order]}
    with route(seed):
        return solve(hierarchy, case.base[order], **options).reconciled[place]


def check(seed):
    case = exploded(make_case(seed), seed)
    with reference.precision():
        W = reference.covariance(case.S, case.weights, case.residuals)
        try:
            found = answer(case, seed)
        except NnmintError as error:
            return _refused(error, W)
        bottom = found[-len(case.plan) :]
        expected = reference.nonnegative(case.S, W, case.base, case.fixed, case.plan)
        sums = reference.precise(case.S) @ reference.precise(case.plan)
        doubt = np.zeros(len(found))
        if (sums[case.fixed] != case.base[case.fixed]).any():
            # The fixed values were rounded, so they leave the optimum open by about this much.
            other = reference.nonnegative(case.S, W, case.base, case.fixed, bottom)
            doubt = 10 * np.abs(other - expected) + 1e-15 * case.base[case.fixed].max()
    return _compare(case, found, expected, doubt, ACCURACY)


def _bounds(case):
    if case.lower is None:
        return 0.0, np.inf
    given = np.nan_to_num(case.lower), np.where(np.isnan(case.upper), np.inf, case.upper)
    return (np.where(case.fixed, case.base, bound) for bound in given)


def check_bounds(seed):
    """The same with lower and upper bounds at every level."""
    case = exploded(make_bounded_case(seed), seed)
    with reference.precision():
        W = reference.covariance(case.S, case.weights, case.residuals)
        try:
            found = answer(case, seed)
        except NnmintError as error:
            return _refused(error, W)
        expected = reference.bounded(case.S, W, case.base, *_bounds(case))
    return _compare(case, found, expected, np.zeros(len(found)), ACCURACY)


def check_draws(seed):
    """The same for a sample of draws. Nothing is fixed, so that they are solved side by side."""
    case = exploded(make_case(seed), seed)
    case = replace(case, fixed=np.zeros_like(case.fixed))
    periods = np.arange(DRAWS) % case.residuals.shape[1]
    draws = case.base[:, None] + np.nan_to_num(case.residuals[:, periods])
    with reference.precision(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NnmintWarning)
        W = reference.covariance(case.S, case.weights, case.residuals)
        try:
            found = answer(replace(case, base=draws), seed, sample=True, fixed=None)
        except NnmintError as error:
            return _refused(error, W)
        expected = [reference.nonnegative(case.S, W, draw) for draw in draws.T]
    verdicts = [
        _compare(replace(case, base=draw), own, best, np.zeros(len(own)), DRAW_ACCURACY)
        for draw, own, best in zip(draws.T, found.T, expected, strict=True)
    ]
    return max(verdicts, key=lambda verdict: (verdict.outcome == "wrong", verdict.error))


def _refused(error, W):
    is_singular = isinstance(error, InputError) and "singular" in str(error)
    rightly = is_singular and _least_eigenvalue(W) < 1e-9
    return Verdict("singular" if rightly else "failed", detail=str(error))


def _compare(case, found, expected, doubt, accuracy):
    bottom, size = found[-len(case.plan) :], case.S @ np.abs(expected[-len(case.plan) :])
    size = np.fmax(size, np.abs(case.base) * ~case.has_exploded)
    # A dead item has no size of its own, so it may be off by the rounding of the largest series.
    doubt += 1e-16 * min(size.max(), LARGEST_TOTAL) * (size < 1e-3 * case.smallest_item)
    size = np.maximum(size, case.smallest_item)
    error = float((np.maximum(np.abs(found - expected) - doubt, 0) / size).max())
    adds_up = (np.abs(case.S @ bottom - found) <= 1e-12 * (case.S @ np.abs(bottom))).all()
    lower, upper = _bounds(case)
    is_kept = (found == case.base)[case.fixed].all() and ((lower <= found) & (found <= upper)).all()
    if error <= accuracy and adds_up and is_kept:
        return Verdict("right", error)
    return Verdict("wrong", error, f"adds up: {adds_up}; bounds kept: {is_kept}")
