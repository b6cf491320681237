"""Ctrl-C, SIGTERM and SIGHUP end a command in good order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

_HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """Unwind on the first signal and exit with 128 plus its number. A second one kills."""
    received = signal.SIGINT.value

    def unwind(number: int, _: object) -> None:
        nonlocal received
        received = number
        for each in previous:
            # A closing terminal sends SIGHUP twice.
            signal.signal(each, signal.SIG_IGN if each == _HANG_UP else signal.SIG_DFL)
        raise KeyboardInterrupt

    signals = [signal.SIGINT, signal.SIGTERM]
    if _HANG_UP and signal.getsignal(_HANG_UP) != signal.SIG_IGN:  # as it is under nohup
        signals.append(_HANG_UP)
    may_handle = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in signals if may_handle}
    for number in previous:
        signal.signal(number, unwind)
    try:
        yield
    except KeyboardInterrupt:
        with suppress(OSError):  # the terminal may have gone
            click.echo("Interrupted. Run the same command again: finished work is kept.", err=True)
        raise click.exceptions.Exit(128 + received) from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
