"""Writes an option in a message as its user gave it: as a flag, an argument or a workflow's key."""

import json
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class WorkflowWithFlags:
    """A workflow of which flags override some options. Editing those keys would change nothing."""

    flags: frozenset[str]


Interface = Literal["python", "command", "workflow"] | WorkflowWithFlags

_interface: ContextVar[Interface] = ContextVar("interface", default="python")


def flag(name: str) -> str:
    """Return an option's spelling on the command line."""
    return "--" + name.replace("_", "-")


def spell(name: str, value: Any = None) -> str:
    """Return `missing="zero"`, `--missing zero` or `missing: zero`; without a value, the name.

    A switch has the value True. A list stands for a repeated flag.
    """
    interface = _interface.get()
    if isinstance(interface, WorkflowWithFlags):
        interface = "command" if name in interface.flags else "workflow"
    if value is None:
        return flag(name) if interface == "command" else f"`{name}`"
    if interface == "command":
        values = value if isinstance(value, list) else [value]
        words = (flag(name) + ("" if v is True else f" {shlex.quote(str(v))}") for v in values)
        return " ".join(words)
    if interface == "python":
        return f"{name}={value if value is True else json.dumps(value, ensure_ascii=False)}"
    is_word = isinstance(value, str) and value.replace("-", "_").isidentifier() and value != "null"
    return f"`{name}: {value if is_word else json.dumps(value, ensure_ascii=False)}`"


def current_interface() -> Interface:
    return _interface.get()


@contextmanager
def speaking_as(interface: Interface) -> Iterator[None]:
    """Spell this thread's options for `interface`. New threads and tasks must be told again."""
    token = _interface.set(interface)
    try:
        yield
    finally:
        _interface.reset(token)
