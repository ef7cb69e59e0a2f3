"""Price and Jones's martingale survival test, calibrated by simulating and refitting.

`plans` says what is tested and how it is simulated. For a whole study, `preparation` builds a `study` from its
`causes` of exit, and the closing times and the model of its `censoring`; `rounding` deals with rounded times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import kolmogorov

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.result import Result
from bayesgof.checks.survival_test.causes import require_known
from bayesgof.checks.survival_test.plans import Plan, whole_study, within_sets
from bayesgof.checks.survival_test.study import STATISTICS
from bayesgof.core import envelopes
from bayesgof.core.rows import Array
from bayesgof.core.uniformity import Ecdf
from bayesgof.errors import FitError, NotApplicableError, ValidityWarning, warn
from bayesgof.figures import calibration, style
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling, Seed, replicate
from bayesgof.models.model import Model

_KS = STATISTICS.index("ks")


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
        The number of replicates whose refit failed; they are left out.
    """

    statistic: float
    asymptotic_pvalue: float
    residuals: pd.Series
    censoring_model: str
    n_failed: int
    _models_censoring: bool  # whether a hazard of censoring is part of the residuals, and so could be at fault
    _ecdf: Ecdf
    _half_width: float  # of the plot's 95% envelope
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

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw the residuals' histogram, and how far their distribution function is from the uniform one.

        The second panel has a calibrated 95% simultaneous envelope.

        Parameters
        ----------
        $ax

        Returns
        -------
        array of Axes
            The two panels.

        Examples
        --------
        >>> import bayesgof as bg
        >>> lung = bg.datasets.load_lung()
        >>> fit = bg.fit_parametric("Surv(time, status == 2) ~ 1", lung, family="exponential", method="mle")
        >>> axes = bg.martingale_survival_test(fit, n_resamples=39, random_seed=1).plot()
        >>> len(axes)
        2
        """
        n_bins = int(np.clip(np.sqrt(len(self.residuals)) / 1.5, 5, 25))
        edges = np.linspace(0, self._ecdf.edges[-1], n_bins + 1)
        cumulative = np.append(0.0, self._ecdf.at(edges[1:]))
        density = np.diff(cumulative) / np.diff(edges)
        x, difference = self._ecdf.difference()
        title = f"KS {style.p_text(self.table.loc['ks', 'pvalue'])}"
        # The distribution function is of values in (0, 1); a residual is such a value less a half.
        return calibration.survival_residuals(edges - 0.5, density, x - 0.5, difference, self._half_width, title, ax)


@shared_arguments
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
    $fit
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
        Kolmogorov-Smirnov, Cramer-von Mises or Anderson-Darling: the row of the table that gives `.statistic` and
        `.pvalue`. Choose it before you look.
    n_resamples : int
        The number of simulated studies. The least possible p-value is one over this plus one.
    $random_seed
    n_jobs : int, optional
        Processes, through joblib; `joblib.parallel_config` can send them to a Dask cluster.
    $progressbar

    Returns
    -------
    MartingaleSurvivalTest
        The `pvalue`, a `table` of all three statistics, the `residuals` and a `plot()`.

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
    model = model_of(fit).as_recorded
    model.table.require_exact_times("the martingale survival test", "use check, residual_bands or predictive_check")
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    limits.choice("statistic", statistic, STATISTICS)
    require_known(censoring)
    _require_independent_subjects(model)
    if model.traits.small_strata:
        plan = within_sets(model, competing=competing, seed=options.seed)
    else:
        plan = whole_study(
            model,
            censoring=censoring,
            closing=closing,
            competing=competing,
            rounding=rounding,
            statistic=statistic,
            seed=options.seed,
        )
    simulated = _simulate_statistics(plan, options)
    return _summarise(plan, simulated, statistic, options)


def _require_independent_subjects(model: Model) -> None:
    if model.table.dependent_subjects or model.estimate.frailty_sd(1) is not None:
        raise NotApplicableError(
            "this test simulates independent subjects, so it does not apply to clusters or a shared frailty; "
            "use residual_bands"
        )


def _simulate_statistics(plan: Plan, options: Resampling) -> Array:
    """The statistics (replicates, 3) of the simulations that could be refitted. Too many failures are an error."""
    results = replicate(plan.replicate, options.size, options.seed, options.n_jobs, "Refitting", options.progressbar)
    simulated = np.array([result for result in results if result is not None])
    n_failed = options.size - len(simulated)
    failures = f"{n_failed} of {options.size} refits failed"
    if n_failed > options.size / 2:
        raise FitError(f"{failures}, so the test cannot be calibrated; simplify the model")
    if n_failed > options.size / 20:
        warn(f"{failures}, which may bias the p-value; simplify the model", ValidityWarning)
    return simulated


def _summarise(plan: Plan, simulated: Array, statistic: str, options: Resampling) -> MartingaleSurvivalTest:
    """Compare the data's statistics with the `simulated` ones (replicates, 3)."""
    chosen = STATISTICS.index(statistic)
    as_fitted = Ecdf.of(plan.values.to_numpy(), plan.ended).statistics()
    as_refitted = plan.ecdf.statistics()
    pvalues = envelopes.pvalues(as_refitted, simulated)
    mc_error = envelopes.monte_carlo_error(pvalues, len(simulated))
    asymptotic_pvalue = max(float(kolmogorov(np.sqrt(len(plan.values)) * as_fitted[_KS])), 1e-300)

    notes = list(plan.notes)
    n_failed = options.size - len(simulated)
    if n_failed:
        notes.append(f"{n_failed} of {options.size} refits failed and were left out.")
    if not np.allclose(as_refitted, as_fitted, rtol=0.01):
        notes.append(
            f"The p-values and the plot are of the data refitted as each simulation is; {statistic} is then "
            f"{as_refitted[chosen]:.4g}."
        )
    notes.append(
        f"The overall p-value is that of {statistic}. Kolmogorov's table, which ignores the fitting, "
        f"gives {asymptotic_pvalue:.3g}."
    )
    return MartingaleSurvivalTest(
        _title="Martingale survival test",
        table=pd.DataFrame({"statistic": as_fitted, "pvalue": pvalues, "mc_error": mc_error}, index=STATISTICS),
        pvalue=float(pvalues[chosen]),
        notes=tuple(notes),
        n_resamples=len(simulated),
        random_seed=options.seed,
        statistic=float(as_fitted[chosen]),
        asymptotic_pvalue=asymptotic_pvalue,
        residuals=(plan.values - 0.5).rename("residual"),
        censoring_model=plan.censoring_model,
        n_failed=n_failed,
        _models_censoring=plan.models_censoring,
        _ecdf=plan.ecdf,
        _half_width=float(envelopes.critical_value(simulated[:, _KS], 0.95)),
        _over_draws=plan.over_draws,
    )
