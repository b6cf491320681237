"""Runs a check of `reconcile`, and takes the flags that its errors advise until it passes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from nnmint_dask._errors import NnmintError
from nnmint_dask._inspection.findings import VARYING_CAUTION, Fault
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import flag, spell
from nnmint_dask._warnings import collecting, pass_on

T = TypeVar("T")


class _Remedy(NamedTuple):
    option: str
    value: Any
    effect: str

    @property
    def flags(self) -> tuple[str, ...]:
        return (flag(self.option),) if self.value is True else (flag(self.option), self.value)


_REMEDIES = (
    _Remedy("period_label", "end", "The dates look like period ends."),
    _Remedy(
        "partial", "prorate", "Check for a lost file first: the flag gives that time its share."
    ),
    _Remedy("allow_varying", True, VARYING_CAUTION),
    _Remedy("childless", "leaf", "The flag takes such rows as bottom series."),
)


def with_remedies(
    check: Callable[[TableOptions], T], options: TableOptions, faults: list[Fault]
) -> tuple[T | None, TableOptions]:
    """Return what the check gives, or None if no flag helps, and the options with the flags."""
    while True:
        try:
            with collecting() as warnings:  # those of a failed trial may not hold with the flag
                result = check(options)
        except NnmintError as error:
            what, _, advice = str(error).rpartition("\n")
            untried = (r for r in _REMEDIES if getattr(options, r.option) != r.value)
            remedy = next((r for r in untried if spell(r.option, r.value) in advice), None)
            if remedy is None:
                faults.append(Fault(str(error).replace("\n", " ")))
                return None, options
            faults.append(Fault(f"{what} {remedy.effect}", remedy.flags))
            options = replace(options, **{remedy.option: remedy.value})
        else:
            pass_on(warnings)
            return result, options
