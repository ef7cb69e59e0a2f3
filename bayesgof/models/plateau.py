"""The level at which a parametric curve stays long after follow-up: the share that never fails."""

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.models.model import Model

_FAR = 1e100  # times the length of follow-up
NEARER = 1e-10  # times that
_LEVEL = 1e-12  # a rise in the cumulative hazard between the two that is none at all


def far_time(model: Model) -> float:
    """A time by which a curve has levelled off, or falls as a power of time, or is zero."""
    return _FAR * model.table.rows.end


def far_times(model: Model) -> Array:
    return far_time(model) * np.array([NEARER, 1.0])


def plateau(accrued: Array) -> Array:
    """The level at which curves stay, or else zero, from their cumulative hazards (..., 2) at the two far times."""
    nearer, far = np.moveaxis(accrued, -1, 0)
    return np.where(far - nearer <= _LEVEL * far, np.exp(-far), 0.0)


def remarks_on_plateau(model: Model) -> list[str]:
    """For the printed fit: the share of its subjects that it says will never fail, if there is one."""
    table = model.table
    if table.recurrent:
        return []
    rows = table.rows.first_of_subjects()
    accrued = model.point.on_grid(rows, far_times(model))[0] - model.point.at_entry(rows).T
    share = float(np.average(plateau(accrued), weights=rows.weight))
    if not share:
        return []
    return [f"The hazard falls so fast that {as_percent(share)} of these subjects never fail, by extrapolation."]


def as_percent(share: float) -> str:
    """With two digits, unless it is nearly nobody or nearly everybody."""
    if share < 0.001:
        return "under 0.1%"
    return f"{100 * share:.2g}%" if share < 0.99 else "over 99%"
