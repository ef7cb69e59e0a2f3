"""Bayesian Cox and Fine-Gray fits with a piecewise-constant baseline."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.partial import PartialLikelihood, RiskSets
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.grouping import increasing
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError, ValidityWarning
from bayesgof.inference import bridge
from bayesgof.inference.convergence import held_by_prior
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.inference.running import Resampling
from bayesgof.models import priors
from bayesgof.models.base import Refit, ResidualProcess, tempering, thinned
from bayesgof.models.baselines import Draws, changepoint, gamma, random_walk
from bayesgof.models.marginal import FLAT, VAGUE, Marginal, QuickFit, Scaling
from bayesgof.models.piecewise_hazards import TINY, ProportionalHazard
from bayesgof.models.priors import Gamma, HalfNormal, PriorSet
from bayesgof.models.risk_sets import RiskSetModel

BASELINES = {"gamma": VAGUE, "random_walk": HalfNormal(2.0), "changepoint": changepoint.LEVELS}


class PiecewiseModel(RiskSetModel):
    kind = "piecewise"

    @property
    def title(self) -> str:
        baseline = {"gamma": "gamma", "random_walk": "random-walk", "changepoint": "change-point"}[
            self.settings["baseline"]
        ]
        start = "partial-likelihood posterior, then a " if self.settings["likelihood"] == "partial" else ""
        return f"Bayesian {self.family_name}, {start}{baseline} baseline on {len(self.intervals)} intervals"

    @property
    def likelihood_kind(self) -> str | None:
        return None if self.settings["likelihood"] == "partial" else "Fine-Gray" if self.fine_gray else "full"

    @property
    def free_baseline(self) -> bool:
        return self.settings["cuts"] is None or self.fine_gray or self.settings["baseline"] == "changepoint"

    @cached_property
    def intervals(self) -> Intervals:
        return Intervals(self.arrays["left"], self.arrays["edges"])

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.arrays["centre"], self.arrays["scale"], self.settings["shift"])

    @cached_property
    def curve(self) -> CensoringCurve | None:
        return CensoringCurve(self.table.rows) if self.table.rows.competing.any() else None

    @cached_property
    def theta(self) -> Array:
        assert self.posterior is not None
        return np.hstack(
            [self.posterior.flat("beta") * self.scaling.scale, self.posterior.flat("baseline_hazard") / self._unit]
        )

    @cached_property
    def _unit(self) -> float:
        return float(1 / self.table.rows.stop.max())

    def hazard_at(self, theta: Array) -> ProportionalHazard:
        p, scaling = len(self.names), self.scaling
        return ProportionalHazard(
            self.intervals,
            theta[:, p:] * self._unit,
            theta[:, :p] / scaling.scale,
            scaling.centre,
            scaling.shift,
            self.curve,
        )

    @cached_property
    def _risk_sums(self) -> Array:
        """At the mean coefficients, each interval's risk-weighted exposure and its moments in the design."""
        marginal = self.marginal
        risk = np.exp(marginal.z @ self.theta[:, : len(self.names)].mean(axis=0) + marginal.log_weight)
        return marginal.exposure.totals(np.column_stack([risk, risk[:, None] * marginal.z]))

    @cached_property
    def curved(self) -> bool:  # type: ignore[override]
        # Levels hold at the mean covariates. Where those at risk lie far from there and a coefficient is vague, as
        # near separation, a level follows it along an exponential; its mean is then too high by half this variance.
        sums, beta = self._risk_sums, self.theta[thinned(len(self.theta), 1000), : len(self.names)]
        variance = (beta @ (sums[:, 1:] / np.maximum(sums[:, :1], TINY)).T).var(axis=0)
        return bool(np.average(variance, weights=self.marginal.events) > 0.04)

    @cached_property
    def centre(self) -> Array:
        mean, p = self.theta.mean(axis=0), len(self.names)
        if self.curved:  # the levels that keep each interval's posterior-mean expected events
            theta, at_mean = self.theta[thinned(len(self.theta), 1000)], self._risk_sums[:, 0]
            expected = (theta[:, p:] * self.marginal.totals(theta[:, :p])).mean(axis=0)
            np.divide(expected, at_mean, out=mean[p:], where=at_mean > 0)
        return mean

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        if self.likelihood_kind == "full":
            return super().residual_process(group, n_groups, grid, options)
        # The jackknife needs a true posterior, and would miss the noise of Fine and Gray's estimated weights.
        tested, suprema, _ = self.multiplier_process(group, grid, options)
        return ResidualProcess(*self.expected_draws(group, n_groups, grid, options), tested, suprema)

    def jackknife_covariance(self) -> Array:
        if self.settings["baseline"] != "gamma":
            return super().jackknife_covariance()
        # Given the coefficients the levels are independent gammas. Using that leaves none of the sampling noise that
        # a covariance of many levels has, and which would widen the envelope of a large stratum.
        p, marginal, mean, sums = len(self.names), self.marginal, self.centre, self._risk_sums
        slopes = np.vstack([np.eye(p), -sums[:, 1:] * (mean[p:] / (marginal.rate + sums[:, 0]))[:, None]])
        centred = self.theta[:, :p] - mean[:p]
        own = np.append(np.zeros(p), mean[p:] ** 2 / (marginal.shape + marginal.events))
        return slopes @ (centred.T @ centred / (len(centred) - 1)) @ slopes.T + np.diag(own)

    def robust_se(self) -> Array | None:
        return np.sqrt(np.diag(self.sandwich())) / self.scaling.scale if self.table.robust or self.fine_gray else None

    def refitter(self) -> Refit:
        cuts, start = self.settings["cuts"], self.coef * self.scaling.scale
        quick = QuickFit(self.scaling, len(self.table.strata), PriorSet(*self.arrays["prior"]), start)
        if self.free_baseline:
            return quick
        return replace(quick, levels=self._level_prior, intervals=cuts if isinstance(cuts, int) else self.intervals)

    def pymc_model(self) -> Any:
        return self._recipe().model()

    # The posterior that was, or is about to be, sampled.

    @property
    def _level_prior(self) -> Gamma:
        return VAGUE if self.settings["baseline"] == "random_walk" else Gamma(*self.settings["baseline_prior"])

    def _marginal_on(self, intervals: Intervals, levels: Gamma) -> Marginal:
        rows = replace(self.table.rows, weight=self.table.rows.weight * self.settings["temper"])
        return Marginal.on_intervals(rows, self.scaling, intervals, levels, PriorSet(*self.arrays["prior"]), self.curve)

    @cached_property
    def marginal(self) -> Marginal:
        return self._marginal_on(self.intervals, self._level_prior)

    @cached_property
    def target(self) -> Marginal:
        """The density whose mode guides the sampler of the coefficients."""
        if self.settings["baseline"] == "changepoint":
            return self._marginal_on(Intervals.automatic(self.table.rows, len(self.table.strata)), self._level_prior)
        if self.settings["likelihood"] == "full":
            return self.marginal
        sets = RiskSets(self.table.rows)
        return self.marginal.on_risk_sets(sets.exposure, sets.events * self.settings["temper"])

    @cached_property
    def mode(self) -> Optimum:
        return maximise(self.target, np.zeros(len(self.names)))

    def pull_of_level_prior(self, beta: Array) -> dict[str, Any]:
        """The settings that record a standardised posterior mean far from the mode under a flat prior on the levels."""
        target = replace(self.target, shape=FLAT.shape, rate=FLAT.rate_for(self.target.crude))
        flat = maximise(target, beta, tolerance=1e-2)
        pull = np.abs(beta - flat.x) / np.sqrt(np.diag(invert(flat.information)))
        if pull.max() <= 1:
            return {}
        message = (
            f"the baseline and its prior move {self.names[pull.argmax()]} by {pull.max():.1f} standard errors; "
            "if the term differs greatly between strata or over time, centre it there; or use method='mle'"
        )
        return {"problems": [[ValidityWarning.__name__, message]]}

    @property
    def change_probability(self) -> Array:
        return changepoint.prior_probability(self.intervals, self.settings["expected_changes"])

    def _recipe(self) -> bridge.Recipe:
        if self.settings["baseline"] == "random_walk":
            return random_walk.recipe(
                self.marginal, self.intervals, self.scaling.scale, self.mode, *self.settings["baseline_prior"]
            )
        if self.settings["baseline"] == "changepoint":
            return changepoint.recipe(self.marginal, self.change_probability, self.scaling.scale)
        return gamma.recipe(self.target if self.names else self.marginal, self.scaling.scale, self.mode)

    def sample(self, options: Sampling) -> Draws:
        if self.settings["baseline"] == "random_walk":
            return random_walk.sample(self._recipe(), options)
        if self.settings["baseline"] == "changepoint":
            return changepoint.sample(self.marginal, self.change_probability, self.mode, options)
        n_events = int(self.table.rows.event.sum())
        return gamma.sample(self.marginal, self.target, self.scaling.scale, self.mode, n_events, options)


def read_cuts(cuts: Any, table: SurvivalTable, count: int | None = None) -> tuple[Intervals, Any]:
    """The intervals for a `cuts` argument, and the argument as it is recorded."""
    if cuts is None or (isinstance(cuts, Integral) and not isinstance(cuts, bool)):
        given = None if cuts is None else limits.count("cuts", cuts, 1, limits.BASELINE_LEVELS)
        intervals = Intervals.automatic(table.rows, len(table.strata), given or count)
        record: Any = given
    else:
        times = increasing("cuts", cuts)
        if times[0] < 0:
            raise OptionError(f"cuts must be times from zero on, not {times[0]:g}")
        times = times[(times > 0) & (times < table.rows.stop.max())]  # the others would bound empty intervals
        limits.enforce(
            "baseline levels", (len(times) + 1) * len(table.strata), limits.BASELINE_LEVELS, "use fewer cuts"
        )
        intervals, record = Intervals.from_cuts([times] * len(table.strata)), times.tolist()
    limits.enforce(
        "baseline levels", len(intervals), limits.BASELINE_LEVELS, "use fewer cuts or strata, or method='mle'"
    )
    return intervals, record


def interval_labels(intervals: Intervals, strata: list[str]) -> list[str]:
    ends = zip(intervals.stratum, intervals.left, intervals.right, strict=True)
    return [(f"{strata[s]}: " if len(strata) > 1 else "") + f"{low:.10g} to {high:.10g}" for s, low, high in ends]


def fit_piecewise(
    table: SurvivalTable,
    settings: dict[str, Any],
    options: Sampling,
    *,
    baseline: str,
    cuts: Any,
    coefficient_priors: priors.Priors,
    baseline_prior: Gamma | HalfNormal | None,
    likelihood: str = "full",
    expected_changes: float = 3.0,
) -> PiecewiseModel:
    default = BASELINES[limits.choice("baseline", baseline, BASELINES)]
    level_prior = default if baseline_prior is None else baseline_prior
    if type(level_prior) is not type(default):
        raise OptionError(f"baseline={baseline!r} takes a bayesgof.{type(default).__name__} as baseline_prior")
    if likelihood == "partial" and baseline != "gamma":
        raise OptionError("likelihood='partial' draws gamma levels; use baseline='gamma'")
    if (baseline, options.sampler) in (("random_walk", "metropolis"), ("changepoint", "nuts")):
        raise OptionError(f"sampler={options.sampler!r} cannot sample baseline={baseline!r}; use sampler='auto'")
    candidates = max(10, min(changepoint.CANDIDATES, 1000 // len(table.strata))) if baseline == "changepoint" else None
    intervals, cuts = read_cuts(cuts, table, candidates)
    options.require_room(len(intervals) + len(table.names))

    scaling, chosen = Scaling.of(table.rows), priors.choose(coefficient_priors, table.names, table.terms)
    prior = PriorSet.default(len(table.names)).replaced(chosen, 1 / scaling.scale)
    words = priors.describe(chosen, table.names, len(table.names) - len(chosen))
    if isinstance(level_prior, Gamma):
        words["baseline levels"] = level_prior.describe()
        numbers = [float(level_prior.shape), level_prior.rate and float(level_prior.rate)]
    else:
        words["drift of the log baseline"], numbers = repr(level_prior), [float(level_prior.sigma)]  # type: ignore[attr-defined]
    settings = settings | {"baseline": baseline, "cuts": cuts, "likelihood": likelihood, "baseline_prior": numbers}
    settings |= {"priors": words, "shift": scaling.shift, "temper": tempering(table)}
    if baseline == "changepoint":
        settings["expected_changes"] = limits.positive("expected_changes", expected_changes)
        words["change points"] = f"each candidate independently, {expected_changes:g} expected in each stratum"
    arrays = {
        "left": intervals.left,
        "edges": intervals.edges,
        "centre": scaling.centre,
        "scale": scaling.scale,
        "prior": prior.array,
    }
    plan = PiecewiseModel(table, settings, arrays)
    draws = plan.sample(options)

    variables = {"beta": draws.beta / scaling.scale, "baseline_hazard": draws.levels, **draws.extras}
    dims = {"beta": ["term"], "baseline_hazard": ["interval"], "change_point": ["interval"]}
    coords = {"term": table.names, "interval": interval_labels(intervals, table.strata)}
    watch = {"gamma": (), "random_walk": ("drift", "baseline_hazard"), "changepoint": ("n_change_points",)}[baseline]
    watch = tuple(name for name in watch if np.ptp(variables[name]) > 0)
    posterior = Posterior(
        variables, {name: dims.get(name, []) for name in variables}, coords, draws.stats, ("beta", *watch)
    )
    unbounded = maximise(PartialLikelihood(table.rows), plan.mode.x, tolerance=1e-7)
    trouble = held_by_prior(unbounded, table.names)
    if not trouble and table.names and baseline_prior is None and likelihood == "full":
        trouble = plan.pull_of_level_prior(draws.beta.mean(axis=(0, 1)))
    return PiecewiseModel(
        table, settings | options.settings(draws.sampler, baseline == "gamma") | trouble, arrays, posterior
    )
