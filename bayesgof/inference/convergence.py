"""Convergence diagnostics, as a table and as problems: the name of a warning class and a message with a remedy."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof import errors
from bayesgof.inference import bridge
from bayesgof.inference.newton import Optimum
from bayesgof.inference.posterior import Posterior

RHAT_LIMIT = 1.01
ESS_LIMIT = 400
COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]


def diagnostics(posterior: Posterior, known: list[str]) -> pd.DataFrame:
    """R-hat and effective sample sizes of the monitored variables; `known` labels the first rows."""
    labels, blocks = [], [np.empty((*posterior.shape, 0))]
    for name in posterior.monitored:
        draws = posterior.variables[name]
        labels += [name + (str(list(place)) if place else "") for place in np.ndindex(draws.shape[2:])]
        blocks.append(draws.reshape(*posterior.shape, int(np.prod(draws.shape[2:]))))
    values = bridge.diagnose(np.concatenate(blocks, axis=2)) if labels else np.empty((3, 0))
    return pd.DataFrame(values.T, index=[*known, *labels[len(known) :]], columns=COLUMNS)


def problems(table: pd.DataFrame, posterior: Posterior, remedy: str | None = None) -> list[list[str]]:
    """Each sign that the draws cannot be trusted."""
    found, remedy = [], remedy or "raise draws and tune, or simplify the model"
    if len(table):
        rhat = np.nan_to_num(table["r_hat"].to_numpy(), nan=np.inf, posinf=np.inf)  # chains that never moved have none
        ess = np.nan_to_num(table.to_numpy()[:, 1:]).min(axis=1)
        if rhat.max() > RHAT_LIMIT:
            message = f"the chains disagree: R-hat is {rhat.max():.3f} for {table.index[rhat.argmax()]}; {remedy}"
            found.append([errors.RhatWarning.__name__, message])
        if ess.min() < ESS_LIMIT:
            message = f"only {ess.min():.0f} effective draws for {table.index[ess.argmin()]}, below {ESS_LIMIT}"
            found.append([errors.LowESSWarning.__name__, f"{message}; {remedy}"])
    if divergences := int(np.sum(posterior.stats.get("diverging", 0))):
        message = f"{divergences} divergent transitions; raise target_accept towards 0.99, or use tighter priors"
        found.append([errors.DivergenceWarning.__name__, message])
    return found


def _unbounded(optimum: Optimum, labels: list[str]) -> list[str]:
    """Parameters that ran away, or along which the likelihood is flat."""
    lost = [label for label, unbounded in zip(labels, optimum.runaway | optimum.flat, strict=True) if unbounded]
    # The inner intercept is at the mean covariates, so it follows any other parameter that runs away.
    return [label for label in lost if label != "Intercept"] or lost


def optimum_problems(optimum: Optimum, labels: list[str], advice: str = "") -> dict[str, Any]:
    """The settings that record trouble with a maximum-likelihood estimate."""
    if lost := _unbounded(optimum, labels):
        message = (
            f"the data do not bound {', '.join(lost)} (separation): "
            "the estimate is not finite and its error means nothing; "
            "look for an extreme value of a covariate, simplify the model, or use method='mcmc'" + advice
        )
        return {"separated": lost, "problems": [[errors.SeparationWarning.__name__, message]]}
    if not optimum.converged:
        raise errors.FitError(
            "the likelihood has no maximum that could be found; simplify the model, or use method='mcmc'"
        )
    return {}


def held_by_prior(without_prior: Optimum, labels: list[str]) -> dict[str, Any]:
    """The settings that record parameters which only the prior keeps finite."""
    if not (lost := _unbounded(without_prior, labels)):
        return {}
    message = (
        f"the data do not bound {', '.join(lost)} (separation), so only the prior holds it; "
        "choose that prior with care, or simplify the model"
    )
    return {"separated": lost, "problems": [[errors.SeparationWarning.__name__, message]]}
