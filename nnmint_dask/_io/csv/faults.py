"""How messages point at a place in a file."""

from dataclasses import dataclass

from nnmint_dask._errors import InputError

_SHOWN_CHARACTERS = 60


def shown(text: str) -> str:
    """Quote text from a file, cut short and with control characters spelt out."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


def fault(name: str, line: int, problem: str) -> InputError:
    return InputError(f"{name}, line {line}: {problem}")


@dataclass(frozen=True, order=True)
class Cell:
    """One value and where it stands. Earlier lines sort first."""

    line: int
    column: str
    value: str

    def fault(self, name: str, problem: str) -> InputError:
        return fault(name, self.line, f"{shown(self.value)} in column '{self.column}' {problem}")
