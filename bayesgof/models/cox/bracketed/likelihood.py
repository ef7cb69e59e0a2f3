"""The full likelihood of a piecewise-constant baseline, for rows that may have brackets.

Follow-up is of two sorts. Where a row is known to have lasted, it adds minus its cumulative hazard, or *load*. A
bracket adds the log of the chance of failing under its load, which may span several episodes. Log levels are taken
at the mean covariates, and over the crude rate.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesgof import limits
from bayesgof.core.brackets import surprise
from bayesgof.core.hazard import TINY, log_chance
from bayesgof.core.intervals import Intervals
from bayesgof.core.rows import Array, Rows, plain, sum_by, sum_runs, weighted_products
from bayesgof.core.span_kernels import add_log_chances
from bayesgof.core.spans import Exposure, predictor_for_kernels
from bayesgof.terms.penalised import Effects, Terms, with_effects
from bayesgof.terms.scaling import Scaling

_LARGEST_LOG = 300.0
_LEAST_LOAD = 1e-150  # whose square can still be divided by


@dataclass(frozen=True, eq=False)
class _Episodes:
    """Those of one sort of follow-up, with their inner design `z`, and the row that is the `owner` of each."""

    rows: Rows
    owner: Array
    z: Array
    offset: Array
    exposure: Exposure
    terms: Terms

    @classmethod
    def of(cls, rows: Rows, places: Array, scaling: Scaling, intervals: Intervals, terms: Terms) -> _Episodes:
        """`places` are those of the `rows` in the table."""
        episodes, owner = terms.split(rows)
        offset = episodes.offset - scaling.shift
        return cls(episodes, places[owner], scaling.z(episodes), offset, intervals.exposure(episodes), terms)

    @cached_property
    def of_weights(self) -> Any:
        """The sparse design of the penalised terms."""
        return self.terms.design(self.rows)

    def log_risk(self, beta: Array, weights: Array) -> Array:
        total = self.z @ beta + self.offset
        return np.minimum(total + self.of_weights @ weights if len(weights) else total, _LARGEST_LOG)


class _Part(NamedTuple):
    """Some `episodes` at one point: their risks and loads, and the `slope` of the log-likelihood in each load."""

    episodes: _Episodes
    risk: Array
    load: Array
    slope: Array

    @property
    def residual(self) -> Array:
        """The slope in the linear predictor."""
        rows = self.episodes.rows
        return self.slope * self.load + rows.weight * rows.event

    def by_level(self, levels: Array) -> Array:
        """Each load (episodes, intervals), by the interval in which it accrues."""
        return self.episodes.exposure.integrate(np.diag(levels)) * self.risk[:, None]


class _State(NamedTuple):
    """The likelihood at one point. `load` is that of each whole bracket."""

    value: float
    levels: Array
    load: Array
    parts: tuple[_Part, _Part]


class Quadratic(NamedTuple):
    """A stand-in for a likelihood, with the same `value`, `gradient` and `information` at a `point`."""

    point: Array
    value: float
    gradient: Array
    information: Array

    def with_gradient(self, beta: Array, log_levels: Array, weights: Array) -> tuple[float, Array, Array, Array]:
        step = np.append(beta, log_levels) - self.point
        gradient = self.gradient - self.information @ step
        value = self.value + step @ (self.gradient + gradient) / 2
        return value, gradient[: len(beta)], gradient[len(beta) :], weights


class BracketLikelihood:
    """Of inner coefficients, log levels and the weights of any penalised terms."""

    def __init__(self, rows: Rows, scaling: Scaling, intervals: Intervals, terms: Terms) -> None:
        self.rows = rows
        self.intervals = intervals
        self.terms = terms
        self.crude = crude_rate(rows)

        exact = rows.exact_part
        followed = np.flatnonzero((exact.stop > exact.start) | exact.event)
        self.lasted = _Episodes.of(exact.take(followed), followed, scaling, intervals, terms)
        self.inside = _Episodes.of(rows.brackets, np.flatnonzero(rows.outcome.bracketed), scaling, intervals, terms)
        self._first = np.flatnonzero(np.diff(self.inside.owner, prepend=-1))
        self._n_episodes = np.diff(self._first, append=len(self.inside.owner))
        self._weight = self.inside.rows.weight[self._first]
        self.exact_events = intervals.events(self.lasted.rows)

    def _at(self, beta: Array, log_levels: Array, weights: Array) -> _State:
        levels = self.crude * np.exp(np.minimum(log_levels, _LARGEST_LOG))
        log_risk = self.lasted.log_risk(beta, weights)
        risk = np.exp(log_risk)
        rows = self.lasted.rows
        lasted = _Part(self.lasted, risk, risk * self.lasted.exposure.integrate(levels), -rows.weight)
        value = rows.weight @ (rows.event * log_risk - lasted.load) + self.exact_events @ (
            log_levels + np.log(self.crude)
        )

        risk = np.exp(self.inside.log_risk(beta, weights))
        loads = risk * self.inside.exposure.integrate(levels)
        load = np.maximum(sum_runs(loads, self._first), _LEAST_LOAD)
        inside = _Part(self.inside, risk, loads, np.repeat(self._weight * surprise(load) / load, self._n_episodes))
        return _State(float(value + self._weight @ log_chance(load)), levels, load, (lasted, inside))

    def _on_levels(self, state: _State) -> Array:
        """The slope in each log level, but for that of the exact events."""
        return state.levels * sum(part.episodes.exposure.totals(part.slope * part.risk) for part in state.parts)

    def with_gradient(self, beta: Array, log_levels: Array, weights: Array) -> tuple[float, Array, Array, Array]:
        """The value, and its slopes in each of the three."""
        state = self._at(beta, log_levels, weights)
        on_beta, on_weights = np.zeros(len(beta)), np.zeros(len(weights))
        for part in state.parts:
            residual = part.residual
            on_beta += residual @ part.episodes.z
            if len(weights):
                on_weights += part.episodes.of_weights.T @ residual
        return state.value, on_beta, self._on_levels(state) + self.exact_events, on_weights

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        """For Newton's method on the coefficients and the log levels: the value, its gradient and the information."""
        beta, log_levels = np.split(theta, [-len(self.intervals)])
        state = self._at(beta, log_levels, np.empty(0))
        on_levels = self._on_levels(state)
        on_beta = sum(part.residual @ part.episodes.z for part in state.parts)

        # Each load is a sum of exponentials of the parameters.
        p = len(beta)
        information = np.diag(np.append(np.zeros(p), -on_levels))
        for part in state.parts:
            z = part.episodes.z
            information[:p, :p] -= weighted_products(z, part.slope * part.load, z)
            information[p:, :p] -= (
                part.episodes.exposure.totals((part.slope * part.risk)[:, None] * z) * state.levels[:, None]
            )
        information[:p, p:] = information[p:, :p].T

        # And the log of a bracket's chance bends in its load.
        _, inside = state.parts
        limits.enforce("brackets x parameters", len(inside.load) * len(theta), limits.ARRAY_CELLS, "use fewer cuts")
        slopes = sum_runs(np.hstack([inside.load[:, None] * self.inside.z, inside.by_level(state.levels)]), self._first)
        odds = surprise(state.load) / state.load
        information += weighted_products(slopes, self._weight * odds * (1 + odds), slopes)
        return state.value, np.append(on_beta, on_levels + self.exact_events), information

    def batch(self, beta: Array, log_levels: Array, weights: Array) -> Array:
        """The values (draws,) at many points, but for a constant."""
        effects = Effects(self.terms, weights) if self.terms.penalised else None
        levels = self.crude * np.exp(log_levels)

        lasted = self.lasted
        x, coefficients, lookups = with_effects(effects, lasted.rows, lasted.z, beta)
        totals = lasted.exposure.risk_totals(x, np.log(lasted.rows.weight) + lasted.offset, coefficients, lookups)
        events = lasted.rows.weight * lasted.rows.event
        values = beta @ (events @ lasted.z) + log_levels @ self.exact_events - (levels * totals).sum(axis=1)
        if effects:
            values += weights @ (lasted.of_weights.T @ events)

        return values + self._log_chances(beta, levels, effects)

    def _log_chances(self, beta: Array, levels: Array, effects: Effects | None) -> Array:
        """Their weighted sums (draws,) over the brackets."""
        inside = self.inside
        (spans,) = inside.exposure.parts
        x, coefficients, lookups = with_effects(effects, inside.rows, inside.z, beta)
        closes = np.diff(inside.owner, append=-1) != 0
        total = np.zeros(len(beta))
        add_log_chances(
            *plain(spans.row, spans.low, spans.high, spans.before, spans.after, inside.rows.weight, closes),
            *predictor_for_kernels(x, inside.offset, coefficients, lookups),
            *plain(levels.T, self.intervals.accumulate(levels).T),
            total,
        )
        return total

    def near(self, beta: Array, log_levels: Array) -> Quadratic:
        """With no penalised terms, its expansion about a point."""
        point = np.append(beta, log_levels)
        return Quadratic(point, *self(point))

    def products_with_scores(self, theta: Array, matrix: Array) -> Array:
        """Each row's weighted score in all the parameters, times a `matrix` (parameters, k): (rows, k)."""
        ends = np.cumsum([self.lasted.z.shape[1], len(self.intervals)])
        state = self._at(*np.split(theta, ends))
        of_beta, of_levels, of_weights = np.split(matrix, ends)

        total = np.zeros((len(self.rows), matrix.shape[1]))
        for part in state.parts:
            episodes = part.episodes
            rows = episodes.rows
            in_predictor = episodes.z @ of_beta + (episodes.of_weights @ of_weights if len(of_weights) else 0.0)
            products = part.residual[:, None] * in_predictor
            products += (part.slope * part.risk)[:, None] * episodes.exposure.integrate(
                state.levels[:, None] * of_levels
            )
            products += (rows.weight * rows.event)[:, None] * of_levels[self.intervals.locate(rows.stratum, rows.stop)]
            total += sum_by(episodes.owner, products, len(total))
        return total

    def events_by_level(self, theta: Array) -> Array:
        """How many of the events are put down to each interval, at some coefficients and log levels."""
        beta, log_levels = np.split(theta, [-len(self.intervals)])
        state = self._at(beta, log_levels, np.empty(0))
        _, inside = state.parts
        weight = np.repeat(self._weight / state.load, self._n_episodes)
        return self.exact_events + state.levels * self.inside.exposure.totals(weight * inside.risk)

    @cached_property
    def is_outlasted(self) -> Array:
        """Marks the intervals in which anybody is known to have been free of the event."""
        return self.lasted.exposure.totals(np.ones(len(self.lasted.z))) > 1e-9 / self.crude


def crude_rate(rows: Rows) -> float:
    """Events over time at risk, as if each were in the middle of its bracket."""
    at_risk = (rows.outcome.lower + rows.last_seen) / 2 - rows.start
    return float(rows.weight @ rows.ended / max(rows.weight @ at_risk, TINY))
