"""What to say of key values that are mistyped, or that a pivot table wrote."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Integers
from nnmint_dask._tables.identity.labels import cell_text
from nnmint_dask._tables.identity.near_matches import plain_spelling
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.marks import is_mark
from nnmint_dask._warnings import RunWarning, merged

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
            if (match := _SUBTOTAL.fullmatch(label)) and not is_mark(pa.array([label]), key)[0]:
                summed = (match[1] or match[2]).rstrip(" _-")
                return (
                    f"{key}={label!r} looks like a subtotal. Write it as {key}={summed!r}, with "
                    "null in the keys that it sums over. Otherwise add its bottom series."
                )
    return ""
