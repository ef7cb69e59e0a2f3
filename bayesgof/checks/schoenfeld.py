"""Grambsch and Therneau's score test of proportional hazards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayesgof import limits
from bayesgof.checks.multipliers import chosen
from bayesgof.checks.result import Result
from bayesgof.core.estimators import life_table, step_at
from bayesgof.core.partial import PartialState
from bayesgof.core.rows import Array
from bayesgof.core.smooth import smooth
from bayesgof.errors import DataError, NotApplicableError, ValidityWarning, warn
from bayesgof.inference.newton import invert
from bayesgof.models.cox_tested import as_tested, notes_on
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.plots import scatter

TRANSFORMS = ("km", "rank", "identity", "log")


@dataclass(frozen=True, eq=False, repr=False)
class SchoenfeldTest(Result):
    """The result of `schoenfeld_test`: a `table` by term, and the global `statistic` with its `df` and `pvalue`."""

    statistic: float
    df: int
    _model: RiskSetModel
    _clock: Array

    def plot(self, terms: Sequence[str] | str | None = None, *, ax: Any = None) -> Array:
        """Scaled Schoenfeld residuals and their smooth, an estimate of beta(t); a panel for each design column."""
        model, state = self._model, self._model.state
        residuals, times = scaled_residuals(model), state.rows.stop[state.sets.ended]
        weight = state.rows.weight[state.sets.ended]
        # R's scaling counts events without their weights.
        residuals = model.coef + (residuals - model.coef) * weight.mean()
        marks = np.argsort(times)[
            np.searchsorted(np.sort(self._clock), np.linspace(self._clock.min(), self._clock.max(), 5)).clip(
                max=len(times) - 1
            )
        ]
        ticks = self._clock[marks], [f"{time:.4g}" for time in times[marks]]
        clouds = [
            scatter.Cloud(
                name,
                ("Time", "beta(t)"),
                self._clock,
                residuals[:, j],
                model.coef[j],
                smooth(self._clock, residuals[:, j], weight),
                ticks=ticks,
            )
            for name in chosen(terms, model.names)
            for j in [model.names.index(name)]
        ]
        return scatter.clouds(clouds, "Constant coefficient", ax)


def scaled_residuals(model: RiskSetModel) -> Array:
    """In the order of the risk sets' events."""
    state = model.state
    return model.coef + len(state.schoenfeld) * state.schoenfeld @ invert(state.information) / state.likelihood.scale


def clock(state: PartialState, transform: str) -> Array:
    """The transformed time of each event. As in R, "km" and "rank" ignore weights and strata."""
    rows = state.rows
    times = rows.stop[state.sets.ended]
    if transform == "km":
        table = life_table(replace(rows, weight=np.ones(len(rows))))
        return 1 - step_at(table.times, table.survival, times, initial=1.0, left=True)
    if transform == "rank":
        everyone = np.sort(rows.stop)
        return (np.searchsorted(everyone, times) + np.searchsorted(everyone, times, side="right") + 1) / 2
    if transform == "log" and not times.all():
        raise DataError("an event at time zero has no log; use another transform")
    return np.log(times) if transform == "log" else times


def time_score(model: RiskSetModel, g: Array, robust: bool) -> tuple[Array, Array]:
    """The efficient score for slopes of the standardised coefficients in `g`, and its variance."""
    state = model.state
    mixed = state.weighted_information(g)
    share = invert(state.information) @ mixed
    score = (state.rows.weight[state.sets.ended] * g) @ state.schoenfeld - state.score @ share
    if not robust:
        return score, state.weighted_information(g * g) - mixed @ share
    terms = (
        state.cluster_scores(model.table.cluster_copies, g) - state.cluster_scores(model.table.cluster_copies) @ share
    )
    return score, terms.T @ terms


def chi_square(score: Array, variance: Array, floor: float) -> tuple[float, int, float]:
    """Statistic, degrees of freedom and p-value, leaving out directions whose variance is below `floor`."""
    values, vectors = np.linalg.eigh(variance)
    live = values > floor
    statistic = float(((score @ vectors[:, live]) ** 2 / values[live]).sum())
    return (statistic, int(live.sum()), max(float(chdtrc(live.sum(), statistic)), 1e-300) if live.any() else 1.0)


def schoenfeld_test(fit: Fit, *, transform: str = "km", robust: bool = False) -> SchoenfeldTest:
    """The exact score test for a trend of each term's coefficients in time, as R's `cox.zph` in survival 3.

    A Bayesian fit is tested at its posterior mean, with the efficient score.

    Parameters
    ----------
    transform : {"km", "rank", "identity", "log"}
        The scale of time.
    robust : bool
        Use the sandwich variance of the score, as sampling weights and recurrent events need. Fine-Gray fits always use
        it.

    References
    ----------
    Grambsch and Therneau (1994), Proportional hazards tests and diagnostics based on weighted residuals.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> round(bg.schoenfeld_test(fit).pvalue, 2)
    0.25
    """
    fitted = model_of(fit).risk_sets()
    model = fitted if fitted.step_times is None else as_tested(fitted)  # a fit that R could make gets R's test
    limits.choice("transform", transform, TRANSFORMS)
    if not model.names:
        raise NotApplicableError("the model has no terms to test")
    model.require_finite()
    robust, times = robust or model.fine_gray, clock(model.state, transform)
    if model.table.weighting == "sampling" and not robust:
        warn(
            "this p-value is R's, which takes sampling weights for counts of subjects; pass robust=True",
            ValidityWarning,
        )
    g = (times - times.mean()) / (np.ptp(times) or 1.0)
    score, variance = time_score(model, g, robust)
    floor = 1e-11 * np.trace(model.state.information) * (model.table.rows.weight.mean() if robust else 1.0)
    statistic, df, pvalue = chi_square(score, variance, max(floor, 1e-12 * model.table.rows.weight.mean()))
    if not df:
        raise NotApplicableError("there is nothing to test: the terms carry information at one event time only")
    tests = {term: chi_square(score[own], variance[np.ix_(own, own)], floor) for term, own in model.table.terms.items()}
    table = pd.DataFrame(
        list(tests.values()), index=pd.Index(tests, name="term"), columns=["statistic", "df", "pvalue"]
    )
    notes = [f"Global statistic {statistic:.4g} on {df} degrees of freedom{', with the sandwich variance' * robust}."]
    if model.table.recurrent and not robust:
        notes.append(
            "As in R, a subject's repeated events are taken for independent ones; robust=True allows for them."
        )
    notes += notes_on(fitted, model)
    if fitted.ignores_grouping and not model.small_strata:
        notes.append("Times are heavily tied, which can look like a trend; fit with ties='grouped' to allow for them.")
    return SchoenfeldTest(
        f"Schoenfeld test, {transform} transform", table, pvalue, tuple(notes), None, None, statistic, df, model, times
    )
