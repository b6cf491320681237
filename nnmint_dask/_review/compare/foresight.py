"""Warns of residuals and history that give away what the forecasts are scored on."""

from nnmint_dask._errors import counted
from nnmint_dask._plan.shared_rows import SideTable
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn


def _warn_of_foresight(past: SideTable) -> None:
    """Warn of residuals or history that give away what the forecasts are scored on."""
    role, found, own = past.role, past.same_problems, past.options.group
    if shared := int((found >= 0).sum()):
        remedy = "Keep only its rows from before the forecasts."
        if lacking := [f"'{name}'" for name in past.forecasts.axes.group if name not in own]:
            remedy += f" To give each origin its own, add {' and '.join(lacking)}."
        warn(
            "foresight",
            f"{spell(role)} has times that are forecast, which flatters the methods that use it",
            example=f"{shared:,} of {counted(len(found), 'time')}",
            remedy=remedy,
        )
