"""A name that `ArrayProblems` takes the place of."""

from types import SimpleNamespace
from typing import Any

from nnmint_dask._api.arrays import ArrayProblems


class ArrayDrawer:
    def __init__(self, *given: Any, threads: int) -> None:
        self._given, self._threads = given, threads

    def draw(self, *arrays: Any) -> Any:
        hierarchy, system, options, recipe, residuals, _ = self._given
        problems = ArrayProblems(hierarchy, options, recipe, *arrays)
        problems.draw(system, problems.past(residuals), self._threads)
        return SimpleNamespace(optimality=problems.draw_optimality)
