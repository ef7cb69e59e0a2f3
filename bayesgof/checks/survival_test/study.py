"""A study as competing causes of exit: its residuals, and new studies like it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesgof.core.hazard import Hazard, Refit
from bayesgof.core.rows import Array, Rows
from bayesgof.core.uniformity import Ecdf
from bayesgof.data.cohort import Cohort
from bayesgof.errors import FitError

STATISTICS = ("ks", "cvm", "ad")  # in the order of `Ecdf.statistics`


class Cause(NamedTuple):
    """One way to exit a study, such as the event or dropping out.

    Attributes
    ----------
    rows : Rows
        The cohort's rows, in which `event` marks the exits by this cause.
    hazard : Hazard
        The fitted hazard of this cause.
    refit : callable or None
        Fits the hazard to other rows. An outside posterior has none, and keeps its hazard.
    counted : bool
        Whether the hazard is part of the residual. An exit by a cause that is not counted censors the residual.
    uniforms : (subjects,) array or None
        If the hazard jumps, these place each subject's exit within its jump.
    """

    rows: Rows
    hazard: Hazard
    refit: Refit | None
    counted: bool = True
    uniforms: Array | None = None

    def refitted(self, rows: Rows) -> Cause:
        """The same cause, fitted to other rows."""
        hazard = self.refit(rows) if self.refit else self.hazard
        return Cause(rows=rows, hazard=hazard, refit=self.refit, counted=self.counted, uniforms=self.uniforms)

    def uncounted(self) -> Cause:
        """The same cause, left out of the residual. It still ends follow-up in simulations."""
        return self._replace(counted=False)

    def accumulated(self) -> Array:
        """Each row's cumulative hazard at its exit, (rows,)."""
        if self.uniforms is None:
            return self.hazard.accumulated(self.rows)[0]
        return self.hazard.to_exit(self.rows, self.uniforms[self.rows.subject])


def exits_by_any(causes: list[Cause]) -> Array:
    """Mark the rows that one of the causes ends, (rows,)."""
    return np.any([cause.rows.event for cause in causes], axis=0)


def transforms(causes: list[Cause]) -> tuple[Array, Array]:
    """Each subject's `1 - exp(-cumulative hazard)` at exit, and whether the exit was by a counted cause.

    Both are (subjects,). Under a true model the first is uniform, and right-censored where the second is false.
    """
    first, *others = (cause for cause in causes if cause.counted)
    total = first.accumulated()
    ended = first.rows.event
    for cause in others:
        total = total + cause.accumulated()
        ended = ended | cause.rows.event

    subject = first.rows.subject
    n_subjects = subject[-1] + 1
    if n_subjects < len(subject):  # some subjects have several rows
        total = np.bincount(subject, total)
        ended = np.bincount(subject, ended) > 0
    return -np.expm1(-total), ended


def ecdf_of(causes: list[Cause]) -> Ecdf:
    """The distribution function of the subjects' `transforms`."""
    values, ended = transforms(causes)
    return Ecdf.of(values, ended)


@dataclass(frozen=True)
class Study:
    """Everything that it takes to simulate the study again.

    Attributes
    ----------
    cohort : Cohort
        The subjects and their rows.
    causes : list of Cause
        The event under test comes first, then any competing events, then censoring.
    closing : (subjects,) array
        When each subject's follow-up ends by design; infinite if it never does.
    step, origin : float
        Unless `step` is zero, simulated exits are rounded up to `origin` plus a whole number of steps.
    """

    cohort: Cohort
    causes: list[Cause]
    closing: Array
    step: float = 0.0
    origin: float = 0.0

    @cached_property
    def _simulated(self) -> list[Cause]:
        """A hazard that is not refitted gives uniform residuals whatever it is, so one that is near it will do."""
        return [
            cause if cause.refit else cause._replace(hazard=cause.hazard.tabulated(cause.rows)) for cause in self.causes
        ]

    def replicate(self, rng: np.random.Generator) -> Array | None:
        """The three statistics of a simulated and refitted study, or None if a refit fails."""
        hazards = [(cause.rows, cause.hazard) for cause in self._simulated]
        reached, stop, exit_cause = self.cohort.exits(hazards, self.closing, rng)
        if self.step:
            rounded = self.origin + np.ceil((stop - self.origin) / self.step) * self.step
            stop = np.where(exit_cause >= 0, rounded, stop)
        try:
            refitted = self._refit(reached, stop, exit_cause)
        except (FitError, np.linalg.LinAlgError):
            return None
        statistics = ecdf_of(refitted).statistics()
        return statistics if np.isfinite(statistics).all() else None

    def _refit(self, reached: Array, stop: Array, exit_cause: Array) -> list[Cause]:
        """The counted causes, refitted to the rows that were `reached` and their simulated exits."""
        all_reached = len(reached) == len(self.cohort.order)
        refitted = []
        for k, cause in enumerate(self._simulated):
            if cause.counted:
                rows = cause.rows if all_reached else cause.rows.take(reached)
                refitted.append(cause.refitted(rows.observed(stop=stop, event=exit_cause == k)))
        return refitted
