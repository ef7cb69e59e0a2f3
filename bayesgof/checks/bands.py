"""Volf's residual processes per stratum, with credibility bands and a calibrated envelope."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.estimators import time_grid
from bayesgof.core.rows import Array
from bayesgof.data.grouping import RISK_SCORE, group_rows
from bayesgof.errors import NotApplicableError
from bayesgof.inference.running import Resampling, Seed
from bayesgof.models.base import Model, ResidualProcess, observed_events
from bayesgof.models.cox_tested import as_tested, notes_on
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.plots import processes

FEW_EVENTS = 3
FEW_IN_ALL = 10


@dataclass(frozen=True, eq=False, repr=False)
class ResidualBands(Result):
    """The result of `residual_bands`.

    Attributes
    ----------
    table : DataFrame
        By stratum: subjects `n`, `observed` and `expected` events, the largest absolute residual `statistic`, its
        `pvalue` and `mc_error`, and the `time` and sign (`excess`) of that largest residual.
    curves : DataFrame
        By `stratum` and `time`: `observed`, `expected`, `residual`, its pointwise band (`lower`, `upper`) and
        simultaneous band, the residual that is `tested`, and the half-width of the `envelope`.
    expected_draws : ndarray
        Draws of the expected events, of shape (draws, strata, times).
    """

    curves: pd.DataFrame
    expected_draws: Array
    prob: float
    _interval: str

    @property
    def residual_draws(self) -> Array:
        """Draws of observed minus expected events, of shape (draws, strata, times)."""
        return self.curves["observed"].to_numpy().reshape(self.expected_draws.shape[1:]) - self.expected_draws

    @property
    def _level(self) -> float:
        return 1 - self.prob

    def plot(self, kind: str = "residual", *, ax: Any = None) -> Array:
        """A panel for each stratum: the `"residual"` against time, or expected against observed `"counts"`."""
        draw = {"residual": processes.residual_bands, "counts": processes.expected_counts}
        return draw[limits.choice("kind", kind, draw)](self.curves, self.table["pvalue"], self.prob, self._interval, ax)


def residual_bands(
    fit: Fit,
    by: Any = RISK_SCORE,
    *,
    prob: float = 0.95,
    bins: int = 4,
    cuts: Any = None,
    n_draws: int = 1000,
    n_resamples: int = 2000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> ResidualBands:
    """Observed minus expected events over time, in each stratum.

    The bands show how uncertain the expected events are. They leave out the noise of the counts, so the verdict
    comes from the reference envelope alone: under a true model, a stratum's residual stays inside it at all times
    with probability `prob`.

    Parameters
    ----------
    by : str, list of str, array or None
        A column (in the model or not), an expression such as `"load < 150"`, `"risk_score"`, several of these, or
        one label for each row. None puts all rows together. Strata must not depend on the outcome.
    bins : int
        Continuous values are cut at quantiles into this many strata.
    cuts : sequence of float, or dict of them by column
        Cut points to use instead.
    n_draws : int
        Evenly spaced posterior draws behind the bands; for a point estimate, draws from its normal law.
    n_resamples : int
        Simulated processes behind the envelope and the p-values.

    References
    ----------
    Volf, On analysis of martingale residuals in lifetime models.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bands = bg.residual_bands(fit, "bili", random_seed=1)
    >>> bands.table["observed"].sum().item(), bands.pvalue < 0.01
    (161.0, True)
    """
    model, prob = model_of(fit), limits.probability("prob", prob)
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    options = replace(options, n_draws=limits.count("n_draws", n_draws, 100, limits.DRAWS))
    rows, (group, labels) = model.table.rows, group_rows(model.table, by, bins, cuts, model.risk_score)
    limits.enforce("resamples x strata", options.size * len(labels), limits.ARRAY_CELLS // 10, "ask for fewer")
    grid = np.union1d(time_grid(rows.stop[rows.event], int(np.clip(320 // len(labels), 20, 100))), rows.stop.max())
    grid = grid[grid > 0]
    limits.enforce(
        "draws x strata x times", n_draws * len(labels) * len(grid), limits.ARRAY_CELLS // 5, "lower n_draws"
    )
    testable = ~_absorbed(model, group, len(labels))
    tested = as_tested(model) if isinstance(model, RiskSetModel) and model.free_baseline else model
    if testable.any():
        process = _process(model, tested, group, len(labels), grid, options)
        testable &= process.suprema.max(axis=0) > 1e-6 * rows.weight.mean()
    if not testable.any():
        raise NotApplicableError(
            "there is nothing to test: the model fits the events of each of these strata by construction; "
            "choose a grouping that splits the baseline's strata and is not a term with its own function of time"
        )
    # The reference is continuous, and the counts are not. With a handful of events, one of them is most of a residual.
    sparse_fit = model.table.copies[rows.subject[rows.event]].sum() < FEW_IN_ALL
    if sparse_fit:
        one_event = np.mean((rows.weight / model.table.copies[rows.subject])[rows.event])
        process = process._replace(suprema=process.suprema + one_event)
    observed, statistic = observed_events(rows, group, len(labels), grid), np.abs(process.tested).max(axis=1)
    pvalue = np.where(testable, envelopes.pvalues(statistic, process.suprema), np.nan)
    overall = envelopes.adjusted_pvalues(statistic[testable], process.suprema[:, testable]).min()
    worst, present = np.abs(process.tested).argmax(axis=1), np.unique(group * rows.n_subjects + rows.subject)
    table = pd.DataFrame(
        {
            "n": np.bincount(present // rows.n_subjects, model.table.copies[present % rows.n_subjects]).astype(int),
            "observed": observed[:, -1],
            "expected": process.expected[:, -1],
            "statistic": statistic,
            "pvalue": pvalue,
            "mc_error": envelopes.monte_carlo_error(pvalue, options.size),
            "time": grid[worst],
            "excess": process.tested[np.arange(len(labels)), worst],
        },
        index=pd.Index(labels, name="stratum"),
    )
    residuals = observed - process.draws
    reach = np.where(testable, envelopes.critical_value(process.suprema, prob), np.nan)
    columns = {"observed": observed, "expected": process.expected, "residual": observed - process.expected}
    columns |= dict(zip(("lower", "upper"), envelopes.interval(residuals, prob), strict=True))
    columns |= dict(
        zip(("simultaneous_lower", "simultaneous_upper"), envelopes.simultaneous_band(residuals, prob), strict=True)
    )
    columns |= {"tested": process.tested, "envelope": np.repeat(reach, len(grid))}
    keys = {"stratum": np.repeat(labels, len(grid)), "time": np.tile(grid, len(labels))}
    curves = pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    notes = [f"{label} has nothing to test: its residual is zero by construction." for label in table.index[~testable]]
    if (
        sparse := testable & (np.maximum(observed[:, -1], process.expected[:, -1]) < FEW_EVENTS * rows.weight.mean())
    ).any():
        notes.append(
            f"Fewer than {FEW_EVENTS} events are seen or expected in {'; '.join(table.index[sparse])}, "
            "so p-values there are rough."
        )
    if sparse_fit:
        notes.append(f"With fewer than {FEW_IN_ALL} events in all, the envelope is widened by one event.")
    notes += notes_on(model, tested)
    interval = "confidence" if model.posterior is None else "credibility"
    return ResidualBands(
        "Residual bands",
        table,
        float(overall),
        tuple(notes),
        options.size,
        options.seed,
        curves,
        process.draws,
        prob,
        interval,
    )


def _process(
    model: Model, tested: Model, group: Array, n_groups: int, grid: Array, options: Resampling
) -> ResidualProcess:
    """The verdict is that of `tested`. A posterior keeps its own bands."""
    process = tested.residual_process(group, n_groups, grid, options)
    if tested is model or model.posterior is None or model.small_strata:
        return process
    expected, draws = model.expected_draws(group, n_groups, grid, options)
    return process._replace(expected=expected, draws=draws)


def _absorbed(model: Model, group: Array, n_groups: int) -> Array:
    """Groups made of whole strata of a free baseline, which fits their events exactly."""
    pairs = np.unique(model.table.rows.stratum * n_groups + group)
    shared = np.bincount(pairs // n_groups)[pairs // n_groups] > 1
    return (np.bincount(pairs % n_groups, shared, n_groups) == 0) & model.free_baseline
