"""The estimate of a Bayesian fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesgof.core import brackets
from bayesgof.core.envelopes import covariance_axes, interval
from bayesgof.core.hazard import MOST_DRAWS, TINY, Hazard
from bayesgof.core.rows import Array, batches
from bayesgof.errors import ValidityWarning, warn
from bayesgof.inference import convergence
from bayesgof.inference.posterior import Posterior, thinned
from bayesgof.inference.running import Resampling
from bayesgof.terms.labelled_draws import weights_in
from bayesgof.terms.penalised import Effects, scale_labels
from bayesgof.uncertainty.estimate import Estimate
from bayesgof.uncertainty.jackknife import Spread
from bayesgof.uncertainty.of_hazards import PosteriorUncertainty, Uncertainty
from bayesgof.uncertainty.residual_process import (
    Groups,
    ResidualProcess,
    affordable_draws,
    covariance_of,
    total_variance_process,
)
from bayesgof.uncertainty.sandwich import Sandwich, with_errors

_DRAWS_PER_PARAMETER = 4  # with fewer, the noise in their covariance shows
_MEAN_BUDGET = 2e8  # rows times draws
_LEAST_DRAWS = 400


class PosteriorEstimate(Estimate):
    """Posterior draws. In a robust fit, intervals are spread as widely as the sandwich says."""

    interval_name = "credibility"
    criterion = "loo"

    def _uncertainty(self, sampled: bool) -> type[Uncertainty]:
        return PosteriorUncertainty

    @property
    def posterior(self) -> Posterior:
        return self.model.require_posterior()

    # Parameters.

    @property
    def _shown(self) -> list[str]:
        """The variables of penalised terms that a summary shows."""
        return [name for name in ("effect", "sd") if self.model.terms.penalised and name in self.posterior.variables]

    @property
    def labels(self) -> list[str]:
        return self.model.labels + [label for name in self._shown for label in self.posterior.coords[f"{name}_of"]]

    @cached_property
    def labelled_draws(self) -> Array:
        """The draws (draws, labels)."""
        return np.hstack([self.model.labelled_values(), *map(self.posterior.flat, self._shown)])

    @cached_property
    def values(self) -> Array:
        return self.labelled_draws.mean(axis=0)

    @cached_property
    def posterior_sd(self) -> Array:
        return self.labelled_draws.std(axis=0, ddof=1)

    @property
    def plain_se(self) -> Array:
        return super().plain_se if self.has_sandwich else self.posterior_sd

    @cached_property
    def plain_covariance(self) -> Array:
        model = self.model
        draws = self.labelled_draws
        if not self.has_sandwich:
            return covariance_of(draws)
        inner = None if model.terms.penalised else model.sandwich()
        if inner is None:
            return self._jackknife.covariance(draws[thinned(len(draws), MOST_DRAWS)])
        # No cluster has any influence on a coefficient that only its prior holds.
        is_unbounded = np.isin(self.labels, model.record.separated)
        return with_errors(model.to_user @ inner @ model.to_user.T, np.where(is_unbounded, self.posterior_sd, 0.0))

    @cached_property
    def _jackknife(self) -> Sandwich:
        return Sandwich.of(self.model.table, self.model.tempering, self.model.draws())

    @cached_property
    def sandwich(self) -> Sandwich | None:
        """Clusters can make a comparison more precise, as pairs do. The floor gives way as far as any parameter's."""
        if not self.has_sandwich:
            return None
        ratios = self.plain_se / np.maximum(self.posterior_sd, TINY)
        is_measured = ~np.isnan(self.correction.df) & (ratios > 0)
        return replace(self._jackknife, floor=float(ratios[is_measured].min(initial=self._jackknife.floor)))

    def limits(self, prob: float) -> Array:
        draws = self.labelled_draws
        if self.is_widened:
            stretch = self.correction.stretch(prob) * self.plain_se / np.maximum(self.posterior_sd, TINY)
            draws = self.values + stretch * (draws - self.values)
            is_scale = np.isin(self.labels, list(scale_labels(self.model.table)))
            draws = np.where(is_scale, np.maximum(draws, 0.0), draws)
        return interval(draws, prob)

    def error_columns(self) -> dict[str, Array]:
        return super().error_columns() | ({"posterior_sd": self.posterior_sd} if self.is_widened else {})

    def closing_columns(self) -> dict[str, Array]:
        figures = self.model.record.diagnostics
        assert figures is not None
        return dict(zip(convergence.COLUMNS, figures[: len(self.labels)].T, strict=True))

    # Penalised terms.

    @cached_property
    def weights(self) -> Array:
        """Their draws (draws, weights)."""
        return weights_in(self.posterior) if self.model.terms.penalised else np.empty((self.posterior.size, 0))

    @cached_property
    def sd(self) -> Array:
        """Each term's standard deviation, as the root of its posterior mean square."""
        return np.sqrt((self.posterior.flat("sd") ** 2).mean(axis=0))

    def effects(self, most: int = MOST_DRAWS) -> Effects | None:
        terms = self.model.terms
        return Effects(terms, self.weights[thinned(len(self.weights), most)]) if terms.penalised else None

    def frailty_sd(self, most: int) -> Array | None:
        if not self.model.terms.n_groups:
            return None
        return self.posterior.flat("sd")[thinned(self.posterior.size, most), -1:]

    @property
    def point_effects(self) -> Effects:
        return Effects(self.model.terms, self.centre[None, self.model.fixed.shape[1] :])

    @cached_property
    def group_expected(self) -> Array:
        """The posterior mean of each frailty group's expected events."""
        most = int(np.clip(_MEAN_BUDGET // len(self.model.episodes.rows), _LEAST_DRAWS, MOST_DRAWS))
        return self._by_group(self.draws(most))

    def _by_group(self, hazard: Hazard) -> Array:
        rows = self.model.table.rows
        assert rows.frailty is not None
        parts = (brackets.intensity(hazard, rows.take(batch)) for batch in batches(len(rows), hazard.size))
        return np.bincount(rows.frailty, rows.weight * np.concatenate([part.mean(axis=0) for part in parts]))

    # Hazards.

    @cached_property
    def theta(self) -> Array:
        return np.hstack([self.model.fixed, self.weights]) if self.weights.size else self.model.fixed

    @cached_property
    def curved(self) -> bool:
        """Whether only draws can stand for the posterior. A weight's spread depends on its term's sd."""
        if self.model.terms.penalised:
            return bool(np.ptp(self.weights, axis=0).any())
        return self.model.on_ridge()

    @cached_property
    def centre(self) -> Array:
        """With the frailties that give each group its posterior-mean expected events."""
        model = self.model
        if not model.terms.penalised:
            return model.typical_fixed(None)
        if not self.curved:
            return self.theta[0]
        weights = self.weights.mean(axis=0)
        centre = np.append(model.typical_fixed(Effects(model.terms, weights[None])), weights)
        if model.terms.n_groups:
            so_far = self._by_group(model.hazard_at(centre[None]))
            centre[-model.terms.n_groups :] += np.log((self.group_expected + TINY) / (so_far + TINY))
        return centre

    def draws(self, most: int, seed: int = 0) -> Hazard:
        return self.model.hazard_at(self.theta[thinned(len(self.theta), most)])

    @property
    def predicting(self) -> Hazard:
        return self.model.point

    def mean(self, quantity: Callable[[Hazard], Array], of_draws: Array) -> Array:
        return of_draws.mean(axis=0)

    # Residual processes.

    def residual_process(self, groups: Groups, options: Resampling) -> ResidualProcess:
        """The jackknife misses what a prior's random effects add. Total variance counts that, but trusts the model."""
        model = self.model
        rows = model.table.rows
        if model.traits.hierarchical and not self.robust:
            draws = groups.expected(model.draws(affordable_draws(rows)), rows)
            return total_variance_process(rows, groups, options, draws)
        if not self.curved:
            return super().residual_process(groups, options)
        self._warn_of_few_draws()
        spread = Spread(model.draws(MOST_DRAWS if model.terms.penalised else model.draws_on_ridge))
        values = groups.expected(spread.hazard, rows)
        shown = values[thinned(len(values), options.n_draws)]
        return self._jackknife_process(groups, options, values.mean(axis=0), shown, spread, values)

    def expected_draws(self, groups: Groups, options: Resampling) -> tuple[Array, Array]:
        model = self.model
        rows = model.table.rows
        if self.curved:
            values = groups.expected(model.draws(options.n_draws if rows.has_brackets else MOST_DRAWS), rows)
            return values.mean(axis=0), values[thinned(len(values), options.n_draws)]
        # The hazard at the mean of the thinned draws is a control variate: it removes the noise of thinning.
        kept = self.theta[thinned(len(self.theta), options.n_draws)]
        values = groups.expected(model.hazard_at(np.vstack([self.theta.mean(axis=0), kept.mean(axis=0), kept])), rows)
        at_mean, at_thinned_mean = values[:2]
        draws = values[2:]
        return draws.mean(axis=0) + at_mean - at_thinned_mean, draws

    def with_own_draws(self, process: ResidualProcess, groups: Groups, options: Resampling) -> ResidualProcess:
        expected, draws = self.expected_draws(groups, options)
        return process._replace(expected=expected, draws=draws)

    @property
    def tempering(self) -> float:
        return self.model.tempering

    def spread(self, most: int) -> Spread:
        return Spread(self.model.draws(most)) if self.curved else self.steps

    def _axes(self) -> Array:
        axes = self.model.fixed_axes()
        if axes is not None:
            return axes
        self._warn_of_few_draws()
        return covariance_axes(covariance_of(self.theta))

    def _warn_of_few_draws(self) -> None:
        n_draws, n_weights = self.weights.shape
        n_parameters = self.model.n_free + n_weights
        if _DRAWS_PER_PARAMETER * n_parameters > n_draws:
            warn(
                f"{n_draws:,} draws are few for {n_parameters:,} parameters, which widens the envelope; raise draws",
                ValidityWarning,
            )
