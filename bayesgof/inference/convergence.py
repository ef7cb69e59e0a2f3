"""Convergence diagnostics, as a table and as warnings with a remedy."""

import numpy as np
import pandas as pd

from bayesgof import errors
from bayesgof.inference import bridge
from bayesgof.inference.posterior import Posterior

RHAT_LIMIT = 1.01
ESS_LIMIT = 400


def diagnostics(posterior: Posterior) -> pd.DataFrame:
    """R-hat and effective sample sizes of the monitored variables, one row for each number."""
    labels, blocks = [], [np.empty((*posterior.shape, 0))]
    for name in posterior.monitored:
        draws = posterior.variables[name]
        if name == "beta":
            labels += posterior.coords["term"]
        else:
            labels += [name + (str(list(place)) if place else "") for place in np.ndindex(draws.shape[2:])]
        blocks.append(draws.reshape(*posterior.shape, int(np.prod(draws.shape[2:]))))
    values = bridge.diagnose(np.concatenate(blocks, axis=2)) if labels else np.empty((3, 0))
    return pd.DataFrame(values.T, index=labels, columns=["r_hat", "ess_bulk", "ess_tail"])


def problems(table: pd.DataFrame, posterior: Posterior, sampler: str) -> list[tuple[str, str]]:
    """The name of a warning class and its message, for each sign that the draws cannot be trusted."""
    found = []
    remedy = "use sampler='nuts'" if sampler == "metropolis" else "raise draws and tune, or simplify the model"
    if len(table):
        rhat = np.nan_to_num(table["r_hat"].to_numpy(), nan=np.inf)  # chains that never moved have no R-hat
        ess = np.nan_to_num(table.to_numpy()[:, 1:]).min(axis=1)
        if rhat.max() > RHAT_LIMIT:
            message = f"the chains disagree: R-hat is {rhat.max():.3f} for {table.index[rhat.argmax()]}; {remedy}"
            found.append((errors.RhatWarning.__name__, message))
        if ess.min() < ESS_LIMIT:
            message = f"only {ess.min():.0f} effective draws for {table.index[ess.argmin()]}, below {ESS_LIMIT}"
            more = "raise draws or use sampler='nuts'" if sampler == "metropolis" else "raise draws"
            found.append((errors.LowESSWarning.__name__, f"{message}; {more}"))
    if divergences := int(np.sum(posterior.stats.get("diverging", 0))):
        message = f"{divergences} divergent transitions; raise target_accept towards 0.99, or use tighter priors"
        found.append((errors.DivergenceWarning.__name__, message))
    return found
