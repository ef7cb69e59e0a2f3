"""Which law of times would suit the data, if the model's does not: another family, more knots, or a cured share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesgof.core.rows import Array
from bayesgof.errors import BayesgofError, unwarned
from bayesgof.fits.fit import model_of
from bayesgof.fits.parametric import fit_parametric
from bayesgof.inference.posterior import thinned
from bayesgof.martingales.weighted import design_effect
from bayesgof.models.advice import DISTRIBUTIONS
from bayesgof.models.model import Model
from bayesgof.models.plateau import remarks_on_plateau
from bayesgof.report.remedies import HELPS
from bayesgof.report.trials import Trials

_MOST_ROWS = 5000
_CLEAR_GAIN = 4.0  # in AIC, which a cured share needs over the model
_CHARGE = 4.0  # in AIC, for each parameter: the best of many flexible rivals gains about that by chance
_LEAST_SHARE = 0.03
_MOST_WAITING = 0.1  # of those who are not cured, at the end of follow-up; with more, no plateau has been seen


class Rival(NamedTuple):
    """The `options` that differ from the model's, its estimate, and how far that lowers AIC."""

    options: dict[str, Any]
    model: Model
    gain: float

    @property
    def size(self) -> int:
        return self.model.record.n_parameters or 0

    @property
    def merit(self) -> float:
        """By which a simple family is preferred."""
        return self.gain - _CHARGE * self.size

    @property
    def cured_share(self) -> float:
        rows = self.model.table.rows
        return float(np.average(expit(self.model.point.cure_logits(rows)[0]), weights=rows.weight))

    @property
    def shows_plateau(self) -> bool:
        """Whether follow-up is long enough for nearly all who are not cured to have failed."""
        rows = self.model.table.rows
        without_background = replace(rows, age=None)
        lasting = np.exp(-self.model.point.cumulative(without_background, np.full(len(rows), rows.end))[0])
        waiting = np.average(lasting, weights=rows.weight) - self.cured_share
        return self.cured_share > _LEAST_SHARE and waiting < _MOST_WAITING * (1 - self.cured_share)


@dataclass(frozen=True)
class Rivals:
    """Those of the model of some `trials`. An outside model's have its rows' risk `scores` as their only term."""

    trials: Trials
    scores: Array

    @cached_property
    def _kept(self) -> Array:
        rows = self.trials.model.table.rows
        usable = np.flatnonzero((rows.last_seen > rows.start) | (self.trials.spec is not None))
        return usable[thinned(len(usable), _MOST_ROWS)]

    @cached_property
    def _weight(self) -> Array:
        """Sampling weights are scaled to count as their effective number of rows."""
        table = self.trials.model.table
        return table.rows.weight[self._kept] / design_effect(table)

    def _deviance(self, model: Model, kept: Array | slice = slice(None)) -> float:
        return float(-2 * model.point.log_likelihood(model.table.rows.take(kept))[0] @ self._weight)

    def _aic(self, model: Model) -> float:
        return self._deviance(model) + 2 * (model.record.n_parameters or 0)

    @cached_property
    def _fitted(self) -> list[Rival]:
        """Those with a regular maximum."""
        base, estimates = self._of_outside_model() if self.trials.spec is None else self._of_own_model()
        usable = [(options, model) for options, model in estimates if model and not self._has_new_problems(model)]
        return [Rival(options, model, base - self._aic(model)) for options, model in usable]

    def _has_new_problems(self, model: Model) -> bool:
        return len(model.record.problems) > (bool(model.record.separated) and model.has_only_empty_levels)

    def _of_own_model(self) -> tuple[float, list[tuple[dict[str, Any], Model | None]]]:
        trials = self.trials
        assert trials.spec is not None
        base = trials.estimate({}, self._kept)
        taken = [other.options for other in trials.spec.other_distributions()]
        if trials.model.terms.n_groups:  # with its frailty, a refit would refuse some that the estimates take
            taken = [options for options in taken if trials.accepts(trials.model.table.formula, options)]
        return self._aic(base) if base else np.inf, [(own, trials.estimate(own, self._kept)) for own in taken]

    def _of_outside_model(self) -> tuple[float, list[tuple[dict[str, Any], Model | None]]]:
        model = self.trials.model
        rows = model.table.rows.take(self._kept)
        scores = self.scores[self._kept]
        upper = rows.outcome.ended_by
        frame = pd.DataFrame({"start": rows.start, "lower": rows.outcome.lower, "upper": upper, "score": scores})
        has_scores = bool(np.ptp(scores) > 1e-8)
        formula = f"Surv(lower, upper, type='interval2', entry=start) ~ {'score' if has_scores else 1}"
        shared: dict[str, Any] = {"weights": self._weight, "robust": True, "subject": np.arange(len(frame))}

        def estimate(options: dict[str, Any]) -> Model | None:
            try:
                with unwarned():
                    return model_of(fit_parametric(formula, frame, method="mle", ties="exact", **options, **shared))
            except BayesgofError:
                return None

        cures = [False] if model.table.recurrent else [False, True]
        options = [{"family": family, "cure": cure} for family in DISTRIBUTIONS for cure in cures]
        return self._deviance(model, self._kept) + 2 * (2 + has_scores), [(own, estimate(own)) for own in options]

    @cached_property
    def best_family(self) -> Rival | None:
        """The best of those that add no cured share, if it is clearly better than the model."""
        better = [rival for rival in self._fitted if rival.gain > HELPS and not rival.options.get("cure")]
        return max(better, key=lambda rival: rival.merit, default=None)

    @cached_property
    def best_cure(self) -> Rival | None:
        """The best of those that add one, if the data show a plateau which nothing else explains as well."""
        curing = [rival for rival in self._fitted if rival.options.get("cure") and rival.gain > _CLEAR_GAIN]
        best = max(curing, key=lambda rival: rival.merit, default=None)
        if best is None or not best.shows_plateau:
            return None
        # A falling Gompertz hazard has a plateau too, and a flexible curve can follow one.
        others = [one for one in self._fitted if not one.options.get("cure") and not remarks_on_plateau(one.model)]
        is_beaten = (
            one.gain > best.gain - HELPS if one.size < best.size else one.merit > best.merit + HELPS for one in others
        )
        return None if any(is_beaten) else best
