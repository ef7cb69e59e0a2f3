"""`repair`: does it leave true models alone, and do intervals cover after it? `real_repairs` needs R's data sets."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesgof as bg
from bayesgof.errors import BayesgofWarning
from tests.studies import faults
from tests.studies.common import QUIET, rates
from tests.studies.real_models import for_each_model
from tests.studies.remedies import TIMES, lifetimes

PATIENT = pd.DataFrame({"arm": [1], "sex": [0], "age": [1.0], "score": [1.0], "marker": [0.4]})
HORIZON = 1.0
N_SPLITS = 6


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
SATURATING = faults.Planted("functional_form", "age", lambda d, t: np.minimum(d["age"], 0.0) + 0.4, 0.7)
OTHER_CELLS = {
    "None, Bayesian": {"planted": [], "method": "mcmc"},
    "None, sampling weights": {"planted": [], "is_sampled": True},
    "None, n = 150": {"planted": [], "n": 150},
    "The threshold, Bayesian": {"planted": [faults.THRESHOLD], "method": "mcmc"},
    "The log, sampling weights": {"planted": _doubled(faults.LOGARITHM), "is_sampled": True},
    "The interaction, Weibull": {"planted": [faults.PRODUCT], "family": "weibull"},
    "The U shape confounds the treatment": {"planted": [faults.U_SHAPE], "is_confounded": True},
    "The effect of age levels off": {"planted": [SATURATING]},
    "The U shape, n = 2,000": {"planted": [faults.U_SHAPE], "n": 2000},
}


def _true_risks(patients, added):
    times = np.append(TIMES[TIMES < HORIZON], HORIZON)
    log_hazard = faults.log_hazard(patients, (times[1:] + times[:-1]) / 2, added)
    return 1 - np.exp(-np.exp(log_hazard) @ np.diff(times**1.3))


def _covers(fit, patients, risks):
    """A treatment effect that repair has wrongly split by time or by another term counts as a miss."""
    is_whole = len(fit.ratio_table().query("term == 'arm'")) == 2
    ratio = fit.hazard_ratio(PATIENT, PATIENT.assign(arm=0), HORIZON).iloc[0]
    survival = fit.survival(patients, HORIZON)
    return (
        is_whole and bool(ratio["lower"] <= np.exp(faults.TREATMENT) <= ratio["upper"]),
        ((survival["lower"] <= 1 - risks) & (1 - risks <= survival["upper"])).to_numpy(),
        (survival["upper"] - survival["lower"]).mean(),
    )


def _study(rng, n, added, is_confounded, is_sampled):
    """Sampling keeps all the events of twice as many subjects, and a third of the others."""
    data = faults.covariates(rng, 2 * n if is_sampled else n)
    if is_confounded:
        data["arm"] = 1 * (data["score"] ** 2 + rng.normal(size=len(data)) > 1)
    life = lifetimes(rng.exponential(size=len(data)), lambda t: faults.log_hazard(data, t, added))
    end = np.minimum(rng.exponential(1.0 if is_sampled else 3.0, len(data)), 3.0)
    data = data.assign(time=np.minimum(life, end), event=life <= end)
    if not is_sampled:
        return data, {}
    data = data[data["event"] | (rng.random(len(data)) < 1 / 3)]
    return data.assign(w=np.where(data["event"], 1, 3)), {"weights": "w", "robust": True}


def _repaired(rng, planted, n=500, method="mle", family=None, is_confounded=False, is_sampled=False):
    added = faults.together(planted)
    data, options = _study(rng, n, added, is_confounded, is_sampled)
    fitter = partial(bg.fit_parametric, family=family) if family else bg.fit_cox
    fit = fitter(faults.FORMULA, data, method=method, random_seed=rng, **options, **QUIET)
    repaired = bg.repair(fit, exposure="arm", random_seed=rng, **QUIET)
    patients = pd.concat([PATIENT, faults.covariates(rng, 20)], ignore_index=True)
    before, after = (_covers(one, patients, _true_risks(patients, added)) for one in (fit, repaired.fit))
    return {
        "Left alone": repaired.steps.empty,
        "Gets a cut": ">" in repaired.fit.formula or "cuts" in repaired.fit.formula,
        "Treatment, before": before[0],
        "Treatment, after": after[0],
        "Risk, before": bool(before[1][0]),
        "Risk, after": bool(after[1][0]),
        "others": after[1][1:].mean(),
        "width": after[2] / before[2],
    }


def _table(runner, cells):
    rows = []
    for name, (count, options) in cells.items():
        frame = runner.cell(name, count, _repaired, **options)
        if frame is not None:
            means = {
                "Anybody's risk, after": f"{100 * frame['others'].mean():.1f}",
                "Width": f"{frame['width'].mean():.2f}",
            }
            rows.append({"Fault": name} | rates(frame.drop(columns=["others", "width"])) | means)
    return rows


def repairs(runner):
    """How often 95% intervals hold the truth, whether or not anything was changed.

    They are of the treatment's hazard ratio, of the risk of a patient where these faults bite, and of the risks of
    random patients. If the treatment's effect is split, that counts as a miss. Width is that of the risks' intervals
    over the first fit's. The prior of the terms that are passed over was set on these faults.
    """
    return _table(runner, {name: (300 if own else 1000, {"planted": own}) for name, own in CELLS.items()})


def repairs_other(runner):
    """Designs on which the prior of the terms that are passed over was not set."""
    return _table(runner, {name: (200, options) for name, options in OTHER_CELLS.items()})


def _optimism(rng):
    noise = [f"u{j}" for j in range(30)]

    def draw(n):
        data = faults.trial(rng, n, lambda d, t: 0 * t)
        weak = pd.DataFrame(rng.normal(size=(n, len(noise))), columns=noise)
        return data.join(weak.add(0.2 * np.log(data["time"]), axis=0))

    fit = bg.fit_cox("Surv(time, event) ~ arm + age", draw(200), method="mle")
    repaired = bg.repair(fit, candidates=noise, n_resamples=200, random_seed=rng, **QUIET).fit
    options = {"time": HORIZON, "censoring": None, "random_seed": rng, "progressbar": False}
    results = {
        "Repair repeated": bg.validate(repaired, **options),
        "Formula fixed": bg.validate(repaired.refit(), **options),
        "New data": bg.validate(repaired, draw(3000), **options),
    }
    found = {
        (name, measure): one.table.loc[measure, "estimate"]
        for name, one in results.items()
        for measure in ("uno_c", "slope")
    }
    return found if repaired is not fit else None


def repair_optimism(runner):
    """The repair picks from 30 weak markers, which are all alike."""
    means = runner.cell("30 weak markers", 100, _optimism).mean()
    names = dict.fromkeys(name for name, _ in means.index)
    return [
        {"Validation": name, "Uno's C": f"{means[name, 'uno_c']:.3f}", "Slope": f"{means[name, 'slope']:.2f}"}
        for name in names
    ]


def _scaled_brier(risk, stop, event, time):
    """With Kaplan and Meier's weights. `validate` would refuse the outliers that some of these data have."""
    leaving = np.unique(stop[~event])
    staying = np.append(1.0, np.cumprod([1 - (~event & (stop == one)).sum() / (stop >= one).sum() for one in leaving]))
    is_case = event & (stop <= time)
    weight = (is_case | (stop > time)) / staying[np.searchsorted(leaving, np.minimum(stop, time))]
    mean = np.average(is_case, weights=weight)
    return 1 - np.average((is_case - risk) ** 2, weights=weight) / (mean * (1 - mean))


def held_out_scores(case, data):
    """The scaled Brier scores (splits, 2) of the first and the repaired estimate on a half that they did not see."""
    rng = np.random.default_rng(1)
    rows = bg.fit_cox(case["formula"], data, method="mle")._model.table.rows
    time = np.median(rows.stop[rows.event])
    scores = []
    for _ in range(N_SPLITS // 2):
        half = rng.permutation(len(data)) % 2 == 0
        for held in (half, ~half):
            fit = bg.fit_cox(case["formula"], data[~held], method="mle")
            fits = fit, bg.repair(fit, random_seed=1, progressbar=False).fit
            risks = (1 - one.survival(data[held], time)["estimate"].to_numpy() for one in fits)
            scores.append([_scaled_brier(risk, rows.stop[held], rows.event[held], time) for risk in risks])
    return np.array(scores)


def _real_repair(case, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        fit = bg.fit_cox(case["formula"], data, random_seed=1, progressbar=False)
        repaired = bg.repair(fit, exposure=case["exposure"], random_seed=1, progressbar=False)
        before, after = held_out_scores(case, data).mean(axis=0)
    remaining = repaired.report.findings.query("not side_effect")
    return {
        "Data": case["name"],
        "Before": f"`{fit.formula.split('~ ')[1]}`",
        "After": f"`{repaired.fit.formula.split('~ ')[1]}`",
        "Changes": len(repaired.steps),
        "Still found": ", ".join(row.term + " (slight)" * row.slight for row in remaining.itertuples()),
        "Held out": f"{before:.3f} to {after:.3f}",
    }


def real_repairs(runner):
    """The last column is the scaled Brier score on half of the rows, before and after a repair of the other half."""
    return for_each_model(_real_repair, runner.only, script="real_repairs.R")
