"""The command's entry point, with settings that only the owner of a process may make."""

import gc
import os

from nnmint_dask._allocator import tune_this_process
from nnmint_dask._cli import main


def run() -> None:
    tune_this_process()
    # The tasks fill the cores. Idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a great many objects and no garbage.
    gc.set_threshold(100_000, 20, 20)
    try:
        main(prog_name="nnmint")
    finally:
        gc.freeze()  # spares the interpreter a last collection
