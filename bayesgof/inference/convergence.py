"""Signs that draws or an estimate cannot be trusted, each with a remedy."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesgof import errors
from bayesgof.inference.mixing import diagnose
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Posterior

RHAT_LIMIT = 1.01
ESS_LIMIT = 400
COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]


@dataclass(frozen=True)
class Problem:
    """A warning that stays with a fit. `category` is the name of its class in `bayesgof.errors`."""

    category: str
    message: str

    @classmethod
    def of(cls, category: type[errors.BayesgofWarning], message: str) -> Problem:
        return cls(category.__name__, message)

    def warn(self) -> None:
        errors.warn(self.message, getattr(errors, self.category))


def diagnostics(posterior: Posterior, known: list[str]) -> pd.DataFrame:
    """R-hat and effective sample sizes of the monitored variables; `known` labels the first rows."""
    labels = []
    blocks = []
    for name in posterior.monitored:
        draws = posterior.variables[name]
        for place in np.ndindex(draws.shape[2:]):
            labels.append(f"{name}{list(place)}" if place else name)
        blocks.append(draws.reshape(*posterior.shape, math.prod(draws.shape[2:])))
    values = diagnose(np.concatenate(blocks, axis=2)) if labels else np.empty((3, 0))
    return pd.DataFrame(values.T, index=[*known, *labels[len(known) :]], columns=COLUMNS)


def sampling_problems(table: pd.DataFrame, posterior: Posterior, remedy: str) -> list[Problem]:
    """Each sign, in a table of `diagnostics` or the sampler's statistics, that the draws cannot be trusted."""
    found = []
    if len(table):
        rhat = np.nan_to_num(table["r_hat"].to_numpy(), nan=np.inf, posinf=np.inf)  # chains that never moved have none
        ess = np.nan_to_num(table[["ess_bulk", "ess_tail"]].to_numpy()).min(axis=1)
        if rhat.max() > RHAT_LIMIT:
            message = f"the chains disagree: R-hat is {rhat.max():.3f} for {table.index[rhat.argmax()]}"
            found.append(Problem.of(errors.RhatWarning, f"{message}; {remedy}"))
        if ess.min() < ESS_LIMIT:
            message = f"only {ess.min():.0f} effective draws for {table.index[ess.argmin()]}, below {ESS_LIMIT}"
            found.append(Problem.of(errors.LowESSWarning, f"{message}; {remedy}"))
    if np.any(posterior.stats.get("heavy_tailed", False)):
        message = "the posterior has a tail that Metropolis seldom reaches (Pareto k is high); use sampler='auto'"
        found.append(Problem.of(errors.LowESSWarning, message))
    divergences = int(np.sum(posterior.stats.get("diverging", 0)))
    if divergences:
        message = f"{divergences} divergent transitions; raise target_accept towards 0.99, or use tighter priors"
        found.append(Problem.of(errors.DivergenceWarning, message))
    return found


@dataclass(frozen=True)
class Separation:
    """The parameters that the data do not bound, and the problem to report. By default there are none."""

    labels: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()

    @classmethod
    def of_estimate(cls, optimum: Optimum, labels: list[str], advice: str = "") -> Separation:
        """At a maximum of the likelihood. A search that failed for another reason is an error."""
        lost = _unbounded(optimum, labels)
        if lost:
            consequence = (
                ": the estimate is not finite and its error means nothing; "
                "look for an extreme value of a covariate, simplify the model, or use method='mcmc'"
            )
            return cls._reported(lost, consequence + advice)
        if not optimum.converged:
            raise errors.FitError(
                "the likelihood has no maximum that could be found; simplify the model, or use method='mcmc'"
            )
        return cls()

    @classmethod
    def held_by_prior(cls, without_prior: Optimum, labels: list[str]) -> Separation:
        """In a posterior, judged by where its likelihood alone would go."""
        lost = _unbounded(without_prior, labels)
        if not lost:
            return cls()
        return cls._reported(lost, ", so only the prior holds it; choose that prior with care, or simplify the model")

    @classmethod
    def _reported(cls, lost: list[str], consequence: str) -> Separation:
        message = f"the data do not bound {', '.join(lost)} (separation){consequence}"
        return cls(tuple(lost), (Problem.of(errors.SeparationWarning, message),))


def _unbounded(optimum: Optimum, labels: list[str]) -> list[str]:
    """Parameters that ran away, or along which the likelihood is flat."""
    lost = [label for label, unbounded in zip(labels, optimum.runaway | optimum.flat, strict=True) if unbounded]
    # The inner intercept is at the mean covariates, so it follows any other parameter that runs away.
    return [label for label in lost if label != "Intercept"] or lost
