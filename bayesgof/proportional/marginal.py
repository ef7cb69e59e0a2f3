"""The piecewise Cox likelihood with its gamma levels integrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.hazard import TINY
from bayesgof.core.intervals import Intervals
from bayesgof.core.life_tables import CensoringCurve
from bayesgof.core.rows import Array, Rows, sum_by
from bayesgof.core.spans import Exposure
from bayesgof.terms.baseline import VAGUE, gamma_draws
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.priors import Gamma
from bayesgof.terms.scaling import Scaling


def crude_rate(rows: Rows, offset: Array) -> float:
    """Events per unit of time at risk, counting half an event if there is none."""
    events = rows.weight @ rows.event or 0.5 * rows.weight.min()
    return float(events / ((rows.weight * np.exp(offset)) @ rows.outcome.length))


class LevelLaw(NamedTuple):
    """Given the coefficients, level k is `Gamma(shape[k], rate[k] + factor[k] E_k(b))`."""

    shape: Array
    rate: Array
    factor: Array


@dataclass(frozen=True)
class Marginal:
    """`score' b - sum_k (shape + events_k) log(rate + E_k(b)) + log prior`, for inner coefficients b.

    `shape = rate = 0` is the default, whose prior is on each cell's expected events `h_k E_k(b)`. It holds at the
    covariates of those at risk, and so says nothing of b. With event times as cells, this is the partial likelihood.
    Then a constant can be taken off `z` in each run of cells, and `anchor` (cells, p) is what was taken off.
    """

    z: Array
    log_weight: Array
    score: Array
    exposure: Exposure
    events: Array
    shape: float
    rate: float
    crude: float
    prior: PriorSet
    anchor: Array | None = None

    @classmethod
    def on_cells(cls, rows: Rows, scaling: Scaling, exposure: Exposure, events: Array, prior: PriorSet) -> Marginal:
        """With the default prior on the levels of any cells."""
        z, anchor = _centred_within_runs(scaling.z(rows), rows.event, exposure)
        offset = rows.offset - scaling.shift
        return cls(
            z=z,
            log_weight=np.log(rows.weight) + offset,
            score=(rows.weight * rows.event) @ z,
            exposure=exposure,
            events=events,
            shape=0.0,
            rate=0.0,
            crude=crude_rate(rows, offset),
            prior=prior,
            anchor=anchor,
        )

    @classmethod
    def on_intervals(
        cls,
        rows: Rows,
        scaling: Scaling,
        intervals: Intervals,
        levels: Gamma | None,
        prior: PriorSet,
        curve: CensoringCurve | None = None,
    ) -> Marginal:
        """`levels` is their prior at the mean covariates, or None for the default."""
        marginal = cls.on_cells(rows, scaling, intervals.exposure(rows, curve), intervals.events(rows), prior)
        if levels is None:
            return marginal
        z = scaling.z(rows)
        score = (rows.weight * rows.event) @ z
        rate = levels.rate_for(marginal.crude)
        return replace(marginal, z=z, score=score, shape=levels.shape, rate=rate, anchor=None)

    @cached_property
    def _exposed(self) -> Array:
        return self.exposure.totals(np.ones(len(self.z))) > 0

    @cached_property
    def count(self) -> Array:
        return self.shape + self.events

    @cached_property
    def floor(self) -> Array:
        """What is added to each `E_k(b)`: the rate, or one in a cell that would otherwise give `0 log 0`."""
        if self.rate:
            return np.full(len(self.events), float(self.rate))
        return np.where(self._exposed & (self.events > 0), 0.0, 1.0)

    @cached_property
    def law(self) -> LevelLaw:
        if self.rate:
            return LevelLaw(self.count, self.floor, np.ones(len(self.events)))
        # The prior mean of a cell's expected events is its events, or a half. With nobody at risk, the crude rate's.
        rate = np.where(self._exposed, 0.0, VAGUE.rate_for(self.crude))
        return LevelLaw(VAGUE.shape + self.events, rate, 1 + VAGUE.shape / np.maximum(self.events, 0.5))

    def totals(self, beta: Array) -> Array:
        """`E_k(b)` (draws, cells) for a batch of coefficients."""
        return self.anchored(self.exposure.risk_totals(self.z, self.log_weight, beta), beta)

    def anchored(self, totals: Array, beta: Array) -> Array:
        """Totals of the risks from `z`, as totals of those from the inner design itself."""
        return totals if self.anchor is None else totals * np.exp(np.clip(beta @ self.anchor.T, -600, 600))

    def moments(self, beta: Array) -> tuple[Array, Array]:
        """At one value of the coefficients, `E_k(b)` and the risk-weighted mean of the design (cells, p)."""
        risk = np.exp(self.z @ beta + self.log_weight)
        sums = self.exposure.totals(np.column_stack([risk, risk[:, None] * self.z]))
        mean = sums[:, 1:] / np.maximum(sums[:, :1], TINY)
        if self.anchor is not None:
            mean += self.anchor
        return self.anchored(sums[:, 0], beta), mean

    def __call__(self, beta: Array) -> tuple[float, Array, Array]:
        """Value, gradient and negative Hessian."""
        # E_k(b) and its gradient, from each row's risk and risk times design.
        risk = np.exp(self.z @ beta + self.log_weight)
        moments = np.empty((len(self.z), len(beta) + 1))
        moments[:, 0] = risk
        np.multiply(self.z, risk[:, None], out=moments[:, 1:])
        sums = self.exposure.totals(moments)
        total = self.floor + sums[:, 0]
        slope = sums[:, 1:]
        level = self.count / total

        value, gradient, information = self.prior(beta)
        value += self.score @ beta - self.count @ np.log(total)
        # The information is sum_k level_k (E_k'' - E_k' E_k'^T / total_k); the first sum is taken row by row.
        information += (moments[:, 1:].T * self.exposure.integrate(level)) @ self.z
        information -= (slope.T * (level / total)) @ slope
        return value, gradient + self.score - level @ slope, information

    def log_density(self, beta: Array, totals: Array) -> Array:
        """Its values (draws,), given the `totals` (draws, cells) of the risks from `z`."""
        return beta @ self.score - np.log(self.floor + totals) @ self.count + self.prior.log_density(beta)

    def draw_levels(self, totals: Array, rng: np.random.Generator) -> Array:
        """The levels given the coefficients, exactly."""
        shape, rate, factor = self.law
        return gamma_draws(np.broadcast_to(shape, totals.shape), np.maximum(rate + factor * totals, TINY), rng)

    def data(self) -> dict[str, Array]:
        """The arrays that `symbolic_totals` and the PyMC models read. Parts that add nothing are left out."""
        data = {"prior": self.prior.array, "score": self.score, "events": self.events}
        for j, part in enumerate(self.exposure.parts):
            data |= {f"z{j}": self.z[part.row], f"log_weight{j}": self.log_weight[part.row] + np.log(part.factor)}
            data |= {f"high{j}": part.high, f"after{j}": part.after, f"width{j}": part.width}
            if part.low.any() or part.before.any():
                data |= {f"low{j}": part.low, f"before{j}": part.before}
        return data


def _centred_within_runs(z: Array, event: Array, exposure: Exposure) -> tuple[Array, Array | None]:
    """`z` less its mean in each run of cells that no row leaves, and that mean for each cell; None for one run.

    Between strata, or the periods of `x:period`, risks can differ by so much that one run's rounding errors would
    swamp another's sums.
    """
    spans = exposure.parts[0]
    run = np.cumsum(spans.opens) - 1
    if not run[-2]:
        return z, None
    exposed = event.copy()
    own = run[spans.low]
    for part in exposure.parts:  # an episode after a competing event is at risk in its tail alone
        covers = (part.high > part.low) | (part.after != part.before)
        exposed[part.row[covers]] = True
        own[part.row[covers]] = run[part.low[covers]]
    size = np.bincount(own[exposed], minlength=run[-1] + 1)
    mean = sum_by(own[exposed], z[exposed], len(size)) / np.maximum(size, 1)[:, None]
    return np.where(exposed[:, None], z - mean[own], 0.0), mean[run[:-1]]


def symbolic_totals(pt: Any, data: dict[str, Any], beta: Any, effects: Any = None) -> Any:
    """`E_k(b)` in PyTensor, in O(rows + cells): a scatter and one cumulative sum.

    Any `effects` (rows,) are added to the linear predictor, and then `data` must hold each part's `row` as well.
    """
    total = 0.0
    empty = pt.zeros((data["events"].shape[0] + 1,))
    n_parts = sum(name.startswith("high") for name in data)
    for j in range(n_parts):
        eta = data[f"log_weight{j}"]
        if beta is not None:
            eta = eta + pt.dot(data[f"z{j}"], beta)
        if effects is not None:
            eta = eta + effects[data[f"row{j}"]]
        risk = pt.exp(eta)
        # A row is at risk for the whole of the cells from `low` up to `high`, and for part of those at its ends.
        high = data[f"high{j}"]
        steps = empty[high].inc(risk)
        ends = empty[high].inc(risk * data[f"after{j}"])
        if f"low{j}" in data:
            low = data[f"low{j}"]
            steps = steps[low].inc(-risk)
            ends = ends[low].inc(-risk * data[f"before{j}"])
        total += data[f"width{j}"] * pt.cumsum(steps[:0:-1])[::-1] + ends[:-1]
    return total
