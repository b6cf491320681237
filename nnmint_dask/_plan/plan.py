"""Plans a job: its parts, what each depends on, and the memory that each will take."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import starmap

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._errors import NnmintError
from nnmint_dask._io.files.listing import SourceFile, digest
from nnmint_dask._io.opening import Sources, known_columns
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.locate import Locations, locate_problems, members_of
from nnmint_dask._plan.overrides import StoredOverrides
from nnmint_dask._plan.packing import Packing, Problems, join_problems, pack
from nnmint_dask._plan.regroup import Routes
from nnmint_dask._plan.residuals import ResidualNeeds, plan_past, require_few_periods
from nnmint_dask._plan.side_tables import SideDataset, SideRoutes
from nnmint_dask._runtime.resources import expected_draws, predict_memory, thread_memory
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.axes import group_identities
from nnmint_dask._tables.columns import check_forecast_columns
from nnmint_dask._tables.reconcile import Failure
from nnmint_dask._version import __version__
from nnmint_dask._warnings import collecting, pass_on

_ROWS_PER_DRAWN_ROW = 16  # a row with draws takes longer than this many without


@dataclass(frozen=True)
class Part:
    """Whole problems that are read, solved and written together."""

    number: int
    group_set: int
    fingerprint: str  # of everything that its output depends on
    rows: int
    largest_problem: int
    memory: int
    residuals: ResidualNeeds  # or the history: no run reads both
    draws: int  # of each problem, about
    thread_memory: int  # for each further thread that shares them

    def peak(self, threads: int) -> int:
        return self.memory + (threads - 1) * self.thread_memory


@dataclass(frozen=True)
class Plan:
    options: TableOptions  # the job's, `resolved`
    locations: Locations
    problems: Problems
    packing: Packing
    parts: list[Part]
    part_rows: int
    routes: Routes  # of the forecasts, by part
    residual_routes: SideRoutes | None  # or those of the history, by group set
    output_partitions: tuple[str, ...]
    hierarchy_token: str
    overrides: StoredOverrides | None
    failures: list[Failure]  # of groups with a bad file or calendar, under keep_going

    @property
    def fewest_draws(self) -> int:
        """Parts count the draws of the value column that has the most."""
        counts = [part.draws for part in self.parts]
        if any(sampling.source == "residuals" for sampling in self.options.samplings):
            counts += [part.residuals.periods for part in self.parts]
        return min(counts, default=0)


def make_plan(
    job: Job,
    sources: Sources,
    runner: Runner,
    scratch: str,
    choose_part_rows: Callable[[int], int],
) -> Plan:
    """Open the sources, locate the problems, and pack them into parts. Nothing is solved.

    Each part gets a prediction of its memory, and a fingerprint by which a rerun knows it.
    `choose_part_rows` turns the input's rows into a part's. CSV is copied to `scratch`.
    """
    options = job.options
    bad_groups: dict[tuple[str | None, ...], Failure] = {}

    def on_bad_file(file: SourceFile, error: NnmintError) -> None:
        """A bad file fails its group alone, if its folders say which that is."""
        partition = file.partition
        if not (job.handling.keep_going and options.group and set(options.group) <= set(partition)):
            raise error
        name = "/".join(f"{column}={partition[column]}" for column in options.group)
        bad_groups.setdefault(tuple(partition[c] for c in options.group), Failure(name, error))

    def opened(role: str) -> Dataset:
        return sources[role].open(
            known_columns(options, role), runner, f"{scratch}/{role}", on_bad_file
        )

    dataset = opened("input")
    options = _resolved(options, dataset)
    check_forecast_columns(dataset.schema, options, dataset.root)
    overrides = None
    if source := sources.get("overrides"):
        folder = f"{scratch}/overrides"
        overrides = StoredOverrides.of(source, options, job.settings_fingerprint, runner, folder)
    role = "residuals" if options.uses_residuals else "history" if options.needs_history else None
    past = opened(role) if role else None

    locations = locate_problems(dataset, options.axes, runner, "finding problems")
    limit = choose_part_rows(int(locations.rows.sum()))
    if options.wants_distribution and not options.sample:
        limit //= _ROWS_PER_DRAWN_ROW
    is_bad = _is_bad(locations, list(bad_groups))
    joined = join_problems(locations, options, job.handling.keep_going)
    failures = [*bad_groups.values(), *(f for k, f in joined.failures.items() if not is_bad[k])]
    is_bad[list(joined.failures)] = True
    packing = pack(locations, joined, limit, is_bad)
    routes = Routes(locations, packing.part_of, len(packing.set_of_part), dataset.schema.names)
    residual_routes, needs = None, [ResidualNeeds()] * packing.n_sets
    if role and past:
        table = SideDataset(role, past, locations, job.options, runner)
        residual_routes, needs = plan_past(table, *packing.readers, job.settings_fingerprint)
        if role == "residuals":
            require_few_periods(residual_routes)

    partitions = () if job.handling.format == "delta" else _output_partitions(dataset, options.axes)
    hierarchy = sources.get("hierarchy")
    token = digest(hierarchy.version, job.settings_fingerprint) if hierarchy else ""
    columns = [(field.name, str(field.type)) for field in dataset.schema]
    common = digest(__version__, job.settings_fingerprint, token, columns, partitions)
    common = digest(common, overrides.token) if overrides else common

    def part(number: int, problems: Integers) -> Part:
        group_set, sizes = packing.set_of_part[number], locations.rows[problems]
        rows, widest = int(sizes.sum()), int(locations.series[problems].max())
        past, own = needs[group_set], joined.of_located[problems]
        values = int(joined.values[own].max())
        draws = expected_draws(options, int(sizes.max()) // widest, past.periods)
        hashes = hashlib.sha256(locations.problems.keys[problems].tobytes()).hexdigest()
        files = [file.identity for file in routes.files_of(number)]
        fingerprint = digest(common, hashes, files, past.token)
        memory = predict_memory(
            options,
            rows=rows,
            row_bytes=dataset.row_bytes,
            series=widest,
            values=values,
            grid=int(joined.grid[own].max()),
            periods=past.periods,
            past_series=past.series,
            draws=draws,
            overrides=overrides.count if overrides else 0,
        )
        per_thread = thread_memory(options, values, past.periods)
        return Part(number, group_set, fingerprint, rows, values, memory, past, draws, per_thread)

    parts = list(starmap(part, enumerate(members_of(packing.part_of, len(packing.set_of_part)))))
    return Plan(
        options,
        locations,
        joined,
        packing,
        parts,
        limit,
        routes,
        residual_routes,
        partitions,
        token,
        overrides,
        failures,
    )


def _resolved(given: TableOptions, dataset: Dataset) -> TableOptions:
    """Find the base quantiles, and warn of the options that only they show to be unused."""
    options = given.resolved(dataset.schema.names)
    with collecting() as before:
        given.warn_of_unused_options()
    with collecting() as after:
        options.warn_of_unused_options()
    pass_on(warning for warning in after if warning not in before)
    return options


def _is_bad(locations: Locations, bad: list[tuple[str | None, ...]]) -> Flags:
    """Mark the groups that have these labels."""
    is_bad = np.zeros(len(locations.groups) + 1, bool)
    if bad:
        labels = [pa.array(values, pa.string()) for values in zip(*bad, strict=True)]
        table = pa.table(labels, list(locations.axes.group))
        is_bad[locations.groups.find(group_identities(table, locations.axes))] = True
    return is_bad[:-1]


def _output_partitions(dataset: Dataset, axes: Axes) -> tuple[str, ...]:
    """Keep the partitions of groups, times and periods, and whose values readers can tell apart.

    A null breaks Arrow's reader, and it reads both `007` and `7` as the number 7.
    """
    partitions = [file.partition for file in {fragment.file for fragment in dataset.fragments}]

    def is_readable(column: str) -> bool:
        texts = {partition[column] for partition in partitions}
        numbers = [int(text) for text in texts if text and text.isdecimal()]
        return all(texts) and (len(numbers) < len(texts) or len(set(numbers)) == len(numbers))

    return tuple(c for c in dataset.partitions if c in axes.problem and is_readable(c))
