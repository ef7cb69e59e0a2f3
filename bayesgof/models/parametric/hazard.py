"""The hazard of a parametric family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from bayesgof.core.hazard import WIDEST_LOG_TIME, Hazard
from bayesgof.core.rows import Array, Rows, batches
from bayesgof.data.background import Background
from bayesgof.data.table import blank_rows
from bayesgof.models.parametric.functions import NUMPY
from bayesgof.models.parametric.layout import Layout
from bayesgof.terms.penalised import Effects

_CLOSE = 1e-11  # in logs
_SECANTS = 25  # after which only bisection is left
_MOST_ITERATIONS = 75


@dataclass(frozen=True, eq=False)
class ParametricHazard(Hazard):
    layout: Layout
    theta: Array
    effects: Effects | None = None

    @property
    def size(self) -> int:
        return len(self.theta)

    def take(self, which: slice | Array) -> ParametricHazard:
        return replace(self, theta=self.theta[which], effects=self.effects and self.effects.take(which))

    def _channels(self, rows: Rows) -> list[Array]:
        layout = self.layout
        eta, *shapes = layout.channels(self.theta, layout.designs(rows), layout.offset(rows))
        return [eta if self.effects is None else eta + self.effects.of_smooths(rows), *shapes]

    def _log_frailty(self, rows: Rows) -> Array | float:
        return 0.0 if self.effects is None else self.effects.looked_up(rows)

    def cumulative(self, rows: Rows, times: Array) -> Array:
        return self._cumulative_of(rows)(times)

    def _cumulative_of(self, rows: Rows) -> Callable[[Array], Array]:
        own = partial(self._cumulative, channels=self._channels(rows), log_frailty=self._log_frailty(rows))
        background = self._background(rows)
        return (lambda times: own(times) + background.cumulative(rows, times)) if background else own

    def on_grid(self, rows: Rows, times: Array) -> Array:
        channels = [channel[:, :, None] for channel in self._channels(rows)]
        own = self._cumulative(times, channels, np.asarray(self._log_frailty(rows))[..., None])
        background = self._background(rows)
        return own + background.on_grid(rows, times) if background else own

    def _background(self, rows: Rows) -> Background | None:
        """Rows with no age, as those of a baseline, get the excess hazard alone."""
        return None if rows.age is None else self.layout.background

    def predictor(self, rows: Rows, times: Array) -> Array:
        return np.broadcast_to(self._channels(rows)[0], (self.size, len(rows)))

    def cure_logits(self, rows: Rows) -> Array:
        if not self.layout.form.has_cure:
            return super().cure_logits(rows)
        return np.broadcast_to(self._channels(rows)[-1], (self.size, len(rows)))

    def _cumulative(self, times: Array, channels: list[Array], log_frailty: Array | float) -> Array:
        layout = self.layout
        t = np.where(times > 0, times / layout.time_unit, 1.0)
        with np.errstate(all="ignore"):
            total = layout.family.cumulative(NUMPY, t, *channels) * np.exp(log_frailty)
        # At wild parameters a level that underflows meets a growth that overflows; the growth wins.
        return np.where(times > 0, np.fmin(total, 1e250), 0.0)

    def log_rate(self, rows: Rows, times: Array) -> Array:
        layout = self.layout
        t = np.maximum(times / layout.time_unit, 1e-300)
        with np.errstate(all="ignore"):
            value = layout.family.log_rate(NUMPY, t, *self._channels(rows)) + self._log_frailty(rows)
        # An additive hazard can be negative at covariates, or normal draws, that the fit never had to allow for.
        own = np.where(np.isfinite(value) | (value > 0), value - np.log(layout.time_unit), -700.0)
        background = self._background(rows)
        return np.logaddexp(own, background.log_rate(rows, times)) if background else own

    def inverse(self, rows: Rows, target: Array) -> Array:
        layout = self.layout
        if layout.family.inverse is None or layout.background:
            return self._inverse_by_secants(rows, target)
        with np.errstate(all="ignore"):
            at_frailty_one = target * np.exp(-self._log_frailty(rows))
            return layout.family.inverse(at_frailty_one, *self._channels(rows))[0] * layout.time_unit

    @np.errstate(all="ignore")
    def _inverse_by_secants(self, rows: Rows, target: Array) -> Array:
        """The log of the cumulative hazard is nearly linear in log time. A step that leaves its bracket bisects it."""
        cumulative = self._cumulative_of(rows)
        low, high = np.full(len(rows), -WIDEST_LOG_TIME), np.full(len(rows), WIDEST_LOG_TIME)
        is_done = never = cumulative(np.exp(high))[0] < target
        at = np.full(len(rows), np.log(self.layout.time_unit))
        slope = np.ones(len(rows))
        gap = np.log(cumulative(np.exp(at))[0] / target)
        for iteration in range(_MOST_ITERATIONS):
            low, high = np.where(gap < 0, at, low), np.where(gap < 0, high, at)
            secant = at - gap / slope
            is_done = is_done | (np.abs(gap) < _CLOSE) | (high - low < _CLOSE)
            if is_done.all():
                break
            is_sound = (low < secant) & (secant < high) & (iteration < _SECANTS)
            following = np.where(is_done, at, np.where(is_sound, secant, (low + high) / 2))
            following_gap = np.log(cumulative(np.exp(following))[0] / target)
            at, gap, slope = following, following_gap, (following_gap - gap) / (following - at)
        return np.where(never, np.inf, np.exp(at))

    def paths(self, rows: Rows, grid: Array) -> Array:
        if self.size > 1 or not self._separable(grid):
            return super().paths(rows, grid)
        baseline, risk = self._separated(rows, grid)
        entry = self.at_entry(rows).T
        return np.clip(risk.T * baseline, entry, self.cumulative(rows, rows.stop).T) - entry

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        if not self._separable(grid):
            return super().expected(rows, group, n_groups, grid)
        # With H(t | x) = r(x) H(t), a row adds r H(t) while at risk, less its entry and plus its exit for good.
        n_places = n_groups * (len(grid) + 1)
        fixed = np.zeros((n_places, self.size))
        risk_changes = np.zeros((n_places, self.size))
        for batch in batches(len(rows), self.size, budget=500_000):
            part = rows.take(batch)
            baseline, risk = self._separated(part, grid)
            for sign, times in ((1.0, part.start), (-1.0, part.stop)):
                place = group[batch] * (len(grid) + 1) + np.searchsorted(grid, times)
                adder = sparse.csr_array((sign * part.weight, (place, np.arange(len(part)))), (n_places, len(part)))
                risk_changes += adder @ risk.T
                if times.any():
                    fixed -= adder @ self.cumulative(part, times).T
        shape = (self.size, n_groups, -1)
        # Summed from the end, a huge risk that leaves early leaves no rounding error in the later risk sets.
        at_risk = -np.cumsum(risk_changes.T.reshape(shape)[:, :, :0:-1], axis=2)[:, :, ::-1]
        return np.cumsum(fixed.T.reshape(shape), axis=2)[:, :, :-1] + at_risk * baseline[:, None]

    def _separable(self, grid: Array) -> bool:
        """Whether the hazard is a baseline times a risk, with a baseline that neither underflows nor overflows."""
        if self.layout.shapes_vary or self.layout.background or not self.layout.family.proportional:
            return False
        baseline = self._baseline(grid)
        return bool(baseline[:, -1].min() > 1e-20 and baseline.max() < 1e20)

    def _baseline(self, grid: Array) -> Array:
        """The cumulative hazard (draws, times + 1) at the mean covariates, on the grid and then at the time unit."""
        scaling = self.layout.scaling
        count = len(grid) + 1
        mean = blank_rows(
            np.tile(scaling.centre, (count, 1)), np.full(count, scaling.shift), np.zeros(count, dtype=int)
        )
        return self.cumulative(mean, np.append(grid, self.layout.time_unit))

    def _separated(self, rows: Rows, grid: Array) -> tuple[Array, Array]:
        """The baseline (draws, times), and each row's ratio to it (draws, rows)."""
        baseline = self._baseline(grid)
        return baseline[:, :-1], self.cumulative(rows, np.full(len(rows), self.layout.time_unit)) / baseline[:, -1:]
