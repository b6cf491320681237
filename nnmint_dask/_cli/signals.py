"""Ctrl-C and SIGTERM end a command in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """Unwind on the first signal and exit with 128 plus its number. A second one kills."""
    received = signal.SIGINT.value

    def unwind(number: int, _: object) -> None:
        nonlocal received
        received = number
        for each in previous:
            signal.signal(each, signal.SIG_DFL)
        raise KeyboardInterrupt

    may_handle = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in _SIGNALS if may_handle}
    for number in previous:
        signal.signal(number, unwind)
    try:
        yield
    except KeyboardInterrupt:
        click.echo("Interrupted. Run the same command again: finished work is kept.", err=True)
        raise click.exceptions.Exit(128 + received) from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
