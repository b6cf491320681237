"""Plans a job: its parts, what each depends on, and the memory that each will take."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._errors import NnmintError
from nnmint_dask._options import TableOptions
from nnmint_dask._pipeline.dataset import Dataset
from nnmint_dask._pipeline.job_spec import Job
from nnmint_dask._pipeline.loading import csv_columns, load_dataset
from nnmint_dask._pipeline.memory import predict_memory
from nnmint_dask._pipeline.packing import Packing, pack
from nnmint_dask._pipeline.routing import Routes
from nnmint_dask._pipeline.runner import Runner
from nnmint_dask._pipeline.sources import SourceFile, digest
from nnmint_dask._pipeline.survey import Survey, members_of, survey
from nnmint_dask._tables.columns import check_forecast_columns, residual_columns
from nnmint_dask._tables.labels import hash_rows
from nnmint_dask._tables.reconcile import Failure
from nnmint_dask._version import __version__


class History(NamedTuple):
    """The residuals of one cohort."""

    token: str = ""
    series: int = 0  # an estimate
    periods: int = 0


@dataclass(frozen=True)
class Part:
    number: int
    cohort: int
    fingerprint: str  # of everything that its output depends on
    rows: int
    largest_problem: int
    memory: int
    history: History


@dataclass(frozen=True)
class Plan:
    survey: Survey
    parts: list[Part]
    part_rows: int
    routes: Routes  # of the forecasts, by part
    residual_routes: Routes | None  # by cohort
    output_partitions: tuple[str, ...]
    hierarchy_token: str
    failures: list[Failure]  # of groups with a bad file, under keep_going

    @property
    def series(self) -> int:
        """The sum, over groups, of their largest problem."""
        return int(_largest(self.survey.group_of, self.survey.rows, len(self.survey.groups)).sum())


def _largest(owner: Integers, values: Integers, count: int) -> Integers:
    """Return each owner's largest value. An owner of -1 is nobody."""
    largest = np.zeros(count + 1, np.int64)
    np.maximum.at(largest, owner, values)
    return largest[:-1]


def make_plan(
    job: Job,
    sources: dict[str, list[SourceFile]],
    runner: Runner,
    scratch: str,
    choose_part_rows: Callable[[int], int],
) -> Plan:
    options = job.options
    bad_groups: dict[tuple[str | None, ...], Failure] = {}

    def on_bad_file(source: SourceFile, error: NnmintError) -> None:
        """A bad file fails its group alone, if its folders say which that is."""
        partition = source.partition
        if not (job.handling.keep_going and options.group and set(options.group) <= set(partition)):
            raise error
        name = "/".join(f"{column}={partition[column]}" for column in options.group)
        bad_groups.setdefault(tuple(partition[c] for c in options.group), Failure(name, error))

    def load(role: str) -> Dataset:
        reading = (csv_columns(options), job.csv, runner, f"{scratch}/{role}", on_bad_file)
        return load_dataset(job.reads[role], sources[role], *reading)

    dataset = load("input")
    check_forecast_columns(dataset.shape.schema, options, job.input)
    past = load("residuals") if "residuals" in sources else None
    used = residual_columns(past.shape.schema, options, past.root) if past else []

    found = survey(dataset, options, runner, "finding problems")
    limit = choose_part_rows(int(found.rows.sum()))
    packing = pack(found, limit, _is_bad(found, options, list(bad_groups)))
    routes = Routes(found, packing.part_of, len(packing.cohort_of_part), options)
    residual_routes, histories = None, [History()] * (max(packing.cohort_of_part, default=0) + 1)
    if past:
        names = [*options.series_columns, *options.problem_columns, *(n for u in used for n in u)]
        surveyed = survey(past, options, runner, "finding residuals")
        residual_routes, histories = _route_residuals(job, found, packing, surveyed, names)

    partitions = _output_partitions(dataset, options)
    listed = [file.identity for file in sources.get("hierarchy", [])]
    hierarchy_token = digest(listed, job.settings_fingerprint) if listed else ""
    columns = [(field.name, str(field.type)) for field in dataset.shape.schema]
    common = digest(__version__, job.settings_fingerprint, hierarchy_token, columns, partitions)
    parts = _parts(found, packing, routes, histories, options, common)
    failures = list(bad_groups.values())
    return Plan(found, parts, limit, routes, residual_routes, partitions, hierarchy_token, failures)


def _is_bad(found: Survey, options: TableOptions, bad: list[tuple[str | None, ...]]) -> Flags:
    is_bad = np.zeros(len(found.groups) + 1, bool)
    if bad:
        labels = [pa.array(values, pa.string()) for values in zip(*bad, strict=True)]
        table = pa.table(labels, list(options.group))
        is_bad[found.groups.find(hash_rows(table, options.group))] = True
    return is_bad[:-1]


def _route_residuals(
    job: Job, found: Survey, packing: Packing, past: Survey, names: list[str]
) -> tuple[Routes, list[History]]:
    n_cohorts = max(packing.cohort_of_part, default=0) + 1
    cohort_of_group = np.append(packing.cohort_of_group, -1)[found.groups.find(past.groups.keys)]
    routes = Routes(past, cohort_of_group[past.group_of], n_cohorts, job.options, names)
    periods = _largest(cohort_of_group, np.bincount(past.group_of), n_cohorts)
    widest = _largest(past.group_of, past.rows, len(past.groups))
    series = np.bincount(cohort_of_group + 1, widest, n_cohorts + 1)[1:]
    groups = [hashlib.sha256() for _ in range(n_cohorts + 1)]
    for cohort, identity in zip(packing.cohort_of_group.tolist(), found.groups.keys, strict=True):
        groups[cohort].update(identity.tobytes())
    histories = []
    for cohort in range(n_cohorts):
        files = [file.identity for file in routes.sources_of(cohort)]
        token = digest(job.settings_fingerprint, groups[cohort].hexdigest(), files)
        histories.append(History(token, int(series[cohort]), int(periods[cohort])))
    return routes, histories


def _parts(
    found: Survey,
    packing: Packing,
    routes: Routes,
    histories: list[History],
    options: TableOptions,
    common: str,
) -> list[Part]:
    by_part = members_of(packing.part_of, len(packing.cohort_of_part))
    parts = []
    for number, cohort in enumerate(packing.cohort_of_part):
        problems, history = by_part[number], histories[cohort]
        rows, largest = int(found.rows[problems].sum()), int(found.rows[problems].max())
        own = hashlib.sha256(found.problems.keys[problems].tobytes()).hexdigest()
        files = [file.identity for file in routes.sources_of(number)]
        sizes = (rows, found.dataset.row_bytes, largest, history.periods, history.series)
        fingerprint, memory = (
            digest(common, own, files, history.token),
            predict_memory(options, *sizes),
        )
        parts.append(Part(number, cohort, fingerprint, rows, largest, memory, history))
    return parts


def _output_partitions(dataset: Dataset, options: TableOptions) -> tuple[str, ...]:
    """Keep the partitions on group and time that readers can tell apart.

    A null breaks Arrow's reader, and it reads both `007` and `7` as the number 7.
    """
    partitions = [source.partition for source in {piece.source for piece in dataset.pieces}]

    def is_readable(column: str) -> bool:
        texts = {partition[column] for partition in partitions}
        numbers = [int(text) for text in texts if text and text.isdecimal()]
        return all(texts) and (len(numbers) < len(texts) or len(set(numbers)) == len(numbers))

    return tuple(c for c in dataset.partitions if c in options.problem_columns and is_readable(c))
