"""From the call of a Cox fit to brackets, to its model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array
from bayesgof.data.syntax import quote
from bayesgof.data.table import MANY_STRATA, SurvivalTable
from bayesgof.errors import DataError, OptionError
from bayesgof.inference.convergence import Separation
from bayesgof.inference.hierarchical import Hierarchy, Target, WeightDraws
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.inference.posterior import Posterior
from bayesgof.models.cautions import Displacement
from bayesgof.models.cox.bracketed.baseline import (
    Smoothing,
    drift_prior,
    finer_at_start,
    in_pieces,
    intervals_of,
    trend_labels,
)
from bayesgof.models.cox.bracketed.likelihood import BracketLikelihood, Quadratic
from bayesgof.models.cox.bracketed.maximum import BracketedMaximum
from bayesgof.models.cox.bracketed.model import BracketedModel
from bayesgof.models.cox.bracketed.posterior import BracketedPosterior
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.fitting import require_sampler_for, with_penalised_draws
from bayesgof.models.record import Record
from bayesgof.terms import linear
from bayesgof.terms.baseline import interval_labels
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Terms, without_scales
from bayesgof.terms.priors import needs_pymc
from bayesgof.terms.scaling import Scaling

_LEAST_EVENTS = 20  # in each of many strata, on average
_FEW_EVENTS = 0.5  # that a level accounts for


def fit_brackets(spec: CoxSpec, table: SurvivalTable) -> BracketedModel:
    _require_suited(spec, table)
    terms = Terms.of(table, spec.priors, spec.bayesian)
    intervals = intervals_of(spec.cuts, table)
    if spec.cuts is None and not spec.bayesian:
        intervals = _without_empty_levels(finer_at_start(intervals, table.rows), table)
    fields: dict[str, Any] = {"table": table, "spec": spec, "record": Record(), "terms": terms, "intervals": intervals}
    return _sample(BracketedPosterior(**fields)) if spec.bayesian else _maximum(BracketedMaximum(**fields))


def restore_brackets(spec: CoxSpec, choices: dict[str, Any], **fields: Any) -> BracketedModel:
    intervals = Intervals(choices["interval_starts"], choices["first_intervals"])
    if not spec.bayesian:
        return BracketedMaximum(spec=spec, intervals=intervals, levels=choices["levels"], **fields)
    stretches = Intervals(choices["stretch_starts"], choices["first_stretches"])
    prior = PriorSet(*choices["coefficient_prior"])
    return BracketedPosterior(spec=spec, intervals=intervals, stretches=stretches, prior=prior, **fields)


def _require_suited(spec: CoxSpec, table: SurvivalTable) -> None:
    unsuited = {
        f"ties={spec.ties!r}": spec.ties != "auto",
        "likelihood='partial'": spec.likelihood == "partial",
        f"baseline={spec.baseline!r}": spec.baseline not in ("gamma", "random_walk"),
        "a gamma baseline_prior": spec.baseline == "gamma" and spec.baseline_prior is not None,
    }
    for name in (name for name, is_given in unsuited.items() if is_given):
        raise OptionError(
            f"{name} needs the exact time of each event, and some are known only to lie in an interval; remove it. "
            "The baseline is then a random walk, whose prior you can set with baseline='random_walk'"
        )

    n_strata = len(table.strata)
    if n_strata >= MANY_STRATA and table.n_events < _LEAST_EVENTS * n_strata:
        column = quote(sorted(table.baseline_columns)[0])
        raise DataError(
            f"events in intervals have no partial likelihood, and a baseline for each of {n_strata:,} strata with "
            f"so few would bias the coefficients; write (1 | {column}) or cluster({column}) in place of strata()"
        )


def _without_empty_levels(intervals: Intervals, table: SurvivalTable) -> Intervals:
    """A level whose estimate is zero would have no error, so its interval joins a neighbour.

    That is judged with no terms, so that all the formulas of the same rows get the same intervals.
    """
    rows = replace(table.rows, x=table.rows.x[:, :0])
    while True:
        likelihood = BracketLikelihood(rows, Scaling.of(rows), intervals, Terms())
        optimum = maximise(likelihood, np.zeros(len(intervals)), tolerance=1e-2 * table.weight_of_one_event)
        is_empty = likelihood.events_by_level(optimum.x) < _FEW_EVENTS * table.weight_of_one_event

        is_first = intervals.opens[:-1]
        is_dropped = (is_empty | np.roll(is_empty & is_first, 1)) & ~is_first
        if not is_dropped.any():
            return intervals
        kept = np.flatnonzero(~is_dropped)
        intervals = Intervals(intervals.left[kept], np.searchsorted(kept, intervals.edges))


def _optimum(plan: BracketedModel) -> Optimum:
    """Of the likelihood alone, with no penalised terms."""
    return maximise(plan.likelihood, np.zeros(len(plan.names) + len(plan.intervals)), most=200)


def _of_coefficients(plan: BracketedModel, optimum: Optimum) -> Optimum:
    """With a parameter for each standardised column, so that trouble can be named. A level may rightly run away."""
    return optimum.among(np.arange(len(plan.names))).turned(plan.scaling.axes)


def _maximum(plan: BracketedMaximum) -> BracketedModel:
    optimum = _optimum(plan)
    beta, log_levels = np.split(optimum.x, [len(plan.names)])
    record = Record(log_likelihood=optimum.value, n_parameters=len(optimum.x))
    return plan.given(
        record=record.with_separation(Separation.of_estimate(_of_coefficients(plan, optimum), plan.names)),
        maximum=plan.scaling.user(beta),
        levels=plan.crude * np.exp(log_levels),
        axes=plan.scaling.axes,
    )


class _Target(Target):
    """The fixed parameters are the inner coefficients and the baseline's trend. The walk's steps lead the weights."""

    def __init__(self, likelihood: BracketLikelihood, smoothing: Smoothing, prior: PriorSet) -> None:
        rows = likelihood.rows
        self.likelihood = likelihood
        self.smoothing = smoothing
        self.prior = PriorSet(*np.hstack([prior.array, smoothing.trend_prior.array]))
        self.start = np.zeros(len(self.prior.loc))
        self.group_events = np.empty(0) if rows.frailty is None else np.bincount(rows.frailty, rows.weight * rows.ended)
        self.n_rows = len(rows)
        self.cost = 0  # NumPy holds the GIL for most of the time
        self._ends = np.cumsum([len(prior.loc), len(smoothing.trend_prior.loc), smoothing.n_steps])

    def parts(self, theta: Array) -> list[Array]:
        """The coefficients, the trend, the steps and the terms' weights of points (..., k)."""
        return np.split(theta, self._ends, axis=-1)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        return self._with_gradient(self.likelihood, theta)

    def near(self, theta: Array) -> Callable[[Array], tuple[float, Array]]:
        beta, trend, steps, weights = self.parts(theta)
        if len(weights):
            return self
        return partial(self._with_gradient, self.likelihood.near(beta, self.smoothing.log_levels(trend, steps)))

    @np.errstate(all="ignore")  # far from the mode, NUTS only needs to see that the density is nil
    def _with_gradient(self, likelihood: BracketLikelihood | Quadratic, theta: Array) -> tuple[float, Array]:
        smoothing = self.smoothing
        beta, trend, steps, weights = self.parts(theta)
        log_levels = smoothing.log_levels(trend, steps)
        value, on_beta, on_levels, on_weights = likelihood.with_gradient(beta, log_levels, weights)
        log_prior, of_prior, _ = self.prior(theta[: len(self.start)])
        gradient = np.concatenate([on_beta, smoothing.slopes(log_levels, on_levels), on_weights])
        gradient[: len(self.start)] += of_prior
        return (value + log_prior if np.isfinite(gradient).all() else -np.inf), gradient

    def batch(self, theta: Array) -> tuple[Array, Array]:
        beta, trend, steps, weights = self.parts(theta)
        values = self.likelihood.batch(beta, self.smoothing.log_levels(trend, steps), weights)
        return values + self.prior.log_density(theta[:, : len(self.start)]), theta[:, :0]


def _sample(plan: BracketedPosterior) -> BracketedModel:
    spec, terms, episodes = plan.spec, plan.terms, plan.episodes
    require_sampler_for(terms, spec.sampling)
    chosen = linear.choose(without_scales(spec.priors, episodes), episodes.names, episodes.terms)
    scaling = Scaling.whitening(episodes.rows, kept=chosen)
    plan = plan.given(scaling=scaling, axes=scaling.axes)

    rows, p = plan.table.rows, len(plan.names)
    optimum = _optimum(plan)
    sd = linear.default_sd(rows, len(optimum.x), optimum.x[:p])
    prior = PriorSet.normal(np.zeros(p), sd).replaced(chosen, 1 / scaling.scale)

    pieces = in_pieces(plan.intervals, rows) if spec.cuts is None else plan.intervals
    smoothing = Smoothing.of(plan.intervals, pieces, rows)
    target = _Target(
        BracketLikelihood(rows.weighted(rows.weight * plan.tempering), scaling, pieces, terms), smoothing, prior
    )
    term_of_weight = np.append(np.zeros(len(plan.intervals), dtype=int), 1 + terms.term_of_weight)
    scales = np.append(drift_prior(spec).sigma, terms.half_normal_scales)
    draws = Hierarchy.of(target, term_of_weight, scales).sample(spec.sampling)

    beta, trend, steps, weights = target.parts(np.concatenate([draws.fixed, draws.weights], axis=2))
    strata = plan.table.strata
    posterior = Posterior(
        variables={
            "beta": scaling.user(beta),
            "baseline_hazard": plan.crude * np.exp(smoothing.log_levels(trend, steps)),
            "drift": draws.sd[:, :, 0],
            "baseline_trend": trend,
            "baseline_steps": steps,
        },
        dims={
            "beta": ["term"],
            "baseline_hazard": ["interval"],
            "drift": [],
            "baseline_trend": ["trend_of"],
            "baseline_steps": ["stretch"],
        },
        coords={
            "term": plan.names,
            "interval": interval_labels(pieces, strata),
            "stretch": interval_labels(plan.intervals, strata),
            "trend_of": trend_labels(strata),
        },
        stats=draws.stats,
        monitored=("beta", "drift"),
    )
    priors = linear.describe(chosen, plan.names, p - len(chosen), sd)
    priors["drift of the log baseline's slope in log time"] = repr(drift_prior(spec))
    record = Record(sampler=draws.sampler, priors=priors)
    record = _with_trouble(plan, record, optimum, beta.mean(axis=(0, 1)), bool(chosen))

    of_terms = WeightDraws(beta, weights, draws.sd[:, :, 1:], draws.stats, draws.sampler) if terms.penalised else None
    model = replace(plan, intervals=pieces, stretches=plan.intervals, posterior=posterior, record=record, prior=prior)
    return with_penalised_draws(model.given(scaling=scaling), of_terms)


def _with_trouble(plan: BracketedModel, record: Record, optimum: Optimum, beta: Array, has_own_priors: bool) -> Record:
    """The record with any separation, or else with how far the user's choices move the inner coefficients."""
    separation = Separation.held_by_prior(_of_coefficients(plan, optimum), plan.names)
    if separation.labels or plan.terms.penalised:
        return record.with_separation(separation)
    if not has_own_priors or needs_pymc(plan.spec.priors):
        return record
    displacement = Displacement.between(np.append(beta, optimum.x[len(beta) :]), optimum, plan.to_user, plan.names)
    return record.with_cautions(*displacement.cautions("your priors move", "the likelihood alone"))
