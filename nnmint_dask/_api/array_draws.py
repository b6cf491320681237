"""The draws and quantiles of `solve`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._api.arrays import by_series, history_of
from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._draws.chance import series_streams, stream
from nnmint_dask._draws.distribution import Distribution, Drawer, Setting
from nnmint_dask._draws.past import LatestResiduals
from nnmint_dask._errors import InputError, OptionError, SeriesFault
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._options import DrawOptions, Recipe
from nnmint_dask._options import parsers as parse
from nnmint_dask._runtime.cores import machine_cores
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.system import System
from nnmint_dask._warnings import collecting, pass_on, widest
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals


class Drawn(NamedTuple):
    quantiles: Floats
    draws: Floats | None
    iterations: Integers  # by horizon
    optimality: Floats


def checked_quantiles(given: Any) -> dict[float, Any]:
    """Return `base_quantiles` in rising order of probability."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        with suppress(ValueError):
            spread = {parse.probability(p): values for p, values in given.items()}
            if len(spread) == len(given) and set(spread) - {0.5}:
                return {p: spread[p] for p in sorted(spread)}
    raise OptionError(
        "base_quantiles must map distinct probabilities between 0 and 1, other than 0.5 alone, to "
        "arrays: {0.1: low, 0.9: high}.",
        "base_quantiles",
    )


class ArrayDrawer:
    """`shape` is that of the point forecasts. Rows identify series, and columns times."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        system: System,
        options: DrawOptions,
        recipe: Recipe,
        residuals: Any,
        shape: tuple[int, ...],
        threads: int | None = None,
    ) -> None:
        structure, identities, latest = system.structure, hierarchy._rows.astype(np.uint64), None
        if recipe.uses_residuals:
            history, level = history_of(hierarchy, residuals), structure.series_levels()
            if not options.needs_residuals:  # or else the weights have warned
                sums = (~np.isnan(history)).sum(axis=1), np.nansum(np.square(history), axis=1)
                warn_of_zero_residuals(Residuals(*sums), "the argument residuals")
            streams = series_streams(identities, stream(options.seed))
            latest = LatestResiduals(
                history, structure.n_aggregates, level, streams, recipe, options
            )
        threads = threads or machine_cores()
        self._drawer = Drawer(system, options, recipe, identities, latest, threads)
        self._hierarchy, self._rows, self._shape = hierarchy, hierarchy._rows, shape

    def draw(self, base: Floats, bounds: Bounds, base_quantiles: dict[float, Any]) -> Drawn:
        options, rows, shape = self._drawer.options, self._rows, self._shape
        is_sample = self._drawer.recipe.source == "sample"
        by_horizon = (len(rows), shape[1] if len(shape) > 1 else 1, -1)
        bases, held = base.reshape(by_horizon), bounds.map(lambda v: v.reshape(by_horizon))
        spread = {p: self._like_base(p, q).reshape(bases.shape) for p, q in base_quantiles.items()}
        quantiles, draws = np.empty((*bases.shape[:2], len(options.quantiles))), None
        iterations, optimality = np.empty(bases.shape[1], np.int64), np.empty(bases.shape[1])
        with collecting() as warnings:
            for h in range(bases.shape[1]):
                own = self._distribution(h, bases, held, spread)
                quantiles[rows, h], optimality[h], iterations[h] = own[1:]
                if options.keep_draws or is_sample:
                    if draws is None:
                        draws = np.empty((*bases.shape[:2], own.draws.count))
                    own.draws.copy_to(draws[:, h], rows)
                del own  # before the next horizon's are made
        pass_on(widest(warnings))
        quantiles = quantiles.reshape(*shape, len(options.quantiles))
        kept = None if draws is None else draws.reshape(*shape, -1)
        return Drawn(quantiles, kept, iterations, optimality)

    def _like_base(self, probability: float, given: Any) -> Floats:
        name = f"base_quantiles[{probability}]"
        values = by_series(name, given, self._hierarchy, (len(self._shape),))
        if values.shape != self._shape:
            raise InputError(f"{name} has shape {values.shape}, and base has {self._shape}.")
        return values

    def _distribution(
        self, horizon: int, bases: Floats, bounds: Bounds, spread: dict[float, Floats]
    ) -> Distribution:
        rows, drawer = self._rows, self._drawer
        where = [f"horizon {horizon}"] * (len(self._shape) > 1)
        setting = Setting(horizon, horizon, lambda i: " of ".join([f"row {rows[i]}", *where]))
        base = np.ascontiguousarray(bases[rows, horizon].T)
        held = bounds.map(lambda values: np.ascontiguousarray(values[rows, horizon].T))
        try:
            if drawer.recipe.source == "sample":
                return drawer.of_samples(base, held, setting)
            columns = np.hstack([q[rows, horizon] for q in spread.values()]) if spread else None
            return drawer.of_forecasts(base[0], held[0], setting, columns, list(spread))
        except SeriesFault as fault:
            where += [f"draw {fault.horizon}"] * (drawer.recipe.source == "sample")
            raise fault.worded(", ".join(where), lambda i: f"row {rows[i]}") from None
