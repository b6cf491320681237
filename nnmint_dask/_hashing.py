"""The bit mixer behind the identities of rows and the random numbers of draws."""

import numpy as np

from nnmint_dask._jit import kernel


@kernel
def mix(word: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64: a bijection in which every bit moves every other."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
