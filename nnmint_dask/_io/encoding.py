"""Which characters a file's bytes stand for."""

import math
from typing import NamedTuple

CODE_PAGE = "cp1252"
# Given every code page to choose from, the library misreads half of all small files in this one.
_CANDIDATES = ["utf_8", "utf_16", "utf_32", CODE_PAGE]
_UNMARKED = ["utf_16_le", "utf_16_be"]  # in which every line break has a zero byte


class Encoding(NamedTuple):
    name: str
    is_marked: bool  # by a byte-order mark


def encoding_of(content: bytes) -> Encoding:
    """Return the encoding of a table or a workflow. If none fits, decoding as UTF-8 shows where."""
    from charset_normalizer import from_bytes  # runs on Parquet files have no need of it

    def share_of_layout(text: str) -> float:
        return sum(map(text.count, "\r\n\t,;|:")) / max(len(text), 1)

    candidates = _CANDIDATES + _UNMARKED if b"\0" in content else _CANDIDATES
    # The library's threshold and ranking are for prose. They take some valid UTF-8 for cp1252.
    matches = from_bytes(
        content, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    best = max(
        matches,
        key=lambda match: (match.bom, share_of_layout(str(match)), match.encoding == "utf_8"),
        default=None,
    )
    return Encoding(best.encoding.replace("_", "-"), best.bom) if best else Encoding("utf-8", False)
