"""Divides a finished output among tasks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.opening import open_source
from nnmint_dask._io.source import Dataset, Source
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.reading import Share
from nnmint_dask._runtime.tasks import Runner, batched
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import require_columns, require_labels, require_numbers

_ROWS_PER_TASK = 2**18  # small files are read together up to this
_BYTES_PER_ROW = 400  # the catalog, the index that matches actuals, and one model's arrays


@dataclass(frozen=True)
class Division:
    """The shares follow one another in the order of the data set's fragments."""

    finished: Finished
    dataset: Dataset
    shares: list[Share]
    runner: Runner

    @cached_property
    def survey(self) -> Locations:
        return locate_problems(
            self.dataset, self.finished.options.axes, self.runner, "finding problems"
        )

    @cached_property
    def share_of_problem(self) -> Integers:
        share_of = np.empty(len(self.survey.problems), np.int32)
        owners = (number for number, share in enumerate(self.shares) for _ in share.fragments)
        for fragment, owner in enumerate(owners):
            share_of[self.survey.problems_in(fragment)] = owner
        return share_of

    def shares_with_every_group(self) -> list[Share]:
        """Return the shares that hold the first problem of a group."""
        _, first = np.unique(self.survey.group_of, return_index=True)
        return [self.shares[number] for number in np.unique(self.share_of_problem[first])]


def divide(finished: Finished, hierarchy: Source | None, runner: Runner) -> Division:
    options, dataset = finished.options, finished.dataset()
    schema, numbers = dataset.shape.schema, (*options.value, *options.reconciled_columns)
    require_labels(schema, options, finished.root)
    require_numbers(schema, numbers, "forecasts", finished.root)
    require_columns(schema, options.columns, "--fixed", finished.root)
    needed = [dataset.fragments[0].file.path, *([hierarchy.files[0].path] if hierarchy else [])]
    runner.require_visible(needed)

    names = [*options.columns, *options.reconciled_columns]
    scanner = dataset.scanner(names)
    files = [
        list(fragments)
        for _, fragments in groupby(dataset.fragments, lambda fragment: fragment.file.path)
    ]
    shares = []
    for run in batched(files, (sum(p.rows for p in file) for file in files), _ROWS_PER_TASK):
        fragments = [fragment for file in run for fragment in file]
        memory = sum(fragment.rows for fragment in fragments) * (
            2 * dataset.row_bytes + _BYTES_PER_ROW
        )
        shares.append(Share(fragments, scanner, options, hierarchy, int(memory)))
    return Division(finished, dataset, shares, runner)


def find_hierarchy(finished: Finished, override: str | None) -> Source | None:
    """Return the hierarchy of an output with ids: the run's own, unless another is given."""
    options = finished.options
    if options.hierarchy is None:
        if override is not None:
            raise OptionError(
                f"{finished.root} was reconciled with --keys, so it is its own hierarchy. "
                "Drop --hierarchy.",
                "hierarchy",
            )
        return None
    root = storage.resolve(options.hierarchy if override is None else override)
    try:
        return open_source(root, "the hierarchy", finished.csv)
    except InputError:
        if override is not None:
            raise
        raise InputError(
            f"{finished.root} was reconciled with the hierarchy {root}, which is gone.\n"
            "Pass --hierarchy with its new path."
        ) from None
