"""Small tables of overrides, and an independent solver for their plans."""

import numpy as np
import pandas as pd
from scipy import sparse

from nnmint_dask import reconcile
from tests.support import long_table, triple

KEYS = ["store", "item"]
SHOP = [(store, item) for store in (None, "s1", "s2") for item in (None, "a", "b")]


def shop(bottom=(10, 20, 30, 40), days=1):
    """Coherent forecasts of two stores × two items. Each later day's are the first's times 2, 3…"""
    a, b, c, d = bottom
    values = [a + b + c + d, a + c, b + d, a + b, a, b, c + d, c, d]
    return long_table(KEYS, SHOP, np.outer(values, np.arange(1, days + 1)))


def planned(table, *rows, keys=KEYS, **options):
    return reconcile(table, keys=keys, overrides=pd.DataFrame(rows), **options)


def plan_of_triple(*rows, values=(9, 4, 5), **options):
    return planned(triple(values), *rows, keys=["item"], **options)["forecast_plan"].tolist()


def bottom_plan(result):
    return result.dropna(subset=KEYS)["forecast_plan"].tolist()


def nearest(S, reconciled, lower, upper):
    """Clarabel's minimum of Σ (b − b̃)² / b̃ within the bounds of all rows. Zeros stay zero.

    The bottom series are the last rows of S. Returns None if there is no such plan.
    """
    import clarabel

    bottom = reconciled[-S.shape[1] :]
    scale = np.sqrt(np.abs(bottom[bottom != 0]))  # the unknowns are (b − b̃) / √b̃
    A = sparse.csr_array(S)[:, bottom != 0] @ sparse.diags_array(scale)
    norms = np.sqrt((A * A).sum(axis=1))
    norms[norms == 0] = 1.0
    A, now = sparse.diags_array(1 / norms) @ A, S @ bottom
    least, most = (lower - now) / norms, (upper - now) / norms
    equal = lower == upper
    above, below = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)
    if (bottom >= 0).all():
        above[: -S.shape[1]] &= lower[: -S.shape[1]] > 0
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.eye_array(len(scale))),
        np.zeros(len(scale)),
        sparse.csc_matrix(sparse.vstack([A[equal], -A[above], A[below]])),
        np.concatenate([least[equal], -least[above], most[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    if "Infeasible" in str(found.status):
        return None
    assert "Solved" in str(found.status), found.status
    plan = bottom.copy()
    plan[bottom != 0] += scale * np.array(found.x)
    return S @ plan
