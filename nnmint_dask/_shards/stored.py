"""A shard as tasks get it, and as they restore it from its scratch files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._hierarchy.product import ProductStructure, Timeline
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._options import TableOptions
from nnmint_dask._shards.match import IdParts
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.coupled.shard import Classes
from nnmint_dask._storage import storage
from nnmint_dask._tables.results import Statistics

Arrays = dict[str, np.ndarray]

COUPLING = -1  # the coupling rows' number, since they come last in lists by shard

_BOUNDS = ("fixed", "lower", "upper")


def save(path: str, arrays: Mapping[str, np.ndarray | None]) -> None:
    """Write one row of Arrow IPC, with a list for each array. Their shapes are its metadata."""
    given = {name: array for name, array in arrays.items() if array is not None}
    lists = [pa.LargeListArray.from_arrays([0, own.size], _packed(own)) for own in given.values()]
    shapes = json.dumps([own.shape for own in given.values()])
    table = pa.table(lists, list(given), metadata={"shapes": shapes})
    storage.write(path, storage.table_bytes(table))


def load(path: str) -> Arrays:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    table = pa.ipc.open_stream(storage.read(path), options=options).read_all()
    shapes = zip(table.column_names, json.loads(table.schema.metadata[b"shapes"]), strict=True)
    return {name: _unpacked(table[name][0].values).reshape(shape) for name, shape in shapes}


def _packed(array: np.ndarray) -> np.ndarray:
    """Whole numbers become differences, which repeat where series are in order, and so compress."""
    flat = array.ravel()
    return np.diff(flat, prepend=flat.dtype.type(0)) if flat.dtype.kind in "iu" else flat


def _unpacked(values: pa.Array) -> np.ndarray:
    flat = np.asarray(values)
    return flat.cumsum(dtype=flat.dtype) if flat.dtype.kind in "iu" else flat.copy()


@dataclass(frozen=True)
class Shard:
    """It is small, since it goes to a worker in every round."""

    number: int
    folder: str
    options: TableOptions  # with the parts of ids as keys
    ids: IdParts
    memory: int
    n_values: int = 0  # these are known once it is prepared
    n_classes: int = 0  # of the whole problem

    def path(self, name: str) -> str:
        return f"{self.folder}/{self.number}-{name}"


def class_grid(structure: Structure, of_series: Integers, count: int) -> Classes:
    """Return the classes of a structure's own series: with periods, `count` in each layer."""
    if not isinstance(structure, ProductStructure):
        first = structure.n_aggregates
        return Classes(of_series[:first], of_series[first:], count, count)
    periods, intervals = (
        count * np.arange(len(layers), dtype=of_series.dtype)[:, None]
        for layers in (structure.sums, structure.cells)
    )
    return Classes(
        structure.of_sums(periods + of_series),
        structure.of_cells(intervals + of_series[structure.series.n_aggregates :]),
        count * len(periods),
        count * len(intervals),
    )


def structure_arrays(structure: Structure) -> Arrays:
    arrays: Arrays = {}
    if isinstance(structure, ProductStructure):
        arrays = structure.timeline._asdict() | {"sums": structure.sums, "cells": structure.cells}
        structure = structure.series
    _, start, into, part = structure.graph
    return arrays | {"start": start, "into": into, "part": part, "level": structure.level}


class StoredShard:
    """A shard within one task. Each file is read when it is first needed."""

    def __init__(self, shard: Shard) -> None:
        self.shard, self.statistics = shard, Statistics()

    @cached_property
    def arrays(self) -> Arrays:
        return load(self.shard.path("structure"))

    @cached_property
    def rows(self) -> Arrays:
        """Where the series are in the shard's table and, with periods, how cells are given."""
        return load(self.shard.path("rows"))

    @cached_property
    def series(self) -> Structure:
        """The hierarchy without an axis of time."""
        start, into, part, level = (self.arrays[k] for k in ("start", "into", "part", "level"))
        return Structure(SumGraph(len(level), start, into, part), level)

    @cached_property
    def structure(self) -> Structure:
        if not self.shard.options.period:
            return self.series
        timeline = Timeline(*(self.arrays[name] for name in Timeline._fields))
        return ProductStructure(self.series, timeline, self.arrays["sums"], self.arrays["cells"])

    @property
    def levels(self) -> Integers:
        """The keys that each of the `series` sets, as bits."""
        return self.arrays["patterns"][self.arrays["classes"]]

    def classes(self, structure: Structure) -> Classes:
        """Return those of the `series` or of the `structure`, in the shard's own numbering."""
        return class_grid(structure, self.arrays["classes"], len(self._numbers))

    def places(self, count: int) -> Integers:
        """Return the whole problem's number for each of `count` classes of this shard."""
        layers = np.arange(count // len(self._numbers))[:, None]
        return (self.shard.n_classes * layers + self._numbers).ravel()

    def whole_count(self, count: int) -> int:
        """Return how many classes the whole problem has, where this shard has `count`."""
        return count // len(self._numbers) * self.shard.n_classes

    def from_classes(self, path: str, structure: Structure) -> Floats:
        """Return each bottom series' entry of an array by class, which the client has saved."""
        classes = self.classes(structure)
        return load(path)["values"][self.places(classes.n_bottom_classes)][classes.of_bottom]

    def given(self, model: int, changed: str = "") -> tuple[Floats, Bounds]:
        """Return a value column's forecasts and bounds, as `changed` if that file has any."""
        path = self.shard.path
        arrays = (load(path(changed)) if changed else None) or load(path(f"given-{model}"))
        fixed, lower, upper = map(arrays.get, _BOUNDS)
        return arrays["base"], Bounds(fixed, lower, upper, is_bounded_below(self.shard.options))

    @cached_property
    def _numbers(self) -> Integers:
        return load(self.shard.path("numbers"))["numbers"]


def value_arrays(base: Floats, bounds: Bounds) -> dict[str, np.ndarray | None]:
    return {"base": base} | {name: getattr(bounds, name) for name in _BOUNDS}


def is_bounded_below(options: TableOptions) -> bool:
    """Whether the solver keeps series from being negative, which `clip` does only afterwards."""
    return "lower" in options.chosen_method.uses
