"""Reads the tourism history, and sums it up: (state > zone > region) crossed with purpose."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

PLACES = ("state", "zone", "region")
KEYS = (*PLACES, "purpose")


@dataclass(frozen=True)
class Tourism:
    """Every series, in order of level from the total down to the bottom."""

    summing_matrix: NDArray[np.float64]
    history: NDArray[np.float64]  # series × months
    levels: dict[str, slice]
    series: pd.DataFrame  # the keys, null where a series is summed over them
    months: pd.Index


def read_tourism(path: Path, states: Sequence[str] = ()) -> Tourism:
    """Read a long table of bottom series, keeping only `states` if any are given."""
    table = pd.read_parquet(path)
    if absent := [column for column in (*KEYS, "ds", "y") if column not in table]:
        raise ValueError(f"{path} lacks the columns {', '.join(absent)}.")
    if unknown := set(states) - set(table["state"]):
        known = ", ".join(sorted(set(table["state"])))
        raise ValueError(f"{path} has no state {min(unknown)}. Choose from: {known}.")
    if states:
        table = table[table["state"].isin(states)]
    bottom = table.pivot(index=list(KEYS), columns="ds", values="y").sort_index().sort_index(axis=1)
    if not (bottom.to_numpy() >= 0).all():
        raise ValueError(f"{path} needs a value of 0 or more for every series in every month.")

    names, blocks, levels, first = bottom.index.to_frame(index=False), [], {}, 0
    series = []
    for purpose in ((), ("purpose",)):
        for depth in range(len(PLACES) + 1):
            keys = [*PLACES[:depth], *purpose]
            member = names.groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(names), int)
            blocks.append(np.arange(member.max() + 1)[:, None] == member)
            series.append(names.iloc[blocks[-1].argmax(axis=1)][keys])
            name = " × ".join([*PLACES[:depth][-1:], *purpose]) or "total"
            levels[name] = slice(first, first + len(blocks[-1]))
            first += len(blocks[-1])
    summing_matrix = np.vstack(blocks).astype(float)
    # einsum adds in one order whatever the BLAS, so the cache's fingerprints are repeatable.
    history = np.einsum("sb,bt->st", summing_matrix, bottom.to_numpy(float))
    labels = pd.concat(series, ignore_index=True)
    return Tourism(summing_matrix, history, levels, labels, bottom.columns)
