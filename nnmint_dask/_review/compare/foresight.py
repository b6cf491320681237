"""Warns of residuals and history that give away what the forecasts are scored on."""

from nnmint_dask._errors import counted
from nnmint_dask._plan.locate import Locations
from nnmint_dask._plan.shared_rows import group_hashes_in, same_problems
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn


def warn_of_foresight(role: str, past: Locations, forecasts: Locations, runner: Runner) -> None:
    found = same_problems(past, forecasts, group_hashes_in(past.axes, forecasts, runner))
    if shared := int((found >= 0).sum()):
        remedy = "Keep only its rows from before the forecasts."
        if lacking := [f"'{name}'" for name in forecasts.axes.group if name not in past.axes.group]:
            remedy += f" To give each origin its own, add {' and '.join(lacking)}."
        warn(
            "foresight",
            f"{spell(role)} has times that are forecast, which flatters the methods that use it",
            example=f"{shared:,} of {counted(len(found), 'time')}",
            remedy=remedy,
        )
