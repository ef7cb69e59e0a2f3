"""A study as competing causes of exit: its residuals, and new studies like it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.core.uniformity import Ecdf
from bayesgof.errors import FitError
from bayesgof.models.base import Refit
from bayesgof.models.cohort import Cohort
from bayesgof.models.hazard import Hazard


class Cause(NamedTuple):
    """One way to exit. An exit by a cause that is not `counted` censors the residual, and its hazard is left out.

    If the hazard jumps, `uniforms` has a number for each subject, which places its exit within its step.
    """

    rows: Rows
    hazard: Hazard
    refit: Refit | None
    counted: bool = True
    uniforms: Array | None = None

    def refitted(self, rows: Rows) -> Cause:
        return Cause(rows, self.refit(rows) if self.refit else self.hazard, self.refit, self.counted, self.uniforms)

    def accumulated(self) -> Array:
        """Each row's cumulative hazard at its exit."""
        if self.uniforms is None:
            return self.hazard.accumulated(self.rows)[0]
        return self.hazard.to_exit(self.rows, self.uniforms[self.rows.subject])


def transforms(causes: list[Cause]) -> tuple[Array, Array]:
    """Each subject's `1 - exp(-cumulative hazard)` at exit, and whether the exit was by a counted cause."""
    first, *others = (cause for cause in causes if cause.counted)
    total, ended, subject = first.accumulated(), first.rows.event, first.rows.subject
    for cause in others:
        total, ended = total + cause.accumulated(), ended | cause.rows.event
    if subject[-1] + 1 < len(subject):  # some subjects have several rows
        total, ended = np.bincount(subject, total), np.bincount(subject, ended) > 0
    return -np.expm1(-total), ended


@dataclass(frozen=True)
class Study:
    """`closing` has one time for each subject. With a `step`, simulated times are rounded up as `origin + k step`."""

    cohort: Cohort
    causes: list[Cause]
    closing: Array
    step: float = 0.0
    origin: float = 0.0

    def replicate(self, rng: np.random.Generator) -> Array | None:
        """The three statistics of a simulated and refitted study, or None if a refit fails."""
        reached, stop, exit_cause = self.cohort.exits(
            [(cause.rows, cause.hazard) for cause in self.causes], self.closing, rng
        )
        if self.step:
            stop = np.where(exit_cause >= 0, self.origin + np.ceil((stop - self.origin) / self.step) * self.step, stop)
        whole, causes = len(reached) == len(self.cohort.order), []
        try:
            for k, cause in enumerate(self.causes):
                if cause.counted:
                    rows = cause.rows if whole else cause.rows.take(reached)
                    causes.append(cause.refitted(rows.ending(stop, exit_cause == k)))
        except (FitError, np.linalg.LinAlgError):
            return None
        statistics = Ecdf.of(*transforms(causes)).statistics()
        return statistics if np.isfinite(statistics).all() else None
