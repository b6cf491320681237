"""Plans a job: its parts, what each depends on, and the memory that each will take."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags
from nnmint_dask._errors import NnmintError
from nnmint_dask._io.file_source import csv_columns, load_dataset
from nnmint_dask._io.footers import Dataset
from nnmint_dask._io.listing import SourceFile, digest
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.locate import Survey, members_of, survey
from nnmint_dask._plan.packing import Packing, largest, pack
from nnmint_dask._plan.regroup import Routes
from nnmint_dask._plan.residuals import History, plan_histories
from nnmint_dask._plan.shared_rows import SharedRoutes
from nnmint_dask._runtime.memory import predict_memory
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.columns import check_forecast_columns
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.reconcile import Failure
from nnmint_dask._version import __version__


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
    residual_routes: SharedRoutes | None  # by cohort
    output_partitions: tuple[str, ...]
    hierarchy_token: str
    failures: list[Failure]  # of groups with a bad file, under keep_going

    @property
    def series(self) -> int:
        """The sum, over groups, of their largest problem."""
        return int(largest(self.survey.group_of, self.survey.rows, len(self.survey.groups)).sum())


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

    found = survey(dataset, options, runner, "finding problems")
    limit = choose_part_rows(int(found.rows.sum()))
    packing = pack(found, limit, _is_bad(found, options, list(bad_groups)))
    routes = Routes(found, packing.part_of, len(packing.cohort_of_part), options)
    residual_routes, histories = None, [History()] * packing.n_cohorts
    if past:
        residual_routes, histories = plan_histories(job, past, found, packing, runner)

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
        rows, widest = int(found.rows[problems].sum()), int(found.rows[problems].max())
        own = hashlib.sha256(found.problems.keys[problems].tobytes()).hexdigest()
        files = [file.identity for file in routes.sources_of(number)]
        sizes = (rows, found.dataset.row_bytes, widest, history.periods, history.series)
        fingerprint, memory = (
            digest(common, own, files, history.token),
            predict_memory(options, *sizes),
        )
        parts.append(Part(number, cohort, fingerprint, rows, widest, memory, history))
    return parts


def _output_partitions(dataset: Dataset, options: TableOptions) -> tuple[str, ...]:
    """Keep the partitions on group and time that readers can tell apart.

    A null breaks Arrow's reader, and it reads both `007` and `7` as the number 7.
    """
    partitions = [
        source.partition for source in {fragment.source for fragment in dataset.fragments}
    ]

    def is_readable(column: str) -> bool:
        texts = {partition[column] for partition in partitions}
        numbers = [int(text) for text in texts if text and text.isdecimal()]
        return all(texts) and (len(numbers) < len(texts) or len(set(numbers)) == len(numbers))

    return tuple(c for c in dataset.partitions if c in options.problem_columns and is_readable(c))
