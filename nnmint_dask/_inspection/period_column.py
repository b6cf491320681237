"""Guesses the column that gives each row's period."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._calendar.kinds import kind_named
from nnmint_dask._io.source import Dataset
from nnmint_dask._tables.identity.labels import encoded
from nnmint_dask._tables.identity.text import as_text

_USUAL = re.compile(r"period|freq|gra(in|nularity)|resolution|interval|bucket|length", re.I)
_DISTANCE = re.compile(r"horizon|lead|lag|step|ahead", re.I)  # '2 days' is then no length
_MOST_NAMES = 1_000


def possible_periods(head: pa.Table, labels: Sequence[str]) -> list[str]:
    """Return the columns whose first rows name a kind of period."""
    return [
        name
        for name in labels
        if (_USUAL.search(name) or not _DISTANCE.search(name))
        and any(kind_named(text) for text in _texts(head[name]) if text)
    ]


def guess_period(
    dataset: Dataset, head: pa.Table, labels: Sequence[str], doubts: list[str]
) -> str | None:
    """Return the column that names two kinds or more. With one, times need no calendar."""
    for name in sorted(possible_periods(head, labels), key=lambda name: not _USUAL.search(name)):
        is_usual = bool(_USUAL.search(name))
        texts: set[str | None] = set()
        for batch in dataset.batches([name]):
            texts.update(_texts(batch[name]))
        kinds = {kind_named(text or "") for text in texts}
        # Under another name, nulls and other words make it a key, such as a contract's term.
        if len(kinds - {None}) < 2 or (None in kinds and not is_usual):
            continue
        if not is_usual:
            doubts.append(
                f"'{name}' is taken for the length of each row's period. If it is a label, "
                "pass it in --keys or --group."
            )
        return name
    return None


def _texts(column: pa.ChunkedArray) -> list[str | None]:
    return as_text(pc.unique(encoded(column.combine_chunks()))[:_MOST_NAMES]).to_pylist()
