"""A parametric model, fitted by either method."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesgof.core.partial import RiskSets
from bayesgof.core.rows import Array
from bayesgof.inference.newton import invert
from bayesgof.models import designs
from bayesgof.models.base import Model, Parameters, Refit
from bayesgof.models.cox_partial import fit_partial
from bayesgof.models.hazard import Hazard
from bayesgof.models.linearised import Linearised
from bayesgof.models.parametric.families import ADDITIVE_SILER, FAMILIES
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.layout import Layout
from bayesgof.models.parametric.likelihood import Likelihood, Prior, refit
from bayesgof.models.priors import PriorSet
from bayesgof.models.scaling import Scaling


class ParametricModel(Model):
    kind = "parametric"
    semiparametric = False

    @cached_property
    def layout(self) -> Layout:
        family = ADDITIVE_SILER if self.settings["additive"] else FAMILIES[self.settings["family"]]
        scaling = Scaling(self.arrays["centre"], self.arrays["scale"], self.settings["shift"], self.arrays["axes"])
        return Layout(family, scaling, self.settings["time_unit"], len(self.table.strata))

    @property
    def title(self) -> str:
        how = "maximum likelihood" if self.posterior is None else "Bayesian"
        effect = {"time": "multiply time", "hazard": "multiply the hazard", "additive": "add to the hazard"}
        return f"{self.layout.family.title} model, {how}" + (
            f"; covariates {effect[self.layout.family.effect]}" if self.table.names else ""
        )

    @property
    def names(self) -> list[str]:
        return ["Intercept"] * self.layout.family.intercept + self.table.names

    @property
    def labels(self) -> list[str]:
        strata = [f"[{label}]" for label in self.table.strata] if len(self.table.strata) > 1 else [""]
        return self.names + [shape.name + label for shape in self.layout.family.shapes for label in strata]

    @property
    def ratio_name(self) -> str | None:
        return {"time": "time_ratio", "hazard": "hazard_ratio"}.get(self.layout.family.effect)

    @cached_property
    def parameters(self) -> Parameters:
        values = self.layout.user(self.theta)
        if self.posterior is None:
            return Parameters(
                self.labels, values[0], np.where(self._free, self._user_se(self.arrays["covariance"]), np.nan)
            )
        return Parameters(self.labels, values.mean(axis=0), values.std(axis=0, ddof=1), values)

    @cached_property
    def _free(self) -> Array:
        """False for the parameters of a part of the hazard that vanished from the estimate."""
        return ~np.isin(np.arange(self.layout.size), self.settings.get("held", []))

    def inverted(self, information: Array) -> Array:
        """The inverse information of the free parameters, with zeros for the others."""
        inverse, free = np.zeros_like(information), np.ix_(self._free, self._free)
        inverse[free] = invert(information[free])
        return inverse

    def _user_se(self, covariance: Array) -> Array:
        unit, mix, _ = self.layout.to_user
        return unit * np.sqrt(np.maximum(np.diag(mix @ covariance @ mix.T), 0.0))

    def remarks(self) -> list[str]:
        if not designs.has_coarse_times(self.table, RiskSets(self.table.rows)):
            return []
        return ["Times are heavily tied but taken for exact, which biases this fit; fit_cox takes them as grouped."]

    def hazard_at(self, theta: Array) -> ParametricHazard:
        return ParametricHazard(self.layout, theta)

    @property
    def curved(self) -> bool:
        # An estimate, or a posterior narrowed to one draw, has no ridge.
        return bool(self.layout.family.parts and np.ptp(self.theta, axis=0).any())

    @cached_property
    def centre(self) -> Array:
        return self.likelihood.optimum().x if self.curved else self.theta.mean(axis=0)

    @property
    def guessed_until(self) -> float:
        # Siler's falling part can be as large as it likes before anybody enters. One-part families are tied down.
        return float(self.table.rows.start.min()) if self.layout.family.parts else 0.0

    def about_estimate(self, noise: Array) -> Hazard:
        if not self.layout.family.parts:
            return super().about_estimate(noise)
        # Summands trade off along curved ridges, which normal draws of their parameters would leave.
        return Linearised.about(self.hazard_at, self.theta, self.arrays["covariance"], noise)

    def jackknife_covariance(self) -> Array:
        return self.arrays["inverse_information"] if self.posterior is None else super().jackknife_covariance()

    def risk_score(self) -> Array:
        if len(self.table.strata) > 1:
            return super().risk_score()
        rows, family = self.table.rows, self.layout.family
        score = (rows.x * self.coef[family.intercept :]).sum(axis=1) + rows.offset
        return -score if family.effect == "time" else score

    @cached_property
    def prior(self) -> Prior | None:
        return Prior(PriorSet(*self.arrays["prior"]), self.arrays["prior_mix"]) if "prior" in self.arrays else None

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.layout, self.table.rows, self.prior, self.settings.get("temper", 1.0))

    def _response(self, plain: Likelihood, theta: Array) -> Array:
        """How the parameters move with the score. On a ridge the likelihood alone is flat, and the prior holds them."""
        return self.inverted((self.likelihood if self.curved else plain)(theta)[2])

    def sandwich(self, theta: Array) -> Array:
        """The robust covariance of the inner parameters."""
        plain = Likelihood(self.layout, self.table.rows)
        scores = self.table.rows.by_subject(plain.scores(theta)) / np.sqrt(self.table.copies)[:, None]
        pull = scores @ self._response(plain, theta)
        return pull.T @ pull

    def score_residuals(self) -> tuple[Array, Array]:
        theta, (unit, mix, _) = self.centre, self.layout.to_user
        plain = Likelihood(self.layout, self.table.rows)
        scores = plain.scores(theta)
        unmix = np.linalg.inv(mix)
        pull = scores @ self._response(plain, theta) @ mix.T * unit
        return scores / self.table.rows.weight[:, None] @ unmix / unit, pull

    def robust_se(self) -> Array | None:
        return self._user_se(self.sandwich(self.centre)) if self.table.robust and self.posterior else None

    def proportional_twin(self) -> Model:
        if not self.layout.family.proportional or len(self.table.strata) > 1 or self.table.rows.offset.any():
            raise self.refusal("Cox model that contains it", "its covariates are checked by residual bands")
        return fit_partial(self.table, "efron", {})

    def refitter(self) -> Refit:
        self.require_finite()
        return partial(refit, self.layout, self.prior, self.centre)

    def pymc_model(self) -> Any:
        if self.posterior is None:
            return super().pymc_model()
        return self.likelihood.recipe(self.likelihood.optimum()).model()
