"""Cox and Fine-Gray fits by maximum partial likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayesgof.core.leverage import Level
from bayesgof.core.partial import PartialLikelihood
from bayesgof.core.rows import Array, Rows
from bayesgof.core.whitening import absorbed, plain_covariance, whitening_axes
from bayesgof.data.columns import some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FitError
from bayesgof.inference.convergence import Separation
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.inference.running import Resampling
from bayesgof.models.capabilities import DeltaMethod, Information, OwnPredictions, Refit, Transform
from bayesgof.models.cox.breslow import BreslowCurve, interpolated
from bayesgof.models.cox.hazard import ProportionalHazard
from bayesgof.models.cox.modes import risk_set_covariance, within_risk_sets
from bayesgof.models.cox.risk_sets import RiskSetModel, sandwich
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.cox.step_hazard import StepHazard
from bayesgof.models.hazard import Hazard
from bayesgof.models.prediction import with_ordered_limits
from bayesgof.models.protocol import Parameters, Traits
from bayesgof.models.record import Record
from bayesgof.models.storage.codec import saved
from bayesgof.models.uncertainty.residual_process import ResidualProcess

_SAME_FOR_ALL = ". Remove a term that is the same for everyone at risk: the baseline holds its effect"


@saved("partial")
@dataclass(frozen=True, kw_only=True, eq=False)
class PartialModel(RiskSetModel, OwnPredictions, Information, DeltaMethod):
    """`estimate` and `se` are on the user's scale, and `covariance` on that of the standardised columns."""

    estimate: Array
    se: Array
    covariance: Array

    @property
    def title(self) -> str:
        return f"{self.spec.model_name}, partial likelihood with {self.ties.title()} ties"

    @cached_property
    def traits(self) -> Traits:
        likelihood = "Fine-Gray" if self.fine_gray else f"{self.ties.title()} partial"
        if len(self.table.strata) > 1:
            likelihood += f" within {SurvivalFormula(self.table.formula).strata_text}"
        return replace(self.shared_traits(), likelihood=likelihood)

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(labels=self.names, estimate=self.estimate, se=self.se)

    def parameter_covariance(self) -> Array:
        scale = self.state.likelihood.scale
        return self.covariance / scale / scale[:, None]

    def own_covariance(self) -> Array:
        scale = self.state.likelihood.scale
        return invert(self.state.information) / scale / scale[:, None]

    @cached_property
    def point(self) -> Hazard:
        return interpolated(self.state, len(self.table.strata))

    def as_estimated(self) -> StepHazard:
        return StepHazard.of(self.table, self.state, self.ties)

    def nudged(self, strata: Array, times: Array) -> StepHazard:
        return self.as_estimated().nudged(self.state, None if self.record.robust else self.covariance, strata, times)

    def intensity(self) -> Array:
        return self.state.expected

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        return self.breslow_process(group, n_groups, grid, options)

    def refitter(self) -> Refit:
        self.require_finite()
        axes = whitening_axes(risk_set_covariance(self.state.likelihood))
        return partial(_refit, self.coef, axes, self.ties == "efron", len(self.table.strata))

    def predict(self, frame: pd.DataFrame, times: Array, cumulative: bool, level: Level, transform: Transform) -> Array:
        limits = self.limits([self.table.new_rows(frame)], np.empty(0), times, cumulative, level)
        return with_ordered_limits(transform(limits))

    def limits(self, new: list[Rows], cuts: Array, times: Array, cumulative: bool, level: Level) -> Array:
        """As `BreslowCurve.limits`."""
        curve = BreslowCurve(self.table, self.state, self.covariance, self.record.robust)
        return curve.limits(new, cuts, times, cumulative, level)


def fit_partial(spec: CoxSpec, table: SurvivalTable, record: Record) -> PartialModel:
    """The estimate. `record` holds what is known of the fit so far."""
    ties = spec.approximation
    likelihood = PartialLikelihood(table.rows, efron=ties == "efron")
    optimum = maximise(likelihood, np.zeros(len(table.names)), axes=newton_axes(likelihood, table.names))
    state = likelihood.at(optimum.x)
    record = record_of_estimate(spec, table, optimum, record)
    covariance = sandwich(table, state) if record.robust else invert(state.information)
    model = PartialModel(
        table=table,
        spec=spec,
        record=replace(record, log_likelihood=state.log_likelihood, n_parameters=len(optimum.x)),
        ties=ties,
        estimate=optimum.x / likelihood.scale,
        se=np.sqrt(np.diag(covariance)) / likelihood.scale,
        covariance=covariance,
    )
    # The states are the costly part, and the checks would only build them again.
    model = model.given(state=state, sets=likelihood.sets)
    return model if likelihood.efron else model.given(breslow=state)


def record_of_estimate(spec: CoxSpec, table: SurvivalTable, optimum: Optimum, record: Record) -> Record:
    """With what every maximum-likelihood Cox or Fine-Gray fit records."""
    separation = Separation.of_estimate(optimum, table.names, _SAME_FOR_ALL)
    return replace(record, robust=table.robust or spec.subdistribution).with_separation(separation)


def newton_axes(likelihood: PartialLikelihood, names: list[str]) -> Array:
    """Directions in which the partial likelihood is not collinear.

    A flat likelihood at zero is no separation: the term is a function of time, which the baseline already is.
    """
    within = within_risk_sets(likelihood)
    overall = plain_covariance(likelihood.z, likelihood.rows.weight)
    lost = [name for name, flat in zip(names, absorbed(within, overall), strict=True) if flat]
    if lost:
        what = lost[0] if len(lost) == 1 else f"a combination of {some(lost, 6)}"
        raise FitError(
            f"{what} is the same for everybody at risk at each event, so the baseline absorbs it; remove it, "
            "or widen its period; for an effect that changes over time write tv(x), or x:period but not x*period"
        )
    return whitening_axes(within)


def _refit(coef: Array, axes: Array, efron: bool, n_strata: int, rows: Rows) -> ProportionalHazard:
    if not rows.event.any():
        raise FitError("there are no events")
    likelihood = PartialLikelihood(rows, efron)
    optimum = maximise(likelihood, coef * likelihood.scale, tolerance=1e-2, axes=axes)
    if not optimum.converged:
        raise FitError("the partial likelihood did not converge")
    return interpolated(likelihood.at(optimum.x), n_strata)
