"""The formula of each kind of residual, and the integral of any weight against a row's martingale."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import xlogy

from bayesgof.checks.schoenfeld import scaled_residuals
from bayesgof.core import brackets
from bayesgof.core.rows import Array, Rows
from bayesgof.errors import NotApplicableError
from bayesgof.models.model import Model, Timing, timing_of

KINDS = (
    "cox_snell",
    "martingale",
    "deviance",
    "schoenfeld",
    "scaled_schoenfeld",
    "score",
    "dfbeta",
    "martingale_survival",
)
# A weight takes, for each row, a time and the subject's cumulative hazard at that time.
Weight = Callable[[Array, Array], Array]

_N_PIECES = 32
_NODES_PER_PIECE = 4


def residual_values(model: Model, kind: str, by_subject: bool) -> tuple[Array, pd.Index]:
    """The residuals, (n,) or (n, parameters), and the labels of their n rows or subjects."""
    rows = model.table.rows
    index = model.table.subject_index if by_subject else model.table.frame.index
    aggregate: Callable[[Array], Array] = rows.by_subject if by_subject else np.asarray

    if kind in ("schoenfeld", "scaled_schoenfeld"):
        values = _schoenfeld(model, scaled=kind == "scaled_schoenfeld")
        has_event = aggregate(rows.event) > 0
        return aggregate(values)[has_event], index[has_event]
    if kind in ("score", "dfbeta"):
        scores, influence = model.score_residuals()
        return aggregate(scores if kind == "score" else influence), index
    if kind == "martingale_survival":
        return aggregate(_martingale_survival(model)), index

    expected = aggregate(model.intensity())
    if kind == "cox_snell":
        return expected, index
    events = aggregate(rows.ended.astype(float))
    if kind == "martingale":
        return events - expected, index
    return _deviance(events, expected), index


def earlier_intensity(rows: Rows, intensity: Array) -> Array:
    """For each row, the sum of `intensity` (rows,) over the earlier rows of the same subject."""
    order = np.lexsort((rows.start, rows.subject))
    subject = rows.subject[order]
    # One running total covers all subjects, so each subject's own starting value is then taken off.
    running_total = np.cumsum(intensity[order]) - intensity[order]
    first_rows = np.flatnonzero(np.diff(subject, prepend=-1))
    earlier = np.empty(len(rows))
    earlier[order] = running_total - running_total[first_rows][subject]
    return earlier


def _schoenfeld(model: Model, scaled: bool) -> Array:
    """Schoenfeld residuals (rows, columns), with zeros in the rows that have no event."""
    rows = model.table.rows
    partial = model.partial_fit(whole_curves=False)
    state = partial.state
    values = np.zeros((len(rows), len(partial.names)))
    ended = state.rows.position[state.sets.ended]
    if scaled:
        # Events in a step that nobody survives are in no risk set, so they keep the coefficient itself.
        values[rows.event] = partial.coef
        values[ended] = scaled_residuals(partial)
    else:
        values[ended] = state.schoenfeld * state.sets.n_listed[:, None] * state.likelihood.scale
    return values[:, : len(model.names)]


def _martingale_survival(model: Model) -> Array:
    """Price and Jones's `(1 - (1 + event) S) / 2` for each row, times the chance of lasting through earlier rows."""
    rows = model.table.rows
    hazard_to_exit = model.intensity()
    hazard_to_event = hazard_to_exit
    if rows.has_brackets:  # an event's S is then uniform between its values at the two ends
        hazard_to_event = model.point.accumulated(rows.exact_part)[0]
        hazard_to_exit = hazard_to_event + brackets.loads(model.point, rows)[0]
    elif model.traits.step_times is not None:
        # An event's own step counts towards the chance of lasting, but not towards the chance of reaching that step.
        hazard_to_exit = model.point.accumulated(rows)[0]
        hazard_to_event = hazard_to_exit - model.point.at_event(rows)[0]
    within_row = 1 - np.exp(-hazard_to_exit) - rows.ended * np.exp(-hazard_to_event)
    survival_to_start = np.exp(-earlier_intensity(rows, hazard_to_exit))
    return survival_to_start * within_row / 2


def _deviance(events: Array, expected: Array) -> Array:
    """The signed root of the Poisson deviance, `2 (expected - events + events log(events / expected))`."""
    if (expected < 0).any():
        raise NotApplicableError(
            "deviance residuals need positive hazards, and least squares gave negative ones; use method='mcmc'"
        )
    deviance = 2 * (expected - events - xlogy(events, np.maximum(expected, 1e-300)) + xlogy(events, events))
    return np.sign(events - expected) * np.sqrt(np.maximum(deviance, 0.0))


def martingale_integral(model: Model, weight: Weight) -> Array:
    """For each row, the weight at its event, if any, less the integral of the weight over its expected events."""
    step_times = model.traits.step_times
    if step_times is None:
        return _by_quadrature(model, weight)
    return _sum_over_steps(model, step_times, weight)


def _by_quadrature(model: Model, weight: Weight) -> Array:
    """A bracket's event has the mean weight over its load, times its surprise."""
    rows = model.table.rows
    exact = rows.exact_part
    lasted = model.point.intensity(exact)[0] if rows.has_brackets else model.intensity()
    load = brackets.loads(model.point, rows)[0]
    earlier = earlier_intensity(rows, lasted + load)

    total = exact.event * weight(exact.stop, earlier + lasted)
    total = total - lasted * _mean_weight(weight, exact, model.timing(), earlier, lasted)
    if rows.has_brackets:
        inside = rows.with_outcome(rows.outcome.brackets)
        in_bracket = _mean_weight(weight, inside, timing_of(model.point, inside), earlier + lasted, load)
        total += rows.outcome.bracketed * brackets.surprise(load) * in_bracket
    return total


def _mean_weight(weight: Weight, rows: Rows, time_at: Timing, earlier: Array, intensity: Array) -> Array:
    """Over each row's expected events, by a Gauss-Legendre rule on each of several equal pieces of them."""
    nodes, node_weights = np.polynomial.legendre.leggauss(_NODES_PER_PIECE)
    total = np.zeros(len(rows))
    for piece in range(_N_PIECES):
        for node, node_weight in zip(nodes, node_weights, strict=True):
            # The rule is for the interval from -1 to 1, so its nodes and weights are rescaled to the piece.
            share = (piece + (1 + node) / 2) / _N_PIECES
            times = np.clip(time_at(share), rows.start, rows.stop)
            total += node_weight / (2 * _N_PIECES) * weight(times, earlier + share * intensity)
    return total


def _sum_over_steps(model: Model, step_times: Array, weight: Weight) -> Array:
    """The exact sum for grouped times. The weight is given the cumulative hazard before each step."""
    rows = model.table.rows
    hazard = model.point
    earlier = earlier_intensity(rows, hazard.accumulated(rows)[0])
    total = np.zeros(len(rows))
    before_step = np.zeros(len(rows))
    for time in step_times:
        times = np.clip(time, rows.start, rows.stop)
        after_step = hazard.accumulated(rows.observed(stop=times))[0]
        has_event = rows.event & (rows.stop == time)
        chance_of_event = -np.expm1(before_step - after_step)
        total += weight(times, earlier + before_step) * (has_event - chance_of_event)
        before_step = after_step
    return total
