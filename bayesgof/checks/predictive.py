"""Posterior predictive Kaplan-Meier curves and leave-one-out calibration.

A PIT (probability integral transform) is the predicted chance of an exit before the one that was seen. It is uniform
under a true model.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import kolmogi, kolmogorov

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks import matched
from bayesgof.checks.loo import leave_one_out, warn_of_high_k
from bayesgof.checks.result import Result
from bayesgof.core.envelopes import interval
from bayesgof.core.hazard import Hazard
from bayesgof.core.life_tables import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.core.turnbull import Turnbull
from bayesgof.core.uniformity import Ecdf
from bayesgof.data.cohort import Cohort, imputed_censoring
from bayesgof.data.grouping import group_rows
from bayesgof.data.visits import Visits
from bayesgof.errors import NotApplicableError, ValidityWarning, warn
from bayesgof.figures import calibration
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.importance import leave_one_out_weights
from bayesgof.inference.posterior import thinned
from bayesgof.inference.progress import track
from bayesgof.inference.running import Seed, resolve_seed, stream
from bayesgof.models.model import Model

_PURPOSE = "a predictive check"
_MOST_TIMES = 200  # quantiles of the event times at which the curves are read
_TOLERANCE = 1e-4  # in the log-likelihood of Turnbull's curves
_MOST_PIT_DRAWS = 1000  # in matched sets


class _Strata(NamedTuple):
    """The cohort's rows in the strata that are compared, and the times at which their curves are read.

    `code` (rows,) is each row's index in `labels`. `followed` (strata, times) marks the times up to each stratum's
    last exit, past which its Kaplan-Meier curve estimates nothing.
    """

    rows: Rows
    code: Array
    labels: list[str]
    times: Array
    followed: Array


class _Picture(NamedTuple):
    """What the plot draws.

    The curves are `observed` (strata, times) and `simulated` (draws, strata, times), with NaN past a stratum's last
    exit. At the values `pit`, their distribution function is `difference` above the uniform one.
    """

    labels: list[str]
    times: Array
    observed: Array
    simulated: Array
    pit: Array
    difference: Array
    half_width: float
    estimator: str


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Result):
    """The result of `predictive_check`.

    Attributes
    ----------
    table : DataFrame
        By stratum, the largest distance of the Kaplan-Meier curve from the predictive mean; in the last row, that
        of the PIT values from the uniform. `pvalue` joins the rows' p-values by Bonferroni's rule.
    curves : DataFrame
        By `stratum` and `time`, up to the stratum's last exit: the `observed` curve, and the `predicted` mean with its
        95% interval.
    pit : DataFrame
        By subject: the leave-one-out `pit` and `pareto_k`.
    """

    curves: pd.DataFrame
    pit: pd.DataFrame
    _picture: _Picture
    _time_name: str

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw each stratum's Kaplan-Meier curve over simulated ones, and the PIT values with a simultaneous envelope.

        Parameters
        ----------
        $ax

        Returns
        -------
        array of Axes
            One panel for each stratum, and a last one for the PIT values.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", lung, sampler="metropolis", random_seed=1)
        >>> axes = bg.predictive_check(fit, "sex", n_draws=50, random_seed=1).plot()
        >>> len(axes)
        3
        """
        return calibration.predictive(*self._picture, self._time_name, ax)


@shared_arguments
def predictive_check(
    fit: Fit,
    by: Any = None,
    *,
    bins: int = 4,
    cuts: Any = None,
    n_draws: int = 200,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> PredictiveCheck:
    """Compare the data with data simulated from the posterior.

    One comparison is of Kaplan-Meier curves. The other is of each subject's leave-one-out PIT (probability integral
    transform): its predicted chance of an earlier event, which is uniform under a true model.

    Simulated subjects keep their entry times and covariates, and the censoring time that they had or could have
    had. The PIT of a censored subject is drawn from above its value at censoring. Both comparisons use the data
    twice, so their p-values are conservative: for a calibrated verdict use `residual_bands`. In matched sets, the risk
    sets stay as they were, and the simulation and the PIT are of who fails in each. They also stay if covariates
    change over time, as nobody knows the values after a subject's exit. If events lie in intervals, subjects keep their
    visits, and the curves are Turnbull's.

    Parameters
    ----------
    fit : Fit
        A fit that has a posterior.
    by : str, list of str or array, optional
        The strata whose curves are compared: a column, an expression such as `"age < 60"`, `"risk_score"`, several of
        these, or one label for each row. By default all rows are taken together.
    $bins
    $cuts
    n_draws : int
        The number of simulated data sets, each from a posterior draw of its own.
    $random_seed
    $progressbar

    Returns
    -------
    PredictiveCheck
        The overall `pvalue`, a `table` by stratum, the `curves`, the `pit` values and a `plot()`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ sex", lung, sampler="metropolis", random_seed=1)
    >>> bg.predictive_check(fit, "sex", n_draws=50, random_seed=1).table.index.tolist()
    ['sex = 1', 'sex = 2', 'LOO-PIT']
    """
    model = model_of(fit)
    seed = resolve_seed(random_seed)
    model.require_posterior()
    model.require_event_times(_PURPOSE)
    if model.table.dependent_subjects:
        raise NotApplicableError(
            f"{_PURPOSE} simulates independent subjects, so its p-values would be too small with clusters; "
            "use residual_bands"
        )
    hazards = model.draws(limits.count("n_draws", n_draws, 19, limits.DRAWS))
    rng = stream(seed, "predictive")
    cohort = Cohort.of(model.table, _PURPOSE)
    strata = _stratify(model, cohort, by, bins, cuts)

    notes = ["These p-values are conservative."]
    if model.traits.small_strata:
        if model.table.varying or model.traits.hierarchical:
            raise model.refusal("predictive check of tv(), s() or a frailty in strata this small", "use check")
        sets = matched.MatchedSets.of(strata.rows, model.coef, rng)
        curves = _curves_within_sets(model, sets, strata, hazards.size, rng)
        simulated = np.array(list(track(curves, hazards.size, "Simulating", progressbar)))
        pit = _pit_within_sets(model, sets, cohort, rng)
        notes.append(matched.NOTE)
    else:
        if _has_changing_covariates(model, cohort, strata):
            model.table.require_exact_times(f"{_PURPOSE} with covariates that change over time", "use residual_bands")
            curves = _curves_of_new_events(hazards, strata, rng)
            notes.append("Covariates change over time, so the simulations keep the numbers at risk.")
        elif strata.rows.has_brackets:
            curves = _curves_at_visits(
                hazards, Visits.of(strata.rows.take(cohort.last), model.point), cohort, strata, rng
            )
        else:
            curves = _curves_of_new_exits(hazards, cohort, strata, rng)
        simulated = np.array(list(track(curves, hazards.size, "Simulating", progressbar)))
        pit = _pit(model, cohort, strata.rows.ended[cohort.last], rng, progressbar)
        if model.traits.step_times is None and not strata.rows.has_brackets:
            _warn_of_ties(strata.rows, len(pit))
    return _summarise(strata, simulated, pit, notes, seed, model.table.time_name)


def _stratify(model: Model, cohort: Cohort, by: Any, bins: int, cuts: Any) -> _Strata:
    code_in_table, labels = group_rows(model.table, by, bins, cuts, model.risk_score)
    rows = cohort.followed(model.table.rows, _PURPOSE)
    code = code_in_table[cohort.order]
    last_exits = np.array([rows.last_seen[code == g].max() for g in range(len(labels))])
    times = np.union1d(time_grid(rows.event_times, _MOST_TIMES), last_exits)
    return _Strata(rows=rows, code=code, labels=labels, times=times, followed=times <= last_exits[:, None])


def _kaplan_meier(strata: _Strata) -> Array:
    """Each stratum's Kaplan-Meier curve, (strata, times)."""
    tables = [life_table(strata.rows.take(strata.code == g)) for g in range(len(strata.labels))]
    return np.array([step_at(table.times, table.survival, strata.times, initial=1.0) for table in tables])


def _turnbull(strata: _Strata) -> Array:
    """The same for brackets."""
    members = (strata.rows.take(strata.code == g) for g in range(len(strata.labels)))
    return np.array([Turnbull.of(rows, _TOLERANCE).survival_at(strata.times) for rows in members])


def _curves_at_visits(
    hazards: Hazard, visits: Visits, cohort: Cohort, strata: _Strata, rng: np.random.Generator
) -> Iterator[Array]:
    """For each draw of the hazard, yield the curves (strata, times) of what the visits find in a simulated cohort."""
    subjects = np.arange(len(cohort.origin))
    never = np.full(len(subjects), np.inf)
    for draw in range(hazards.size):
        reached, new_rows = visits.found(cohort, strata.rows, subjects, hazards.take(slice(draw, draw + 1)), never, rng)
        yield _turnbull(strata._replace(rows=new_rows, code=strata.code[reached]))


def _curves_of_new_exits(hazards: Hazard, cohort: Cohort, strata: _Strata, rng: np.random.Generator) -> Iterator[Array]:
    """For each draw of the hazard, yield the Kaplan-Meier curves (strata, times) of a simulated cohort."""
    rows = strata.rows
    for draw in range(hazards.size):
        hazard = hazards.take(slice(draw, draw + 1))
        censored_at = imputed_censoring(rows, cohort.last, rng)
        reached, stop, exit_cause = cohort.exits([(rows, hazard)], censored_at, rng)
        new_rows = rows.take(reached).observed(stop=stop, event=exit_cause == 0)
        yield _kaplan_meier(strata._replace(rows=new_rows, code=strata.code[reached]))


def _has_changing_covariates(model: Model, cohort: Cohort, strata: _Strata) -> bool:
    """Whether some subject's rows may differ, so that nobody knows what would have followed the last of them."""
    rows = strata.rows
    described = np.column_stack([rows.x, rows.offset, rows.stratum, strata.code])
    differs = np.asarray(np.diff(described, axis=0).any(axis=1)) | model.traits.reads_frame
    return bool(differs[~cohort.last[:-1]].any())


def _curves_of_new_events(hazards: Hazard, strata: _Strata, rng: np.random.Generator) -> Iterator[Array]:
    """For each draw, yield Kaplan-Meier curves (strata, times) with the data's numbers at risk and new events."""
    rows = strata.rows.observed(event=np.zeros_like(strata.rows.event))
    for draw in range(hazards.size):
        row, time = _events_while_at_risk(hazards.take(slice(draw, draw + 1)), rows, rng)
        curves = []
        for g in range(len(strata.labels)):
            times, events = np.unique(time[strata.code[row] == g], return_counts=True)
            table = life_table(rows.take(strata.code == g), times)._replace(events=events)
            curves.append(step_at(times, table.survival, strata.times, initial=1.0))
        yield np.array(curves)


def _events_while_at_risk(hazard: Hazard, rows: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
    """The rows and times of simulated events, of which none ends its row."""
    row = np.arange(len(rows))
    accrued = hazard.at_entry(rows)[0]
    events = []
    while len(row):
        time = hazard.inverse(rows.take(row), accrued + rng.standard_exponential(len(row)))
        in_time = time <= rows.stop[row]
        events.append((row[in_time], time[in_time]))
        goes_on = time < rows.stop[row]
        row = row[goes_on]
        accrued = hazard.cumulative(rows.take(row), time[goes_on])[0]
    row, time = (np.concatenate(part) for part in zip(*events, strict=True))
    return row, time


def _curves_within_sets(
    model: Model, sets: matched.MatchedSets, strata: _Strata, n_draws: int, rng: np.random.Generator
) -> Iterator[Array]:
    """For each draw, yield Kaplan-Meier curves (strata, times) with the data's numbers at risk and new failures."""
    rows = strata.rows
    event_times = rows.outcome.distinct_event_times
    tables = [life_table(rows.take(strata.code == g), event_times) for g in range(len(strata.labels))]
    time_of_set = np.searchsorted(event_times, rows.stop[sets.row[sets.failed]])
    for beta in _coefficient_draws(model, sets, n_draws):
        failed = sets.draw(sets.chances(beta), rng)
        stratum_of_failed = strata.code[sets.row[failed]]
        survival = []
        for g, table in enumerate(tables):
            events = np.bincount(time_of_set[stratum_of_failed == g], minlength=len(event_times))
            survival.append(table._replace(events=events).survival)
        yield step_at(event_times, np.array(survival), strata.times, initial=1.0)


def _coefficient_draws(model: Model, sets: matched.MatchedSets, most: int) -> Array:
    """Evenly spaced posterior draws (draws, columns) of the coefficients, on the scale that the sets use."""
    beta = model.require_posterior().flat("beta")
    return sets.scaling.inner(beta[thinned(len(beta), most)])


def _pit(model: Model, cohort: Cohort, ended: Array, rng: np.random.Generator, progressbar: bool) -> pd.DataFrame:
    """Each subject's leave-one-out `pit` and `pareto_k`. `ended` (subjects,) marks those who had the event."""
    loo = leave_one_out(model, "", progressbar)
    after_exit = loo.survival[cohort.origin]
    before_exit = loo.survival_before[cohort.origin]
    uniforms = rng.random(len(ended))
    # The survival curve jumps at a grouped event, so the event's value is drawn from within the jump.
    survival_if_ended = after_exit + uniforms * (before_exit - after_exit)
    # A censored subject's event came later, when the curve had fallen to somewhere below its value at censoring.
    survival_if_censored = after_exit * uniforms
    pit = 1 - np.where(ended, survival_if_ended, survival_if_censored)
    columns = {"pit": pit, "pareto_k": loo.scores.pareto_k[cohort.origin]}
    return pd.DataFrame(columns, index=model.table.subject_index[cohort.origin])


def _pit_within_sets(model: Model, sets: matched.MatchedSets, cohort: Cohort, rng: np.random.Generator) -> pd.DataFrame:
    """The `pit` and `pareto_k` of each subject who failed, with its own risk set left out by importance sampling."""
    uniforms = rng.random(len(sets.failed))
    values = []
    log_likelihood = []
    for beta in _coefficient_draws(model, sets, _MOST_PIT_DRAWS):
        chances = sets.chances(beta)
        values.append(sets.transforms(chances, sets.failed, uniforms))
        log_likelihood.append(np.log(np.maximum(chances[sets.failed], 1e-300)))
    log_weight, pareto_k = leave_one_out_weights(np.transpose(log_likelihood))
    pit = (np.exp(log_weight) * np.transpose(values)).sum(axis=1)

    order, subjects = sets.events_by_subject(cohort)
    index = model.table.subject_index[subjects]
    warn_of_high_k(pareto_k[order], index, "")
    return pd.DataFrame({"pit": pit[order], "pareto_k": pareto_k[order]}, index=index)


def _warn_of_ties(rows: Rows, n_subjects: int) -> None:
    _, events_by_time = np.unique(rows.stop[rows.event], return_counts=True)
    if events_by_time.max() > max(3, np.sqrt(n_subjects) / 2):
        warn(
            "event times are heavily tied, which makes PIT values uneven; martingale_survival_test allows for rounding",
            ValidityWarning,
        )


def _summarise(
    strata: _Strata, simulated: Array, pit: pd.DataFrame, notes: list[str], seed: int, time_name: str
) -> PredictiveCheck:
    """Compare the data's curves with the `simulated` ones (draws, strata, times), and the PIT with the uniform."""
    observed = _turnbull(strata) if strata.rows.has_brackets else _kaplan_meier(strata)
    distances, pvalues = _compare_curves(observed, simulated, strata.followed)

    ecdf = Ecdf.of(pit["pit"].to_numpy(), np.ones(len(pit), dtype=bool))
    root_n = np.sqrt(len(pit))
    pit_distance = ecdf.statistics()[0]
    pit_pvalue = max(kolmogorov(root_n * pit_distance), 1e-300)

    table = pd.DataFrame(
        {"statistic": [*distances, pit_distance], "pvalue": [*pvalues, pit_pvalue]},
        index=pd.Index([*strata.labels, "LOO-PIT"], name="stratum"),
    )
    corners, difference = ecdf.difference()
    picture = _Picture(
        labels=strata.labels,
        times=strata.times,
        observed=np.where(strata.followed, observed, np.nan),
        simulated=np.where(strata.followed, simulated, np.nan),
        pit=corners,
        difference=difference,
        half_width=kolmogi(0.05) / root_n,
        estimator="Turnbull" if strata.rows.has_brackets else "Kaplan-Meier",
    )
    return PredictiveCheck(
        _title="Posterior predictive check",
        table=table,
        pvalue=float(min(1.0, len(table) * table["pvalue"].min())),
        notes=tuple(notes),
        n_resamples=len(simulated),
        random_seed=seed,
        curves=_tidy_curves(strata, observed, simulated),
        pit=pit,
        _picture=picture,
        _time_name=time_name,
    )


def _compare_curves(observed: Array, simulated: Array, followed: Array) -> tuple[Array, Array]:
    """Each stratum's largest distance from the predictive mean, and its Monte Carlo p-value; both are (strata,)."""
    predicted = simulated.mean(axis=0)
    distances = np.abs((observed - predicted) * followed).max(axis=1)
    simulated_distances = np.abs((simulated - predicted) * followed).max(axis=2)
    hits = (simulated_distances >= distances).sum(axis=0)
    return distances, (1 + hits) / (1 + len(simulated))


def _tidy_curves(strata: _Strata, observed: Array, simulated: Array) -> pd.DataFrame:
    lower, upper = interval(simulated, 0.95)
    columns = {
        "stratum": np.repeat(strata.labels, len(strata.times)),
        "time": np.tile(strata.times, len(strata.labels)),
        "observed": observed.ravel(),
        "predicted": simulated.mean(axis=0).ravel(),
        "lower": lower.ravel(),
        "upper": upper.ravel(),
    }
    return pd.DataFrame(columns)[strata.followed.ravel()].reset_index(drop=True)
