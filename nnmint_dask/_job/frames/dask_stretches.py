"""Joins the periods in a Dask table's summary into stretches, which the shuffle keeps whole."""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._job.frames.dask_summary import ProblemSummary
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.periods import check_calendar, group_periods, number_problems, of_one_draw


class SummarisedStretches:
    """Raises, or warns, as it checks each group's calendar."""

    def __init__(self, summary: ProblemSummary, options: TableOptions) -> None:
        assert summary.labels is not None
        groups = group_periods(summary.labels, summary.rows, options)
        series = of_one_draw(summary.labels, summary.rows, options.axes)
        is_piece = np.zeros(len(series), bool)
        for group in groups:
            if error := check_calendar(group, summary.labels, series, options):
                raise error
            pieces = {s.periods[k] for s in group.stretches for k in s.single_pieces().tolist()}
            is_piece[group.rows] = [period in pieces for period in group.periods]
        self._periods, self._stretch_of = Index.of(summary.problems), number_problems(groups)
        self.are_long = bool(self._stretch_of.size and not is_piece.all())
        # Where bottom series come and go, those of a stretch's pieces show it.
        kept = is_piece | ~np.isin(self._stretch_of, self._stretch_of[is_piece])
        own = {name: getattr(summary, name)[kept] for name in ("problems", "groups", "signatures")}
        self.pieces = replace(summary, **own)

    def numbers(self, periods: Hashes) -> Integers:
        """Return the stretch of each of these `draw_identities`."""
        return self._stretch_of[self._periods.find(periods)]

    def whole(self, periods: Hashes) -> Hashes:
        """Return every period that is in a stretch with one of these."""
        return self._periods.keys[np.isin(self._stretch_of, self.numbers(periods))]
