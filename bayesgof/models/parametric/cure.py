"""Any family with a share p that never has the event, so that survival is `p + (1 - p) S`."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayesgof.models.parametric.family import NO_UNIT, Family, Part, Shape

LOGIT_CURE = Shape("logit_cure", NO_UNIT, mean=0.0, sd=1.7, terms_sd=1.0, straight_within=0.5)  # p is nearly uniform
CURED = "cured"
_STARTS = (0.0, -3.0)  # the likelihood can have a maximum with a large share, and one with next to none


def with_cure(family: Family) -> Family:
    """The logit of the share is its last shape. The other parameters are those of the subjects who are not cured."""

    def cumulative(xp: Any, t: Any, *channels: Any) -> Any:
        *own, logit = channels
        total = family.cumulative(xp, t, *own)
        log_uncured = -xp.softplus(logit)
        early = -xp.log1p(xp.exp(log_uncured) * xp.expm1(-xp.minimum(total, 1.0)))
        late = -xp.logaddexp(-xp.softplus(-logit), log_uncured - total)
        return xp.where(total < 1, early, late)

    def log_rate(xp: Any, t: Any, *channels: Any) -> Any:
        *own, logit = channels
        return family.log_rate(xp, t, *own) - xp.softplus(logit + family.cumulative(xp, t, *own))

    def log_density(xp: Any, t: Any, *channels: Any) -> Any:
        *own, logit = channels
        if family.log_density:
            return family.log_density(xp, t, *own) - xp.softplus(logit)
        return family.log_rate(xp, t, *own) - family.cumulative(xp, t, *own) - xp.softplus(logit)

    def inverse(total: Any, *channels: Any) -> Any:
        assert family.inverse is not None
        *own, logit = channels
        failed = -np.expm1(-total) / expit(-logit)
        return np.where(failed < 1, family.inverse(-np.log1p(-failed), *own), np.inf)

    return replace(
        family,
        log_rate=log_rate,
        cumulative=cumulative,
        log_density=None if family.defined_at_zero else log_density,
        inverse=family.inverse and inverse,
        with_slopes=None,
        shapes=(*family.shapes, LOGIT_CURE),
        starts=lambda *crude: [[*own, logit] for own in family.starting_shapes(*crude) for logit in _STARTS],
        proportional=False,
        parts=(*family.parts, Part(CURED, (len(family.shapes),))),
    )
