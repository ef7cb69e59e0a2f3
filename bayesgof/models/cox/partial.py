"""Cox and Fine-Gray fits by maximum partial likelihood, with Breslow's baseline."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof.core.partial import PartialLikelihood, PartialState
from bayesgof.core.piecewise import Intervals
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.core.whitening import absorbed, plain_covariance, whitening_axes
from bayesgof.data.columns import some
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import FitError
from bayesgof.inference.convergence import optimum_problems
from bayesgof.inference.newton import Optimum, invert, maximise
from bayesgof.inference.running import Resampling
from bayesgof.models.base import Parameters, Refit, ResidualProcess, with_ordered_limits
from bayesgof.models.piecewise_hazards import ProportionalHazard
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.models.scaling import risk_set_covariance, within_risk_sets

_SAME_FOR_ALL = ". Remove a term that is the same for everyone at risk: the baseline holds its effect"


class PartialModel(RiskSetModel):
    kind = "partial"

    @property
    def title(self) -> str:
        return f"{self.family_name}, partial likelihood with {self.settings['ties'].title()} ties"

    @property
    def likelihood_kind(self) -> str:
        name = "Fine-Gray" if self.fine_gray else f"{self.settings['ties'].title()} partial"
        return name + (
            f" within {SurvivalFormula(self.table.formula).strata_text}" if len(self.table.strata) > 1 else ""
        )

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.names, self.arrays["coef"], self.arrays["se"])

    @cached_property
    def point(self) -> ProportionalHazard:
        return interpolated(self.state, len(self.table.strata))

    def intensity(self) -> Array:
        return self.state.expected

    def residual_process(self, group: Array, n_groups: int, grid: Array, options: Resampling) -> ResidualProcess:
        return self.breslow_process(group, n_groups, grid, options)

    def refitter(self) -> Refit:
        self.require_finite()
        axes = whitening_axes(risk_set_covariance(self.state.likelihood))
        return partial(_refit, self.coef, axes, self.settings["ties"] == "efron", len(self.table.strata))

    def predict(
        self, frame: pd.DataFrame, times: Array, cumulative: bool, prob: float, show: Callable[[Array], Array]
    ) -> Array:
        return with_ordered_limits(show(self._limits(self.table.new_rows(frame), times, cumulative, prob)))

    def _limits(self, new: Rows, times: Array, cumulative: bool, prob: float) -> Array:
        """Breslow's estimate, with delta-method limits on the log scale. The hazard is its slope over intervals."""
        state = self.state
        z = (new.x - state.likelihood.centre) / state.likelihood.scale
        risk = np.exp(np.minimum(z @ state.beta + new.offset - state.shift, 600.0))
        result = np.empty((3, len(new), len(times)))
        for stratum in np.unique(new.stratum):
            own = new.stratum == stratum
            low, high, width = (
                (np.full(len(times), -1.0), times, 1.0) if cumulative else windows(self.table, stratum, times)
            )
            total, variance = self._increments(stratum, low, high, z[own])
            factor = np.exp(
                np.minimum(ndtri((1 + prob) / 2) * np.sqrt(variance) / np.where(total > 0, total, 1.0), 50.0)
            )
            estimate = risk[own, None] * total / width
            result[:, own] = estimate, estimate / factor, estimate * factor
        return result

    def _increments(self, stratum: int, low: Array, high: Array, z: Array) -> tuple[Array, Array]:
        """The baseline's rise over windows `(low, high]`, and its variance (rows, windows) at covariates `z`."""
        state, sets, rows = self.state, self.state.sets, self.table.rows
        lane = slice(sets.edges[stratum], sets.edges[stratum + 1])
        first, last = (np.searchsorted(sets.times[lane], ends, side="right") for ends in (low, high))
        jumps = state.event_hazard[:, None] * np.column_stack(
            [np.ones(len(sets.ended)), 1 / state.event_total, state.event_mean]
        )
        running = np.cumsum(np.vstack([0 * jumps[:1], sets.sum_events(jumps)[lane]]), axis=0)
        sums = running[last] - running[first]
        slope = z[:, None] * sums[:, :1] - sums[:, 2:]
        own, shared = sums[:, 1].copy(), np.zeros((len(low), z.shape[1]))
        if self.settings["robust"]:
            pull = state.cluster_scores(self.table.cluster_copies) @ invert(state.information)
            times = sets.times[sets.slot, None]
            for part in batches(len(low), len(rows)):
                inside = (sets.stratum[sets.slot, None] == stratum) & (low[part] < times) & (times <= high[part])
                share = inside / state.event_total[:, None]
                by_row = -state.relative_risk[:, None] * state.integrate(share)
                mean_share = sets.sum_events(share) / np.bincount(sets.slot)[:, None]
                by_row[sets.ended] += sets.count[:, None] * mean_share[sets.slot]
                influence = rows.by_subject(by_row * rows.weight[:, None]) / np.sqrt(self.table.copies)[:, None]
                own[part], shared[part] = (influence**2).sum(axis=0), influence.T @ pull
        variance = own + ((slope @ self.arrays["covariance"] + 2 * shared) * slope).sum(axis=2)
        return sums[:, 0], np.maximum(variance, 0.0)


def windows(table: SurvivalTable, stratum: int, times: Array) -> tuple[Array, Array, Array]:
    """The ends and lengths of the automatic intervals that hold `times`, to average a step estimate's hazard over."""
    rows = table.rows.take(table.rows.stratum == stratum)
    cuts = Intervals.automatic(table.rows, len(table.strata)).cuts(stratum)
    k, edges = np.searchsorted(cuts, times), np.concatenate([[rows.start.min()], cuts, [rows.stop.max()]])
    return np.where(k > 0, edges[k], -1.0), edges[k + 1], np.maximum(edges[k + 1] - edges[k], 1e-300)


def interpolated(state: PartialState, n_strata: int) -> ProportionalHazard:
    """Breslow's estimate joined by straight lines, and carried on past the last event at its recent slope."""
    sets, cuts, levels = state.sets, [], []
    edges = np.pad(sets.edges, (0, n_strata + 1 - len(sets.edges)), mode="edge")
    for low, high in pairwise(edges):
        times, total = sets.times[low:high], np.cumsum(state.hazard[low:high])
        times, total = np.append(0.0, times[times > 0]), np.append(0.0, total[times > 0])
        back = -1 - int(np.sqrt(len(times) - 1))
        cuts.append(times[1:])
        levels.append(
            np.append(np.diff(total) / np.diff(times), (total[-1] - total[back]) / ((times[-1] - times[back]) or 1.0))
        )
    beta = state.beta / state.likelihood.scale
    return ProportionalHazard(
        Intervals.from_cuts(cuts), np.concatenate(levels)[None], beta[None], state.likelihood.centre, state.shift
    )


def _refit(coef: Array, axes: Array, efron: bool, n_strata: int, rows: Rows) -> ProportionalHazard:
    if not rows.event.any():
        raise FitError("there are no events")
    likelihood = PartialLikelihood(rows, efron)
    optimum = maximise(likelihood, coef * likelihood.scale, tolerance=1e-2, axes=axes)
    if not optimum.converged:
        raise FitError("the partial likelihood did not converge")
    return interpolated(likelihood.at(optimum.x), n_strata)


def newton_axes(likelihood: PartialLikelihood, names: list[str]) -> Array:
    """Directions in which the partial likelihood is not collinear.

    A flat likelihood at zero is no separation: the term is a function of time, which the baseline already is.
    """
    within = within_risk_sets(likelihood)
    plain = plain_covariance(likelihood.z, likelihood.rows.weight)
    if lost := [name for name, flat in zip(names, absorbed(within, plain), strict=True) if flat]:
        what = lost[0] if len(lost) == 1 else f"a combination of {some(lost, 6)}"
        raise FitError(
            f"{what} is the same for everybody at risk at each event, so the baseline absorbs it; remove it, "
            "and for an effect that changes by period write x:period, not x*period"
        )
    return whitening_axes(within)


def estimate_settings(table: SurvivalTable, optimum: Optimum, settings: dict[str, Any]) -> dict[str, Any]:
    """What every maximum-likelihood Cox or Fine-Gray fit records."""
    robust = table.robust or "cause" in settings
    return settings | {"method": "mle", "robust": robust} | optimum_problems(optimum, table.names, _SAME_FOR_ALL)


def fit_partial(table: SurvivalTable, ties: str, settings: dict[str, Any]) -> PartialModel:
    likelihood = PartialLikelihood(table.rows, efron=ties == "efron")
    optimum = maximise(likelihood, np.zeros(len(table.names)), axes=newton_axes(likelihood, table.names))
    state = likelihood.at(optimum.x)
    settings = estimate_settings(table, optimum, settings)
    settings |= {"ties": ties, "log_likelihood": state.log_likelihood, "n_parameters": len(optimum.x)}
    model = PartialModel(table, settings, {"coef": optimum.x / likelihood.scale})
    # The states are the costly part, and the checks would only build them again.
    vars(model).update(state=state, sets=likelihood.sets)
    if not likelihood.efron:
        vars(model)["breslow"] = state
    covariance = model.sandwich() if settings["robust"] else invert(state.information)
    model.arrays.update(covariance=covariance, se=np.sqrt(np.diag(covariance)) / likelihood.scale)
    return model
