"""Finds key values that look like total labels, for 'summed over', such as All, -1 or NULL."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._spelling import spell
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import encoded, text_buffers
from nnmint_dask._tables.identity.ranks import KeyRanks, patterns_of, project
from nnmint_dask._tables.identity.text import as_text

_WORDS = r"(grand|sub)?[ _-]?totals?|all|aggregated?|sum|overall|null|none|nan|n/?a"
_CODES = r"[\s*._–—-]*|\\N|-(1|99+)(\.0+)?|__HIVE_DEFAULT_PARTITION__"
_AROUND = r"[[:punct:]\s]*"
_LISTED = 8


def looks_like_total(labels: pa.Array, key: str) -> Flags:
    """Return which of a key's distinct labels look like total labels."""
    # Most long lists of labels are codes that end in a digit, and need no regular expression.
    offsets, data = text_buffers(labels)
    places = np.arange(len(labels))
    if len(data):
        starts = offsets.view(np.int64)
        first, last = data.take(starts[:-1], mode="clip"), data.take(starts[1:] - 1, mode="clip")
        is_code = (last >= ord("0")) & (last <= ord("9")) & (first != ord("-"))
        places = np.flatnonzero(~is_code | (starts[1:] == starts[:-1]))
    name = "|" + key if re.fullmatch(r"[\w ]+", key) else ""
    phrase = rf"(all|total)[ _-](\pL+s{name})"  # All items, but not All Bran
    pattern = rf"(?i)^({_CODES}|{_AROUND}({_WORDS}|{phrase}){_AROUND})$"
    if len(places):
        matches = pc.match_substring_regex(labels.take(places), pattern).fill_null(False)
        places = places[np.asarray(matches)]
    is_marked = np.zeros(len(labels), bool)
    # 'All others' holds what no other label does.
    is_marked[places] = ["other" not in label.lower() for label in labels.take(places).to_pylist()]
    return is_marked


def possible_totals_of(column: pa.ChunkedArray, key: str) -> list[str]:
    """Return the values of a column that look like total labels."""
    labels = as_text(pc.unique(encoded(column.combine_chunks()).drop_null()))
    return labels.filter(looks_like_total(labels, key)).to_pylist()


@dataclass
class PossibleTotals:
    """What some rows show about their keys. It adds up however they are split, and fits JSON."""

    summed: list[str] = field(default_factory=list)  # the keys that are null somewhere
    # By key and label: whether its rows could be sums. They cannot if no series lies beneath them.
    could_be_sum: dict[str, dict[str, bool]] = field(default_factory=dict)

    def add(self, other: "PossibleTotals") -> None:
        self.summed += [key for key in other.summed if key not in self.summed]
        for key, labels in other.could_be_sum.items():
            known = self.could_be_sum.setdefault(key, {})
            known |= {label: could or known.get(label, False) for label, could in labels.items()}

    @property
    def every(self) -> list[tuple[str, str]]:
        """Each key and label, in text order."""
        return sorted((key, label) for key, labels in self.could_be_sum.items() for label in labels)

    @property
    def likely(self) -> list[tuple[str, str]]:
        """Those that could be sums, in keys that have no other way to show a sum."""
        return [
            (k, label)
            for k, label in self.every
            if k not in self.summed and self.could_be_sum[k][label]
        ]


def describe_labels(marks: Sequence[tuple[str, str]]) -> str:
    """Return, say, "item='All', store='-1'"."""
    return ", ".join(f"{key}='{label}'" for key, label in marks[:_LISTED])


def advice(marks: Sequence[tuple[str, str]], given: Iterable[str] = ()) -> str:
    """Return the sentence that says how to read these as null, beside the labels `given`."""
    labels = sorted({*given, *(label for _, label in marks[:_LISTED])})
    option = spell("total_label", labels if len(labels) > 1 else labels[0])
    verb = "marks" if len(marks) == 1 else "mark"
    return f"If {describe_labels(marks)} {verb} sums, pass {option}."


class TotalLabelFinder:
    """Looks at a table's distinct labels once, and at rows only if some look like total labels."""

    def __init__(self, keys: KeyRanks, labels: Sequence[pa.Array], names: Sequence[str]) -> None:
        self._keys, self._names = keys, names
        self._suspects = [
            (k, place + 1, texts[place].as_py())
            for k, (texts, name) in enumerate(zip(labels, names, strict=True))
            for place in np.flatnonzero(looks_like_total(texts, name)).tolist()
        ]

    def in_problem(self, rows: Integers) -> PossibleTotals:
        """A bottom row could be a sum if, with such labels as null, it has a row beneath."""
        ranks, names = self._keys.ranks, self._names
        patterns = patterns_of(self._keys, rows)
        always_set = int(np.bitwise_and.reduce(patterns))
        marks = PossibleTotals([name for k, name in enumerate(names) if not always_set >> k & 1])
        suspects = [(k, label, ranks[k, rows] == rank) for k, rank, label in self._suspects]
        is_bottom = patterns == (1 << len(names)) - 1
        for k, _, is_marked in suspects:
            patterns[is_marked] &= ~(1 << k)
        for k, label, is_marked in suspects:
            if is_marked.any():
                sums, others = is_marked & is_bottom, rows[~is_marked]
                could_be = not sums.any() or self._any_beneath(rows[sums], patterns[sums], others)
                marks.could_be_sum.setdefault(names[k], {})[label] = could_be
        return marks

    def _any_beneath(self, rows: Integers, patterns: Integers, others: Integers) -> bool:
        """Whether any of `others` agrees with one of `rows` on the keys in that row's pattern."""
        for pattern in np.unique(patterns).tolist():
            sums = Index.of(project(self._keys, rows[patterns == pattern], pattern))
            if (sums.find(project(self._keys, others, pattern)) >= 0).any():
                return True
        return False
