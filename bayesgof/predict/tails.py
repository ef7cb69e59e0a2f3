"""What becomes of a parametric curve long after follow-up: the share that never fails, and the area that is left."""

import numpy as np

from bayesgof.core.hazard import TINY
from bayesgof.core.rows import Array, Rows
from bayesgof.models.plateau import NEARER, far_time, far_times, plateau
from bayesgof.uncertainty.of_hazards import PLAIN, Uncertainty


def never_failing(uncertainty: Uncertainty, rows: Rows, given: float | None) -> Array:
    """Each row's estimated chance of never having the event."""
    return uncertainty.estimate(
        plateau(
            uncertainty.values(lambda hazard: uncertainty.accrued(hazard, rows, far_times(uncertainty.model), given))
        )
    )


def area_beyond(uncertainty: Uncertainty, rows: Rows, given: float | None) -> Array:
    """The values (1 + versions, rows) of the area past `far_time`. It is infinite if the curve has no mean.

    Under a curve that falls as `t^-power`, the area past t is `t S(t) / (power - 1)`.
    """
    times = far_times(uncertainty.model)
    nearer, far = np.moveaxis(uncertainty.values(lambda hazard: uncertainty.accrued(hazard, rows, times, given)), -1, 0)
    power = (far - nearer) / -np.log(NEARER)
    height = np.exp(-far)
    area = np.divide(times[1] * height, power - 1, out=np.full(far.shape, np.inf), where=power > 1)
    return np.where(height > 0, area, 0.0)


def may_have_no_mean(uncertainty: Uncertainty, rows: Rows, prob: float) -> Array:
    """Mark the rows for which the interval of the power at which the curve falls, `t h(t)`, reaches down to one."""
    time = far_time(uncertainty.model)
    log_rate = uncertainty.values(lambda hazard: hazard.log_rate(rows, np.full(len(rows), time)))
    _, lower, _ = uncertainty.limits(
        np.minimum(log_rate, 1 / np.sqrt(TINY)) + np.log(time), PLAIN, uncertainty.level(rows, prob)
    )
    return np.asarray(lower <= 0)
