"""The piecewise Cox likelihood with its gamma levels integrated out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesgof.core.estimators import CensoringCurve
from bayesgof.core.piecewise import Intervals
from bayesgof.core.piecewise_mode import density_and_gradient, find_mode
from bayesgof.core.rows import Array, Rows, plain, standardise
from bayesgof.core.spans import Exposure
from bayesgof.errors import FitError
from bayesgof.models.piecewise_hazards import TINY, ProportionalHazard
from bayesgof.models.priors import Gamma, PriorSet

VAGUE = Gamma(0.01)
FLAT = Gamma(1e-8)  # even VAGUE holds down a level that is a hundred times the crude rate


@dataclass(frozen=True)
class Scaling:
    """Covariates are centred and scaled inside, and offsets centred, so that units do not matter."""

    centre: Array
    scale: Array
    shift: float

    @classmethod
    def of(cls, rows: Rows) -> Scaling:
        _, centre, scale = standardise(rows.x, rows.weight)
        return cls(centre, scale, float(np.average(rows.offset, weights=rows.weight)))

    def z(self, rows: Rows) -> Array:
        return (rows.x - self.centre) / self.scale


def crude_rate(rows: Rows, offset: Array) -> float:
    """Events per unit of time at risk, counting half an event if there is none."""
    events = rows.weight @ rows.event or 0.5 * rows.weight.min()
    return float(events / ((rows.weight * np.exp(offset)) @ (rows.stop - rows.start)))


@dataclass(frozen=True)
class Marginal:
    """`score' b - sum_k (shape + events_k) log(rate + E_k(b)) + log prior`, for standardised coefficients b.

    With event times as cells and `shape = rate = 0`, this is Breslow's partial likelihood.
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

    @classmethod
    def on_intervals(
        cls,
        rows: Rows,
        scaling: Scaling,
        intervals: Intervals,
        levels: Gamma,
        prior: PriorSet,
        curve: CensoringCurve | None = None,
    ) -> Marginal:
        z, log_weight = scaling.z(rows), np.log(rows.weight) + rows.offset - scaling.shift
        events, exposure = intervals.events(rows), intervals.exposure(rows, curve)
        crude = crude_rate(rows, rows.offset - scaling.shift)
        return cls(
            z,
            log_weight,
            (rows.weight * rows.event) @ z,
            exposure,
            events,
            levels.shape,
            levels.rate_for(crude),
            crude,
            prior,
        )

    def on_risk_sets(self, exposure: Exposure, events: Array) -> Marginal:
        return replace(self, exposure=exposure, events=events, shape=0.0, rate=0.0)

    def totals(self, beta: Array) -> Array:
        """`E_k(b)` (draws, cells) for a batch of coefficients."""
        return self.exposure.risk_totals(self.z, self.log_weight, beta)

    def __call__(self, beta: Array) -> tuple[float, Array, Array]:
        """Value, gradient and negative Hessian."""
        moments = np.empty((len(self.z), len(beta) + 1))
        risk = moments[:, 0] = np.exp(self.z @ beta + self.log_weight)
        np.multiply(self.z, risk[:, None], out=moments[:, 1:])
        sums = self.exposure.totals(moments)
        total, first, count = self.rate + sums[:, 0], sums[:, 1:], self.shape + self.events
        level = count / total
        value, gradient, information = self.prior(beta)
        information += (moments[:, 1:].T * self.exposure.integrate(level)) @ self.z - (
            first.T * (level / total)
        ) @ first
        return (value + self.score @ beta - count @ np.log(total), gradient + self.score - level @ first, information)

    def batch(self, beta: Array) -> tuple[Array, Array]:
        """Log densities (draws,) and `E_k(b)`."""
        totals = self.totals(beta)
        value = beta @ self.score - np.log(self.rate + totals) @ (self.shape + self.events)
        return value + self.prior.log_density(beta), totals

    def with_gradient(self) -> Callable[[Array], tuple[float, Array]]:
        """The log density and its gradient as one compiled call, for NUTS."""
        parts = self.exposure.parts
        # Each part's cells follow those of the part before, so that one set of spans holds them all.
        joined = [
            np.concatenate([part[k] + (k in (1, 2)) * j * len(self.events) for j, part in enumerate(parts)])
            for k in range(7)
        ]
        opens = np.concatenate([*(part.opens[:-1] for part in parts), [True]])
        fixed = (
            np.ascontiguousarray(self.z.T),
            self.log_weight,
            self.score,
            self.shape + self.events,
            float(self.rate),
            self.prior.array,
        )
        return partial(density_and_gradient, *joined, opens, *fixed)

    def draw_levels(self, totals: Array, rng: np.random.Generator) -> Array:
        """The levels given the coefficients, exactly."""
        return gamma_draws(np.broadcast_to(self.shape + self.events, totals.shape), self.rate + totals, rng)

    def data(self) -> dict[str, Array]:
        """The arrays that `symbolic_totals` and the PyMC models read. Parts that add nothing are left out."""
        data = {"prior": self.prior.array, "score": self.score, "events": self.events}
        for j, part in enumerate(self.exposure.parts):
            data |= {f"z{j}": self.z[part.row], f"log_weight{j}": self.log_weight[part.row] + np.log(part.factor)}
            data |= {f"high{j}": part.high, f"after{j}": part.after, f"width{j}": part.width}
            if part.low.any() or part.before.any():
                data |= {f"low{j}": part.low, f"before{j}": part.before}
        return data


def symbolic_totals(pt: Any, data: dict[str, Any], beta: Any) -> Any:
    """`E_k(b)` in PyTensor, in O(rows + cells): a scatter and one cumulative sum."""
    total, empty = 0.0, pt.zeros((data["events"].shape[0] + 1,))
    for j in range(sum(name.startswith("high") for name in data)):
        eta = data[f"log_weight{j}"] if beta is None else data[f"log_weight{j}"] + pt.dot(data[f"z{j}"], beta)
        risk, high = pt.exp(eta), data[f"high{j}"]
        steps, ends = empty[high].inc(risk), empty[high].inc(risk * data[f"after{j}"])
        if f"low{j}" in data:
            low = data[f"low{j}"]
            steps, ends = steps[low].inc(-risk), ends[low].inc(-risk * data[f"before{j}"])
        total += data[f"width{j}"] * pt.cumsum(steps[:0:-1])[::-1] + ends[:-1]
    return total


def gamma_draws(shape: Array, rate: Array, rng: np.random.Generator) -> Array:
    """Gamma variates, kept above zero so that log-likelihoods stay finite."""
    return np.maximum(rng.standard_gamma(shape) / rate, TINY)


@dataclass(frozen=True)
class QuickFit:
    """The piecewise Cox model at the mode of its coefficients, with posterior-mean levels.

    Without `intervals` the baseline is free. Simulated data follow its steps exactly and real data do not, so the
    steps are then made too fine to show.
    """

    scaling: Scaling
    n_strata: int
    prior: PriorSet
    start: Array
    levels: Gamma = FLAT
    intervals: Intervals | int | None = None

    def __call__(self, rows: Rows) -> ProportionalHazard:
        intervals, scaling = self.intervals, self.scaling
        if not isinstance(intervals, Intervals):
            intervals = Intervals.automatic(rows, self.n_strata, intervals, fine=intervals is None)
        data = rows.x, rows.offset, rows.weight, rows.event, rows.start, rows.stop, rows.stratum
        arrays = plain(*data, intervals.left, intervals.edges, scaling.centre, scaling.scale, self.prior.array)
        numbers = scaling.shift, float(self.levels.shape), float(self.levels.rate or 0.0)
        beta, levels = self.start.copy(), np.empty(len(intervals))
        if not find_mode(*arrays, *numbers, beta, levels):
            raise FitError("the piecewise model did not converge")
        return ProportionalHazard(intervals, levels[None], (beta / scaling.scale)[None], scaling.centre, scaling.shift)
