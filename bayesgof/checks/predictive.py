"""Posterior predictive Kaplan-Meier curves and leave-one-out calibration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kolmogi, kolmogorov

from bayesgof import limits
from bayesgof.checks import matched
from bayesgof.checks.loo import leave_one_out, warn_of_high_k
from bayesgof.checks.result import Result
from bayesgof.core.envelopes import interval
from bayesgof.core.estimators import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.core.uniformity import Ecdf
from bayesgof.data.grouping import group_rows
from bayesgof.errors import ValidityWarning, warn
from bayesgof.inference import bridge
from bayesgof.inference.running import Seed, resolve_seed, stream, track
from bayesgof.models.base import Model, thinned
from bayesgof.models.cohort import CARRIED_FORWARD, Cohort, imputed_censoring
from bayesgof.models.fit import Fit, model_of
from bayesgof.plots import uniformity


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
    _plot: tuple[Any, ...]

    def plot(self, *, ax: Any = None) -> Array:
        """A panel for each stratum, and one for the PIT values with a simultaneous envelope."""
        names, times, observed, simulated, x, difference, reach = self._plot
        return uniformity.predictive(names, times, observed, simulated, x, difference, reach, ax)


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

    Simulated subjects keep their entry times and covariates, and the censoring time that they had or could have
    had. The PIT of a censored subject is drawn from above its value at censoring. Both comparisons use the data
    twice, so their p-values are conservative: for a calibrated verdict use `residual_bands`. In matched sets, the risk
    sets stay as they were, and the simulation and the PIT are of who fails in each.

    Parameters
    ----------
    by, bins, cuts
        The strata, as in `residual_bands`.
    n_draws : int
        Simulated data sets.
    """
    model, seed, purpose = model_of(fit), resolve_seed(random_seed), "a predictive check"
    if model.posterior is None:
        raise model.refusal("posterior", "fit it with method='mcmc'")
    model.require_event_times(purpose)
    hazard, rng = model.draws(limits.count("n_draws", n_draws, 19, limits.DRAWS)), stream(seed, "predictive")
    cohort, (group, labels) = (
        Cohort.of(model.table, purpose),
        group_rows(model.table, by, bins, cuts, model.risk_score),
    )
    rows, group = cohort.followed(model.table.rows, purpose), group[cohort.order]
    ends = np.array([rows.stop[group == g].max() for g in range(len(labels))])
    grid = np.union1d(time_grid(rows.stop[rows.event], 200), ends)
    followed = grid <= ends[:, None]  # past its last exit, a stratum's Kaplan-Meier curve estimates nothing

    def curves(rows: Rows, group: Array) -> Array:
        tables = [life_table(rows.take(group == g)) for g in range(len(labels))]
        return np.array([step_at(table.times, table.survival, grid, initial=1.0) for table in tables])

    def simulate(draw: int) -> Array:
        reached, stop, cause = cohort.exits(
            [(rows, hazard.take(slice(draw, draw + 1)))], imputed_censoring(rows, cohort.last, rng), rng
        )
        return curves(replace(rows.take(reached), stop=stop, event=cause == 0), group[reached])

    observed, notes = curves(rows, group), ["These p-values are conservative."]
    if model.small_strata:
        sets = matched.MatchedSets.of(rows, model.coef, rng)
        simulate = _within_sets(model, sets, rows, group, grid, hazard.size, rng)  # type: ignore[assignment]
        notes.append(matched.NOTE)
    elif not cohort.last.all():
        notes.append(CARRIED_FORWARD)
    simulated = np.array(list(track(map(simulate, range(hazard.size)), hazard.size, "Simulating", progressbar)))
    mean = simulated.mean(axis=0)
    distance = np.abs((observed - mean) * followed).max(axis=1)
    pvalues = (1 + (np.abs((simulated - mean) * followed).max(axis=2) >= distance).sum(axis=0)) / (1 + hazard.size)

    if model.small_strata:
        by_subject = _pit_within_sets(model, sets, cohort, rng)
    else:
        by_subject = _pit(model, cohort, rows.event[cohort.last], rng, progressbar)
    pit = by_subject["pit"].to_numpy()
    ecdf, root = Ecdf.of(pit, np.ones(len(pit), dtype=bool)), np.sqrt(len(pit))
    ks = ecdf.statistics()[0]
    most_tied = np.unique(rows.stop[rows.event], return_counts=True)[1].max()
    if most_tied > max(3, root / 2) and model.step_times is None and not model.small_strata:
        warn(
            "event times are heavily tied, which makes PIT values uneven; martingale_survival_test allows for rounding",
            ValidityWarning,
        )
    table = pd.DataFrame(
        {"statistic": [*distance, ks], "pvalue": [*pvalues, max(kolmogorov(root * ks), 1e-300)]},
        index=pd.Index([*labels, "LOO-PIT"], name="stratum"),
    )
    lower, upper = interval(simulated, 0.95)
    tidy = {"stratum": np.repeat(labels, len(grid)), "time": np.tile(grid, len(labels))}
    tidy |= {
        name: part.ravel()
        for name, part in {"observed": observed, "predicted": mean, "lower": lower, "upper": upper}.items()
    }
    return PredictiveCheck(
        "Posterior predictive check",
        table,
        float(min(1.0, len(table) * table["pvalue"].min())),
        tuple(notes),
        hazard.size,
        seed,
        pd.DataFrame(tidy)[followed.ravel()].reset_index(drop=True),
        by_subject,
        (
            labels,
            grid,
            *(np.where(followed, part, np.nan) for part in (observed, simulated)),
            *ecdf.difference(),
            kolmogi(0.05) / root,
        ),
    )


def _pit(model: Model, cohort: Cohort, ended: Array, rng: np.random.Generator, progressbar: bool) -> pd.DataFrame:
    """A censored subject's value is drawn from above its own, and that of a grouped event from within its step."""
    loo = leave_one_out(model, "", progressbar)
    past, before = loo.survival[cohort.origin], loo.survival_before[cohort.origin]
    uniforms = rng.random(len(ended))
    pit = 1 - np.where(ended, past + uniforms * (before - past), past * uniforms)
    columns = {"pit": pit, "pareto_k": loo.scores.pareto_k[cohort.origin]}
    return pd.DataFrame(columns, index=model.table.subject_index[cohort.origin])


def _inner_draws(model: Model, sets: matched.MatchedSets, most: int) -> Array:
    assert model.posterior is not None
    return sets.scaling.inner(model.posterior.flat("beta")[thinned(model.posterior.size, most)])


def _pit_within_sets(model: Model, sets: matched.MatchedSets, cohort: Cohort, rng: np.random.Generator) -> pd.DataFrame:
    """For the subjects with events."""
    uniforms, values, log_likelihood = rng.random(len(sets.failed)), [], []
    for beta in _inner_draws(model, sets, 1000):
        chances = sets.chances(beta)
        values.append(sets.transforms(chances, sets.failed, uniforms))
        log_likelihood.append(np.log(np.maximum(chances[sets.failed], 1e-300)))
    log_weight, pareto_k = bridge.smoothed_weights(np.transpose(log_likelihood))
    pit = (np.exp(log_weight) * np.transpose(values)).sum(axis=1)
    subject = cohort.origin[cohort.subject[sets.member[sets.failed]]]
    order = np.argsort(subject, kind="stable")
    index = model.table.subject_index[subject[order]]
    warn_of_high_k(pareto_k[order], index, "")
    return pd.DataFrame({"pit": pit[order], "pareto_k": pareto_k[order]}, index=index)


def _within_sets(
    model: Model, sets: matched.MatchedSets, rows: Rows, group: Array, grid: Array, size: int, rng: np.random.Generator
) -> Callable[[int], Array]:
    """Kaplan-Meier curves (groups, times) for a draw, with the data's numbers at risk and new members failing."""
    draws, times = _inner_draws(model, sets, size), np.unique(rows.stop[rows.event])
    tables = [life_table(rows.take(group == g), times) for g in range(group.max() + 1)]
    when = np.searchsorted(times, rows.stop[sets.member[sets.failed]])

    def simulate(draw: int) -> Array:
        failing = group[sets.member[sets.draw(sets.chances(draws[draw]), rng)]]
        counts = [np.bincount(when[failing == g], minlength=len(times)) for g in range(len(tables))]
        survival = np.array([table._replace(events=own).survival for table, own in zip(tables, counts, strict=True)])
        return step_at(times, survival, grid, initial=1.0)

    return simulate
