"""How a model differs from the others, and which times its data say something about."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable


@dataclass(frozen=True, kw_only=True, eq=False)
class Traits:
    """How a model differs from the others. Checks read these, and never guess from a model's class.

    Attributes
    ----------
    ratio_name
        What exp(coefficient) means, if anything.
    likelihood
        Likelihoods of the same name can be compared; None if there is nothing to compare.
    semiparametric
        Whether the baseline is known only where there are data.
    free_baseline
        Whether the baseline follows the data so freely that it cannot misfit.
    automatic_levels
        The number of levels in a piecewise baseline that the user left to the fit; zero for any other baseline.
    proportional
        Whether covariates multiply a baseline of any shape, so that `tv()` and `strata()` can mend their effects.
    partial_likelihood
        Whether the events' order is known too, and so says all about the covariates.
    additive_steps
        Whether coefficients are functions of time that add to the hazard.
    step_times
        For a model of grouped times, the times at which events can happen.
    small_strata
        Whether strata, as matched sets do, hold too few subjects for their baselines to be estimated.
    from_partial_likelihood
        Whether a posterior's coefficients come from a partial likelihood, with the baseline drawn afterwards.
    reads_frame
        Whether the hazard reads the data frame itself, and so may depend on columns that the formula does not name.
    hierarchical
        Whether a prior with a scale of its own shrinks some of the effects.
    effect_for_each_subject
        Whether a model that was written elsewhere allows for the likeness of a subject's repeated events.
    has_cure
        Whether its hazard has `cure_logits`.
    continuous
        Whether a semiparametric baseline is seen only at visits, so that it has no jumps and its shape is a guess.
    """

    ratio_name: str | None = None
    likelihood: str | None = "full"
    semiparametric: bool = False
    free_baseline: bool = False
    automatic_levels: int = 0
    proportional: bool = False
    partial_likelihood: bool = False
    additive_steps: bool = False
    step_times: Array | None = None
    small_strata: bool = False
    from_partial_likelihood: bool = False
    reads_frame: bool = False
    hierarchical: bool = False
    effect_for_each_subject: bool = False
    has_cure: bool = False
    continuous: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Support:
    """The times that the data say something about.

    Attributes
    ----------
    origin, horizon
        For each stratum, where predictions start, and the time past which the data say nothing of the baseline.
    why_horizon
        What happens at the horizon, if it is not that follow-up ends.
    guessed_until
        Predictions count a hazard before this time about which the data say nothing.
    """

    origin: Array
    horizon: Array
    why_horizon: str | None = None
    guessed_until: float = 0.0

    @classmethod
    def everywhere(cls, table: SurvivalTable) -> Support:
        n_strata = len(table.strata)
        return cls(origin=np.zeros(n_strata), horizon=np.full(n_strata, np.inf))

    @classmethod
    def during_follow_up(cls, table: SurvivalTable) -> Support:
        """From each stratum's first entry to its last exit."""
        rows = table.rows
        origin = np.full(len(table.strata), np.inf)
        np.minimum.at(origin, rows.stratum, rows.start)
        horizon = np.zeros(len(table.strata))
        np.maximum.at(horizon, rows.stratum, rows.last_seen)
        return cls(origin=origin, horizon=horizon)
