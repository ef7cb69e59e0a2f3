"""What every model can give for a batch of its draws: hazards, cumulative hazards and what follows from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from bayesgof.core.rows import Array, Rows, batches

TINY = 1e-300  # keeps logs finite
WIDEST_LOG_TIME = 250.0
_BISECTIONS = 45
MOST_DRAWS = 4000
PERTURBATION = 1e-6  # standard errors: how far the delta method moves a hazard

Refit = Callable[[Rows], "Hazard"]


def log_chance(load: Array) -> Array:
    """The log of the chance of failing, within a stretch of time whose cumulative hazard is the `load`."""
    return np.log(-np.expm1(-np.maximum(load, TINY)))


class Hazard(ABC):
    """`size` draws of a hazard. `times` holds one time for each row, and results are (draws, rows)."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of draws."""

    @property
    def width(self) -> int:
        """How many numbers it works with for each row."""
        return self.size

    @property
    def of_episodes(self) -> Hazard:
        """The same hazard, for rows that have been cut at the ends of its periods."""
        return self

    @abstractmethod
    def cumulative(self, rows: Rows, times: Array) -> Array:
        """The integral of the hazard from zero, at each row's covariates."""

    @abstractmethod
    def log_rate(self, rows: Rows, times: Array) -> Array:
        """The log of the hazard."""

    @abstractmethod
    def take(self, which: slice | Array) -> Hazard:
        """Some of the draws."""

    def predictor(self, rows: Rows, times: Array) -> Array:
        """That on which the model's terms act, but for a constant: by default the log of the hazard."""
        return self.log_rate(rows, times)

    def cure_logits(self, rows: Rows) -> Array:
        """The log odds that each row is cured, in a model that has such a share."""
        return np.full((self.size, len(rows)), -np.inf)

    def tabulated(self, rows: Rows) -> Hazard:
        """For one draw, a hazard of these rows that is near it and quick to simulate from. Most are so already."""
        return self

    def on_grid(self, rows: Rows, times: Array) -> Array:
        """The cumulative hazard (draws, rows, times) of every row at every time."""
        each = rows.take(np.repeat(np.arange(len(rows)), len(times)))
        return self.cumulative(each, np.tile(times, len(rows))).reshape(-1, len(rows), len(times))

    def at_entry(self, rows: Rows) -> Array:
        """The cumulative hazard up to each row's start."""
        return self.cumulative(rows, rows.start) if rows.has_entry else np.zeros((1, len(rows)))

    def accumulated(self, rows: Rows) -> Array:
        """The cumulative hazard from each row's start to its stop: minus the log of its chance of lasting."""
        total = self.cumulative(rows, rows.stop)
        return total - self.at_entry(rows) if rows.has_entry else total

    def intensity(self, rows: Rows) -> Array:
        """Each row's expected number of events, unweighted."""
        return self.accumulated(rows)

    def at_event(self, rows: Rows) -> Array:
        """The part of `accumulated` that lies on the time of each row's event: none, unless the hazard jumps."""
        return np.zeros((1, len(rows)))

    def to_exit(self, rows: Rows, uniforms: Array) -> Array:
        """For one draw, `accumulated` with each event placed within its jump by a uniform number."""
        jump = self.at_event(rows)[0]
        before_jump = self.accumulated(rows)[0] - jump
        return before_jump - np.log1p(uniforms * np.expm1(-jump))

    def log_likelihood(self, rows: Rows) -> Array:
        """Each row's log-likelihood, unweighted: that of what is known exactly, and of failing within any bracket."""
        total = self.exact_log_likelihood(rows.exact_part)
        bracketed = rows.outcome.bracketed
        if bracketed.any():
            total[:, bracketed] += log_chance(self.accumulated(rows.brackets))
        return total

    def exact_log_likelihood(self, rows: Rows) -> Array:
        """That of rows with exact times."""
        total = -self.intensity(rows)
        ended = rows.take(rows.event)
        if len(ended):
            total[:, rows.event] += self.log_rate(ended, ended.stop)
        return total

    def paths(self, rows: Rows, grid: Array) -> Array:
        """Each row's expected events up to each grid time (rows, times), averaged over the draws."""
        entry = self.at_entry(rows).mean(axis=0)
        whole = self.intensity(rows).mean(axis=0)
        paths = whole[:, None] * (rows.stop[:, None] <= grid)
        for k, time in enumerate(grid):
            at_risk = np.flatnonzero((rows.start < time) & (time < rows.stop))
            if len(at_risk):
                so_far = self.cumulative(rows.take(at_risk), np.full(len(at_risk), time))
                paths[at_risk, k] = so_far.mean(axis=0) - entry[at_risk]
        return paths

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        """The weighted expected events of each group up to each grid time: (draws, groups, times)."""
        total = np.zeros((self.size, n_groups, len(grid)))
        for batch in batches(len(rows), self.size, budget=500_000):
            part = rows.take(batch)
            member = (group[batch, None] == np.arange(n_groups)) * part.weight[:, None]
            entry = self.at_entry(part)
            whole = self.intensity(part)
            ends = np.searchsorted(grid, part.stop)
            finished = np.zeros((self.size, n_groups))
            for k, time in enumerate(grid):
                finished += whole[:, ends == k] @ member[ends == k]
                total[:, :, k] += finished
                at_risk = np.flatnonzero((part.start < time) & (ends > k))
                if len(at_risk):
                    so_far = self.cumulative(part.take(at_risk), np.full(len(at_risk), time))
                    total[:, :, k] += (so_far - entry[:, at_risk]) @ member[at_risk]
        return total

    def inverse(self, rows: Rows, target: Array) -> Array:
        """For one draw, the time at which each row's cumulative hazard reaches `target`; infinite if never."""
        low = np.full(len(rows), -WIDEST_LOG_TIME)
        high = np.full(len(rows), WIDEST_LOG_TIME)
        with np.errstate(all="ignore"):
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                too_early = self.cumulative(rows, np.exp(middle))[0] < target
                low = np.where(too_early, middle, low)
                high = np.where(too_early, high, middle)
        return np.where(high < WIDEST_LOG_TIME, np.exp(high), np.inf)
