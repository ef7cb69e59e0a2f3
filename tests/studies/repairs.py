"""`repair`: does it leave true models alone, and do intervals cover after it? `real_repairs` needs R's data sets."""

import warnings

import numpy as np
import pandas as pd

import bayesgof as bg
from bayesgof.errors import BayesgofWarning
from tests.studies import faults
from tests.studies.common import QUIET
from tests.studies.real_models import for_each_model
from tests.studies.remedies import TIMES

PATIENT = pd.DataFrame({"arm": [1], "sex": [0], "age": [1.0], "score": [1.0], "marker": [0.4]})
HORIZON = 1.0


def _doubled(*planted):
    return [fault._replace(size=2 * fault.size) for fault in planted]


# None of these touches the treatment, whose conditional log hazard ratio stays the same.
CELLS = {
    "None": [],
    "A threshold in age": [faults.THRESHOLD],
    "A U shape in score": [faults.U_SHAPE],
    "A marker acts through its log": [faults.LOGARITHM],
    "The effect of score fades": [faults.FADING],
    "Age and score interact": [faults.PRODUCT],
    "The log and the interaction, each twice as large": _doubled(faults.LOGARITHM, faults.PRODUCT),
}


def _true_risk(added):
    times = np.append(TIMES[TIMES < HORIZON], HORIZON)
    log_hazard = faults.log_hazard(PATIENT, (times[1:] + times[:-1]) / 2, added)
    return 1 - np.exp(-np.exp(log_hazard[0]) @ np.diff(times**1.3))


def _covers(fit, risk):
    """A treatment effect that repair has wrongly split by time or by another term counts as a miss."""
    summary = fit.summary()
    is_whole = [name for name in summary.index if "arm" in name] == ["arm"]
    survival = fit.survival(PATIENT, HORIZON).iloc[0]
    return (
        is_whole and bool(summary.loc["arm", "lower"] <= faults.TREATMENT <= summary.loc["arm", "upper"]),
        bool(survival["lower"] <= 1 - risk <= survival["upper"]),
    )


def _repaired(rng, planted):
    added = faults.together(planted)
    fit = bg.fit_cox(faults.FORMULA, faults.trial(rng, 500, added), method="mle")
    repaired = bg.repair(fit, random_seed=rng, **QUIET)
    risk = _true_risk(added)
    before, after = _covers(fit, risk), _covers(repaired.fit, risk)
    return {
        "Left alone": repaired.steps.empty,
        "Ends clean": repaired.report.findings.empty,
        "Treatment, before": before[0],
        "Treatment, after": after[0],
        "Risk, before": before[1],
        "Risk, after": after[1],
    }


def repairs(runner):
    return runner.table("Fault, n = 500", {name: {"planted": own} for name, own in CELLS.items()}, 300, _repaired)


def _real_repair(case, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        fit = bg.fit_cox(case["formula"], data, subject=case["subject"], random_seed=1, progressbar=False)
        repaired = bg.repair(fit, random_seed=1, progressbar=False)
    if repaired.steps.empty and repaired.report.findings.empty:
        return None
    remaining = repaired.report.findings
    return {
        "Data": case["name"],
        "Before": f"`{fit.formula.split('~ ')[1]}`",
        "After": f"`{repaired.fit.formula.split('~ ')[1]}`",
        "Still found": ", ".join(remaining["term"][~remaining["side_effect"].astype(bool)]),
    }


def real_repairs(runner):
    """The models of `real_models` in which `check` finds anything."""
    return [row for row in for_each_model(_real_repair, runner.only) if row]
