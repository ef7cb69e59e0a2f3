"""Price and Jones's martingale survival test, calibrated by simulating and refitting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kolmogorov

from bayesgof import limits
from bayesgof.checks.result import Result
from bayesgof.checks.survival_test import causes as setup
from bayesgof.checks.survival_test.plans import whole_study, within_sets
from bayesgof.core import envelopes
from bayesgof.core.rows import Array
from bayesgof.core.uniformity import Ecdf
from bayesgof.errors import FitError, ValidityWarning, warn
from bayesgof.inference.running import Resampling, Seed, replicate
from bayesgof.models.fit import Fit, model_of
from bayesgof.plots import style, uniformity

STATISTICS = ("ks", "cvm", "ad")


@dataclass(frozen=True, eq=False, repr=False)
class MartingaleSurvivalTest(Result):
    """The result of `martingale_survival_test`.

    Attributes
    ----------
    table : DataFrame
        For `ks`, `cvm` and `ad`: the `statistic`, its calibrated `pvalue` and `mc_error`.
    statistic, pvalue : float
        Those of the statistic that was chosen beforehand.
    asymptotic_pvalue : float
        The paper's p-value, from Kolmogorov's table. It ignores the fitting, so it is far too lenient.
    residuals : Series
        By subject: `1/2 - exp(-cumulative hazards)` at exit. In matched sets, only subjects with events have one.
    censoring_model : str
        What stood for censoring.
    n_failed : int
        Replicates whose refit failed; they are left out.
    """

    statistic: float
    asymptotic_pvalue: float
    residuals: pd.Series
    censoring_model: str
    n_failed: int
    _ecdf: Ecdf
    _reach: float
    _over_draws: Callable[[], Array | None]

    @cached_property
    def statistic_draws(self) -> Array | None:
        """For a Bayesian fit, the statistic at each of 200 posterior draws."""
        return self._over_draws()

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        title, lines, table, notes = super()._parts()
        if self.statistic_draws is not None:
            low, high = envelopes.interval(self.statistic_draws, 0.95)
            notes.append(f"Over posterior draws, the statistic's 95% interval is {low:.3g} to {high:.3g}.")
        return title, lines, table, notes

    def plot(self, *, ax: Any = None) -> Array:
        """The residuals' histogram, and their ECDF less the uniform's with a calibrated simultaneous envelope."""
        edges = np.linspace(0, self._ecdf.edges[-1], int(np.clip(np.sqrt(len(self.residuals)) / 1.5, 5, 25)) + 1)
        heights = np.append(0.0, self._ecdf.at(edges[1:]))
        x, difference = self._ecdf.difference()
        title = f"KS {style.p_text(self.table.loc['ks', 'pvalue'])}"
        return uniformity.survival_residuals(
            edges - 0.5, np.diff(heights) / np.diff(edges), x - 0.5, difference, self._reach, title, ax
        )


def martingale_survival_test(
    fit: Fit,
    *,
    censoring: str | Fit = "auto",
    closing: Any = "auto",
    competing: Fit | Sequence[Fit] = (),
    rounding: float | str | None = "auto",
    statistic: str = "ks",
    n_resamples: int = 999,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> MartingaleSurvivalTest:
    """Test whether each subject's predicted chance of lasting to its exit is uniform, as it is under a true model.

    The p-value comes from simulating the whole study from the fit and refitting it. Both the data and the simulations
    are then summarised at the same quick refit, which for a Bayesian model is a posterior mode. In matched sets,
    which are too small to show a baseline, the test is of who fails in each risk set.

    Parameters
    ----------
    censoring : str or Fit
        The residual needs a hazard of censoring too. `"auto"` fits a piecewise Cox model on the same terms, in time
        since entry if that fits better, and drops it if it fails a test of its own. Or name a parametric family, pass
        your own fit to the censorings of the same rows, or pass `"censored"` to treat censored residuals as censored
        and test the event model alone.
    closing : "auto", None, float, str or array
        When follow-up would have ended by design; residuals of subjects who reach it are censored. `"auto"` finds a
        common closing date or length of follow-up. For staggered entry, give each subject's own as a column,
        expression or array.
    competing : Fit or list of Fit
        Fits of other causes to the same rows. Their hazards are added, so all are tested together.
    rounding : "auto", None or float
        The step to which times were recorded. If it is coarse, exits are drawn at random within their steps, and the
        statistic then depends on the seed.
    statistic : {"ks", "cvm", "ad"}
        Which row of the table gives `.statistic` and `.pvalue`. Choose it before you look.
    n_resamples : int
        Simulated studies.
    n_jobs : int, optional
        Processes, through joblib; `joblib.parallel_config` can send them to a Dask cluster.

    References
    ----------
    Price and Jones, A general goodness-of-fit test for survival analysis.

    Examples
    --------
    >>> import bayesgof as bg
    >>> lung = bg.datasets.load_lung()
    >>> fit = bg.fit_parametric("Surv(time, status == 2) ~ 1", lung, family="exponential", method="mle")
    >>> bg.martingale_survival_test(fit, n_resamples=199, random_seed=1).pvalue < 0.05
    True
    """
    model, options = model_of(fit), Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    chosen = STATISTICS.index(limits.choice("statistic", statistic, STATISTICS))
    setup.require_known(censoring)
    if model.small_strata:
        plan = within_sets(model, competing, options.seed)
    else:
        plan = whole_study(model, censoring, closing, competing, rounding, chosen, options)
    notes, ecdf = plan.notes, plan.ecdf
    observed = Ecdf.of(plan.values.to_numpy(), plan.ended).statistics()

    results = replicate(plan.replicate, options.size, options.seed, options.n_jobs, "Refitting", options.progressbar)
    simulated = np.array([result for result in results if result is not None])
    n_failed = options.size - len(simulated)
    if n_failed > options.size / 2:
        raise FitError(
            f"{n_failed} of {options.size} refits failed, so the test cannot be calibrated; simplify the model"
        )
    if n_failed:
        notes.append(f"{n_failed} of {options.size} refits failed and were left out.")
    if n_failed > options.size / 20:
        warn(
            f"{n_failed} of {options.size} refits failed, which may bias the p-value; simplify the model",
            ValidityWarning,
        )
    tested = ecdf.statistics()
    p = envelopes.pvalues(tested, simulated)
    if not np.allclose(tested, observed, rtol=0.01):
        notes.append(
            f"The p-values and the plot are of the data refitted as each simulation is; {statistic} is then "
            f"{tested[chosen]:.4g}."
        )
    table = pd.DataFrame(
        {"statistic": observed, "pvalue": p, "mc_error": envelopes.monte_carlo_error(p, len(simulated))},
        index=STATISTICS,
    )
    asymptotic = max(float(kolmogorov(np.sqrt(len(plan.values)) * observed[0])), 1e-300)
    notes.append(
        f"The overall p-value is that of {statistic}. Kolmogorov's table, which ignores the fitting, "
        f"gives {asymptotic:.3g}."
    )
    return MartingaleSurvivalTest(
        "Martingale survival test",
        table,
        float(p[chosen]),
        tuple(notes),
        len(simulated),
        options.seed,
        float(observed[chosen]),
        asymptotic,
        (plan.values - 0.5).rename("residual"),
        plan.censoring_model,
        n_failed,
        ecdf,
        float(envelopes.critical_value(simulated[:, 0], 0.95)),
        plan.over_draws,
    )
