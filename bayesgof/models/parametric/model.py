"""A parametric model, fitted by either method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from bayesgof.core.envelopes import covariance_axes, without_unbounded
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array
from bayesgof.inference.newton import invert
from bayesgof.inference.posterior import Posterior
from bayesgof.models import designs
from bayesgof.models.capabilities import (
    NUDGE,
    DeltaMethod,
    Information,
    QuickRefit,
    Refit,
    RobustErrors,
    Scores,
    WithinCoxModel,
)
from bayesgof.models.cox.partial import fit_partial
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.effects.tails import remarks_on_plateau
from bayesgof.models.hazard import Hazard
from bayesgof.models.in_pymc.statement import InPyMC, Statement
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout, coefficient_names, parameter_labels
from bayesgof.models.parametric.likelihood import Likelihood, refit
from bayesgof.models.parametric.priors import MixedPrior
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.models.parametric.statement import parametric_statement
from bayesgof.models.protocol import Model, Parameters, Support, Traits
from bayesgof.models.record import Record
from bayesgof.models.storage.codec import saved
from bayesgof.models.terms.penalised import Effects
from bayesgof.models.terms.scaling import Scaling
from bayesgof.models.uncertainty.linearised import Linearised
from bayesgof.models.uncertainty.sandwich import with_prior
from bayesgof.models.uncertainty.vector import VectorModel


@saved("parametric")
@dataclass(frozen=True, kw_only=True, eq=False)
class ParametricModel(VectorModel, QuickRefit, Scores, RobustErrors, InPyMC, WithinCoxModel, Information, DeltaMethod):
    """All that follows is on the inner scale of the `layout`.

    Attributes
    ----------
    inner
        The draws (draws, k), or the estimate in one row.
    covariance, inverse_information
        Of an estimate. They differ if its errors are robust.
    held
        The places of the parameters of any part of the hazard that vanished from an estimate.
    prior
        Of a posterior.
    """

    spec: ParametricSpec
    scaling: Scaling
    time_unit: float
    inner: Array
    covariance: Array | None = None
    inverse_information: Array | None = None
    held: tuple[int, ...] = ()
    prior: MixedPrior | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.spec.chosen_family(), self.scaling, self.time_unit, len(self.table.strata))

    @property
    def title(self) -> str:
        family = self.layout.family
        title = f"{family.title} model, {'maximum likelihood' if self.posterior is None else 'Bayesian'}"
        return f"{title}; covariates {family.effect.words}" if self.table.names else title

    @cached_property
    def traits(self) -> Traits:
        return Traits(ratio_name=self.layout.family.effect.ratio_name)

    @cached_property
    def support(self) -> Support:
        # Siler's falling part can be as large as it likes before anybody enters. One-part families are tied down.
        guessed_until = float(self.table.rows.start.min()) if self.layout.family.parts else 0.0
        return replace(Support.everywhere(self.table), guessed_until=guessed_until)

    def remarks(self) -> list[str]:
        remarks = remarks_on_plateau(self)
        if designs.has_coarse_times(self.table, RiskSets(self.table.rows)):
            remarks.append(
                "Times are heavily tied but taken for exact, which biases this fit; fit_cox takes them as grouped."
            )
        return remarks

    # Parameters.

    @property
    def names(self) -> list[str]:
        return coefficient_names(self.layout.family, self.table)

    @cached_property
    def parameters(self) -> Parameters:
        labels = parameter_labels(self.layout.family, self.table)
        values = self.layout.user(self.inner)
        if self.covariance is None:
            return Parameters.of_draws(labels, values)
        se = np.sqrt(np.maximum(np.diag(self.parameter_covariance()), 0.0))
        return Parameters(labels=labels, estimate=values[0], se=se)

    @cached_property
    def _free(self) -> Array:
        return ~np.isin(np.arange(self.layout.size), self.held)

    def inverted(self, information: Array) -> Array:
        """The inverse information of the parameters that are not held, with zeros for the others."""
        free = np.ix_(self._free, self._free)
        inverse = np.zeros_like(information)
        inverse[free] = invert(information[free])
        return inverse

    def parameter_covariance(self) -> Array:
        if self.covariance is None:
            return super().parameter_covariance()
        return np.where(np.outer(self._free, self._free), self._on_users_scale(self.covariance), np.nan)

    def own_covariance(self) -> Array:
        assert self.inverse_information is not None
        return self._on_users_scale(self.inverse_information)

    def _on_users_scale(self, covariance: Array) -> Array:
        unit, mix, _ = self.layout.to_user
        return unit * (mix @ covariance @ mix.T) * unit[:, None]

    # Hazards.

    @cached_property
    def theta(self) -> Array:
        return self.inner

    def hazard_at(self, theta: Array) -> ParametricHazard:
        return ParametricHazard(self.layout, theta)

    def at_draw(self, draw: int) -> Self:
        return replace(super().at_draw(draw), inner=self.inner[[draw, draw]])

    def with_posterior(self, posterior: Posterior) -> Self:
        names = ["beta", *(shape.name for shape in self.layout.family.shapes)]
        user = np.column_stack([posterior.flat(name) for name in names])
        unit, mix, origin = self.layout.to_user
        return replace(self, posterior=posterior, inner=np.linalg.solve(mix, ((user - origin) / unit).T).T)

    @cached_property
    def curved(self) -> bool:
        # An estimate, or a posterior narrowed to one draw, has no ridge.
        return bool(self.layout.family.parts and np.ptp(self.theta, axis=0).any())

    @cached_property
    def centre(self) -> Array:
        return self.likelihood.optimum().x if self.curved else self.theta.mean(axis=0)

    def about_estimate(self, noise: Array) -> Hazard:
        assert self.covariance is not None
        covariance = self._bounded(self.covariance)
        if self.layout.family.parts:
            # Summands trade off along curved ridges, which normal draws of their parameters would leave.
            return Linearised.about(self.hazard_at, self.theta, covariance, noise)
        return self.hazard_at(self.theta + noise @ covariance_axes(covariance))

    def _bounded(self, covariance: Array) -> Array:
        return without_unbounded(covariance) if self.record.separated else covariance

    def as_estimated(self) -> Hazard:
        return self.point

    def nudged(self, strata: Array, times: Array) -> Hazard:
        assert self.covariance is not None
        return self.hazard_at(self.theta + NUDGE * covariance_axes(self.covariance))

    def jackknife_covariance(self) -> Array:
        if self.inverse_information is None:
            return super().jackknife_covariance()
        return self._bounded(self.inverse_information)

    def risk_score(self) -> Array:
        if len(self.table.strata) > 1:
            return super().risk_score()
        rows = self.table.rows
        eta = (rows.x * self.coef[self.layout.slopes]).sum(axis=1) + rows.offset
        return self.layout.family.effect.direction * eta

    # The likelihood.

    @cached_property
    def likelihood(self) -> Likelihood:
        """With the prior and the tempering of a posterior."""
        temper = 1.0 if self.posterior is None else self.table.tempering
        return Likelihood(self.layout, self.table.rows, self.prior, temper)

    def _scores(self, theta: Array) -> tuple[Array, Array]:
        """Each row's weighted score, and the matrix that turns scores into changes of the parameters."""
        plain = Likelihood(self.layout, self.table.rows)
        # On a ridge the likelihood alone is flat, and the prior holds the parameters.
        _, _, information = (self.likelihood if self.curved else plain)(theta)
        return plain.scores(theta), self.inverted(information)

    def sandwich(self, theta: Array) -> Array:
        """The robust covariance of the inner parameters."""
        scores, response = self._scores(theta)
        influence = self.table.independent_terms(scores) @ response
        return influence.T @ influence

    def score_residuals(self) -> tuple[Array, Array]:
        unit, mix, _ = self.layout.to_user
        scores, response = self._scores(self.centre)
        unweighted = scores / self.table.rows.weight[:, None]
        return unweighted @ np.linalg.inv(mix) / unit, scores @ response @ mix.T * unit

    def robust_covariance(self) -> Array:
        assert self.prior is not None
        tempered = Likelihood(self.layout, self.table.rows, temper=self.table.tempering)
        scores = self.table.independent_terms(tempered.scores(self.centre))
        _, _, information = tempered(self.centre)
        _, _, prior_information = self.prior(self.centre)
        return self._on_users_scale(with_prior(scores.T @ scores, information, prior_information))

    def require_cox_model(self) -> None:
        """Refuse unless a Cox model with the same terms contains this one."""
        table = self.table
        if not self.layout.family.proportional or len(table.strata) > 1 or table.rows.offset.any():
            raise self.refusal("Cox model that contains it", "its covariates are checked by residual bands")

    def cox_model(self) -> Model:
        self.require_cox_model()
        return fit_partial(CoxSpec(formula=self.table.formula, method="mle"), self.table, Record())

    def refitter(self) -> Refit:
        self.require_finite()
        return partial(refit, self.layout, self.prior, self.centre)

    def statement(self, effects: Effects | None = None) -> Statement:
        return parametric_statement(self)
