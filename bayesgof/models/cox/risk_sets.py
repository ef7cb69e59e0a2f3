"""What Cox and Fine-Gray fits share, however they were fitted: a partial likelihood and its multiplier engine."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayesgof.core.multipliers import Engine, Task
from bayesgof.core.partial import PartialLikelihood, PartialState, RiskSets
from bayesgof.core.rows import Array
from bayesgof.errors import NotApplicableError
from bayesgof.inference.newton import invert
from bayesgof.inference.running import Resampling, in_threads, stream
from bayesgof.models import designs
from bayesgof.models.base import Model, ResidualProcess, observed_events


class RiskSetModel(Model):
    @property
    def fine_gray(self) -> bool:
        return "cause" in self.settings

    @property
    def family_name(self) -> str:
        return f"Fine-Gray model for cause {self.settings['cause']}" if self.fine_gray else "Cox model"

    @property
    def ratio_name(self) -> str:
        return "subdistribution_hazard_ratio" if self.fine_gray else "hazard_ratio"

    def risk_score(self) -> Array:
        rows = self.table.rows
        # Summed column by column, equal rows get exactly equal scores, which BLAS does not promise.
        return (rows.x * self.coef).sum(axis=1) + rows.offset

    def risk_sets(self) -> RiskSetModel:
        self.require_finite()
        if lost := self.settings.get("separated"):
            raise NotApplicableError(
                f"the partial likelihood does not bound {', '.join(lost)}, so checks built on it are not valid; "
                + "use residual_bands, or " * (self.posterior is not None and not (self.small_strata or self.fine_gray))
                + "simplify the model"
            )
        return self

    def proportional_twin(self) -> RiskSetModel:
        return self.risk_sets()

    def require_event_times(self, purpose: str) -> None:
        if self.fine_gray:
            raise NotApplicableError(
                f"{purpose} needs the hazards of all causes, which a Fine-Gray fit leaves open; "
                "fit a Cox model for each cause"
            )
        super().require_event_times(purpose)

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.table.rows)

    @cached_property
    def breslow(self) -> PartialState:
        """The partial likelihood at the coefficients, with Breslow's handling of ties."""
        likelihood = PartialLikelihood(self.table.rows, sets=self.sets)
        return likelihood.at(self.coef * likelihood.scale)

    @cached_property
    def state(self) -> PartialState:
        """The same, with ties handled as the fit did."""
        if self.settings.get("ties") != "efron":
            return self.breslow
        likelihood = PartialLikelihood(self.table.rows, efron=True, sets=self.sets)
        return likelihood.at(self.coef * likelihood.scale)

    def sandwich(self) -> Array:
        """The robust covariance of the standardised coefficients."""
        pull = self.state.cluster_scores(self.table.cluster_copies, as_crr=True) @ invert(self.state.information)
        return pull.T @ pull

    def score_residuals(self) -> tuple[Array, Array]:
        self.require_finite()
        state, scale = self.state, self.state.likelihood.scale
        scores = state.score_residuals()
        pull = (scores * self.table.rows.weight[:, None] + state.censoring_influence()) @ invert(state.information)
        return scores * scale, pull / scale

    @cached_property
    def heavily_tied(self) -> bool:
        """Whether the others that fail with a typical event are over 5% of those at risk."""
        sets = self.sets
        tied = (np.bincount(sets.slot) - 1) / sets.exposure.totals(np.ones(len(self.table.rows)))
        return bool(np.average(tied, weights=sets.events) > 0.05)

    @cached_property
    def small_strata(self) -> bool:  # type: ignore[override]
        return designs.has_small_strata(self.table, self.sets)

    @cached_property
    def ignores_grouping(self) -> bool:
        """Whether the times are grouped, and this fit takes them for exact."""
        return designs.is_grouped(self.table, self.breslow.likelihood, self.breslow.beta)

    def default_multipliers(self, proportionality: bool = False) -> str:
        """Lin's, unless the counts alone do not carry the variance, as when they are tied and so not independent.

        In small strata a martingale residual has lost much of its variance to the baseline, so Liu's would be too few.
        """
        if self.small_strata and not self.table.robust:
            return "lin"
        return "liu" if self.table.robust or self.heavily_tied or (self.fine_gray and proportionality) else "lin"

    def remarks(self) -> list[str]:
        remarks = super().remarks()
        shrunk = "Times are heavily tied, which shrinks these coefficients towards zero"
        if self.names and self.ignores_grouping:
            remarks.append(f"{shrunk}; ties='grouped' is exact for visits or whole years.")
        elif self.names and self.heavily_tied:
            remarks.append(f"{shrunk}.")
        return remarks

    def robust_se(self) -> Array | None:
        if self.posterior is None or not (self.table.robust or self.fine_gray):
            return None
        return np.sqrt(np.diag(self.sandwich())) / self.state.likelihood.scale

    def engines(self, multipliers: str) -> tuple[Engine, Engine]:
        """The engine of the observed processes and that of the simulated ones."""
        self.risk_sets()
        engine = Engine(self.breslow, invert(self.breslow.information), self.table.cluster_copies, multipliers)
        return engine.observed(), engine

    def multiplier_process(
        self, group: Array, grid: Array, options: Resampling, n_errors: int = 0
    ) -> tuple[Array, Array, Array]:
        """The residual of each group after one Newton step, its null suprema, and `n_errors` draws of the
        estimation error in the expected events."""
        observed, engine = self.engines(self.default_multipliers())
        tasks = list(engine.tasks(options.size, int(stream(options.seed, "multipliers").integers(2**62))))

        def work(task: Task) -> tuple[Array, Array]:
            xi = task.multipliers()
            paths = engine.grid(xi, group[None], grid)[:, 0]
            wanted = task.first * xi.shape[2] < n_errors
            return np.abs(paths).max(axis=2), engine.grid(xi, group[None], grid, fitted=False)[
                :, 0
            ] - paths if wanted else paths[:0]

        parts = in_threads(work, tasks, options.n_jobs, "Envelope", options.progressbar)
        suprema, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
        return observed.grid(observed.ones(), group[None], grid)[0, 0], suprema[: options.size], errors

    def breslow_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        """The residual process of a fit with Breslow's baseline."""
        tested, suprema, errors = self.multiplier_process(group, grid, options, n_errors=options.n_draws // 2)
        expected = observed_events(self.table.rows, group, n_groups, grid) - tested
        return ResidualProcess(expected, expected + np.concatenate([errors, -errors]), tested, suprema)
