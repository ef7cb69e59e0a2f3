"""The posterior of a Cox fit to brackets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.columns import counted
from bayesgof.models.cox.bracketed.model import BracketedModel
from bayesgof.models.cox.bracketed.statement import bracketed_statement
from bayesgof.models.in_pymc.statement import Statement
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Effects
from bayesgof.uncertainty.residual_process import covariance_of


@dataclass(frozen=True, kw_only=True, eq=False)
class BracketedPosterior(BracketedModel):
    """Once it is fitted, it has the `prior` of its coefficients, and `stretches` whose pieces are its `intervals`."""

    stretches: Intervals | None = None
    prior: PriorSet | None = None

    @property
    def title(self) -> str:
        return f"Bayesian {self.spec.model_name}, random-walk baseline on {counted(len(self.intervals), 'interval')}"

    def choices(self) -> dict[str, Any]:
        assert self.prior is not None and self.stretches is not None
        return super().choices() | {
            "coefficient_prior": self.prior.array,
            "stretch_starts": self.stretches.left,
            "first_stretches": self.stretches.edges,
        }

    def statement(self, effects: Effects | None) -> Statement:
        return bracketed_statement(self)

    @property
    def baseline(self) -> Array:
        return self.require_posterior().flat("baseline_hazard")

    def typical_fixed(self, effects: Effects | None) -> Array:
        """With the mean of each level, which is above that of its log."""
        beta, log_levels = np.split(self.fixed, [len(self.names)], axis=1)
        typical = np.append(beta.mean(axis=0), log_levels.mean(axis=0))
        if len(beta) > 1 and not self.record.separated:
            typical[len(self.names) :] = np.log(np.exp(log_levels).mean(axis=0))
        return typical

    def on_ridge(self) -> bool:
        """Neighbouring levels share out a bracket's load, which is curved in their logs."""
        return bool(np.ptp(self.fixed, axis=0).any())

    def fixed_axes(self) -> Array | None:
        """Those of the parameters that were sampled, which are fewer than the levels."""
        if self.terms.penalised:
            return None
        posterior = self.require_posterior()
        sampled = np.hstack([posterior.flat(name) for name in ("beta", "baseline_trend", "baseline_steps")])
        basis, _ = np.linalg.qr(sampled - sampled.mean(axis=0))
        return basis.T @ (self.fixed - self.fixed.mean(axis=0)) / np.sqrt(max(len(sampled) - 1, 1))

    @cached_property
    def response(self) -> Array:
        return self.tempering * covariance_of(self.estimate.theta)[:, : len(self.names)]

    def at_draw(self, draw: int) -> Self:
        return super().at_draw(draw).given(response=self.response)
