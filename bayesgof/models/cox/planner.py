"""Choose, and then sample, the posterior of a Cox or Fine-Gray fit.

The full likelihood believes the steps of its baseline, and the partial likelihood does not. So the partial likelihood
is the yardstick, or that of grouped times where ties matter: a default posterior must agree with it, and a user's own
choices are measured against it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesgof import limits
from bayesgof.core.grouped import GroupedLikelihood
from bayesgof.core.partial import PartialLikelihood
from bayesgof.core.piecewise import Intervals, common_splits
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import OptionError
from bayesgof.inference.convergence import held_by_prior
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.inference.posterior import Posterior, Sampling
from bayesgof.models import designs, priors
from bayesgof.models.baselines import changepoint
from bayesgof.models.cox_bayes import PiecewiseModel
from bayesgof.models.cox_grouped import GroupedPosterior, require_few_steps, step_posterior
from bayesgof.models.cuts import interval_labels, read_cuts
from bayesgof.models.grouped_hazard import Steps
from bayesgof.models.marginal import VAGUE
from bayesgof.models.priors import Gamma, HalfNormal, PriorSet
from bayesgof.models.pull import Pull
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.models.scaling import Scaling, posterior_mode, risk_set_covariance

BASELINES: dict[str, Gamma | HalfNormal] = {
    "gamma": VAGUE,
    "random_walk": HalfNormal(2.0),
    "changepoint": changepoint.LEVELS,
}
_AGREEMENT = 0.2  # standard errors for one coefficient; for p of them, the joint distance may be p^(1/4) times this


@dataclass(frozen=True)
class Request:
    """The user's choices of model."""

    baseline: str
    cuts: Any
    priors: priors.Priors
    baseline_prior: Gamma | HalfNormal | None
    likelihood: str = "auto"
    ties: str = "auto"
    expected_changes: float = 3.0

    @property
    def shapes_baseline(self) -> bool:
        """Whether the user has asked for a piecewise baseline of their own."""
        return self.cuts is not None or self.baseline != "gamma" or self.baseline_prior is not None

    def require_consistent(self, options: Sampling) -> None:
        default = BASELINES[limits.choice("baseline", self.baseline, BASELINES)]
        if self.baseline_prior is not None and type(self.baseline_prior) is not type(default):
            raise OptionError(f"baseline={self.baseline!r} takes a bayesgof.{type(default).__name__} as baseline_prior")
        if self.likelihood == "partial" and self.baseline != "gamma":
            raise OptionError("likelihood='partial' draws gamma levels; use baseline='gamma'")
        if (self.baseline, options.sampler) in (("random_walk", "metropolis"), ("changepoint", "nuts")):
            raise OptionError(
                f"sampler={options.sampler!r} cannot sample baseline={self.baseline!r}; use sampler='auto'"
            )
        if self.ties == "grouped" and (self.shapes_baseline or self.likelihood == "partial"):
            raise OptionError(
                "ties='grouped' gives the baseline a jump at each event time and has a likelihood of its own; "
                "remove cuts, baseline, baseline_prior and likelihood"
            )


class Planner:
    """The priors and the yardstick of one fit, and the posteriors that could be sampled for it."""

    def __init__(self, table: SurvivalTable, settings: dict[str, Any], request: Request) -> None:
        self.table, self.request = table, request
        self.fine_gray = "cause" in settings
        self.partial = PartialLikelihood(table.rows, efron=not self.fine_gray and request.ties != "breslow")
        self.covariance = risk_set_covariance(self.partial)
        chosen = priors.choose(request.priors, table.names, table.terms)
        self.scaling = Scaling.of(table.rows).whitened(self.covariance, kept=chosen)
        self.prior = PriorSet.default(len(table.names)).replaced(chosen, 1 / self.scaling.scale)
        self.words = priors.describe(chosen, table.names, len(table.names) - len(chosen))
        self.settings: dict[str, Any] = settings | {"shift": self.scaling.shift, "temper": table.tempering}
        self.arrays = {name: getattr(self.scaling, name) for name in ("centre", "scale", "axes")}
        self.arrays["prior"] = self.prior.array

    @cached_property
    def partial_mode(self) -> Optimum:
        return posterior_mode(self.partial, self.scaling, self.prior, temper=self.table.tempering)

    @cached_property
    def grouped(self) -> bool:
        """Whether the times must be taken as grouped."""
        if self.request.ties == "grouped":
            return True
        beta = self.scaling.axes @ self.partial_mode.x
        return designs.is_grouped(self.table, self.partial, beta)

    @cached_property
    def trusted(self) -> PartialLikelihood | GroupedLikelihood:
        """The likelihood that assumes nothing of the baseline."""
        return GroupedLikelihood(self.table.rows, self.partial.sets) if self.grouped else self.partial

    @cached_property
    def yardstick(self) -> Optimum:
        """The mode under the trusted likelihood."""
        if not self.grouped:
            return self.partial_mode
        return posterior_mode(self.trusted, self.scaling, self.prior, self.partial_mode.x, self.table.tempering)

    # The candidates.

    def piecewise(self, intervals: Intervals, likelihood: str, reason: str = "", **more: Any) -> PiecewiseModel:
        request, words = self.request, dict(self.words)
        level_prior = request.baseline_prior or BASELINES[request.baseline]
        numbers: list[Any] | None = None
        if isinstance(level_prior, HalfNormal):
            words["drift of the log baseline"], numbers = repr(level_prior), [float(level_prior.sigma)]
        elif request.baseline_prior is None and request.baseline == "gamma":
            words["baseline levels"] = f"Gamma(shape={VAGUE.shape:g}) on the expected events in each interval"
        else:
            words["baseline levels"] = level_prior.describe()
            numbers = [float(level_prior.shape), level_prior.rate and float(level_prior.rate)]
        settings = self.settings | {"baseline": request.baseline, "cuts": None, "likelihood": likelihood}
        settings |= {"baseline_prior": numbers, "priors": words} | more
        if reason:
            settings["reasons"] = [*self.settings.get("reasons", []), reason]
        if request.baseline == "changepoint":
            settings["expected_changes"] = limits.positive("expected_changes", request.expected_changes)
            words["change points"] = (
                f"each candidate independently, {request.expected_changes:g} expected in each stratum"
            )
        model = PiecewiseModel(self.table, settings, self.arrays | {"left": intervals.left, "edges": intervals.edges})
        vars(model)["sets"] = self.partial.sets
        return model

    def _automatic(self, fine: int = 0) -> Intervals:
        rows = self.table.rows
        return Intervals.automatic(rows, len(self.table.strata), fine=fine).also_cut(*common_splits(rows))

    def as_requested(self) -> PiecewiseModel:
        request, count = self.request, None
        if request.baseline == "changepoint":
            count = max(10, min(changepoint.CANDIDATES, 1000 // len(self.table.strata)))
        intervals, cuts = read_cuts(request.cuts, self.table, count)
        if cuts is None:
            intervals = intervals.also_cut(*common_splits(self.table.rows))
        if request.likelihood == "partial":
            return self.piecewise(
                intervals, "partial", cuts=cuts, ties="efron" if request.ties == "efron" else "breslow"
            )
        return self.piecewise(intervals, "full", cuts=cuts)

    def _by_partial_likelihood(self, intervals: Intervals, why: str) -> PiecewiseModel:
        ties = "efron" if self.partial.efron else "breslow"
        return self.piecewise(
            intervals, "partial", f"The coefficients come from the partial likelihood: {why}.", ties=ties
        )

    def by_default(self) -> PiecewiseModel:
        """The full likelihood on the fewest steps that agree with the yardstick, or else the partial likelihood."""
        usual = self._automatic()
        if designs.has_small_strata(self.table, self.partial.sets):
            return self._by_partial_likelihood(usual, "strata this small would bias the full one")
        if self.grouped:  # but the user has named an approximation
            return self._by_partial_likelihood(usual, "ties this heavy would bias the full one")
        if len(usual) > limits.BASELINE_LEVELS:
            return self._by_partial_likelihood(usual, "there are too many strata for the full one")
        plan = self.piecewise(usual, "full")
        distance = self._distance(plan)
        if distance <= self._tolerance:
            return plan
        harm = f"the usual {len(usual):,} intervals would move the coefficients by {distance:.1f} standard errors"
        for fine in (1, 2):
            intervals = self._automatic(fine)
            if len(intervals) > limits.BASELINE_LEVELS:
                break
            plan = self.piecewise(intervals, "full", f"The baseline is cut finely: {harm}.")
            if self._distance(plan) <= self._tolerance:
                return plan
        return self._by_partial_likelihood(plan.intervals, f"in the full one, {harm}")

    @property
    def _tolerance(self) -> float:
        return float(_AGREEMENT * len(self.table.names) ** 0.25)

    def _distance(self, plan: PiecewiseModel) -> float:
        """The most that any combination of coefficients differs from the yardstick, in its standard errors."""
        mode = vars(plan)["mode"] = maximise(plan.target, self.yardstick.x)
        gap = mode.x - self.yardstick.x
        return float(np.sqrt(abs(gap @ self.yardstick.information @ gap)))

    # What the user must be told.

    def trouble(self, point: Array | None) -> dict[str, Any]:
        """The settings that record separation, or how far the user's choices move an inner `point`."""
        table, scaling = self.table, self.scaling
        default = scaling.whitened(self.covariance)
        without_prior = maximise(self.trusted, scaling.axes @ self.yardstick.x, tolerance=1e-7, axes=default.axes)
        if separation := held_by_prior(without_prior, table.names):
            return separation
        cautions = list(self.settings.get("cautions", []))
        if point is not None:
            pull = Pull.between(point, self.yardstick, scaling.to_user, table.names)
            name = "the likelihood of grouped times" if self.grouped else "the partial likelihood"
            found = pull.cautions("your choice of baseline or likelihood moves", name)
            cautions += [f"{message}, and so would the default fit" for message in found]
        if self.request.priors is not None:
            usual = posterior_mode(self.trusted, default, PriorSet.default(len(table.names)), temper=table.tempering)
            pull = Pull.between(default.inner(scaling.user(self.yardstick.x)), usual, default.to_user, table.names)
            cautions += pull.cautions("your priors move", "the default prior")
        return {"cautions": cautions}


def fit_posterior(table: SurvivalTable, settings: dict[str, Any], options: Sampling, request: Request) -> RiskSetModel:
    request.require_consistent(options)
    planner = Planner(table, settings, request)
    free = not request.shapes_baseline and request.likelihood == "auto"
    if request.ties == "grouped" or (free and request.ties == "auto" and planner.grouped):
        return _sample_grouped(planner, options)
    return _sample_piecewise(planner, planner.by_default() if free else planner.as_requested(), options)


def _sample_piecewise(planner: Planner, plan: PiecewiseModel, options: Sampling) -> PiecewiseModel:
    table, baseline = plan.table, planner.request.baseline
    options.require_room(len(plan.intervals) + len(table.names))
    draws = plan.sample(options)
    variables = {"beta": plan.scaling.user(draws.beta), "baseline_hazard": draws.levels, **draws.extras}
    dims = {"beta": ["term"], "baseline_hazard": ["interval"], "change_point": ["interval"]}
    coords = {"term": table.names, "interval": interval_labels(plan.intervals, table.strata)}
    watch = {"gamma": (), "random_walk": ("drift", "baseline_hazard"), "changepoint": ("n_change_points",)}[baseline]
    watch = tuple(name for name in watch if np.ptp(variables[name]) > 0)
    posterior = Posterior(
        variables, {name: dims.get(name, []) for name in variables}, coords, draws.stats, ("beta", *watch)
    )
    # The mode, where there is one: a skewed posterior's mean lies off the yardstick through no fault of its baseline.
    point = plan.mode.x if baseline == "gamma" else draws.beta.mean(axis=(0, 1))
    settings = plan.settings | options.settings(draws.sampler, baseline == "gamma") | planner.trouble(point)
    model = PiecewiseModel(table, settings, plan.arrays, posterior)
    vars(model)["sets"] = plan.sets
    return model


def _sample_grouped(planner: Planner, options: Sampling) -> GroupedPosterior:
    table, sets = planner.table, planner.partial.sets
    require_few_steps(sets)
    options.require_room(len(sets.times) + len(table.names))
    trouble = planner.trouble(None)
    draws = step_posterior(table, planner.scaling, planner.prior).sample(options, "separated" in trouble)
    steps = Steps.of(sets, table.rows, len(table.strata))
    labels = [
        (f"{table.strata[stratum]}: " if len(table.strata) > 1 else "") + f"{time - width:.10g} to {time:.10g}"
        for stratum, time, width in zip(sets.stratum, steps.times, steps.width, strict=True)
    ]
    tilted = ", but tilted to undo the bias of having many" if len(table.strata) > 1 else ""
    posterior = Posterior(
        {"beta": planner.scaling.user(draws.beta), "baseline_hazard": draws.levels / steps.width},
        {"beta": ["term"], "baseline_hazard": ["interval"]},
        {"term": table.names, "interval": labels},
        draws.stats,
    )
    settings = planner.settings | {
        "ties": "grouped",
        "priors": planner.words | {"baseline jumps": "flat on their logs" + tilted},
    }
    if planner.request.ties == "auto":
        share = designs.tied_share(table, sets)
        settings["reasons"] = [
            *settings.get("reasons", []),
            f"Times are taken as grouped: {share:.1%} of the others at risk fail together with a typical event, "
            "which would bias a fit that took them for exact.",
        ]
    settings |= options.settings(draws.sampler, nuts_possible=True) | trouble
    return GroupedPosterior(table, settings, dict(planner.arrays), posterior)
