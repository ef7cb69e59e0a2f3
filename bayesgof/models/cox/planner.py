"""Choose the posterior of a Cox or Fine-Gray fit.

The full likelihood believes the steps of its baseline, and the partial likelihood does not. So the partial likelihood
is the reference, or that of grouped times where ties matter: a default posterior must agree with it, and a user's own
choices are measured against it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bayesgof import limits
from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.intervals import Intervals, common_splits
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.convergence import Separation
from bayesgof.inference.newton import Optimum, maximise
from bayesgof.martingales import risk_set_sizes
from bayesgof.models.cautions import Displacement
from bayesgof.models.cox.grouped import GroupedModel
from bayesgof.models.cox.model import CoxModel
from bayesgof.models.cox.piecewise import PiecewiseModel
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.record import Record
from bayesgof.proportional.modes import posterior_mode, risk_set_covariance
from bayesgof.terms import linear
from bayesgof.terms.baseline import intervals_for
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Terms, scale_labels, without_scales
from bayesgof.terms.priors import needs_pymc
from bayesgof.terms.scaling import Scaling

_PLANNED_BENDS = 2
_AGREEMENT = 0.2  # standard errors for one coefficient; for p of them, the joint distance may be p^(1/4) times this

CoxKind = TypeVar("CoxKind", bound=CoxModel)


class Planner:
    """The priors and the reference of one fit, and the posteriors that could be sampled for it."""

    def __init__(self, spec: CoxSpec, users: SurvivalTable, terms: Terms, record: Record) -> None:
        self.spec = spec
        self.terms = terms
        self.table = table = terms.episodes(users)
        self._users = users
        self.partial = PartialLikelihood(table.rows, efron=spec.approximation == "efron")
        self.covariance = risk_set_covariance(self.partial)
        chosen = linear.choose(without_scales(spec.priors, table), table.names, table.terms)
        self.has_own_priors = bool(chosen)
        self.scaling = Scaling.of(table.rows).whitened(self.covariance, kept=chosen)
        self.prior = PriorSet.default(len(table.names)).replaced(chosen, 1 / self.scaling.scale)
        self.record = replace(record, priors=linear.describe(chosen, table.names, len(table.names) - len(chosen)))

    # The reference.

    @cached_property
    def partial_mode(self) -> Optimum:
        return posterior_mode(self.partial, self.scaling, self.prior, temper=self.table.tempering)

    @cached_property
    def grouped(self) -> bool:
        """Whether the times must be taken as grouped."""
        if self.spec.ties == "grouped":
            return True
        beta = self.scaling.axes @ self.partial_mode.x
        return risk_set_sizes.is_grouped(self.table, self.partial, beta)

    @cached_property
    def trusted(self) -> PartialLikelihood | GroupedLikelihood:
        """The likelihood that assumes nothing of the baseline."""
        return GroupedLikelihood(self.table.rows, self.partial.sets) if self.grouped else self.partial

    @cached_property
    def reference_mode(self) -> Optimum:
        """The mode under the trusted likelihood."""
        if not self.grouped:
            return self.partial_mode
        return posterior_mode(self.trusted, self.scaling, self.prior, self.partial_mode.x, self.table.tempering)

    # The candidates.

    @property
    def _left_to_us(self) -> bool:
        return not self.spec.shapes_baseline and self.spec.likelihood == "auto"

    @property
    def takes_steps(self) -> bool:
        """Whether the posterior is to be that of grouped times."""
        return self.spec.ties == "grouped" or (self._left_to_us and self.spec.ties == "auto" and self.grouped)

    def plan(self) -> PiecewiseModel:
        """The piecewise model to sample, unless the posterior `takes_steps`."""
        plan = self._like(self._with_main_bends()._linear_plan()) if self.terms.smooths else self._linear_plan()
        return self._stepping_with_terms(plan) if self.terms.penalised and self.terms.periods else plan

    def _linear_plan(self) -> PiecewiseModel:
        return self.by_default() if self._left_to_us else self.as_requested()

    def _with_main_bends(self) -> Planner:
        """With the widest bends of each smooth as columns too, since a strong one needs a finer baseline."""
        table = self.table
        columns = [table.rows.x]
        for smooth in self.terms.smooths:
            bends = smooth.design(table.rows)
            _, directions = np.linalg.eigh(bends.T @ bends)
            columns.append(bends @ directions[:, -_PLANNED_BENDS:])
        x = np.hstack(columns)
        names = [*table.names, *(f"bend {j}" for j in range(len(table.names), x.shape[1]))]
        wider = replace(table, rows=replace(table.rows, x=x), names=names)
        planner = Planner(replace(self.spec, priors=None), wider, Terms(), self.record)
        planner.grouped = self.grouped
        return planner

    def _like(self, other: PiecewiseModel) -> PiecewiseModel:
        """With the baseline and the likelihood of a plan for `other` columns."""
        reasons = other.record.reasons[len(self.record.reasons) :]
        return self._plan(other.intervals, *reasons, partial=other.partial, ties=other.ties)

    def _stepping_with_terms(self, plan: PiecewiseModel) -> PiecewiseModel:
        """The `plan`, cut wherever a coefficient changes. Otherwise the fit would depend on the column's origin."""
        intervals = plan.intervals.also_cut(*common_splits(self.table.rows))
        if len(intervals) == len(plan.intervals):
            return plan
        reason = "The baseline is also cut wherever a coefficient changes."
        return self._plan(intervals, reason, partial=plan.partial, ties=plan.ties)

    def as_requested(self) -> PiecewiseModel:
        spec = self.spec
        count = spec.chosen_baseline().interval_count(len(self.table.strata))
        intervals = intervals_for(spec.cuts, self.table, count)
        if spec.cuts is None:
            intervals = intervals.also_cut(*common_splits(self.table.rows))
        if spec.likelihood == "partial":
            return self._plan(intervals, partial=True, ties="efron" if spec.ties == "efron" else "breslow")
        return self._plan(intervals)

    def by_default(self) -> PiecewiseModel:
        """The full likelihood on the fewest steps that agree with the reference, or else the partial likelihood."""
        usual = self._automatic()
        if risk_set_sizes.has_small_strata(self.table, self.partial.sets):
            return self._by_partial_likelihood(usual, "strata this small would bias the full one")
        if self.grouped:  # but the user has named an approximation
            return self._by_partial_likelihood(usual, "ties this heavy would bias the full one")
        if len(usual) > limits.BASELINE_LEVELS:
            return self._by_partial_likelihood(usual, "there are too many strata for the full one")

        tolerance = _AGREEMENT * len(self.table.names) ** 0.25
        plan = self._by_full_likelihood(usual)
        distance = self._distance(plan)
        if distance <= tolerance:
            return plan
        harm = f"the usual {len(usual):,} intervals would move the coefficients by {distance:.1f} standard errors"
        for fine in (1, 2):
            intervals = self._automatic(fine)
            if len(intervals) > limits.BASELINE_LEVELS:
                break
            plan = self._by_full_likelihood(intervals, f"The baseline is cut finely: {harm}.")
            if self._distance(plan) <= tolerance:
                return plan
        return self._by_partial_likelihood(plan.intervals, f"in the full one, {harm}")

    def _plan(
        self, intervals: Intervals, *reasons: str, partial: bool = False, ties: str = "breslow"
    ) -> PiecewiseModel:
        baseline = self.spec.chosen_baseline()
        record = replace(self.record, priors=self.record.priors | baseline.describe())
        own = {"baseline": baseline, "intervals": intervals, "partial": partial}
        plan = self._model(PiecewiseModel, record=record.with_reasons(*reasons), ties=ties, **own)
        return plan.given(sets=self.partial.sets)

    def plan_of_steps(self) -> GroupedModel:
        """The model of grouped times to sample, with its priors, why it is one, and any trouble."""
        prior = "flat on their logs"
        if len(self.table.strata) > 1:
            prior += ", but tilted to undo the bias of having many"
        record = replace(self.record, priors=self.record.priors | {"baseline jumps": prior})
        if self.spec.ties == "auto":
            record = record.with_reasons(risk_set_sizes.why_grouped(self.table, self.partial.sets))
        return self._model(GroupedModel, record=self.with_trouble(record), ties="grouped")

    def _model(self, kind: type[CoxKind], **own: Any) -> CoxKind:
        model = kind(
            table=self._users, spec=self.spec, terms=self.terms, axes=self.scaling.axes, prior=self.prior, **own
        )
        return model.given(episodes=self.table, scaling=self.scaling)

    def _automatic(self, fine: int = 0) -> Intervals:
        rows = self.table.rows
        return Intervals.automatic(rows, len(self.table.strata), fine=fine).also_cut(*common_splits(rows))

    def _by_full_likelihood(self, intervals: Intervals, *reasons: str) -> PiecewiseModel:
        plan = self._plan(intervals, *reasons)
        return plan.given(density=replace(plan.density, start=self.reference_mode.x))

    def _by_partial_likelihood(self, intervals: Intervals, why: str) -> PiecewiseModel:
        reason = f"The coefficients come from the partial likelihood: {why}."
        return self._plan(intervals, reason, partial=True, ties=self.spec.approximation)

    def _distance(self, plan: PiecewiseModel) -> float:
        """The most that any combination of coefficients differs from the reference, in its standard errors."""
        gap = plan.density.mode.x - self.reference_mode.x
        return float(np.sqrt(abs(gap @ self.reference_mode.information @ gap)))

    # What the user must be told.

    def with_trouble(self, record: Record, point: Array | None = None) -> Record:
        """The record with any separation, or else with how far the user's choices move the inner `point`."""
        names = self.table.names
        default_scaling = self.scaling.whitened(self.covariance)
        start = self.scaling.axes @ self.reference_mode.x
        without_prior = maximise(self.trusted, start, tolerance=1e-7, axes=default_scaling.axes)
        separation = Separation.held_by_prior(without_prior, names)
        if separation.labels:
            return record.with_separation(separation)
        if point is not None:
            record = record.with_cautions(*self._moved_by_baseline(point))
        if self.has_own_priors and not needs_pymc(self.spec.priors):
            record = record.with_cautions(*self._moved_by_priors(default_scaling))
        return record

    def _moved_by_baseline(self, point: Array) -> list[str]:
        displacement = Displacement.between(point, self.reference_mode, self.scaling.to_user, self.table.names)
        reference = "the likelihood of grouped times" if self.grouped else "the partial likelihood"
        model = "without the penalised terms, " if scale_labels(self.table) else ""
        messages = displacement.cautions(f"{model}your choice of baseline or likelihood moves", reference)
        return [f"{message}, and so would the default fit" for message in messages]

    def _moved_by_priors(self, default_scaling: Scaling) -> list[str]:
        names = self.table.names
        usual = posterior_mode(self.trusted, default_scaling, PriorSet.default(len(names)), temper=self.table.tempering)
        chosen = default_scaling.inner(self.scaling.user(self.reference_mode.x))
        displacement = Displacement.between(chosen, usual, default_scaling.to_user, names)
        return displacement.cautions("your priors move", "the default prior")
