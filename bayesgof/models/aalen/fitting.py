"""From the call of an additive fit to its model."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof.core.intervals import Intervals
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import ValidityWarning
from bayesgof.inference.convergence import Problem
from bayesgof.inference.posterior import Posterior
from bayesgof.models.aalen import slice_sampler
from bayesgof.models.aalen.hazards import interval_count
from bayesgof.models.aalen.model import AdditiveModel
from bayesgof.models.aalen.point_estimate import LeastSquaresModel
from bayesgof.models.aalen.posterior import BayesianAalenModel
from bayesgof.models.aalen.spec import AalenSpec
from bayesgof.models.fitting import fit_table, restore
from bayesgof.models.record import Record
from bayesgof.terms import baseline
from bayesgof.terms.baseline import interval_labels, intervals_for
from bayesgof.terms.scaling import Scaling

_PRIORS = {
    "hazard at the mean covariates": baseline.VAGUE.describe(),
    "effects relative to it": "Normal(0, 1) per standard deviation of any combination of the columns, "
    "where all hazards are positive",
}
_FAR = 3  # standard errors


@fit_table.register
def _fit(spec: AalenSpec, table: SurvivalTable) -> AdditiveModel:
    if spec.bayesian:
        return _sample(spec, table)
    model = LeastSquaresModel(table=table, spec=spec, record=Record())
    model.least_squares.require_estimable()
    return model


@restore.register
def _restore(spec: AalenSpec, choices: dict[str, Any], **fields: Any) -> AdditiveModel:
    if not spec.bayesian:
        return LeastSquaresModel(spec=spec, **fields)
    return BayesianAalenModel(spec=spec, intervals=Intervals.from_cuts([choices["interval_starts"][1:]]), **fields)


def _sample(spec: AalenSpec, table: SurvivalTable) -> BayesianAalenModel:
    intervals = intervals_for(spec.cuts, table, interval_count(table.rows))
    spec.sampling.require_room(len(intervals) * (1 + len(table.names)))
    plan = BayesianAalenModel(
        table=table,
        spec=spec,
        record=Record(sampler="slice", priors=dict(_PRIORS)),
        intervals=intervals,
        axes=Scaling.whitening(table.rows).axes,
    )
    slopes = slice_sampler.sample(plan.density, spec.sampling) @ plan.slopes_to_user
    exposure = plan.density.totals[:, 0]
    posterior = Posterior(
        variables={"beta": exposure / exposure.sum() @ slopes, "coefficient": slopes},
        dims={"beta": ["term"], "coefficient": ["interval", "term"]},
        coords={"term": plan.names, "interval": interval_labels(intervals, table.strata)},
    )
    model = replace(plan, posterior=posterior)
    return model.given(record=model.record.with_problems(*_held_by_walls(model)))


def _held_by_walls(model: BayesianAalenModel) -> list[Problem]:
    """Keeping hazards positive shrinks effects that are not really additive, and narrows their intervals."""
    if not model.least_squares.regular.any():
        return []
    estimate, covariance = model.mean_effects
    se = np.sqrt(np.diag(covariance))
    far = np.abs(model.coef - estimate) > _FAR * np.hypot(se, model.posterior_estimate.posterior_sd)
    names = [name for name, is_far in zip(model.table.names, far[1:], strict=True) if is_far]
    if not names:
        return []
    message = (
        f"the posterior of {', '.join(names)} is far from least squares, as happens when only negative hazards could "
        "make the effects add; compare method='ols', and check the fit"
    )
    return [Problem.of(ValidityWarning, message)]
