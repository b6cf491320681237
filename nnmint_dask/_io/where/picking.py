"""Narrows a data set to the rows that match. Tasks count them, as plans need to know."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from nnmint_dask._io.source import Dataset, Fragment, Scanner, scan_tasks
from nnmint_dask._io.where.matching import Where
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import require_columns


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
