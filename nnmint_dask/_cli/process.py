"""The command's entry point, and what only the owner of a process may set: memory and signals."""

import gc
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from nnmint_dask._allocator import tune_this_process
from nnmint_dask._cli import main

_EXIT_SECONDS = 2.0
_HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none


def run() -> None:
    tune_this_process()
    # The tasks fill the cores. Idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make over 200,000 objects and no garbage. Compiling makes much.
    gc.set_threshold(300_000, 20, 20)
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000))
    try:
        main(prog_name="nnmint")
    except SystemExit as end:
        if isinstance(end.code, int) and end.code > 128:
            # After a signal, the interpreter would wait for the threads of abandoned tasks.
            deadline = threading.Timer(_EXIT_SECONDS, os._exit, [end.code])
            deadline.daemon = True
            deadline.start()
        raise
    finally:
        gc.freeze()  # spares the interpreter a last collection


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
