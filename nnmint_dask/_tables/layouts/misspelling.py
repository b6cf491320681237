"""Finds key values that are mistyped, such as `7.0` for `007`, or that a pivot table wrote."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import cell_text, encoded, hash_labels, text_buffers
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.total_labels import looks_like_total
from nnmint_dask._warnings import RunWarning, merged

_ZERO, _NINE, _A, _Z = b"09az"  # `ord` in a kernel would compile numba's strings
_PRIME = np.uint64(0x9E3779B97F4A7C15)


def _without_case(texts: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(texts, "NFKC")))


def plain_spelling(texts: pa.Array) -> pa.Array:
    """Return texts without case, padding, leading zeros, or a closing `.0`, full stop or comma."""
    texts = pc.replace_substring_regex(_without_case(texts), r"[\s_]+", " ")
    texts = pc.utf8_rtrim(pc.utf8_trim_whitespace(texts), ".,;: ")
    texts = pc.replace_substring_regex(texts, r"(^|[^\w.])0+(\d)", r"\1\2")
    return pc.replace_substring_regex(texts, r"(\d)\.0+($|[^\w.])", r"\1\2")


def possible_twins(labels: pa.Array) -> Integers:
    """Return the places of the distinct labels that may share their plain spelling with another.

    Plain spellings take a second for a million labels, and this rules nearly all of them out.
    """
    is_ascii = not pc.string_is_ascii(labels).false_count
    rough = _rough_spellings(*text_buffers(labels if is_ascii else _without_case(labels)))
    ordered = np.sort(rough)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    # NumPy 2.0.0's other way overflows on hashes from 2**63 up.
    return np.flatnonzero(np.isin(rough, repeated, kind="sort"))


@kernel
def _rough_spellings(offsets: Integers, data: Integers) -> Hashes:
    """Hash only each text's letters, without case, and its numbers, without leading zeros."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for i in range(len(hashes)):
        word, in_number = np.uint64(0), False
        for byte in data[offsets[i] : offsets[i + 1]]:
            starts_number = not in_number and _ZERO < byte <= _NINE
            in_number = starts_number or (in_number and _ZERO <= byte <= _NINE)
            if in_number or byte > 127 or _A <= byte | 32 <= _Z:
                word = (word + np.uint64((byte | 32) + 256 * starts_number)) * _PRIME
        hashes[i] = word
    return hashes


def first_twins(labels: pa.Array) -> list[tuple[str, str]]:
    """Return the first two of these distinct labels that look like spellings of one, if any do."""
    if not len(labels := labels.take(possible_twins(labels))):
        return []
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
    """Return identities of the plain spellings, in which the usual total labels are null."""
    hashes = np.zeros((table.num_rows, 2), np.uint64)
    for name in columns:
        coded = encoded(table[name].combine_chunks())
        texts = as_text(coded.dictionary)
        labels = pc.if_else(looks_like_total(texts, name), None, plain_spelling(texts))
        hashes += hash_labels(labels.take(coded.indices), name)
    return hashes


_SUBTOTAL = re.compile(r"(.*\w\W?)[ _-]+(?:sub-?)?total|(?:sub-?)?total[ _:-]+(.+)", re.IGNORECASE)
_RESPELL = "If they mean the same, spell them one way."
_LOOKED_AT = 20  # rows


def twin_warnings(twins: Iterable[Sequence[str]]) -> list[RunWarning]:
    """Each is a key and two of its values."""
    message = "A key has values that are spelt nearly alike, and are summed apart"
    examples = (f"{key}={one!r} and {other!r}" for key, one, other in twins)
    return merged(RunWarning("similar-keys", message, 1, example, _RESPELL) for example in examples)


def stray_twins(labels: pa.Array, levels: Integers) -> list[tuple[str, str]]:
    """Return the first two spellings of one value that some rows do not set in the same levels.

    Then one of them drops out of a sum. Twins that are complete are read as they were written.
    """
    rows = pa.table({"label": labels, "level": levels}).group_by(["label", "level"]).aggregate([])
    own = rows.sort_by("level").group_by("label", use_threads=False).aggregate([("level", "list")])
    own = own.sort_by("label")
    texts = own["label"].combine_chunks()
    in_levels = pc.binary_join(own["level_list"].cast(pa.list_(pa.string())), " ").combine_chunks()
    first = pc.index_in(spellings := plain_spelling(texts), spellings)
    strays = np.flatnonzero(pc.not_equal(in_levels, in_levels.take(first)))[:1]
    return [(texts[first[k].as_py()].as_py(), texts[k].as_py()) for k in strays]


def respelling(table: pa.Table, keys: Sequence[str], faulty: Integers, others: Integers) -> str:
    """Return the remedy if a value of the `faulty` rows is spelt otherwise in `others`, or ''."""
    for key in keys:
        ours, theirs = (
            pc.unique(as_text(table[key].take(rows).combine_chunks())).drop_null()
            for rows in (faulty, others)
        )
        theirs = theirs.filter(pc.invert(pc.is_in(theirs, ours)))
        found = pc.index_in(plain_spelling(ours), plain_spelling(theirs))
        for place in np.flatnonzero(found.is_valid())[:1]:
            one, other = sorted([ours[place].as_py(), theirs[found[place].as_py()].as_py()])
            return f"The input has both {key}={one!r} and {other!r}. {_RESPELL}"
    return ""


def subtotal_remedy(table: pa.Table, keys: Sequence[str], childless: Integers) -> str:
    """Return the remedy if one of these rows has a value such as `North Total`, or ''."""
    for row in childless[:_LOOKED_AT]:
        for key in keys:
            label = cell_text(table, row, key) or ""
            if (match := _SUBTOTAL.fullmatch(label)) and not looks_like_total(
                pa.array([label]), key
            )[0]:
                summed = (match[1] or match[2]).rstrip(" _-")
                return (
                    f"{key}={label!r} looks like a subtotal. Write it as {key}={summed!r}, with "
                    "null in the keys that it sums over. Otherwise add its bottom series."
                )
    return ""
