"""A parametric model, fitted by either method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.envelopes import covariance_axes, without_unbounded
from bayesgof.core.hazard import PERTURBATION, Hazard, Refit
from bayesgof.core.rows import Array
from bayesgof.data.columns import some
from bayesgof.errors import DataError
from bayesgof.inference.newton import invert
from bayesgof.models.in_pymc.statement import Statement
from bayesgof.models.model import Model
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.likelihood import Likelihood, refit
from bayesgof.models.parametric.penalised import SmoothRefit, scores_and_influence
from bayesgof.models.parametric.priors import MixedPrior
from bayesgof.models.parametric.spec import ParametricSpec
from bayesgof.models.parametric.spline import Basis
from bayesgof.models.parametric.statement import parametric_statement
from bayesgof.models.parametric.walls import Walls
from bayesgof.models.plateau import remarks_on_plateau
from bayesgof.models.traits import Support, Traits
from bayesgof.terms.penalised import Effects
from bayesgof.uncertainty.linearised import Linearised
from bayesgof.uncertainty.sandwich import with_prior


@dataclass(frozen=True, kw_only=True, eq=False)
class ParametricModel(Model):
    """`fixed` and the covariances are on the inner scale of the `layout`.

    Attributes
    ----------
    basis
        Of a spline.
    held
        The places of the parameters of any part of the hazard that vanished from a maximum.
    inverse
        The inverse information of a maximum. It comes of finite differences, so it is kept and not computed again.
    prior
        Of a posterior.
    """

    spec: ParametricSpec
    time_unit: float
    basis: Basis | None = None
    held: tuple[int, ...] = ()
    inverse: Array | None = None
    prior: MixedPrior | None = None

    draws_on_ridge = 1000  # enough for a family's few parameters, and it is evaluated row by row at each time

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.spec.form._replace(basis=self.basis), self.table, self.scaling, self.time_unit)

    @property
    def title(self) -> str:
        family = self.layout.family
        has_cure = self.layout.form.has_cure
        kind = f"{family.title} model{' of the excess hazard' * bool(self.layout.background)}"
        title = f"{kind}{' with cure' * has_cure}, {'maximum likelihood' if self.posterior is None else 'Bayesian'}"
        if not self.table.names:
            return title
        return f"{title}; {'in those not cured, ' * has_cure}covariates {family.effect.words}"

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            ratio_name=self.layout.family.effect.ratio_name,
            likelihood="grouped parametric" if self.table.takes_visits else "full",
            hierarchical=self.terms.penalised,
            has_cure=self.layout.form.has_cure,
        )

    @cached_property
    def support(self) -> Support:
        # Siler's falling part can be as large as it likes before anybody enters. One-part families are tied down.
        guessed_until = float(self.table.rows.start.min()) if self.layout.family.has_several_parts else 0.0
        return replace(Support.everywhere(self.table), guessed_until=guessed_until)

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        if self.basis:
            remarks.append(f"Knots at times {', '.join(f'{knot:.4g}' for knot in np.exp(self.basis.knots))}.")
        if self.table.names and (lacking := [name for name in self.table.names if name not in self.effect_labels]):
            remarks.append(f"The shape depends on {some(lacking, 6)}, so no one ratio holds; use hazard_ratio.")
        if self.layout.background:
            remarks.append("The parameters are those of the excess over the life table; predictions are of all causes.")
        if self.layout.form.has_cure:
            remarks.append("cured_share is the mean over these subjects; it rests on the family's tail.")
        else:
            remarks += remarks_on_plateau(self)
        if self.table.takes_visits:
            remarks.append(
                "Times are taken as grouped, as visits or whole years are: each event lies between its time and the "
                "one before. If they are exact, pass ties='exact'; if visits differ, give each subject's interval."
            )
        elif self.takes_ties_for_exact:
            remarks.append("Times are heavily tied but taken for exact; if they are visits, pass ties='grouped'.")
        return remarks

    def choices(self) -> dict[str, Any]:
        return {
            "time_unit": self.time_unit,
            "log_knots": self.basis and self.basis.knots,
            "spline_basis": self.basis and self.basis.to_gammas,
            "vanished": list(self.held),
            "inverse_information": self.inverse,
            "parameter_prior": self.prior and self.prior.each.array,
            "prior_combinations": self.prior and self.prior.mix,
            "prior_units": self.prior and self.prior.units,
        }

    # Parameters.

    @property
    def names(self) -> list[str]:
        return self.layout.coefficient_names

    @property
    def labels(self) -> list[str]:
        return self.layout.labels

    @property
    def side_labels(self) -> dict[str, list[str]]:
        designs: list[Any] = [self.table, *self.table.sides.values()]
        term_of = {own.names[j]: term for own in designs for term, columns in own.terms.items() for j in columns}
        labels: dict[str, list[str]] = {}
        for block in self.layout.shape_blocks:
            for name in block.terms.names:
                labels.setdefault(term_of[name], []).append(f"{block.shape.name}:{name}")
        return labels

    @property
    def effect_labels(self) -> list[str]:
        """A term whose columns also act on the shape has no ratio."""
        table = self.table
        shape = table.sides.get("shape")
        changing = {name for term in table.varying for name in table.sources[term]}
        changing.update(shape.formula.covariate_columns if shape else ())
        return [label for label in super().effect_labels if not table.sources_of(label) & changing]

    def labelled_values(self) -> Array:
        if self.posterior is None:
            return super().labelled_values()
        return np.column_stack([self.posterior.flat(variable.name) for variable in self.layout.variables])

    # Hazards.

    @cached_property
    def fixed(self) -> Array:
        unit, mix, origin = self.layout.to_user
        return np.linalg.solve(mix, ((self.labelled_values() - origin) / unit).T).T

    def hazard_of(self, fixed: Array) -> ParametricHazard:
        return ParametricHazard(self.layout, fixed)

    def reading(self, hazard: Hazard, frame: pd.DataFrame) -> Hazard:
        """A spline with terms rises for the fitted rows, but perhaps not for rows that lie beyond them."""
        if self.basis is None or not self.layout.shape_terms[0].names or not isinstance(hazard, ParametricHazard):
            return hazard
        rows = self.table.new_rows(frame)
        walls = Walls.of(self.layout, rows)
        assert walls is not None
        if not walls.hold(self.estimate.centre[: self.layout.size]):
            raise DataError(
                f"at these values of {some(self.layout.shape_terms[0].names)}, beyond those of the fit, the spline "
                "would give a negative hazard; keep within the fitted range, or use fit_cox with tv()"
            )
        return replace(hazard, theta=walls.drawn_in(hazard.theta))

    def on_ridge(self) -> bool:
        # A maximum, or a posterior narrowed to one draw, has no ridge.
        return bool(np.ptp(self.fixed, axis=0).any() and self.layout.curving(self.fixed.std(axis=0)))

    def typical_fixed(self, effects: Effects | None) -> Array:
        """The mean falls off the ridge of a hazard with several parts, so the mode stands in for it."""
        if not self.on_ridge():
            return self.fixed.mean(axis=0)
        rows = self.table.rows
        if effects is not None:
            rows = replace(rows, offset=rows.offset + effects.log_risk(rows)[0])
        return Likelihood(self.layout, rows, self.prior, self.tempering).optimum().x

    def risk_score(self) -> Array:
        if self.layout.shapes_vary:
            return super().risk_score()
        rows = self.table.rows
        eta = (rows.x * self.coef[self.layout.slopes]).sum(axis=1) + rows.offset
        if effects := self.estimate.effects(most=limits.DRAWS):
            eta += effects.mean_of_smooths(rows)
        return self.layout.family.effect.direction * eta

    # Errors.

    @cached_property
    def likelihood(self) -> Likelihood:
        """With the prior and the tempering of a posterior."""
        temper = 1.0 if self.posterior is None else self.tempering
        return Likelihood(self.layout, self.table.rows, self.prior, temper)

    @cached_property
    def _free(self) -> Array:
        return ~np.isin(np.arange(self.layout.size), self.held)

    def inverted(self, information: Array) -> Array:
        """The inverse information of the parameters that are not held, with zeros for the others."""
        free = np.ix_(self._free, self._free)
        inverse = np.zeros_like(information)
        inverse[free] = invert(information[free])
        return inverse

    @property
    def to_user(self) -> Array:
        unit, mix, _ = self.layout.to_user
        return np.where(self._free[:, None], unit[:, None] * mix, np.nan)

    def inverse_information(self) -> Array:
        assert self.inverse is not None
        return self.inverse

    def sandwich(self) -> Array:
        centre = self.estimate.centre
        if self.prior is None:
            influence = self.table.independent_terms(self.likelihood.scores(centre)) @ self.inverse_information()
            return influence.T @ influence
        tempered = Likelihood(self.layout, self.table.rows, temper=self.tempering)
        scores = self.table.independent_terms(tempered.scores(centre))
        _, _, information = tempered(centre)
        _, _, prior_information = self.prior(centre)
        return with_prior(scores.T @ scores, information, prior_information)

    def _bounded(self, covariance: Array) -> Array:
        return without_unbounded(covariance) if self.record.separated else covariance

    def fixed_axes(self) -> Array | None:
        return None if self.posterior else covariance_axes(self._bounded(self.inverse_information()))

    def about_maximum(self, noise: Array) -> Hazard:
        covariance = self._bounded(self.estimate.inner_covariance)
        if self.layout.curving(np.sqrt(np.diag(covariance))):  # normal draws of the parameters would leave the ridge
            return Linearised(
                self.point, self.hazard_of(self.fixed + PERTURBATION * covariance_axes(covariance)), noise
            )
        theta = self.fixed + noise @ covariance_axes(covariance)
        walls = Walls.of(self.layout, self.table.rows)
        return self.hazard_of(walls.drawn_in(theta) if walls else theta)

    def perturbed(self, strata: Array, times: Array) -> Hazard:
        return self.hazard_of(self.fixed + PERTURBATION * covariance_axes(self.estimate.inner_covariance))

    # Residuals and refits.

    def score_residuals(self) -> tuple[Array, Array]:
        if self.terms.penalised:
            scores, influence = scores_and_influence(self.likelihood, self.posterior_estimate)
        else:
            scores, influence = self._scores_and_influence()
        unit, mix, _ = self.layout.to_user
        return scores @ np.linalg.inv(mix) / unit, influence @ mix.T * unit

    def _scores_and_influence(self) -> tuple[Array, Array]:
        """Each row's unweighted score and its weighted influence, on the inner scale."""
        rows = self.table.rows
        centre = self.estimate.centre
        plain = Likelihood(self.layout, rows)
        # On a ridge the likelihood alone is flat, and the prior holds the parameters.
        _, _, information = (self.likelihood if self.on_ridge() else plain)(centre)
        scores = plain.scores(centre)
        return scores / rows.weight[:, None], scores @ self.inverted(information)

    def refitter(self, continuous: bool = False) -> Refit:
        self.require_finite()
        if self.terms.penalised:
            return SmoothRefit.around(self.likelihood, self.posterior_estimate)
        return partial(refit, self.layout, self.prior, self.estimate.centre)

    def statement(self, effects: Effects | None) -> Statement:
        return parametric_statement(self)
