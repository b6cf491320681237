"""The columns that a caller knows of, and their places in a header."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from nnmint_dask._io.csv.faults import fault, shown


@dataclass(frozen=True)
class KnownColumns:
    """What to read columns as. Any may be absent from the file; all others stay text."""

    text: tuple[str, ...] = ()
    time: str | None = None
    numbers: tuple[str, ...] = ()
    switches: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()  # of `text`, those that the file of one level may lack
    cells: str | None = None  # the column that a wide table's cells go to
    other_numbers: bool = False
    more_numbers: Callable[[list[str]], Iterable[str]] | None = None  # picks them from a header
    timestamps: bool = False  # even if every time is midnight
    keeps_offsets: bool = False  # times that have them stay text, and so on their own calendar
    is_guess: bool = False  # `text` holds whatever might be a key

    @property
    def known(self) -> tuple[str, ...]:
        time = () if self.time is None else (self.time,)
        return tuple(dict.fromkeys((*self.text, *time, *self.numbers, *self.switches)))


def folded(heading: str) -> str:
    """Return a heading without the differences that matching ignores."""
    return " ".join(unicodedata.normalize("NFC", heading).casefold().split())


def name_columns(header: Sequence[str], columns: KnownColumns, name: str, line: int) -> list[str]:
    """Return each column's name: the caller's spelling, the file's, or else `column_N`."""
    counts = Counter(filter(None, header))
    for heading, count in counts.items():
        if count > 1:
            problem = f"{count} columns are named {shown(heading)}. Give each its own name."
            raise fault(name, line, problem)

    names = list(header)
    known = columns.known
    for wanted in known:
        if wanted in counts:
            continue
        places = [
            place
            for place, heading in enumerate(names)
            if heading not in known and folded(heading) == folded(wanted)
        ]
        if len(places) > 1:
            raise fault(
                name,
                line,
                f"both {shown(names[places[0]])} and {shown(names[places[1]])} could be the "
                f"column '{wanted}'. Spell it as the file does, or rename one of them.",
            )
        if places:
            names[places[0]] = wanted

    taken = {*names, *known}
    for place, heading in enumerate(names):
        if not heading:
            names[place] = f"column_{place + 1}"
            while names[place] in taken:
                names[place] += "_"
    return names
