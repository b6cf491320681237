"""The ways to reconcile that are compared, and why some cannot be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nnmint_dask._errors import NnmintError, OptionError
from nnmint_dask._options import TableOptions
from nnmint_dask._options.top_down import PROPORTIONS
from nnmint_dask._registry import METHODS, WEIGHTINGS
from nnmint_dask._spelling import spell

_PRECISION = ("tolerance", "max_iterations")
# Only some candidates use these. One that is given must be of use to at least one.
_OPTIONAL = ("residuals", "history", "level")


@dataclass(frozen=True)
class Candidate:
    """A method with its settings. Those that it does not take are None.

    Its fields are keywords of `reconcile`.
    """

    method: str
    weights: str | None = None
    proportions: str | None = None
    level: tuple[str, ...] | None = None
    robust: bool = False
    match_point: bool = False

    def __str__(self) -> str:
        words = [self.method, self.weights or self.proportions]
        words += [f"from {','.join(self.level)}"] if self.level else []
        words += ["robust"] * self.robust + ["matched"] * self.match_point
        return " ".join(filter(None, words))

    def uses(self, name: str) -> bool:
        """Whether it needs this one of residuals, history and level."""
        return {
            "residuals": self.weights is not None and WEIGHTINGS[self.weights].residuals != "none",
            "history": self.proportions not in (None, "forecast"),
            "level": self.level is not None,
        }[name]

    def applied_to(self, given: TableOptions) -> TableOptions:
        """Return the options of a run with it, which leave none unused."""
        for name in _OPTIONAL:
            if self.uses(name) and getattr(given, name) is None:
                raise OptionError(f"No {spell(name)} was given.", name)
        unused: dict[str, Any] = {name: None for name in _OPTIONAL if not self.uses(name)}
        unused |= {name: None for name in _PRECISION if name not in METHODS[self.method].uses}
        if given.quantiles and not self.uses("history"):  # its draws may use them
            unused.pop("residuals", None)
        options = replace(given, **vars(self) | unused)
        if not options.uses_base_quantiles:
            options = replace(options, base_quantiles="auto")
        return options if options.uses_residuals else replace(options, residuals=None)


DEFAULT = Candidate(TableOptions.method, TableOptions.weights)
BY_INTERVALS = Candidate(TableOptions.method, "wls_interval")
LeftOut = dict[Candidate, NnmintError]


def _every_candidate(level: tuple[str, ...] | None) -> Iterator[Candidate]:
    """Those that share their weights are neighbours, for the caches."""
    for weights in dict.fromkeys((TableOptions.weights, *WEIGHTINGS)):
        yield from (Candidate(n, weights) for n in METHODS if "weights" in METHODS[n].uses)
        if WEIGHTINGS[weights].is_in_units:
            yield Candidate(DEFAULT.method, weights, robust=True)
    for name, method in METHODS.items():
        if method.keeps_level:
            for kept in dict.fromkeys((None, level)):
                yield from (Candidate(name, None, shares, kept) for shares in PROPORTIONS)
        elif "weights" not in method.uses:
            yield Candidate(name)


class Contest:
    """The candidates that are still `running`, with their options, and those `left_out`."""

    def __init__(self, given: TableOptions) -> None:
        # All draws are matched to their point forecasts, but for the default's.
        matched = bool(given.quantiles)
        others = (replace(own, match_point=matched) for own in _every_candidate(given.level))
        self._given, self._all = given, list(dict.fromkeys([DEFAULT, *others]))
        self.running = {DEFAULT: DEFAULT.applied_to(given)}
        self._errors: LeftOut = {}
        for candidate in self._all:
            try:
                self.running[candidate] = candidate.applied_to(given)
            except OptionError as error:
                self.leave_out(candidate, error)

    @property
    def left_out(self) -> LeftOut:
        return {c: self._errors[c] for c in self._all if c in self._errors}

    def resolve(self, names: Sequence[str]) -> None:
        """Find each candidate's base quantiles among these columns."""
        for candidate, options in list(self.running.items()):
            try:
                self.running[candidate] = options.resolved(names)
            except OptionError as error:
                self.leave_out(candidate, error)

    def using(self, name: str) -> dict[Candidate, TableOptions]:
        return {c: options for c, options in self.running.items() if getattr(options, name)}

    def leave_out(self, candidate: Candidate, error: NnmintError) -> None:
        """Raise if no candidate is left to use an input, since that input is then at fault."""
        if candidate.uses("history") and getattr(error, "option", None) == "quantiles":
            why = f"With {spell('quantiles')}, {spell('history')} needs base quantiles."
            error = OptionError(f"{why} Pass {spell('base_quantiles')}, or drop it.", "history")
        self.running.pop(candidate, None)
        self._errors.setdefault(candidate, error)
        given = [name for name in _OPTIONAL if getattr(self._given, name) is not None]
        for users in (self._all, *([c for c in self._all if c.uses(name)] for name in given)):
            if all(user in self._errors for user in users):
                raise self._errors[users[0]]
