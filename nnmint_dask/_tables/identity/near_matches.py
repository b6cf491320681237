"""Finds labels that differ only in how they are written, such as `7.0` and `007`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import cell_text, encoded, hash_labels
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.marks import is_mark


def plain_spelling(texts: pa.Array) -> pa.Array:
    """Return texts without case, padding, leading zeros or a closing `.0`."""
    texts = pc.utf8_lower(pc.utf8_normalize(texts, "NFKC"))
    texts = pc.utf8_trim_whitespace(pc.replace_substring_regex(texts, r"[\s_]+", " "))
    texts = pc.replace_substring_regex(texts, r"(^|[^\w.])0+(\d)", r"\1\2")
    return pc.replace_substring_regex(texts, r"(\d)\.0+($|[^\w.])", r"\1\2")


def first_twins(labels: pa.Array) -> list[tuple[str, str]]:
    """Return the first two of these distinct labels that look like spellings of one, if any do."""
    spellings = Index().add(hash_labels(plain_spelling(labels), ""))
    seconds = np.flatnonzero(spellings != np.arange(len(labels)))[:1]
    return [(labels[spellings[k]].as_py(), labels[k].as_py()) for k in seconds]


def near_matches(
    wanted: pa.Table, given: pa.Table, columns: Sequence[str]
) -> tuple[Integers, Integers]:
    """Return the rows of `wanted` that have a near match in `given`, and the rows that match."""
    if wanted.num_rows == 0 or given.num_rows == 0:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    index = Index()
    _, first = np.unique(index.add(_loose_identities(given, columns)), return_index=True)
    matches = index.find(_loose_identities(wanted, columns))
    rows = np.flatnonzero(matches >= 0)
    return rows, first[matches[rows]]


def describe_near_match(
    forecasts: pa.Table, row: int, given: pa.Table, match: int, columns: Sequence[str], role: str
) -> str:
    """Return, say, "item='007' in the forecasts is item='7' in the residuals"."""

    def spelt(table: pa.Table, place: int, name: str) -> str:
        text = cell_text(table, place, name)
        return f"{name}={'null' if text is None else repr(text)}"

    pairs = [(spelt(forecasts, row, name), spelt(given, match, name)) for name in columns]
    ours, theirs = zip(*(pair for pair in pairs if pair[0] != pair[1]), strict=True)
    return f"{' '.join(ours)} in the forecasts, but {' '.join(theirs)} in the {role}"


def _loose_identities(table: pa.Table, columns: Sequence[str]) -> Hashes:
    """Return identities of the plain spellings, in which the usual marks for a sum are null."""
    hashes = np.zeros((table.num_rows, 2), np.uint64)
    for name in columns:
        coded = encoded(table[name].combine_chunks())
        texts = as_text(coded.dictionary)
        labels = pc.if_else(is_mark(texts, name), None, plain_spelling(texts))
        hashes += hash_labels(labels.take(coded.indices), name)
    return hashes
