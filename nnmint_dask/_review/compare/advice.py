"""What a comparison advises: its tables, its JSON, and the command for each candidate."""

import re
import shlex
from dataclasses import dataclass, replace
from itertools import chain, count

from nnmint_dask._io.opening import Sources, unused_read_options
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions, option_names
from nnmint_dask._review.commands import flags_for, reconcile_command
from nnmint_dask._review.compare.candidates import Candidate
from nnmint_dask._storage import storage

_FIRST = ("keys", "hierarchy", "id", "group", "time", "value")
_LAST = ("method", "weights", "level", "proportions", "residuals", "history")


@dataclass(frozen=True)
class Request:
    """The comparison as the user wrote it."""

    inputs: tuple[str, ...]
    options: TableOptions
    reading: InputOptions
    cluster: ClusterOptions


def command_for(candidate: Candidate, column: str, request: Request, sources: Sources) -> str:
    """Its output is a folder that is free now, and one of its own for each value column."""
    options = replace(candidate.applied_to(request.options), value=(column,))
    others = [name for name in option_names(TableOptions) if name not in (*_FIRST, *_LAST)]
    flags = flags_for(options, (*_FIRST, *others, *_LAST))
    read = [source for role, source in sources.items() if role == "input" or getattr(options, role)]
    unused = unused_read_options(file.path for source in read for file in source.files)
    flags += flags_for(request.reading, [n for n in option_names(InputOptions) if n not in unused])
    flags += flags_for(request.cluster, option_names(ClusterOptions))
    own = "_" + re.sub(r"[^\w-]", "_", column) if len(request.options.value) > 1 else ""
    suffixes = chain([own], (f"{own}_{k}" for k in count(2)))
    starts = (reconcile_command(request.inputs, suffix) for suffix in suffixes)
    return shlex.join([*next(words for words in starts if _is_free(words[-1])), *flags])


def _is_free(output: str) -> bool:
    path = storage.resolve(output)
    return storage.entry(path) is None and not storage.walk(path)
