"""What becomes of a parametric curve long after follow-up: the share that never fails, and the area that is left."""

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.models.hazard import TINY
from bayesgof.models.model import Model
from bayesgof.models.uncertainty.law import PLAIN, Law

_FAR = 1e100  # times the length of follow-up
_NEARER = 1e-10  # times that
_LEVEL = 1e-12  # a rise in the cumulative hazard between the two that is none at all


def far_time(model: Model) -> float:
    """A time by which a curve has levelled off, or falls as a power of time, or is zero."""
    return _FAR * float(model.table.rows.stop.max())


def _far_times(model: Model) -> Array:
    return far_time(model) * np.array([_NEARER, 1.0])


def _plateau(accrued: Array) -> Array:
    """The level at which curves stay, or else zero, from their cumulative hazards (..., 2) at the two far times."""
    nearer, far = np.moveaxis(accrued, -1, 0)
    return np.where(far - nearer <= _LEVEL * far, np.exp(-far), 0.0)


def never_failing(law: Law, rows: Rows, given: float | None) -> Array:
    """Each row's estimated chance of never having the event."""
    return law.estimate(_plateau(law.values(lambda hazard: law.accrued(hazard, rows, _far_times(law.model), given))))


def area_beyond(law: Law, rows: Rows, given: float | None) -> Array:
    """The values (1 + versions, rows) of the area past `far_time`. It is infinite if the curve has no mean.

    Under a curve that falls as `t^-power`, the area past t is `t S(t) / (power - 1)`.
    """
    times = _far_times(law.model)
    nearer, far = np.moveaxis(law.values(lambda hazard: law.accrued(hazard, rows, times, given)), -1, 0)
    power = (far - nearer) / -np.log(_NEARER)
    height = np.exp(-far)
    area = np.divide(times[1] * height, power - 1, out=np.full(far.shape, np.inf), where=power > 1)
    return np.where(height > 0, area, 0.0)


def may_have_no_mean(law: Law, rows: Rows, prob: float) -> Array:
    """Mark the rows for which the interval of the power at which the curve falls, `t h(t)`, reaches down to one."""
    time = far_time(law.model)
    log_rate = law.values(lambda hazard: hazard.log_rate(rows, np.full(len(rows), time)))
    _, lower, _ = law.limits(np.minimum(log_rate, 1 / np.sqrt(TINY)) + np.log(time), PLAIN, law.level(rows, prob))
    return np.asarray(lower <= 0)


def remarks_on_plateau(model: Model) -> list[str]:
    """For the printed fit: the share of its subjects that it says will never fail, if there is one."""
    table = model.table
    if table.recurrent:
        return []
    by_entry = np.lexsort((table.rows.start, table.rows.subject))
    _, first = np.unique(table.rows.subject[by_entry], return_index=True)
    rows = table.rows.take(by_entry[first])
    accrued = model.point.on_grid(rows, _far_times(model))[0] - model.point.at_entry(rows).T
    share = float(np.average(_plateau(accrued), weights=rows.weight))
    if not share:
        return []
    return [f"The hazard falls so fast that {as_percent(share)} of these subjects never fail, by extrapolation."]


def as_percent(share: float) -> str:
    """With two digits, unless it is nearly nobody or nearly everybody."""
    if share < 0.001:
        return "under 0.1%"
    return f"{100 * share:.2g}%" if share < 0.99 else "over 99%"
