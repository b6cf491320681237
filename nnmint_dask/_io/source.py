"""What every kind of input offers: a version, and then a schema, partitions and fragments.

A new kind is a `Source`, and a line in `opening.open_source`. If its rows are in Parquet files,
`parquet.dataset.open_dataset` makes the fragments, and planning and tasks need no change.
"""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from nnmint_dask._errors import NnmintError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.listing import SourceFile, digest
from nnmint_dask._io.schema import Shape
from nnmint_dask._io.where import Where
from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import require_columns
from nnmint_dask._tables.layouts.ids import IdHierarchy

BATCH_ROWS = 2**20
ROWS_PER_TASK = 2 * BATCH_ROWS
_SCANNED_BYTES_PER_ROW = 60

OnBadFile = Callable[[SourceFile, NnmintError], None]


def refuse_file(file: SourceFile, error: NnmintError) -> None:
    raise error


@dataclass(frozen=True)
class Fragment(ABC):
    """Rows of one file that a task can read by themselves."""

    file: SourceFile
    rows: int

    @abstractmethod
    def batches(self, scanner: "Scanner") -> Iterator[pa.Table]: ...


@dataclass(frozen=True)
class Scanner:
    """Reads some columns of a data set. It lists no fragments, so it is small to send to a task."""

    shape: Shape
    names: list[str]
    partitions: tuple[str, ...]

    def batches(self, fragments: Iterable[Fragment]) -> Iterator[pa.Table]:
        for fragment in fragments:
            yield from fragment.batches(self)

    def read(self, fragments: Sequence[Fragment]) -> pa.Table:
        if fragments:
            return pa.concat_tables(self.batches(fragments))
        return pa.table({name: pa.array([], self.shape.held_type(name)) for name in self.names})


@dataclass(frozen=True)
class Dataset:
    """An opened source."""

    root: str
    shape: Shape
    partitions: tuple[str, ...]  # columns that the files do not store: `file.partition` gives them
    fragments: list[Fragment]
    row_bytes: float  # in memory, about

    @property
    def schema(self) -> pa.Schema:
        return self.shape.schema

    def scanner(self, names: Iterable[str]) -> Scanner:
        return Scanner(self.shape, list(dict.fromkeys(names)), self.partitions)

    def batches(self, names: Iterable[str]) -> Iterator[pa.Table]:
        return self.scanner(names).batches(self.fragments)


def scan_tasks(
    dataset: Dataset, names: Iterable[str], function: Callable[..., Any], *arguments: Any
) -> list[Task]:
    """Return tasks that call `function(fragments, scanner, *arguments)` on every fragment."""
    sizes, scanner = [fragment.rows for fragment in dataset.fragments], dataset.scanner(names)
    memory = min(sum(sizes), BATCH_ROWS) * _SCANNED_BYTES_PER_ROW
    runs = batched(dataset.fragments, sizes, ROWS_PER_TASK)
    return [Task(function, (run, scanner, *arguments), memory) for run in runs]


class Source(ABC):
    """Forecasts, residuals, actuals or a hierarchy, as they were when the run began."""

    name: str  # for messages: the path, if there is one
    files: Sequence[SourceFile] = ()
    snapshot: str | None = None  # the version of a table, in words

    @property
    def version(self) -> list[str]:
        """Identifies the content, wherever it lies. Stored fingerprints are made of it."""
        return [file.identity for file in self.files]

    @property
    def token(self) -> str:
        """A key under which workers may cache what they have read from these files."""
        return digest(self.name, self.version)

    def has_changed(self) -> bool:
        """Whether the run may have read something other than this version."""
        return False

    @abstractmethod
    def open(
        self,
        columns: KnownColumns,
        runner: Runner,
        scratch: str,
        on_bad_file: OnBadFile = refuse_file,
    ) -> Dataset:
        """Find the schema and fragments. `columns` gives types to a format that has none.

        The fragments may lie in the folder `scratch`. If `on_bad_file` returns, in place of
        raising the error that it is given, that file is left out.
        """

    @contextmanager
    def open_locally(self, columns: KnownColumns) -> Iterator[Dataset]:
        """Open it for this process alone."""
        with tempfile.TemporaryDirectory() as scratch, open_runner(ClusterOptions()) as runner:
            yield self.open(columns, runner, scratch)

    def head(self, columns: KnownColumns) -> pa.Table:
        """Return the first rows, as cheaply as it can. Those of a CSV file are text."""
        with self.open_locally(columns) as dataset:
            return next(dataset.batches(dataset.schema.names))

    @abstractmethod
    def read_hierarchy(self, id_column: str) -> IdHierarchy:
        """Read all of it, as a parent, child list or an S_df."""


@dataclass(frozen=True)
class _PickedRows(Fragment):
    whole: Fragment
    where: Where

    def batches(self, scanner: Scanner) -> Iterator[pa.Table]:
        names = list(dict.fromkeys([*scanner.names, *self.where.columns]))
        for batch in self.whole.batches(replace(scanner, names=names)):
            if (is_kept := self.where.matches(batch)).any():
                yield batch.filter(is_kept).select(scanner.names)


def pick_rows(dataset: Dataset, where: Where, runner: Runner) -> Dataset:
    """Narrow a data set to the rows that match. Tasks count them, as plans need to know."""
    if where.is_optional:
        where = where.among(dataset.schema.names)
    if not where.comparisons:
        return dataset
    require_columns(dataset.schema, where.columns, spell("where"), dataset.root)
    tasks = scan_tasks(dataset, where.columns, _count_matches, where)
    counts = [count for some in runner.gather("picking rows", tasks) for count in some]
    fragments = [
        fragment if count == fragment.rows else _PickedRows(fragment.file, count, fragment, where)
        for fragment, count in zip(dataset.fragments, counts, strict=True)
        if count
    ]
    if not fragments:
        raise where.no_match(dataset.root)
    return replace(dataset, fragments=fragments)


def _count_matches(fragments: list[Fragment], scanner: Scanner, where: Where) -> list[int]:
    return [sum(int(where.matches(b).sum()) for b in f.batches(scanner)) for f in fragments]
