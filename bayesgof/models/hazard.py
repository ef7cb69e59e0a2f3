"""What every model can give for a batch of its draws: hazards, cumulative hazards and what follows from them."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from bayesgof.core.rows import Array, Rows, batches


class Hazard(ABC):
    """`size` draws of a hazard. `times` holds one time for each row, and results are (draws, rows)."""

    size: int

    @abstractmethod
    def cumulative(self, rows: Rows, times: Array) -> Array:
        """The integral of the hazard from zero, at each row's covariates."""

    @abstractmethod
    def log_rate(self, rows: Rows, times: Array) -> Array:
        """The log of the hazard."""

    @abstractmethod
    def take(self, which: slice | Array) -> Hazard:
        """Some of the draws."""

    def at_entry(self, rows: Rows) -> Array:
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
        load = self.at_event(rows)[0]
        return self.accumulated(rows)[0] - load - np.log1p(uniforms * np.expm1(-load))

    def log_likelihood(self, rows: Rows) -> Array:
        """Each row's log-likelihood, unweighted."""
        total, ended = -self.intensity(rows), rows.take(rows.event)
        if len(ended):
            total[:, rows.event] += self.log_rate(ended, ended.stop)
        return total

    def paths(self, rows: Rows, grid: Array) -> Array:
        """Each row's expected events up to each grid time (rows, times), averaged over the draws."""
        entry, whole = self.at_entry(rows).mean(axis=0), self.intensity(rows).mean(axis=0)
        paths = whole[:, None] * (rows.stop[:, None] <= grid)
        for k, time in enumerate(grid):
            inside = np.flatnonzero((rows.start < time) & (time < rows.stop))
            if len(inside):
                so_far = self.cumulative(rows.take(inside), np.full(len(inside), time))
                paths[inside, k] = so_far.mean(axis=0) - entry[inside]
        return paths

    def expected(self, rows: Rows, group: Array, n_groups: int, grid: Array) -> Array:
        """The weighted expected events of each group up to each grid time: (draws, groups, times)."""
        total = np.zeros((self.size, n_groups, len(grid)))
        for some in batches(len(rows), self.size, budget=500_000):
            part = rows.take(some)
            member = (group[some, None] == np.arange(n_groups)) * part.weight[:, None]
            entry, whole = self.at_entry(part), self.intensity(part)
            ends = np.searchsorted(grid, part.stop)
            finished = np.zeros((self.size, n_groups))
            for k, time in enumerate(grid):
                finished += whole[:, ends == k] @ member[ends == k]
                total[:, :, k] += finished
                inside = np.flatnonzero((part.start < time) & (ends > k))
                if len(inside):
                    so_far = self.cumulative(part.take(inside), np.full(len(inside), time))
                    total[:, :, k] += (so_far - entry[:, inside]) @ member[inside]
        return total

    def inverse(self, rows: Rows, target: Array) -> Array:
        """For one draw, the time at which each row's cumulative hazard reaches `target`; infinite if never."""
        low, high = np.full(len(rows), -250.0), np.full(len(rows), 250.0)
        with np.errstate(all="ignore"):
            for _ in range(45):
                middle = (low + high) / 2
                short = self.cumulative(rows, np.exp(middle))[0] < target
                low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(high < 250.0, np.exp(high), np.inf)
