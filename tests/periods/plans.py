"""Seeded random inputs: a hierarchy, a calendar and a twist, with the oracle's answer."""

import zlib

import numpy as np
import pandas as pd

from tests import oracle as dense
from tests.periods import calendars, oracle, support

SHAPES = {"single": [], "tree": [2], "crossed": [1, 1], "crossed trees": [2, 1]}
CALENDARS = calendars.COVERED + calendars.PARTLY_COVERED
MOST_CELLS = 240


class Plan:
    """`name` seeds it. Twists change `table` and `options`, and the oracle follows."""

    def __init__(self, calendar, name, weights, shape=None):
        self.rng = rng = np.random.default_rng(zlib.crc32(f"{calendar.__name__} {name}".encode()))
        self.periods, self.weights = calendar(rng), weights
        self.shape = shape or rng.choice(list(SHAPES), p=[0.1, 0.3, 0.4, 0.2])
        self.keys = [f"k{k}" for k in range(sum(SHAPES[self.shape]))]
        self.series = self._random_series()
        self.table = support.random_forecasts(rng, self.keys, self.series, self.periods)
        self.residuals = None
        if weights not in ("ols", "wls_struct"):
            count = 8 + 2 * len(self.series) * (weights == "mint_cov")
            self.residuals = support.random_residuals(
                rng, self.keys, self.series, self.periods, count
            )
        self.options = {"partial": "prorate"} if calendar in calendars.PARTLY_COVERED else {}
        self.has_ids = bool(self.keys) and rng.random() < 0.3
        self.has_end_labels = rng.random() < 0.3

    def _random_series(self):
        while True:
            series = dense.random_series(self.rng, SHAPES[self.shape])
            bottom = sum(None not in labels for labels in series)
            if not self.keys or 1 < bottom <= max(4, MOST_CELLS // len(self.periods)):
                return series

    @property
    def is_aggregate(self):
        return self.table[self.keys].isna().any(axis=1)

    def _covers_another(self):
        """Rows whose period holds the start of a period of a shorter kind."""
        days, ends = calendars.nominal_days, {p: calendars.moved(*p) for p in self.periods}
        longer = {
            (start, kind)
            for start, kind in self.periods
            if any(start <= s < ends[start, kind] and days(k) < days(kind) for s, k in self.periods)
        }
        periods = zip(self.table["ds"], self.table["period"], strict=True)
        return np.array([period in longer for period in periods])

    def _some(self, share):
        return self.rng.random(len(self.table)) < share

    def with_levels_that_lack_kinds(self):
        level = self.table[self.keys].isna() @ 2 ** np.arange(len(self.keys))
        kind = pd.factorize(self.table["period"])[0]
        is_lost = self.rng.random((2 ** len(self.keys), 5)) < 0.5
        is_lost[np.arange(len(is_lost)), self.rng.integers(2, size=len(is_lost))] = False
        self.table = self.table[~(is_lost[level.astype(int), kind] & self.is_aggregate)]
        return self

    def with_scattered_aggregates(self):
        is_first = ~self.table.duplicated(self.keys or ["period"])
        self.table = self.table[is_first | ~(self.is_aggregate & self._some(0.3))]
        return self

    def with_nulls(self):
        may_be_null = self.is_aggregate | (self._covers_another() & (not self.options))
        self.table.loc[may_be_null & self._some(0.4), "forecast"] = np.nan
        return self

    def with_slow_movers(self):
        """The first bottom series has no rows of the shortest kind within longer periods."""
        slow = next(labels for labels in self.series if None not in labels)
        longer = [(s, calendars.moved(s, k)) for s, k in self.periods if k != self.periods[0][1]]
        is_within = self.table["ds"].map(lambda t: any(s <= t < e for s, e in longer))
        if longer:  # one that reaches past them all is the only forecast of its last part
            last, shortest = max(end for _, end in longer), self.periods[0][1]
            is_within &= self.table["ds"].map(lambda t: calendars.moved(t, shortest) <= last)
        is_own = (self.table[self.keys] == list(slow)).all(axis=1)
        self.table = self.table[
            ~(is_own & is_within & (self.table["period"] == self.periods[0][1]))
        ]
        self.options["partial"] = "prorate"
        return self

    def with_fixed_rows(self):
        """Fix the largest row of each stretch and a few others, at values that agree."""
        self.table["fixed"], self.options["fixed"] = False, "fixed"
        for stretch in oracle.stretches(self.table, self.keys):
            S = stretch.S[: len(stretch.rows)]
            is_fixed = self.rng.random(len(S)) < 0.06
            is_fixed[S.sum(axis=1).argmax()] = True
            rows = np.array(stretch.rows)[is_fixed]
            self.table.loc[rows, "fixed"] = True
            self.table.loc[rows, "forecast"] = S[is_fixed] @ self.rng.gamma(2, 1, S.shape[1])
        return self

    def expected(self, method="nonnegative"):
        return oracle.reconciled(self.table, self.keys, self.weights, self.residuals, method)

    def found(self, **more):
        """Return nnmint's answer to the shuffled rows, in the order of `table`."""
        options = self.options | {"weights": self.weights} | more
        if self.residuals is not None:
            options["residuals"] = self._as_given(self.residuals)
        if self.has_end_labels:
            options["period_label"] = "end"
        if self.has_ids:
            options |= {"hierarchy": self._links(), "id": "name"}
        elif self.keys:
            options["keys"] = self.keys
        return support.answer(self._as_given(self.table), **options)[self.table.index]

    def _as_given(self, table):
        if self.has_end_labels:
            table = support.labelled_by_ends(table)
        if self.has_ids:
            names = [_name(labels) for labels in table[self.keys].to_numpy()]
            table = table.drop(columns=self.keys).assign(name=names)
        return support.shuffled(table)

    def _links(self):
        bottom = [labels for labels in self.series if None not in labels]
        pairs = zip(*dense.summing_matrix(self.series).nonzero(), strict=True)
        links = [(_name(self.series[row]), _name(bottom[column])) for row, column in pairs]
        return pd.DataFrame([(a, b) for a, b in links if a != b], columns=["parent", "child"])


def _name(labels):
    return "/".join("any" if pd.isna(label) else label for label in labels)
