"""`solve` and `NonNegativeMinT`, called directly: pandas labels, warnings, MinTrace's arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, NonNegativeMinT, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IDS = ["Total", "A", "B"]
S = pd.DataFrame([[1, 1], [1, 0], [0, 1]], IDS, ["A", "B"])
BASE = pd.Series([10.0, 3, 4], IDS)
ERRORS = pd.DataFrame([[1.0, -1], [-1, 1], [1, 1]], IDS)  # every variance is 1
ARGUMENTS = {
    "base": {"base": BASE, "weights": "ols"},
    "weights": {"base": BASE, "weights": pd.Series(1.0, IDS)},
    "residuals": {"base": BASE, "weights": "wls_var", "residuals": ERRORS},
    "fixed": {"base": BASE, "weights": "ols", "fixed": pd.Series(False, IDS)},
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_labels_in_another_order_are_refused(name):
    hierarchy, given = Hierarchy.from_summing_matrix(S), ARGUMENTS[name]
    assert_allclose(solve(hierarchy, **given).reconciled, [9, 4, 5])
    with pytest.raises(InputError, match=f"S has 'Total' where {name} has 'A'"):
        solve(hierarchy, **given | {name: given[name].sort_index()})


def test_arguments_are_compared_with_each_other_where_s_has_no_labels():
    hierarchy = Hierarchy.from_summing_matrix(S.to_numpy())
    with pytest.raises(InputError, match="base has 'Total' where residuals has 'B'"):
        solve(hierarchy, BASE, weights="wls_var", residuals=ERRORS[::-1])
    base = pd.DataFrame({"Jan": BASE, "Feb": BASE})
    with pytest.raises(InputError, match=r"fixed.reindex\(columns=base.columns\)"):
        solve(hierarchy, base, fixed=(base > 5)[["Feb", "Jan"]])


def test_labels_that_say_nothing_of_the_order():
    hierarchy = Hierarchy.from_summing_matrix(S)
    for base in (BASE.reset_index(drop=True), BASE.to_numpy(), list(BASE)):
        assert_allclose(solve(hierarchy, base, weights="ols").reconciled, [9, 4, 5])
    with pytest.warns(UserWarning, match="matched by position"):
        found = solve(hierarchy, BASE.rename(str.lower), weights="ols")
    assert_allclose(found.reconciled, [9, 4, 5])
    with pytest.warns(UserWarning, match="S has '0' where base has '2'"):
        solve(Hierarchy.from_summing_matrix(S.reset_index(drop=True)), BASE.set_axis([2, 0, 1]))


def test_the_reconciler_compares_labels_too():
    with pytest.raises(InputError, match="S has 'Total' where y_hat has 'A'"):
        NonNegativeMinT()(S, BASE.sort_index())
    with pytest.raises(InputError, match="where y_hat_insample has 'B'"):
        NonNegativeMinT(weights="wls_var")(S, BASE, 2 * ERRORS, ERRORS[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "ols", "residuals": ERRORS}, "residuals are not used"),
        ({"weights": "wls_var", "residuals": 0 * ERRORS}, "Every residual is zero"),
    ],
)
def test_solve_warns_or_refuses(options, message):
    hierarchy = Hierarchy.from_summing_matrix(S)
    with pytest.warns(UserWarning, match=message):
        assert_allclose(solve(hierarchy, BASE, **options).reconciled, [9, 4, 5])
    with pytest.raises(InputError, match=message):
        solve(hierarchy, BASE, strict=True, **options)


def test_the_reconciler_warns_or_refuses():
    with pytest.warns(UserWarning, match="Every residual is zero"):
        NonNegativeMinT(weights="wls_var")(S, BASE, ERRORS, ERRORS)
    with pytest.raises(InputError, match="Every residual is zero"):
        NonNegativeMinT(weights="wls_var", strict=True)(S, BASE, ERRORS, ERRORS)


def test_the_reconciler_takes_the_arguments_of_mintrace():
    extras = {"tags": {"top": [0]}, "sigmah": np.ones((3, 1)), "seed": 0, "num_samples": None}
    for reconciler in (NonNegativeMinT("ols", nonnegative=True), NonNegativeMinT("ols", True)):
        found = reconciler(S=S.to_numpy(), y_hat=np.array([[2.0], [8], [0]]), **extras)
        assert_allclose(found["mean"], [[5], [5], [0]])
