"""Which columns of a table make a group, a problem and a series."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Axes:
    """A group is one hierarchy, a problem is a group at one time, and a row is a series of one.

    The functions of `_tables/axes.py` identify, split and describe rows by these columns.
    """

    group: tuple[str, ...]
    time: str
    series: tuple[str, ...]  # the keys, or the id
    total_labels: tuple[str, ...] = ()  # values of `series` that count as null
    sample: tuple[str, ...] = ()  # the column that tells a problem's draws apart, if rows are draws
    period: tuple[str, ...] = ()  # the column with each row's length, if rows differ in that
    id_separator: str | None = None  # between the levels within an id

    @property
    def when(self) -> tuple[str, ...]:
        """The columns that say which time a row covers."""
        return (self.time, *self.period)

    @property
    def problem(self) -> tuple[str, ...]:
        """With periods, a problem is all those that overlap: see `_tables/periods.py`."""
        return (*self.group, *self.when)

    @property
    def draw(self) -> tuple[str, ...]:
        """The columns of the rows that add up together: a problem, or one draw of it."""
        return (*self.problem, *self.sample)

    @property
    def group_and_series(self) -> tuple[str, ...]:
        """The columns that name a series among those of all groups."""
        return (*self.group, *self.series)

    @property
    def row(self) -> tuple[str, ...]:
        """The columns in which any two rows differ."""
        return (*self.series, *self.draw)
