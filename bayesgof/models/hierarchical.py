"""What all posteriors with smooths, smoothly changing coefficients or frailties share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesgof.core.rows import Array, Rows, batches
from bayesgof.errors import OptionError
from bayesgof.inference.hierarchical import Draws, Hierarchy, Target
from bayesgof.inference.posterior import Posterior, thinned
from bayesgof.inference.running import Resampling
from bayesgof.models import capabilities
from bayesgof.models.detached import Detached
from bayesgof.models.hazard import TINY, Hazard
from bayesgof.models.in_pymc.penalised import with_terms
from bayesgof.models.in_pymc.statement import InPyMC, Statement
from bayesgof.models.protocol import MOST_DRAWS, Model, Parameters, Support, Traits
from bayesgof.models.spec import MethodSpec
from bayesgof.models.terms import reading
from bayesgof.models.terms.penalised import Effects, Penalised
from bayesgof.models.uncertainty.residual_process import ResidualProcess
from bayesgof.models.uncertainty.total_variance import affordable_draws, total_variance_process
from bayesgof.models.uncertainty.vector import VectorModel

_MEAN_BUDGET = 2e8  # rows times draws
_LEAST_DRAWS = 400


@dataclass(frozen=True, kw_only=True, eq=False)
class HierarchicalModel(
    VectorModel,
    capabilities.PenalisedTerms,
    capabilities.QuickRefit,
    capabilities.Scores,
    InPyMC,
    capabilities.WithinCoxModel,
):
    """`fitted` holds the linear terms and the baseline. `theta` is that model's, followed by the weights of `terms`."""

    terms: Penalised
    fitted: Detached

    @classmethod
    def around(cls, plain: Model, terms: Penalised, draws: Draws) -> Self:
        """From the model of the fixed parameters' draws."""
        assert plain.posterior is not None
        priors = plain.record.priors | {label: repr(prior) for label, prior in terms.scales.items()}
        return cls(
            table=plain.table,
            spec=plain.spec,
            record=replace(plain.record, priors=priors, sampler="nuts"),
            posterior=reading.with_penalised(plain.posterior, terms, plain.table, draws),
            terms=terms,
            fitted=Detached.of(plain),
        )

    @cached_property
    def plain(self) -> Any:
        """The model without the penalised terms. Its hazards take them as `effects`."""
        return self.fitted.attached(self, self.table)

    @property
    def title(self) -> str:
        return str(self.plain.title)

    @cached_property
    def traits(self) -> Traits:
        return replace(self.plain.traits, hierarchical=True)

    @cached_property
    def support(self) -> Support:
        return self.plain.support

    def remarks(self) -> list[str]:
        return [*reading.remarks_on(self.terms), *self.plain.given(point=self.point).remarks()]

    # Parameters.

    @property
    def names(self) -> list[str]:
        return self.plain.names

    @property
    def effect_labels(self) -> list[str]:
        assert self.posterior is not None
        return [*self.table.names, *self.posterior.coords.get("effect_of", [])]

    @cached_property
    def parameters(self) -> Parameters:
        assert self.posterior is not None
        labels, _, _, draws = self.plain.parameters
        shown = [name for name in ("effect", "sd") if name in self.posterior.variables]
        labels = labels + [label for name in shown for label in self.posterior.coords[f"{name}_of"]]
        return Parameters.of_draws(labels, np.hstack([draws, *map(self.posterior.flat, shown)]))

    @cached_property
    def weights(self) -> Array:
        assert self.posterior is not None
        return reading.weights_in(self.posterior)

    @cached_property
    def sd(self) -> Array:
        """Each term's standard deviation, as the root of its posterior mean square."""
        assert self.posterior is not None
        return np.sqrt((self.posterior.flat("sd") ** 2).mean(axis=0))

    def effects(self, most: int) -> Effects:
        return Effects(self.terms, self.weights[thinned(len(self.weights), most)])

    def frailty_sd(self, most: int) -> Array | None:
        assert self.posterior is not None
        return self.posterior.flat("sd")[thinned(self.posterior.size, most), -1:] if self.terms.n_groups else None

    @abstractmethod
    def target(self) -> Target:
        """The density that was sampled."""

    def statement(self) -> Statement:
        assert self.posterior is not None
        plain = self.plain.statement(Effects(self.terms, self.weights))
        return with_terms(plain, self.terms, self.table, self.posterior)

    # Hazards.

    @cached_property
    def theta(self) -> Array:
        return np.hstack([self.plain.theta, self.weights])

    def hazard_at(self, theta: Array) -> Any:
        own, weights = np.split(theta, [self.plain.theta.shape[1]], axis=1)
        return replace(self.plain.hazard_at(own), effects=Effects(self.terms, weights))

    def at_draw(self, draw: int) -> Self:
        return replace(super().at_draw(draw), fitted=Detached.of(self.plain.at_draw(draw)))

    def with_posterior(self, posterior: Posterior) -> Self:
        return replace(self, posterior=posterior, fitted=Detached.of(self.plain.with_posterior(posterior)))

    @cached_property
    def curved(self) -> bool:
        # A weight's spread depends on its term's standard deviation, so only draws can stand for the posterior.
        return bool(np.ptp(self.weights, axis=0).any())

    def near_mean(self) -> Array:
        """A value of `theta` that stands for the posterior mean, but for the frailties."""
        return self.theta.mean(axis=0)

    @cached_property
    def centre(self) -> Array:
        """With the frailties that give each group its posterior-mean expected events."""
        if not self.curved:
            return self.theta[0]
        centre = self.near_mean()
        if self.terms.n_groups:
            so_far = self._by_group(self.hazard_at(centre[None]))
            centre[-self.terms.n_groups :] += np.log((self.group_expected + TINY) / (so_far + TINY))
        return centre

    @cached_property
    def group_expected(self) -> Array:
        """The posterior mean of each frailty group's expected events."""
        most = int(np.clip(_MEAN_BUDGET // len(self.table.rows), _LEAST_DRAWS, MOST_DRAWS))
        return self._by_group(self.draws(most))

    def _by_group(self, hazard: Hazard) -> Array:
        rows = self.table.rows
        assert rows.frailty is not None
        by_row = [hazard.intensity(rows.take(batch)).mean(axis=0) for batch in batches(len(rows), hazard.size)]
        return np.bincount(rows.frailty, rows.weight * np.concatenate(by_row))

    @cached_property
    def point_effects(self) -> Effects:
        return Effects(self.terms, self.centre[None, self.plain.theta.shape[1] :])

    def mean_bends(self, rows: Rows) -> Array:
        """What the smooths add to each row's linear predictor. Summed column by column, equal rows get equal sums."""
        return (self.terms.bend_design(rows) * self.weights[:, self.terms.bends].mean(axis=0)).sum(axis=1)

    # Residuals.

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        if self.table.robust:
            return self.jackknife_process(group, n_groups, grid, options)
        rows = self.table.rows
        draws = self.draws(affordable_draws(rows)).expected(rows, group, n_groups, grid)
        return total_variance_process(rows, group, grid, options, draws)


def hierarchy_of(target: Target, terms: Penalised) -> Hierarchy:
    return Hierarchy.of(target, terms.term_of_weight, terms.half_normal_scales)


def sample_hierarchy(target: Target, terms: Penalised, spec: MethodSpec) -> Draws:
    if spec.sampler == "metropolis":
        raise OptionError(f"sampler='metropolis' cannot sample {', '.join(terms.scales)}; use sampler='auto'")
    return hierarchy_of(target, terms).sample(spec.sampling)
