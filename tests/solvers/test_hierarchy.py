"""Summing matrices: what is accepted, and the structure that is found."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nnmint_dask import Hierarchy, InputError, solve
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.tree import PaperTree
from nnmint_dask._hierarchy.identities import identities
from tests import oracle, real_data

TRIPLE = np.array([[1, 1], [1, 0], [0, 1]])


def shuffled(S, seed=0):
    rng = np.random.default_rng(seed)
    return Hierarchy.from_summing_matrix(
        S[rng.permutation(S.shape[0])][:, rng.permutation(S.shape[1])]
    )


def links_per_bottom(structure):
    return np.diff(structure.graph.start)[structure.n_aggregates :]


@given(
    st.integers(0, 2**32),
    st.sampled_from(["nested", "ragged", "crossed", "three-way", "arbitrary"]),
)
def test_the_graph_is_the_matrix_and_identities_hold(seed, shape):
    S = oracle.random_matrix(np.random.default_rng(seed), shape)
    hierarchy = Hierarchy.from_summing_matrix(S)
    structure = hierarchy._structure
    C = structure.aggregation_matrix().toarray()
    assert_array_equal(np.vstack([C, np.eye(S.shape[1])]), S[hierarchy._rows])
    assert not (identities(structure) @ C).any()
    assert structure.is_tree or shape not in ("nested", "ragged")


def test_a_shuffled_tree_is_a_tree():
    assert shuffled(PaperTree(6).summing_matrix())._structure.is_tree


@pytest.mark.parametrize("density", [1, 0.8, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_crossed_matrix_has_two_finest_levels_and_every_identity(density, seed):
    structure = shuffled(Retailer(80, 9, density, seed).summing_matrix(), seed)._structure
    assert links_per_bottom(structure).max() == 2
    nullity = structure.n_aggregates - np.linalg.matrix_rank(
        structure.aggregation_matrix().toarray()
    )
    assert np.linalg.matrix_rank(identities(structure).toarray()) == nullity


@pytest.mark.parametrize(("name", "finest"), [("tourism", 2), ("pbs", 3), ("online_retail", 2)])
def test_real_hierarchies_have_their_finest_levels(name, finest):
    assert links_per_bottom(shuffled(real_data.load(name).S)._structure).max() == finest


def test_a_matrix_too_tangled_to_search_is_solved_all_the_same():
    rng = np.random.default_rng(0)
    S = np.vstack([rng.random((700, 12)) < 0.5, np.eye(12)])
    base = oracle.random_base(rng, S)
    found = solve(Hierarchy.from_summing_matrix(S), base, weights="ols").reconciled
    assert_allclose(found, oracle.nonnegative(S, np.eye(len(S)), base), atol=1e-9)


@pytest.mark.parametrize(
    "kind",
    [
        np.ndarray.tolist,
        sparse.csc_matrix,
        sparse.coo_array,
        sparse.lil_array,
        np.float16,
        np.bool_,
    ],
)
def test_any_kind_of_matrix(kind):
    found = solve(Hierarchy.from_summing_matrix(kind(TRIPLE)), [10, 3, 4], weights="ols")
    assert_allclose(found.reconciled, [9, 4, 5])


def test_stored_zeros_are_ignored_and_left_in_the_callers_matrix():
    S = sparse.csr_array(([1, 1, 1, 0, 1], [0, 1, 0, 1, 1], [0, 2, 4, 5]))
    assert Hierarchy.from_summing_matrix(S).n_bottom == 2
    assert S.nnz == 5


def test_bottom_says_which_of_two_equal_rows_may_lack_a_forecast():
    S, base = [[1, 1], [1, 0], [0, 1], [1, 0]], [10, 3, 4, np.nan]
    with pytest.raises(InputError, match="no forecast: row 3"):
        solve(Hierarchy.from_summing_matrix(S), base)
    found = solve(Hierarchy.from_summing_matrix(S, bottom=[2, 1]), base, weights="ols")
    assert_allclose(found.reconciled, [9, 4, 5, 4])


@pytest.mark.parametrize(
    ("S", "bottom", "message"),
    [
        ([[1, 2], [1, 0], [0, 1]], None, r"S\[0, 1\] is 2"),
        ([[1, np.nan], [1, 0], [0, 1]], None, r"S\[0, 1\] is nan"),
        ([[1, 1], [1, 0]], None, "holds only column 1"),
        ([1, 1], None, r"shape \(2,\)"),
        (TRIPLE.T, None, r"shape \(2, 3\)"),
        ([["a", 1]], None, "without labels"),
        (TRIPLE, [0, 1], "row 0"),
        (TRIPLE, [1, 7], "row 7"),
        (TRIPLE, [1, 1], "holds only column 1"),
        (TRIPLE, [1], "2 row numbers"),
    ],
)
def test_bad_matrices(S, bottom, message):
    with pytest.raises(InputError, match=message):
        Hierarchy.from_summing_matrix(S, bottom)
