"""Every series of every level, with its labels, its first time and what it is summed from."""

import io
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._aggregation.scratch import ScratchFile
from nnmint_dask._arrays import Integers
from nnmint_dask._jit import kernel
from nnmint_dask._options import AggregateOptions
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.checks import warn_of_total_labels, warn_of_twins
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.identity.ranks import KeyRanks, project, rank_keys, sort_order
from nnmint_dask._tables.identity.text import as_text, is_text
from nnmint_dask._tables.layouts.delimited import SUMMED_PART
from nnmint_dask._tables.layouts.misspelling import first_twins
from nnmint_dask._tables.layouts.total_labels import looks_like_total
from nnmint_dask._warnings import RunWarning, collecting, warn

_NEVER = np.iinfo(np.int32).max
_ESCAPES = {"%": "%25", "/": "%2F"}  # in this order
# Among many shared names, as items under stores are, a few sell too seldom to overlap.
_SHARED_PER_MOVE = 5


class _Lifetimes(NamedTuple):
    """Each series' first and last row, by their places among the history's times."""

    first: Integers
    last: Integers


@dataclass(frozen=True, eq=False)
class SeriesIndex:
    """The bottom series come first, whether they are written or not, and then coarser levels."""

    n_bottom: int
    parts: Integers  # each of these series is added to one of `wholes`, in this order
    wholes: Integers
    first: Integers  # each series' first time, by its place among the history's times
    written: Integers  # the series of the result, from the top down
    labels: pa.Table  # of those

    @property
    def nbytes(self) -> int:
        return sum(
            a.nbytes for a in (self.parts, self.wholes, self.first, self.written, self.labels)
        )

    def save(self, path: str) -> None:
        arrays = io.BytesIO()
        np.savez(arrays, np.array(self.n_bottom), self.parts, self.wholes, self.first, self.written)
        storage.write(f"{path}-arrays", arrays.getvalue())
        storage.write(f"{path}-labels", storage.table_bytes(self.labels))

    @classmethod
    def load(cls, path: str) -> Self:
        n_bottom, parts, wholes, first, written = np.load(
            io.BytesIO(storage.read(f"{path}-arrays"))
        ).values()
        labels = pa.ipc.open_stream(storage.read(f"{path}-labels")).read_all()
        return cls(int(n_bottom), parts, wholes, first, written, labels)


class FoundSeries(NamedTuple):
    """What the client needs to know of a `SeriesIndex`."""

    path: str
    numbered: list[str]  # for each scratch file, one with each row's place among the bottom series
    n_series: int  # in the index
    level_sizes: list[int]
    started: Integers  # how many of the written series have their first row at each time
    warnings: list[RunWarning]


def find_series(
    files: Sequence[ScratchFile],
    places: Sequence[Integers],
    times: pa.Array,
    options: AggregateOptions,
    scratch: str,
) -> FoundSeries:
    """`places` gives each file's times their places among the history's `times`."""
    known_series, tables = Index(), []
    for file in files:
        known = len(known_series)
        if (is_new := known_series.add(file.identities()) >= known).any():
            tables.append(file.labels().filter(is_new))
    bottom = pa.concat_tables(tables).combine_chunks()
    ranks, distinct = rank_keys(bottom, options.labels, ())
    order = sort_order(ranks, np.arange(len(bottom), dtype=np.uint32), np.zeros(len(bottom), int))
    number = np.argsort(order).astype(np.uint32)

    lives = _Lifetimes(np.full(len(bottom), _NEVER, np.int32), np.zeros(len(bottom), np.int32))
    path = f"{scratch}/series-{uuid.uuid4().hex}"
    numbered = [f"{path}-{k}" for k in range(len(files))]
    for file, own, target in zip(files, places, numbered, strict=True):
        series = number[known_series.find(file.identities())][file.series()]
        _note_lifetimes(lives.first, lives.last, series, file.start, own)
        storage.write(target, pa.py_buffer(series))

    rows = order.astype(np.uint32)
    with collecting() as warnings:
        _warn_of_labels(dict(zip(options.labels, distinct, strict=True)))
        _warn_of_moves(bottom, ranks, rows, lives, times, options)
    index, sizes = _with_levels(bottom, ranks, rows, lives.first, options)
    index.save(path)
    started = np.bincount(index.first[index.written], minlength=len(times))
    return FoundSeries(path, numbered, len(index.first), sizes, started, warnings)


def _warn_of_labels(distinct: dict[str, pa.Array]) -> None:
    """Name the keys' values that look like total labels, or are spelt nearly alike."""
    totals = [
        (key, label)
        for key, own in distinct.items()
        for label in own.filter(looks_like_total(own, key)).to_pylist()
    ]
    if totals:
        if_sums = f"If such rows are sums, they count twice: leave them out with {spell('where')}."
        warn_of_total_labels(totals, if_sums)
    warn_of_twins([(key, *pair) for key, own in distinct.items() for pair in first_twins(own)])


def _with_levels(
    bottom: pa.Table, ranks: KeyRanks, order: Integers, first: Integers, options: AggregateOptions
) -> tuple[SeriesIndex, list[int]]:
    """Sum each level from the smallest finer one. A level is a pattern: its keys, as bits."""
    names, every = options.labels, (1 << len(options.labels)) - 1
    patterns = [
        sum(1 << names.index(key) for key in (*options.group, *own)) for own in options.levels
    ]
    examples, starts, count = {every: order}, {every: 0}, len(order)  # a bottom row of each series
    parts, wholes, firsts = [np.empty(0, np.uint32)], [np.empty(0, np.uint32)], {every: first}
    for pattern in (pattern for pattern in patterns[::-1] if pattern != every):
        finer = min((p for p in examples if p & pattern == pattern), key=lambda p: len(examples[p]))
        index = Index()
        into = index.add(project(ranks, examples[finer], pattern))
        rows = examples[finer][first_rows(into, len(index))]
        own = [ranks.ranks[k, rows] for k in range(len(names)) if pattern >> k & 1]
        by_label = np.lexsort(own[::-1]) if own else np.zeros(1, int)
        into = np.argsort(by_label)[into]
        examples[pattern], starts[pattern] = rows[by_label], count
        firsts[pattern] = np.full(len(rows), _NEVER, np.int32)
        np.minimum.at(firsts[pattern], into, firsts[finer])
        parts.append(np.arange(starts[finer], starts[finer] + len(into), dtype=np.uint32))
        wholes.append((count + into).astype(np.uint32))
        count += len(rows)

    sizes = [len(examples[pattern]) for pattern in patterns]
    written = np.concatenate(
        [starts[p] + np.arange(n) for p, n in zip(patterns, sizes, strict=True)]
    )
    rows, keys_set = np.concatenate([examples[p] for p in patterns]), np.repeat(patterns, sizes)
    places = {name: pa.array(rows, mask=keys_set >> k & 1 == 0) for k, name in enumerate(names)}
    labels = {name: _coded(bottom[name].combine_chunks()).take(places[name]) for name in names}
    if options.id:
        ids = _ids([_escaped(bottom[name].combine_chunks()).take(places[name]) for name in names])
        labels = {
            options.id: pa.DictionaryArray.from_arrays(np.arange(len(ids), dtype=np.int32), ids)
        } | labels
    links = np.concatenate(parts), np.concatenate(wholes)
    whole = np.concatenate(list(firsts.values()))
    return SeriesIndex(len(order), *links, whole, written, pa.table(labels)), sizes


def _coded(labels: pa.Array) -> pa.Array:
    return labels.cast(pa.string()).dictionary_encode() if is_text(labels.type) else labels


def _escaped(labels: pa.Array) -> pa.Array:
    """Return the labels as parts of an id, of which no two are alike and none reads as a sum."""
    coded = as_text(labels).cast(pa.string()).dictionary_encode()
    texts = coded.dictionary
    for character, escape in _ESCAPES.items():
        texts = pc.replace_substring(texts, character, escape)
    texts = pc.if_else(
        pc.equal(texts, SUMMED_PART), "%2A", pc.if_else(pc.equal(texts, ""), "%", texts)
    )
    return texts.take(coded.indices)


def _ids(parts: list[pa.Array]) -> pa.Array:
    return pc.binary_join_element_wise(
        *parts, "/", null_handling="replace", null_replacement=SUMMED_PART
    )


@kernel
def _note_lifetimes(
    first: Integers, last: Integers, series: Integers, start: Integers, places: Integers
) -> None:
    for k in range(len(places)):
        for row in range(start[k], start[k + 1]):
            first[series[row]] = min(first[series[row]], places[k])
            last[series[row]] = max(last[series[row]], places[k])


def _warn_of_moves(
    bottom: pa.Table,
    ranks: KeyRanks,
    rows: Integers,
    lives: _Lifetimes,
    times: pa.Array,
    options: AggregateOptions,
) -> None:
    """Find values of nested keys that move to another parent, as a store does to another region.

    `rows` are those of `bottom` in the order of their labels, which is that of `lives`.
    """

    def numbered(some: Integers, keys: tuple[str, ...]) -> tuple[Integers, int]:
        pattern, index = sum(1 << options.labels.index(k) for k in (*options.group, *keys)), Index()
        return index.add(project(ranks, some, pattern)), len(index)

    nested = [(chain[:k], chain[k]) for chain in options.structure for k in range(1, len(chain))]
    for above, key in nested:
        place_of, count = numbered(rows, (*above, key))  # a place is a value under one parent
        examples = rows[first_rows(place_of, count)]
        value_of, n_values = numbered(examples, (key,))
        if n_values == count:
            continue
        first, last = np.full(count, lives.first.max()), np.full(count, lives.last.min())
        np.minimum.at(first, place_of, lives.first)
        np.maximum.at(last, place_of, lives.last)
        order = np.lexsort((first, value_of))
        is_pair = np.diff(value_of[order]) == 0
        old, new = order[:-1][is_pair], order[1:][is_pair]
        # A name that two parents have at one time stands for different things, such as store 1.
        shared = np.unique(value_of[old[last[old] >= first[new]]])
        is_move = ~np.isin(value_of[old], shared)
        cases = len(np.unique(value_of[old[is_move]]))
        if len(shared) < _SHARED_PER_MOVE * cases:
            before, after = old[is_move][0], new[is_move][0]
            child = describe_cells(bottom, examples[before], (*options.group, key))
            one, other = (describe_cells(bottom, examples[k], above) for k in (before, after))
            ends = times.take([last[before], first[after]])
            until, since = as_text(ends, is_time=True).to_pylist()
            warn(
                "moved-keys",
                "A nested key changes its parent, and is summed as two series that both go on",
                count=cases,
                example=f"{child}, under {one} until {until} and under {other} from {since}",
                remedy="If it has moved, give all its rows its present parent.",
            )
