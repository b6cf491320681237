"""Which columns of a table make a group, a problem and a series."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Axes:
    """A group is one hierarchy, a problem is a group at one time, and a row is a series of one."""

    group: tuple[str, ...]
    time: str
    series: tuple[str, ...]  # the keys, or the id
    total_labels: tuple[str, ...] = ()  # values of `series` that count as null

    @property
    def problem(self) -> tuple[str, ...]:
        return (*self.group, self.time)

    @property
    def row(self) -> tuple[str, ...]:
        """The columns in which any two rows differ."""
        return (*self.series, *self.problem)
