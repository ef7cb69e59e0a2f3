"""Likelihood ratios of a parametric model against wider ones that hold it.

The residuals see these faults too. But most of the evidence lies in the earliest and the latest events, whose scores
are far from normal, so a refit is much sharper.

The exponential is tested within the Weibull, the log-logistic within an odds spline with one knot, and the Weibull,
log-normal and gamma within the generalised gamma. Each statistic is divided by `1 + parameters / events`, as a rough
Bartlett factor. No cure is a boundary, so that p-value is halved. Such ratios run high with few, wide brackets; the
power by which those discount the events was chosen by simulation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayesgof.core.brackets import coarseness
from bayesgof.data.table import SurvivalTable
from bayesgof.models.model import Model
from bayesgof.report.trials import LARGE, Options, Trials, gain_in_aic

_LEAST_EVENTS = 20
_EVENTS_PER_PARAMETER = 5


class Ratio(NamedTuple):
    """A test, and how far AIC falls."""

    pvalue: float
    gain: float


def has_wider_models(trials: Trials) -> bool:
    """Whether the likelihood can be trusted, and is quick to fit."""
    model = trials.model
    table = model.table
    if trials.spec is None or model.traits.semiparametric or model.estimate.robust or model.terms.n_groups:
        return False
    if len(table.rows) > LARGE or _sharp_events(table) < _LEAST_EVENTS or model.takes_ties_for_exact:
        return False
    return trials.base is not None and trials.base.has_only_empty_levels


def _sharp_events(table: SurvivalTable) -> float:
    """About how many exact times would say as much of a distribution's shape, which wide brackets hide."""
    return table.n_events * (1 - coarseness(table.rows)) ** 3 if table.rows.has_brackets else table.n_events


def likelihood_ratio(trials: Trials, options: Options | None) -> Ratio | None:
    """Against the model with some `options` changed, if that can be fitted and has enough events."""
    base = trials.base
    wider = None if options is None else trials.of(trials.model.table.formula, options)
    if base is None or wider is None:
        return None
    size, n_events = wider.record.n_parameters or 0, _sharp_events(base.table)
    df = size - (base.record.n_parameters or 0)
    if df < 1 or n_events < _EVENTS_PER_PARAMETER * size:
        return None
    sharpening = _sharpening(base, wider)
    if np.isnan(sharpening):
        return None
    gain = gain_in_aic(base, wider)
    statistic = max(gain + 2 * df - sharpening, 0.0) / (1 + size / n_events)  # about Bartlett's factor
    is_on_boundary = wider.traits.has_cure and not base.traits.has_cure and statistic > 0
    return Ratio(float(chdtrc(df, statistic)) / (2 if is_on_boundary else 1), gain)


def _sharpening(base: Model, wider: Model) -> float:
    """The rise in the log determinant of the coefficients' information, as in Cox and Reid's (1987) adjustment.

    Coefficients on log time can be bent to fit a few rows closely, such as those with an extreme covariate or those
    at the edge of a skewed law. A wider model then gains by trusting those rows, and the plain ratio of a true model
    runs high in small studies. It is NaN if that has gone so far that the wider model has no errors.
    """
    if not base.traits.ratio_name == wider.traits.ratio_name == "time_ratio":
        return 0.0
    terms = [name for name in base.episodes.names if name not in base.record.separated]
    log_determinants = []
    for model in (base, wider):
        places = [model.labels.index(name) for name in terms]
        covariance = model.estimate.covariance[np.ix_(places, places)]
        if not np.isfinite(covariance).all():
            return np.nan
        log_determinants.append(np.linalg.slogdet(covariance)[1])
    return max(float(log_determinants[0] - log_determinants[1]), 0.0)
