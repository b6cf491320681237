"""Inspects an input in bounded memory: counts over every row, and structure from some problems."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._inspection import faults, guesses
from nnmint_dask._inspection.bounds import doubts_about, likely_bounds
from nnmint_dask._inspection.findings import UNKNOWN_HIERARCHY, Findings
from nnmint_dask._inspection.guesses import guess_period, head_and_time, possible_periods
from nnmint_dask._inspection.quantiles import (
    Quantile,
    chosen_quantiles,
    drawn_quantiles,
    point_forecasts,
    quantile_columns,
    with_quantiles,
)
from nnmint_dask._inspection.roles import Sample, confirmed_totals, guess_roles, suspected_totals
from nnmint_dask._inspection.scan import rows_of, scan
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.kinds import is_spreadsheet
from nnmint_dask._io.files.listing import name_of
from nnmint_dask._io.opening import open_sources
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._spelling import flag
from nnmint_dask._tables.columns import is_number, require_columns, require_numbers
from nnmint_dask._tables.identity.row_sets import split_rows
from nnmint_dask._warnings import collected, collecting

_LISTS = ("keys", "group", "value")
_NAMES = ("id", "time", "sample", "period", "lower", "upper")
_CHOICES = ("period_label", "partial")


@collecting()
def inspect_input(inputs: tuple[str, ...], options: Mapping[str, Any]) -> Findings:
    """`options` are as the command line gives them, with None for what is left to be guessed."""
    input, reading = name_of(inputs), InputOptions.take(options)
    given = {name: options[name] for name in (*_LISTS, *_NAMES, "hierarchy") if options.get(name)}
    roles = {flag(n): [given[n]] if n in _NAMES else given[n] for n in given if n != "hierarchy"}
    taken = [column for columns in roles.values() for column in columns]
    given["base_quantiles"], named = chosen_quantiles(options.get("base_quantiles"))
    given |= {name: options[name] for name in (*_CHOICES, "id_separator") if options.get(name)}
    roles[flag("base_quantiles")] = list(named)

    source, doubts = open_sources({"input": inputs}, reading)["input"], list[str]()
    head, time = head_and_time(source, input, [*taken, *named], given, reading.date_format, doubts)
    for role, columns in roles.items():
        require_columns(head.schema, columns, role, input)
    is_text = is_spreadsheet(source.files[0].path)
    quantiles = quantile_columns(head, [*taken, time], is_text)
    quantiles |= {name: Quantile(None, p) for name, p in named.items()}
    points = point_forecasts(quantiles, head.column_names)
    medians = [name for name, quantile in quantiles.items() if quantile == (None, 0.5)]
    known = [*points, *medians]
    likely = likely_bounds(head, [*taken, time, *known], is_text)
    unused = [name for columns in likely.values() for name in columns]
    no_values = [*taken, time, *(name for name in quantiles if name not in known)]
    measures, whole = guesses.guess_measures(head, [*no_values, *unused], known, is_text)
    if not measures:  # then it is a capacity that is forecast
        measures, whole = guesses.guess_measures(head, no_values, known, is_text)
    values = given.get("value") or guesses.guess_values(measures, whole, medians, input, doubts)
    given |= {"time": time, "value": values}
    for option, columns in likely.items():
        if option not in given:
            doubts += doubts_about(option, [name for name in columns if name not in values])
    bounds = [given[option] for option in likely if option in given]
    numbers = (*values, *quantiles, *bounds)
    others = [name for name in head.column_names if name not in (time, *numbers)]
    spreads = [name for name in quantiles if name not in values]

    with tempfile.TemporaryDirectory() as scratch, open_runner(ClusterOptions()) as runner:
        # Periods follow the times' own calendar, and their column is known only after reading.
        has_periods = "period" in given or (is_text and bool(possible_periods(head, others)))
        typed = KnownColumns(
            text=tuple(others),
            time=time,
            numbers=(*values, *spreads, *bounds),
            keys=tuple(given.get("keys", ())),
            cells=values[0],
            keeps_offsets=has_periods,
            is_guess=True,
        )
        dataset = source.open(typed, runner, scratch)
        require_numbers(dataset.schema, values, "--value", input)
        measures += unused
        labels = [n for n in others if n in taken or (n not in measures and _is_label(dataset, n))]
        free = [name for name in labels if name not in taken]
        if period := given.get("period") or guess_period(dataset, head, free, doubts):
            given["period"] = period
            labels = [name for name in labels if name != period]
        findings = _inspect(inputs, dataset, labels, spreads, given, reading, runner)
    return replace(findings, doubts=doubts + findings.doubts, warnings=collected())


def _is_label(dataset: Dataset, name: str) -> bool:
    kind = dataset.shape.held_type(name)
    is_opaque = pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_null(kind)
    return not is_opaque and not guesses.is_stored_index(name)


def _inspect(
    inputs: tuple[str, ...],
    dataset: Dataset,
    labels: list[str],
    quantiles: list[str],
    given: dict[str, Any],
    reading: InputOptions,
    runner: Runner,
) -> Findings:
    """Guess the other roles from the time with the most rows, then look for faults."""
    time, values, limit = given["time"], given["value"], faults.SAMPLED_ROWS
    numeric = [name for name in quantiles if is_number(dataset.schema.field(name).type)]
    scanned = scan(dataset, labels, time, [*values, *numeric])
    by_time = TableOptions(
        hierarchy=UNKNOWN_HIERARCHY, time=time, value=values, period=given.get("period")
    )
    times = locate_problems(dataset, by_time.axes, runner, "finding times")
    fullest = _fullest(times)
    sample = rows_of(times, fullest, [*by_time.axes.when, *labels, values[0]], limit)
    is_whole = len(sample) == times.rows[fullest].sum()
    guess = partial(
        guess_roles, Sample(sample, is_whole, labels, dataset.partitions), scanned, given
    )
    options = guess(suspected := suspected_totals(scanned, given.get("group", ())))
    if is_whole and options.axes.total_labels:
        options = guess(confirmed_totals(suspected, sample, options))
    del sample, guess
    doubts: list[str] = []
    options = with_quantiles(options, quantiles, dataset.schema.names, doubts)

    locations = times
    if options.group:
        locations = locate_problems(dataset, options.axes, runner, "finding problems")
    findings = Findings(
        inputs=inputs,
        files=len({fragment.file for fragment in dataset.fragments}),
        rows=int(times.rows.sum()),
        schema=dataset.schema,
        nulls=dict(scanned.nulls),
        options=options,
        reading=reading,
        horizons=len(times.problems) - bool(scanned.nulls[time]),
        time_range=scanned.time_range,
        groups=len(locations.groups),
        problems=len(locations.problems),
        base_quantiles=drawn_quantiles(options, dataset.schema.names),
        doubts=doubts,
    )
    outlines = faults.add_faults(findings, locations, scanned)
    if "group" not in given and options.keys and len({o.has_aggregates for o in outlines}) > 1:
        findings.doubts.append(
            "Some problems have no aggregate. If a value of a group marks sums, "
            "move that column to --keys, and pass the value as --total-label."
        )
    if "group" not in given and options.group and not options.axes.series:
        findings.doubts.append(
            f"No row sums over {guesses.listed(list(options.group))}, so each series adds up over "
            "time alone. If some are sums of others, pass --hierarchy."
        )
    if options.id_separator and "id_separator" not in given and len(findings.levels) <= 2:
        findings.doubts.append(
            "An id with * is taken for the sum of all that agree in their other parts. "
            "If some of those are sums too, pass --hierarchy."
        )
    if not options.period:
        options.warn_if_set(_CHOICES, "without --period")
    return findings


def _fullest(times: Locations) -> Integers:
    """Return the time with the most rows. Kinds of period may differ in levels, so one of each."""
    if times.examples is None:
        return np.argmax(times.rows, keepdims=True)
    kinds = split_rows(times.examples, times.axes.period)
    return np.array(
        [own[np.argmax(times.rows[own])] for own in map(kinds.__getitem__, range(len(kinds)))]
    )
