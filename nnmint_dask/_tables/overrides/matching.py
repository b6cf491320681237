"""Finds the rows that overrides name, and says why one names none."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._errors import InputError, SeriesFault
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._tables.axes import describe_row
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import encoded, hash_rows
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.misspelling import plain_spelling
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.overrides.table import Overrides, scope_identities

_EXPLAINED = 5  # of the overrides that match nothing

Labels = Mapping[str, set[str]]  # by column


@dataclass(frozen=True)
class Matches:
    """The arrays have an entry for each overridden row of some `Horizons`, in order of problem."""

    overrides: Overrides
    problem: Integers  # a place in the horizons
    series: Integers  # a place in their structure
    override: Integers

    def of(self, problem: int) -> "Matches":
        own = slice(*np.searchsorted(self.problem, [problem, problem + 1]))
        return Matches(self.overrides, self.problem[own], self.series[own], self.override[own])

    def targets(self, forecasts: Floats) -> Floats:
        """Return what the overrides of one problem make of its reconciled forecasts."""
        return self.overrides.targets(self.override, forecasts[self.series])

    def with_whole_targets_fixed(self, bounds: Bounds, plans: Floats) -> Bounds:
        """Return the bounds for whole units, which then keep a row that is set to 100."""
        fixed = np.zeros(plans.shape, bool) if bounds.fixed is None else bounds.fixed.copy()
        fixed[self.problem, self.series] |= plans[self.problem, self.series] % 1 == 0
        return replace(bounds, fixed=fixed)

    def with_lines(self, fault: SeriesFault) -> SeriesFault:
        """Say in a fault of one problem's plan which of its bounds are overrides."""
        number_of = dict(zip(self.series.tolist(), self.override.tolist(), strict=True))
        numbers = [number_of.get(series) for series in np.asarray(fault.series).tolist()]
        if lines := sorted({number for number in numbers if number is not None}):
            subject = "Overrides and bounds" if None in numbers else "Overrides"
            fault.what = fault.what.replace("Bounds", subject)
            fault.remedy = f"See {self.overrides.where(*lines)}. {fault.remedy}"
            fault.notes = [
                note if number is None else f"{self.overrides.lines[number]}: {note}"
                for number, note in zip(numbers, fault.notes, strict=False)
            ]
        return fault


@dataclass(frozen=True)
class _Named:
    """The places in a structure whose series some override names, at whatever time."""

    places: Integers
    identities: Hashes  # as that override writes the series

    @property
    def nbytes(self) -> int:
        return self.places.nbytes + self.identities.nbytes


class Matcher:
    """Matches overrides to one table. `token` names their content, for the `cache`."""

    def __init__(self, overrides: Overrides, split: ProblemTable, cache: Cache, token: str) -> None:
        self.overrides, self._split, self._cache, self._token = overrides, split, cache, token
        self.is_matched = np.zeros(len(overrides), bool)
        self._refuse_renamed_columns()

    def matches(self, horizons: Horizons) -> Matches:
        overrides, table, axes = self.overrides, self._split.table, self._split.axes
        named = self._cache.get((self._token, horizons.signature), partial(self._named, horizons))
        rows = horizons.rows[:, named.places]
        labels, found = table.select(axes.problem).take(rows.ravel()), [np.zeros((0, 3), int)]
        for columns in overrides.scopes:
            scope = scope_identities(labels, columns, axes).reshape(*rows.shape, 2)
            numbers = overrides.index.find((scope + named.identities).reshape(-1, 2))
            problem, k = np.nonzero(numbers.reshape(rows.shape) >= 0)
            found.append(np.column_stack([problem, named.places[k], numbers[numbers >= 0]]))
        # A group that is null finds one override in two scopes.
        problem, series, override = np.unique(np.concatenate(found), axis=0).T
        for k in np.flatnonzero((np.diff(problem) == 0) & (np.diff(series) == 0))[:1]:
            row = describe_row(table, horizons.rows[problem[k], series[k]], axes)
            raise overrides.repeated(override[k], override[k + 1], row)
        self.is_matched[override] = True
        return Matches(overrides, problem, series, override)

    def _named(self, horizons: Horizons) -> _Named:
        index, cells = horizons.series_index.index, horizons.cells
        places, identities = [], []
        for own, hashes in ((np.arange(len(index)), index.keys), *self._short_names(horizons)):
            is_named = self.overrides.series.find(hashes) >= 0
            places.append(own[is_named])
            identities.append(hashes[is_named])
        named = _Named(np.concatenate(places), np.concatenate(identities))
        if cells is None:
            return named
        by_period = cells.product.places(cells.source, cells.hidden)[:, named.places]
        return _Named(by_period[by_period >= 0], named.identities[np.nonzero(by_period >= 0)[1]])

    def _short_names(self, horizons: Horizons) -> Iterable[tuple[Integers, Hashes]]:
        """Yield series with their identities under fewer keys: a store needs no region."""
        series_index, options = horizons.series_index, self._split.options
        for keys in self.overrides.key_sets if options.keys else ():
            pattern = sum(1 << options.keys.index(key) for key in keys)
            if pattern not in series_index.patterns:
                series = np.flatnonzero(series_index.coarsest_setting(pattern))
                labels = self._split.table.select(options.keys).take(horizons.series_rows[series])
                hashes = hash_rows(labels, keys, options.axes.total_labels)
                numbers = Index().add(hashes)
                is_alone = np.bincount(numbers)[numbers] == 1
                yield series[is_alone], hashes[is_alone]

    def _refuse_renamed_columns(self) -> None:
        """With 'shop' for 'store', a store's override would go to the total."""
        overrides, notes = self.overrides, self.overrides.first_notes
        for column in overrides.absent if notes else ():
            labels = _distinct(self._split.table[column], column == overrides.axes.time)
            for name, text in notes.items():
                if pc.equal(labels, text).true_count:
                    raise renamed_column(overrides.name, name, column, f"holds {text!r}")


def renamed_column(where: str, name: str, column: str, sign: str) -> InputError:
    return InputError(
        f"There is no column '{column}' in {where}, and '{name}' {sign}, so it may be meant.\n"
        f"Rename it to '{column}'. If it is only a note, add an empty column '{column}'."
    )


def _distinct(column: pa.ChunkedArray, is_time: bool) -> pa.Array:
    return as_text(encoded(column.combine_chunks()).dictionary, is_time).drop_null()


def nearest_labels(batches: Iterable[pa.Table], wanted: Labels, time: str) -> Labels:
    """Return the labels of the forecasts that are nearest to those `wanted`, batch by batch."""
    found: Labels = {column: set() for column in wanted}
    for batch in batches:
        for column, texts in wanted.items():
            labels = _distinct(batch[column], column == time)
            found[column].update(filter(None, (_nearest(text, labels) for text in texts)))
    return found


def _nearest(text: str, labels: pa.Array) -> str | None:
    if pc.equal(labels, text).true_count:
        return text
    plain = dict(zip(plain_spelling(labels).to_pylist(), labels.to_pylist(), strict=True))
    wanted = plain_spelling(pa.array([text]))[0].as_py()
    return next((plain[near] for near in get_close_matches(wanted, plain, 1, 0.4)), None)


def require_matched(
    overrides: Overrides, is_matched: Flags, search: Callable[[Labels], Iterable[Labels]]
) -> None:
    """Raise if any override matched no row. `search` gives the `nearest_labels` of all rows."""
    if not len(unmatched := np.flatnonzero(~is_matched)):
        return
    rows = overrides.labels.take(unmatched[:_EXPLAINED]).to_pylist()
    null = (None, *overrides.axes.total_labels)
    rows = [{column: text for column, text in row.items() if text not in null} for row in rows]
    wanted = {c: {row[c] for row in rows if c in row} for row in rows for c in row}
    found = list(search(wanted)) if wanted else []
    known = {c: pa.array(sorted({t for own in found for t in own[c]}), "string") for c in wanted}
    lines = [
        f"{overrides.where(int(number))}: {_why_unmatched(row, known)}"
        for number, row in zip(unmatched, rows, strict=False)
    ]
    if len(unmatched) > _EXPLAINED:
        lines.append(f"{overrides.where(*unmatched[_EXPLAINED:])}: these match nothing either.")
    raise InputError(
        "\n".join(lines) + "\nCorrect or remove each. Leave a key empty to sum over it, and a "
        "group, time or period to mean all of them."
    )


def _why_unmatched(row: Mapping[str, str], known: Mapping[str, pa.Array]) -> str:
    for column, text in row.items():
        if (near := _nearest(text, known[column])) != text:
            return f"no forecast has {column}={text!r}." + f" Did you mean {near!r}?" * bool(near)
    named = " ".join(f"{column}={text}" for column, text in row.items()) or "the total"
    return f"no single series has a row for {named}. Write the keys as the forecasts do."
