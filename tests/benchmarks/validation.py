"""`python -m tests.benchmarks.validation WORK ROWS` prints JSON: measures of risks, by us or scikit-survival."""

import json
import sys
from dataclasses import replace

import numpy as np

import bayesgof as bg
from tests.benchmarks.work import best, cohort

HORIZON = 1.0


def _prepared(n):
    """A fit to the first 5,000 rows, and all the rows with their risks."""
    data, formula = cohort(n)
    fit = bg.fit_cox(formula, data[:5000], method="mle")
    return fit, data, 1 - fit.survival(data, HORIZON)["estimate"].to_numpy()


def ours(n):
    """From outcomes and risks, as for the peer. Each measure pays for its own censoring weights, and for its error."""
    from bayesgof.checks.validation.at_horizon import AtHorizon
    from bayesgof.checks.validation.censoring import Censoring
    from bayesgof.checks.validation.discrimination import Discrimination

    fit, data, risk = _prepared(n)
    table = fit._model.table.for_new_data(data)

    def censoring():
        return Censoring(AtHorizon(replace(table), HORIZON))

    def brier():
        weights = censoring()
        return weights.mean((weights.outcomes.case - risk) ** 2).value

    return {
        "harrell_c": lambda: Discrimination(censoring(), np.log(risk)).harrell().value,
        "uno_c": lambda: Discrimination(censoring(), np.log(risk)).uno().value,
        "auc": lambda: Discrimination(censoring(), np.log(risk)).auc().value,
        "brier": brier,
    }


def peer(n):
    from sksurv import metrics
    from sksurv.util import Surv

    _, data, risk = _prepared(n)
    event, time = data["event"].to_numpy(bool), data["time"].to_numpy()
    y = Surv.from_arrays(event, time)
    return {
        "harrell_c": lambda: metrics.concordance_index_censored(event & (time <= HORIZON), time, risk)[0],
        "uno_c": lambda: metrics.concordance_index_ipcw(y, y, risk, tau=HORIZON)[0],
        "auc": lambda: metrics.cumulative_dynamic_auc(y, y, risk, HORIZON)[1],
        "brier": lambda: metrics.brier_score(y, y, 1 - risk, HORIZON)[1][0],
    }


def whole(n):
    """From the data frame to all eight measures with their intervals."""
    data, formula = cohort(n)
    fit = bg.fit_cox(formula, data[:5000], method="mle")
    return {"validate": lambda: bg.validate(fit, data, time=HORIZON, random_seed=1).table.loc["auc", "estimate"]}


if __name__ == "__main__":
    found = {}
    for name, work in globals()[sys.argv[1]](int(sys.argv[2])).items():
        timing, value = best(work, slow=10)
        found[name] = {"seconds": timing["seconds"], "value": float(value)}
    print(json.dumps(found))
