"""What happened when a model was fitted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from bayesgof.core.rows import Array
from bayesgof.inference.convergence import Problem, Separation


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """The outcome of a call, beside its estimates.

    Attributes
    ----------
    sampler
        The sampler that ran, or None for a point estimate.
    priors
        The priors in words, by what they apply to.
    reasons
        What the fit chose by itself, and why.
    cautions
        Warnings about the user's choices or data, which are no fault of the fit.
    problems
        Signs that the fit itself cannot be trusted.
    separated
        The parameters that the data do not bound.
    log_likelihood, n_parameters
        For an estimate that maximises a likelihood.
    diagnostics
        For a posterior, R-hat and the two effective sample sizes (parameters, 3).
    repair
        If `repair` chose the model, how to do so again: the arguments in which the `first` fit differed, and the
        `settings` of the search.
    """

    sampler: str | None = None
    priors: dict[str, str] = field(default_factory=dict)
    reasons: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    separated: tuple[str, ...] = ()
    log_likelihood: float | None = None
    n_parameters: int | None = None
    diagnostics: Array | None = None
    repair: dict[str, dict[str, Any]] | None = None

    def with_reasons(self, *reasons: str) -> Record:
        return replace(self, reasons=(*self.reasons, *reasons))

    def with_cautions(self, *cautions: str) -> Record:
        return replace(self, cautions=(*self.cautions, *cautions))

    def with_problems(self, *problems: Problem) -> Record:
        return replace(self, problems=(*self.problems, *problems))

    def with_separation(self, separation: Separation) -> Record:
        return replace(self, separated=separation.labels).with_problems(*separation.problems)
