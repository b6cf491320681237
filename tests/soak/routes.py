"""Sends small problems the ways that only large or hard ones go by themselves."""

from contextlib import contextmanager, nullcontext
from unittest import mock

from nnmint_dask._solvers.bpv import rounds
from nnmint_dask._solvers.bpv.steps import coarse, screened


@contextmanager
def by_a_forest():
    """With correlated errors, that is the step over z alone."""
    with (
        mock.patch.multiple(coarse, FEW_AGGREGATES=0, _CLASS_SIZE=1e-3, _MAX_WORK=1e9),
        mock.patch.object(screened, "_LARGE", 0),
    ):
        yield


def by_interior_points():
    return mock.patch.object(rounds, "_PATIENCE", 1)


def route(seed):
    """Each is taken by 25 seeds in turn, which have every shape and weighting."""
    return (nullcontext, by_a_forest, nullcontext, by_interior_points)[seed // 25 % 4]()
