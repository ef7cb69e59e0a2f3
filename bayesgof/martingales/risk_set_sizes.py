"""What the risk sets of a study show: whether its ties matter, and whether its strata are small."""

import numpy as np

from bayesgof import limits
from bayesgof.core.grouped_likelihood import saturated_steps
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.risk_sets import RiskSets
from bayesgof.core.rows import Array
from bayesgof.data.table import MANY_STRATA, SMALL_STRATUM, SurvivalTable
from bayesgof.inference.newton import invert

_LEAST_SHARE = 0.005  # below this share of tied events, all ways of handling them agree to a quarter of a percent
_SHARE_IN_SMALL_STRATA = 0.2  # there both likelihoods are biased, and below this Efron's is the less so
_PAIRS = 2.05  # a pair's step can hardly be estimated at all
_SHIFT = 0.25  # standard errors


def _head_counts(table: SurvivalTable) -> Array:
    """How many subjects each row stands for."""
    return table.copies[table.rows.subject]


def tied_share(table: SurvivalTable, sets: RiskSets) -> float:
    """The share of the others at risk that fail together with a typical event."""
    heads = _head_counts(table)
    failing = sets.sum_events(heads[sets.ended])
    others = sets.exposure.totals(heads) - 1
    if not has_small_strata(table, sets):  # a last step that nobody survives is no sign of grouping
        others[saturated_steps(sets)] = 0.0
    counted = others > 0.5
    if not counted.any():
        return 0.0
    shares = (failing - 1)[counted] / others[counted]
    return float(np.average(shares, weights=failing[counted]))


def has_small_strata(table: SurvivalTable, sets: RiskSets, size: float = SMALL_STRATUM) -> bool:
    """Whether the baselines are so many, and so few are at risk in each, that estimating them biases the rest."""
    if len(table.strata) < MANY_STRATA:
        return False
    heads = _head_counts(table)
    at_risk = sets.exposure.totals(heads)
    failing = sets.sum_events(heads[sets.ended])
    return bool(np.average(1 / at_risk, weights=failing) > 1 / size)


def has_ties(table: SurvivalTable, sets: RiskSets) -> bool:
    """Whether there are so many that it could matter how they are handled."""
    return tied_share(table, sets) >= _LEAST_SHARE


def has_coarse_times(table: SurvivalTable, sets: RiskSets) -> bool:
    """Whether ties could move an effect of one per standard deviation by a quarter of its error."""
    return _is_coarse(tied_share(table, sets), table, sets)


def _is_coarse(share: float, table: SurvivalTable, sets: RiskSets) -> bool:
    """Taking tied times for exact shrinks an effect by about half the tied share."""
    n_events = _head_counts(table)[sets.ended].sum()
    return bool(share >= _LEAST_SHARE and share / 2 * np.sqrt(n_events) > _SHIFT)


def why_grouped(table: SurvivalTable, sets: RiskSets) -> str:
    """The reason to print, when a fit takes the times as grouped by itself."""
    return (
        f"Times are taken as grouped: {tied_share(table, sets):.1%} of the others at risk fail together with a typical "
        "event, which would bias a fit that took them for exact."
    )


def is_grouped(table: SurvivalTable, likelihood: PartialLikelihood, beta: Array) -> bool:
    """Whether times must be taken as grouped: they are coarse, or ties move the standardised `beta` at hand."""
    sets = likelihood.sets
    if len(sets.times) > limits.BASELINE_LEVELS or saturated_steps(sets).all():
        return False
    share = tied_share(table, sets)
    if share < _LEAST_SHARE:
        return False
    if has_small_strata(table, sets):
        return share > _SHARE_IN_SMALL_STRATA and not has_small_strata(table, sets, _PAIRS)
    if _is_coarse(share, table, sets):
        return True
    breslow = likelihood.on(sets).at(beta)
    efron = PartialLikelihood(table.rows, efron=True, sets=sets).at(beta)
    gap = efron.score - breslow.score
    return bool(gap @ invert(breslow.information) @ gap * table.tempering > _SHIFT**2)
