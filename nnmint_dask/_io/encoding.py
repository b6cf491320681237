"""Which characters a file's bytes stand for."""

import math
from typing import NamedTuple

CODE_PAGE = "cp1252"
# Given every code page to choose from, the library misreads half of all small files in this one.
_CANDIDATES = ["utf_8", "utf_16", "utf_32", CODE_PAGE]


class Encoding(NamedTuple):
    name: str
    is_marked: bool  # by a byte-order mark


def encoding_of(content: bytes) -> Encoding:
    """Return the encoding of a table or a workflow. If none fits, decoding as UTF-8 shows where."""
    from charset_normalizer import from_bytes  # runs on Parquet files have no need of it

    # Its threshold and its ranking are for prose, and take some tables in valid UTF-8 for cp1252.
    matches = from_bytes(
        content, cp_isolation=_CANDIDATES, threshold=math.inf, preemptive_behaviour=False
    )
    best = max(matches, key=lambda match: match.encoding != CODE_PAGE, default=None)
    return Encoding(best.encoding.replace("_", "-"), best.bom) if best else Encoding("utf-8", False)
