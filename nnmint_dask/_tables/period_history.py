"""One group's residuals of one value column, by kind of period."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.kinds import Kind
from nnmint_dask._calendar.periods import Labels, Period, kind_of_spacing
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._warnings import warn


class PeriodHistory:
    """`values` gives series × periods for some of the `numbers`, which have these `labels`.

    `axes` are those of the residuals' own table.
    """

    def __init__(
        self,
        labels: Labels,
        numbers: Integers,
        values: Callable[[Integers], Floats],
        options: TableOptions,
        axes: Axes,
    ) -> None:
        self._values = values
        try:
            labels = labels if axes.period else _with_assumed_kind(labels, options)
            periods = labels.periods(options.period_label)
        except SeriesFault as fault:
            fault.what = f"In the residuals, {fault.what[0].lower()}{fault.what[1:]}"
            raise
        self._numbers = defaultdict[Kind, dict[Period, int]](dict)
        for period, number in sorted(zip(periods, numbers.tolist(), strict=True)):
            if self._numbers[period.kind].setdefault(period, number) != number:
                what = f"In the residuals, the {period} is written in two ways"
                raise SeriesFault(what, "Write it one way, with one row for each series.")
        self.kinds = sorted(self._numbers)

    def periods(self, kind: Kind) -> list[Period]:
        """Return them oldest first."""
        return list(self._numbers[kind])

    def values(self, kind: Kind) -> Floats:
        """Return series × those periods, with NaN for a gap."""
        return self._values(np.array(list(self._numbers[kind].values()), np.int64))


def _with_assumed_kind(labels: Labels, options: TableOptions) -> Labels:
    remedy = f"Add the column '{options.period}' to the residuals."
    if (kind := kind_of_spacing(labels.times)) is None:
        raise SeriesFault("Fewer than two times have a value", "Give a longer history.")
    message = "Groups have residuals without a period, so it is taken from their times' spacing"
    warn("assumed-period", message, example=f"one in which the period is '{kind}'", remedy=remedy)
    return replace(labels, kinds=[str(kind)] * len(labels.times))
