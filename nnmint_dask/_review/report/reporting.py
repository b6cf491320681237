"""`nnmint report`: summarises a finished output, and writes the page."""

import os
from contextlib import ExitStack

import numpy as np

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._options import ClusterOptions
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.evaluate.actuals import (
    Actuals,
    ActualsSource,
    route_actuals,
    summed_actuals,
)
from nnmint_dask._review.evaluate.evaluation import accuracies
from nnmint_dask._review.evaluate.scratch import scratch_folder
from nnmint_dask._review.guarantees import sound_blocks
from nnmint_dask._review.planning import Division, divide, find_hierarchy
from nnmint_dask._review.reading import Share
from nnmint_dask._review.report.changes import Changes
from nnmint_dask._review.report.page import MAX_VALUES, SIGNATURE, render_page
from nnmint_dask._review.report.top_series import Leader, Leaders
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._storage import storage
from nnmint_dask._warnings import RunWarning, collecting, pass_on

_TRACED_SERIES = 6


def write_report(
    finished: Finished,
    target: str,
    actuals: ActualsSource | None,
    hierarchy: str | None,
    cluster: ClusterOptions,
    runner: Runner,
) -> None:
    target = storage.resolve(target)
    _require_replaceable(target, finished.root)
    division = divide(finished, find_hierarchy(finished, hierarchy), runner)
    changes = _summarise(division, actuals, cluster)
    scores = accuracies([c.errors for c in changes], actuals, finished.options) if actuals else {}
    page = render_page(finished, changes, scores)
    _require_replaceable(target, finished.root)  # a file may have appeared meanwhile
    storage.write(target, page.encode())


def _require_replaceable(target: str, output: str) -> None:
    if storage.is_within(target, output):
        raise OptionError(
            f"--to {target} is inside the output, where readers would take it for data. "
            "Put the report somewhere else.",
            "to",
        )
    if os.path.isdir(target):
        raise OptionError(f"--to {target} is a folder. Name a file, such as report.html.", "to")
    found, signature = storage.entry(target), SIGNATURE.encode()
    if found and (
        found.size < len(signature) or storage.read(target, 0, len(signature)) != signature
    ):
        raise InputError(
            f"{target} exists, and is not an earlier report.\nChoose another name, or remove it."
        )


def _summarise(
    division: Division, actuals: ActualsSource | None, cluster: ClusterOptions
) -> list[Changes]:
    runner, root = division.runner, division.finished.root
    with ExitStack() as stack:
        routed: list[Actuals | None] = [None] * len(division.shares)
        if actuals:
            scratch = stack.enter_context(scratch_folder(root, actuals.scratch, cluster, runner))
            routed = [*route_actuals(actuals, division, scratch)]
        followed = _largest_series(division)
        changes, found = [Changes(series) for series in followed], list[RunWarning]()

        def arrived(_: int, result: tuple[list[Changes], list[RunWarning]]) -> None:
            for whole, own in zip(changes, result[0], strict=True):
                whole.add(own)
            found.extend(result[1])

        pairs = zip(division.shares, routed, strict=True)
        tasks = [Task(_summarise_share, (s, own, followed), s.memory) for s, own in pairs]
        runner.run("summarising", tasks, arrived)
    pass_on(found)
    return changes


def _largest_series(division: Division) -> list[list[Leader]]:
    """Choose each model's series to trace. One problem of each group is enough to rank them."""
    models = min(len(division.finished.options.value), MAX_VALUES)
    largest = [Leaders(_TRACED_SERIES) for _ in range(models)]

    def arrived(_: int, result: list[Leaders]) -> None:
        for whole, own in zip(largest, result, strict=True):
            whole.add(own.best)

    tasks = [Task(_rank_share, (s, models), s.memory) for s in division.shares_with_every_group()]
    division.runner.run("finding the largest series", tasks, arrived)
    return [leaders.best for leaders in largest]


def _rank_share(share: Share, models: int) -> list[Leaders]:
    largest = [Leaders(_TRACED_SERIES) for _ in range(models)]
    for block in share.blocks():
        for model, leaders in enumerate(largest):
            size = np.fmax(np.abs(block.base(model)), np.abs(block.reconciled(model)))
            leaders.record(block, model, size)
    return largest


def _summarise_share(
    share: Share, actuals: Actuals | None, followed: list[list[Leader]]
) -> tuple[list[Changes], list[RunWarning]]:
    blocks, changes = sound_blocks(share), [Changes(series) for series in followed]
    with collecting() as found:
        by_row = actuals.by_row(blocks) if actuals else None
    for block in blocks:
        actual = None if by_row is None else summed_actuals(block, by_row)
        for model, own in enumerate(changes):
            own.record(block, model, actual)
    return changes, found
