"""Volf's residual processes per stratum, with credibility bands and a calibrated envelope.

In this module a *group* is one of the strata that the user asks for with `by`. These need not be the strata of the
model's baseline.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.outside_cohort import OutsideCohort
from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.life_tables import time_grid
from bayesgof.core.rows import Array
from bayesgof.data.grouping import RISK_SCORE, group_rows
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.figures import processes
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling, Seed
from bayesgof.models.model import Model
from bayesgof.predict.new_data import Weighting
from bayesgof.uncertainty.residual_process import Groups, Reference, ResidualProcess

FEW_EVENTS = 3  # With fewer events in a group, its p-value is called rough.
FEW_IN_ALL = 10  # With fewer events in the whole fit, the envelope is widened.
_MOST_CELLS = 1_000_000
_ENVELOPES = {"flat": "reference", "shaped": "shaped"}  # as a legend names them


@dataclass(frozen=True, eq=False, repr=False)
class ResidualBands(Result):
    """The result of `residual_bands`.

    Attributes
    ----------
    table : DataFrame
        By stratum: subjects `n`, `observed` and `expected` events, the largest absolute residual `statistic`, its
        `pvalue` and `mc_error`, and the `time` and signed value (`excess`) of that largest residual. With a shaped
        envelope, residuals are measured against its shape.
    curves : DataFrame
        By `stratum` and `time`: `observed`, `expected`, `residual`, its pointwise band (`lower`, `upper`) and
        simultaneous band, the residual that is `tested`, and the half-width of the `envelope`.
    expected_draws : ndarray
        Draws of the expected events, of shape (draws, strata, times).
    prob : float
        The probability of the bands and the envelope.
    """

    curves: pd.DataFrame
    expected_draws: Array
    prob: float
    _words: processes.BandWords

    @property
    def residual_draws(self) -> Array:
        """Draws of observed minus expected events, of shape (draws, strata, times)."""
        observed = self.curves["observed"].to_numpy().reshape(self.expected_draws.shape[1:])
        return observed - self.expected_draws

    @property
    def _level(self) -> float:
        return 1 - self.prob

    @shared_arguments
    def plot(self, kind: str = "residual", *, ax: Any = None) -> Array:
        """Draw each stratum's residual with its bands and envelope.

        Parameters
        ----------
        kind : {"residual", "counts"}
            Whether to draw the residual against time, or the expected events against the observed ones.
        $ax

        Returns
        -------
        ndarray of Axes
            One for each stratum.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
        >>> axes = bg.residual_bands(fit, "bili", bins=2, random_seed=1).plot()
        >>> len(axes)
        2
        """
        plots = {"residual": processes.residual_bands, "counts": processes.expected_counts}
        draw = plots[limits.choice("kind", kind, plots)]
        return draw(self.curves, self.table["pvalue"], self._words, ax)


@shared_arguments
def residual_bands(
    fit: Fit,
    by: Any = RISK_SCORE,
    *,
    newdata: Any = None,
    weights: Any = None,
    counts: Any = None,
    robust: bool = False,
    prob: float = 0.95,
    bins: int = 4,
    cuts: Any = None,
    envelope: str = "flat",
    n_draws: int = 1000,
    n_resamples: int = 2000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> ResidualBands:
    """Compare observed with expected events over time, in each stratum.

    The bands show how uncertain the expected events are. They leave out the noise of the counts, so the verdict
    comes from the reference envelope alone: under a true model, a stratum's residual stays inside it at all times
    with probability `prob`.

    Parameters
    ----------
    $fit
    by : str, list of str, array or None
        A column (in the model or not), an expression such as `"load < 150"`, `"risk_score"`, several of these, or
        one label for each row. None puts all rows together. Strata must not depend on the outcome.
    newdata : DataFrame, optional
        Subjects whom the fit has not seen, with their outcomes. Their bands show for whom and when the model fails to
        carry over. The envelope then allows for the error of the fit as well as the noise of their counts.
    $weights_of_newdata
    $prob
    $bins
    $cuts
    envelope : {"flat", "shaped"}
        A shaped envelope is narrow where the residual has little spread. It has much more power against a fault in
        the first or last events, and a little less against others. Choose before you look.
    n_draws : int
        The number of evenly spaced posterior draws behind the bands. A point estimate draws from its normal law.
    $n_resamples
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    ResidualBands
        A test for each stratum, an overall p-value, and the curves with their bands and envelope.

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
    model = model_of(fit)
    prob = limits.probability("prob", prob)
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    options = replace(options, n_draws=limits.count("n_draws", n_draws, 100, limits.DRAWS))
    weighting = Weighting(weights, counts, robust)
    if newdata is None:
        weighting.require_none()
    cohort = model if newdata is None else OutsideCohort.of(model, newdata, weighting)
    data = cohort.table
    if data.robust and data.cluster_copies.sum() < 2:
        raise NotApplicableError(
            "robust bands rest on the spread between subjects or clusters, and there is only one; if its events are "
            "independent, fit with no cluster() and with subject=range(len(data))"
        )
    if limits.choice("envelope", envelope, tuple(_ENVELOPES)) == "shaped":
        options = replace(options, shaped_for=data.weight_of_one_event)
    groups, labels = _lay_out(cohort, by, bins, cuts, options)

    if isinstance(cohort, OutsideCohort):
        process = cohort.residual_process(groups, options)
        testable = np.ones(groups.size, dtype=bool)
    else:
        process, testable = _testable_process(model, groups, options)
    if data.n_events < FEW_IN_ALL:
        process = _widen_by_one_event(process, data)
    observed = groups.observed(data.rows)

    table = _summary_table(data, groups, labels, observed, process, testable, options.size)
    statistic = table["statistic"].to_numpy()
    adjusted = envelopes.adjusted_pvalues(statistic[testable], process.reference.suprema[:, testable])
    notes = [*_notes(data, table, testable), *process.notes]
    return ResidualBands(
        _title="Residual bands" if newdata is None else "Residual bands on new data",
        table=table,
        pvalue=float(adjusted.min()),
        notes=tuple(notes),
        n_resamples=options.size,
        random_seed=options.seed,
        curves=_curves(groups, labels, observed, process, testable, prob),
        expected_draws=process.draws,
        prob=prob,
        _words=processes.BandWords(prob, model.estimate.interval_name, model.table.time_name, _ENVELOPES[envelope]),
    )


def _lay_out(
    cohort: Model | OutsideCohort, by: Any, bins: int, cuts: Any, options: Resampling
) -> tuple[Groups, list[str]]:
    """The groups with their times, and their labels, refusing work that would not fit in memory."""
    rows = cohort.table.rows
    group, labels = group_rows(cohort.table, by, bins, cuts, cohort.risk_score)
    limits.enforce("resamples x strata", options.size * len(labels), limits.ARRAY_CELLS // 10, "ask for fewer")

    # The groups share about 320 points. The grid always ends at the last exit, so that it covers all follow-up.
    n_times = int(np.clip(320 // len(labels), 20, 100))
    if rows.has_brackets:  # the verdict then takes a count for each row at each time
        n_times = int(np.clip(_MOST_CELLS // len(rows), 8, min(n_times, 40)))
    grid = np.union1d(time_grid(rows.event_times, n_times), rows.end)
    grid = grid[grid > 0]
    n_cells = options.n_draws * len(labels) * len(grid)
    limits.enforce("draws x strata x times", n_cells, limits.ARRAY_CELLS // 5, "lower n_draws")
    return Groups(code=group, size=len(labels), grid=grid), labels


def _testable_process(model: Model, groups: Groups, options: Resampling) -> tuple[ResidualProcess, Array]:
    """The residual process, and which groups have a residual that is not zero by construction."""
    testable = ~_absorbed_by_baseline(model, groups)
    if testable.any():
        process = model.residual_process(groups, options)
        rounding_error = 1e-6 * model.table.rows.weight.mean()
        suprema, scale = process.reference
        testable &= suprema.max(axis=0) * scale.max(axis=1) > rounding_error
        if testable.any():
            return process, testable
    raise NotApplicableError(
        "there is nothing to test: the model fits the events of each of these strata by construction; "
        "choose a grouping that splits the baseline's strata and is not a term with its own function of time"
    )


def _absorbed_by_baseline(model: Model, groups: Groups) -> Array:
    """Which groups are made of whole strata of a free baseline, which fits their events exactly."""
    pairs = np.unique(model.table.rows.stratum * groups.size + groups.code)
    stratum, group = np.divmod(pairs, groups.size)
    groups_in_stratum = np.bincount(stratum)
    stratum_is_split = groups_in_stratum[stratum] > 1
    split_strata_in_group = np.bincount(group, weights=stratum_is_split, minlength=groups.size)
    return (split_strata_in_group == 0) & model.traits.free_baseline


def _widen_by_one_event(process: ResidualProcess, data: SurvivalTable) -> ResidualProcess:
    """Add the mean weight of one event to the simulated suprema.

    The reference is continuous, and the counts are not. With a handful of events, one of them is most of a residual.
    """
    suprema, scale = process.reference
    return process._replace(reference=Reference(suprema + data.weight_of_one_event / scale.min(axis=1), scale))


def _count_subjects(data: SurvivalTable, group: Array) -> Array:
    """The number of subjects in each group. A subject whose rows lie in several groups counts in each."""
    n_subjects = data.rows.n_subjects
    pairs = np.sort(group * n_subjects + data.rows.subject)
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    pair_group, pair_subject = np.divmod(pairs, n_subjects)
    return np.bincount(pair_group, weights=data.copies[pair_subject]).astype(int)


def _summary_table(
    data: SurvivalTable,
    groups: Groups,
    labels: list[str],
    observed: Array,
    process: ResidualProcess,
    testable: Array,
    n_resamples: int,
) -> pd.DataFrame:
    """A row for each group, with the test of its largest absolute residual. `observed` is (groups, times)."""
    suprema, scale = process.reference
    absolute_residual = np.abs(process.tested) / scale
    statistic = absolute_residual.max(axis=1)
    largest_at = absolute_residual.argmax(axis=1)
    pvalue = np.where(testable, envelopes.pvalues(statistic, suprema), np.nan)
    columns = {
        "n": _count_subjects(data, groups.code),
        "observed": observed[:, -1],
        "expected": process.expected[:, -1],
        "statistic": statistic,
        "pvalue": pvalue,
        "mc_error": envelopes.monte_carlo_error(pvalue, n_resamples),
        "time": groups.grid[largest_at],
        "excess": process.tested[np.arange(groups.size), largest_at],
    }
    return pd.DataFrame(columns, index=pd.Index(labels, name="stratum"))


def _curves(
    groups: Groups, labels: list[str], observed: Array, process: ResidualProcess, testable: Array, prob: float
) -> pd.DataFrame:
    """A row for each group and time, with the residual, its bands and the envelope. `observed` is (groups, times)."""
    residual_draws = observed - process.draws
    lower, upper = envelopes.interval(residual_draws, prob)
    simultaneous_lower, simultaneous_upper = envelopes.simultaneous_band(residual_draws, prob)
    suprema, scale = process.reference
    critical_value = np.where(testable, envelopes.critical_value(suprema, prob), np.nan)
    n_times = len(groups.grid)
    columns = {
        "stratum": np.repeat(labels, n_times),
        "time": np.tile(groups.grid, groups.size),
        "observed": observed,
        "expected": process.expected,
        "residual": observed - process.expected,
        "lower": lower,
        "upper": upper,
        "simultaneous_lower": simultaneous_lower,
        "simultaneous_upper": simultaneous_upper,
        "tested": process.tested,
        "envelope": critical_value[:, None] * scale,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _notes(data: SurvivalTable, summary: pd.DataFrame, testable: Array) -> list[str]:
    """Notes on the groups that cannot be tested, and on small counts."""
    untestable = summary.index[~testable]
    notes = [f"{label} has nothing to test: its residual is zero by construction." for label in untestable]
    n_events = np.maximum(summary["observed"].to_numpy(), summary["expected"].to_numpy())
    sparse = testable & (n_events < FEW_EVENTS * data.weight_of_one_event)
    if sparse.any():
        labels = "; ".join(summary.index[sparse])
        notes.append(f"Fewer than {FEW_EVENTS} events are seen or expected in {labels}, so p-values there are rough.")
    if data.rows.has_brackets:
        notes.append(
            "An event in an interval is counted when it is found, and its residual is spread over the interval."
        )
    if data.n_events < FEW_IN_ALL:
        notes.append(f"With fewer than {FEW_IN_ALL} events in all, the envelope is widened by one event.")
    return notes
