"""Scores quantiles against the actuals, and prints the tables of the study."""

from typing import NamedTuple

import numpy as np

from workflows.markdown import table
from workflows.quantiles_data import PROBABILITIES, DataSet, Floats


class Scores(NamedTuple):
    loss: Floats  # levels × horizons × probabilities: twice the pinball loss, summed over series
    scale: Floats  # each level's sum of absolute actuals
    coverage: Floats  # each level's share of actuals in the 80% interval, with its ends
    negative: float  # the share of quantiles
    bias: float  # the top level's medians over its actuals

    @property
    def crps(self) -> Floats:
        """Each level's scaled CRPS."""
        return self.loss.mean(axis=2).sum(axis=1) / self.scale

    @property
    def mean_loss(self) -> Floats:
        """The scaled loss, averaged over the levels: horizons × probabilities."""
        return (self.loss / self.scale[:, None, None]).mean(axis=0)


def score(data: DataSet, quantiles: Floats) -> Scores:
    errors, p = data.actuals[..., None] - quantiles, np.array(PROBABILITIES)
    loss = 2 * np.maximum(p * errors, (p - 1) * errors)
    low, median, high = (quantiles[..., PROBABILITIES.index(p)] for p in (0.1, 0.5, 0.9))
    inside, levels = (low <= data.actuals) & (data.actuals <= high), list(data.levels.values())
    return Scores(
        np.array([loss[rows].sum(axis=0) for rows in levels]),
        np.array([np.abs(data.actuals[rows]).sum() for rows in levels]),
        np.array([inside[rows].mean() for rows in levels]),
        (quantiles < 0).mean(),
        median[levels[0]].sum() / data.actuals[levels[0]].sum(),
    )


def tables(title: str, data: DataSet, scores: dict[str, Scores]) -> str:
    """Return a summary, and the CRPS and coverage by level. `scores` has one named "base"."""
    summaries = {name: _summary(own, scores["base"]) for name, own in scores.items()}
    crps = ([name, *(f"{c:.4f}" for c in own.crps)] for name, own in scores.items())
    coverage = ([name, *(f"{c:.2f}" for c in own.coverage)] for name, own in scores.items())
    return "\n".join(
        [
            table(
                f"{title}: means over levels",
                ["", *summaries["base"]],
                ([name, *cells.values()] for name, cells in summaries.items()),
            ),
            table(f"{title}: scaled CRPS", ["", *data.levels], crps),
            table(f"{title}: coverage of the 80% interval", ["", *data.levels], coverage),
        ]
    )


def _summary(own: Scores, base: Scores) -> dict[str, str]:
    by_horizon = own.mean_loss.mean(axis=1) < base.mean_loss.mean(axis=1)
    return {
        "CRPS": f"{own.crps.mean():.4f}",
        "over base": f"{own.crps.mean() / base.crps.mean():.3f}",
        "levels better": f"{(own.crps < base.crps).sum()} of {len(own.crps)}",
        "horizons better": f"{by_horizon.sum()} of {len(by_horizon)}",
        "q95 loss over base": f"{own.mean_loss[:, -1].sum() / base.mean_loss[:, -1].sum():.3f}",
        "coverage": f"{own.coverage.mean():.2f}",
        "negative": f"{own.negative:.1%}",
        "top median over actual": f"{own.bias:.3f}",
    }
