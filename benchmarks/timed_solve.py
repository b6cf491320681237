"""Times `solve` on stored arguments. It uses only the public interface, so any commit can run it.

Each line of input names the file of the arguments, and one for the answer. It prints the CPU
seconds of one call, after a first that compiles and prepares.
"""

import json
import pickle
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from nnmint_dask import Hierarchy, solve

_ENOUGH = 0.2  # seconds in all, for a solve that is too quick to time once


def main() -> None:
    warnings.simplefilter("ignore")
    loaded = None
    for line in sys.stdin:
        arguments, answer = json.loads(line)
        if arguments != loaded:
            summing, base, options = pickle.loads(Path(arguments).read_bytes())
            hierarchy, loaded = Hierarchy.from_summing_matrix(summing), arguments
            np.save(answer, solve(hierarchy, base, **options).reconciled)
        calls, started = 0, time.process_time()
        while (seconds := time.process_time() - started) < _ENOUGH:
            solve(hierarchy, base, **options)
            calls += 1
        print(seconds / calls, flush=True)


if __name__ == "__main__":
    main()
