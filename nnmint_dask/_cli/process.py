"""The command's entry point, with settings that only the owner of a process may make."""

import gc
import os
import threading

from nnmint_dask._allocator import tune_this_process
from nnmint_dask._cli import main

_EXIT_SECONDS = 2.0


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
