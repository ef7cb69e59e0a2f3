"""Posterior predictive Kaplan-Meier curves and leave-one-out calibration."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kolmogi, kolmogorov

from bayesgof import limits
from bayesgof.checks.loo import leave_one_out
from bayesgof.checks.result import Result
from bayesgof.core.envelopes import interval
from bayesgof.core.estimators import life_table, step_at, time_grid
from bayesgof.core.rows import Array, Rows
from bayesgof.core.uniformity import Ecdf
from bayesgof.data.grouping import group_rows
from bayesgof.errors import ValidityWarning, warn
from bayesgof.inference.running import Seed, resolve_seed, stream, track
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
    twice, so their p-values are conservative: for a calibrated verdict use `residual_bands`.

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

    observed = curves(rows, group)
    simulated = np.array(list(track(map(simulate, range(hazard.size)), hazard.size, "Simulating", progressbar)))
    mean = simulated.mean(axis=0)
    distance = np.abs((observed - mean) * followed).max(axis=1)
    pvalues = (1 + (np.abs((simulated - mean) * followed).max(axis=2) >= distance).sum(axis=0)) / (1 + hazard.size)

    loo, ended = leave_one_out(model, "", progressbar), rows.event[cohort.last]
    pit = 1 - loo.survival[cohort.origin] * np.where(ended, 1.0, rng.random(len(ended)))
    ecdf, root = Ecdf.of(pit, np.ones(len(pit), dtype=bool)), np.sqrt(len(pit))
    ks = ecdf.statistics()[0]
    if np.unique(rows.stop[rows.event], return_counts=True)[1].max() > max(3, root / 2):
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
    notes = ("These p-values are conservative.", *[CARRIED_FORWARD] * (not cohort.last.all()))
    return PredictiveCheck(
        "Posterior predictive check",
        table,
        float(min(1.0, len(table) * table["pvalue"].min())),
        notes,
        hazard.size,
        seed,
        pd.DataFrame(tidy)[followed.ravel()].reset_index(drop=True),
        pd.DataFrame(
            {"pit": pit, "pareto_k": loo.pareto_k[cohort.origin]}, index=model.table.subject_index[cohort.origin]
        ),
        (
            labels,
            grid,
            *(np.where(followed, part, np.nan) for part in (observed, simulated)),
            *ecdf.difference(),
            kolmogi(0.05) / root,
        ),
    )
