"""Fixed series, as equality constraints on the same objective.

A fixed series has variance 0. A fixed bottom series needs nothing more. Fixed aggregates may be
redundant or contradictory, so they are met by the method of multipliers: solve with a small
positive variance, shift the base forecasts by the multipliers found, and repeat.
"""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import ConvergenceError, SeriesFault
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bpv import pivot_once
from nnmint_dask._solvers.certificate import Candidate, explained_by, optimality
from nnmint_dask._solvers.system import Goal, System

_ROUNDS = 40
_SOFTNESS = (1e-4, 1e-7, 1e-10, 1e-13)  # relative variances; the next is tried when progress slows
_REMEDY = "Change these values, or leave one of them free."


def solve_fixed(system: System, base: Floats, fixed: Flags, goal: Goal) -> tuple[Candidate, float]:
    """Return the answer and its optimality, which may miss the tolerance."""
    if goal.bounded and (base[fixed] < 0).any():
        negative = np.flatnonzero(fixed & (base < 0))
        raise SeriesFault("A fixed forecast is negative", _REMEDY, negative)
    graph, n_aggregates, version = system.graph, system.n_aggregates, fixed.tobytes()
    exact = system.shared("conditional", lambda: system.covariance.given(fixed), version)
    marginal = system.shared("marginal", system.covariance.diagonal)
    movable = sum_up(graph, marginal[n_aggregates:] * ~fixed[n_aggregates:])
    natural = np.minimum(marginal[:n_aggregates], np.where(movable > 0, movable, np.inf))

    def softened(softness: float) -> System:
        variance = exact.variance.copy()
        variance[:n_aggregates] += softness * natural * fixed[:n_aggregates]
        return System(system.structure, replace(exact, variance=variance))

    held_at_zero = (fixed & (base == 0))[:n_aggregates] & goal.bounded
    must_be_zero = (spread_down(graph, held_at_zero.astype(float)) > 0) & ~fixed[n_aggregates:]
    soft = system.shared("softened", lambda: softened(_SOFTNESS[0]), version)
    free, shift = np.ones(system.structure.n_bottom, bool), np.zeros(len(base))
    stage, iterations, previous = 0, 0, np.inf
    for _ in range(_ROUNDS):
        found = pivot_once(soft, base + shift, goal, free)
        iterations += found.iterations
        found.bottom[fixed[n_aggregates:]] = base[n_aggregates:][fixed[n_aggregates:]]
        miss = np.abs(sum_up(graph, found.bottom) - base[:n_aggregates]) * fixed[:n_aggregates]
        found.bottom[must_be_zero] = 0.0
        error = optimality(graph, exact, base, found, bounded=goal.bounded, shift=shift)
        slow = error > 0.1 * previous
        if error <= goal.target or (slow and error <= goal.tolerance):
            break
        _refuse_contradiction(system, base, fixed, found.multipliers, goal)
        if found.iterations == goal.max_iterations or error == np.inf:
            break
        shift += explained_by(graph, exact, found.multipliers)
        previous = error
        is_met = miss.max(initial=0.0) <= 0.1 * goal.tolerance * goal.floor
        if slow and not is_met and stage + 1 < len(_SOFTNESS):
            stage, previous = stage + 1, np.inf
            soft = softened(_SOFTNESS[stage])
    else:
        if error > goal.tolerance and not is_met:
            raise _unmet(miss)
    return found._replace(iterations=iterations), error


def _refuse_contradiction(
    system: System, base: Floats, fixed: Flags, multipliers: Floats, goal: Goal
) -> None:
    """Raise if the fixed aggregates' multipliers d prove that no answer exists (Farkas' lemma).

    Any answer has dᵀ(room) = (Cᵀd)ᵀb, where room is what the fixed bottom series leave of each
    fixed aggregate. With Cᵀd ≥ 0 that cannot be negative.
    """
    graph, n_aggregates = system.graph, system.n_aggregates
    is_fixed, is_pinned = fixed[:n_aggregates], fixed[n_aggregates:]
    d = multipliers * is_fixed
    if not d.any():
        return
    d /= np.abs(d).max()
    room = (base[:n_aggregates] - sum_up(graph, base[n_aggregates:] * is_pinned)) * is_fixed
    spread = spread_down(graph, d)
    leak = (-spread if goal.bounded else np.abs(spread))[~is_pinned].max(initial=0.0)
    scale = np.maximum(np.abs(base[:n_aggregates]), goal.floor)
    allowance = leak * np.abs(room).sum() + 0.25 * goal.tolerance * (np.abs(d) @ scale)
    if d @ room < -allowance and (goal.bounded or leak < 1e-12):
        share = np.abs(np.concatenate([d, spread * is_pinned]))
        involved = np.flatnonzero(share > 1e-3)
        raise SeriesFault(
            "Fixed forecasts contradict each other, or would force a negative forecast,",
            _REMEDY,
            involved[np.argsort(-share[involved].round(3), kind="stable")],  # the worst first
        )


def _unmet(miss: Floats) -> SeriesFault:
    return SeriesFault(
        f"Fixed forecasts were missed by up to {miss.max():.3g}",
        f"They may contradict each other slightly. {_REMEDY}",
        np.flatnonzero(miss > 0.1 * miss.max()),
        ConvergenceError,
    )
