"""The multiplier tests: Table 2 of Sfumato et al., and harder cases."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, competing_data, cox_data, cox_formula, rates, recurrent_data


def _design(model, censored):
    """The incidence parameter that gives cause 1 a share of 0.66, and the rate that censors the stated share."""
    z = np.random.default_rng(0).normal(size=100_000)
    share = 1.0 if model == "Cox" else brentq(lambda a: np.mean(1 - (1 - a) ** np.exp(0.3 * z)) - 0.66, 0.1, 0.9)
    life = competing_data(np.random.default_rng(1), z, 0.3 * z, share, 0.0)["time"]
    return share, brentq(lambda rate: np.mean(1 - np.exp(-rate * life)) - censored, 1e-3, 10) if censored else 0.0


def _published(rng, model, n, share, rate):
    z = rng.normal(size=n)
    data = competing_data(rng, z, 0.3 * z, share, rate)
    if model == "Cox":
        fit = bg.fit_cox("Surv(time, status) ~ z", data, method="mle")
    else:
        fit = bg.fit_fine_gray("Surv(time, status) ~ z", data, cause=1, method="mle")
    p = bg.proportionality_test(fit, n_resamples=499, random_seed=rng, **QUIET).table.iloc[0]
    form = bg.functional_form_test(fit, n_resamples=499, random_seed=rng, **QUIET).pvalue
    return {"ks": p["p_ks"], "cvm": p["p_cvm"], "ad": p["p_ad"], "form": form}


def table2(runner):
    """With the default multipliers. The paper's figure for the same multipliers is in brackets."""
    rows = []
    for paper in pd.read_csv(Path(__file__).with_name("sfumato_table2.csv"), comment="#").to_dict("records"):
        model, n = paper["model"], paper["n"]
        share, rate = _design(model, paper["censoring"])
        frame = runner.cell(
            f"{model} {paper['censoring']} {n}", 2000, _published, model=model, n=n, share=share, rate=rate
        )
        if frame is not None:
            row = {"Model": model, "Censored": f"{paper['censoring']:.0%}", "n": n}
            for key, name in {"ks": "KS", "cvm": "CvM", "ad": "AD", "form": "Form"}.items():
                kind = "liu" if model != "Cox" and key != "form" else "lin"
                row[name] = f"{rates(frame)[key]} ({paper[f'{key}_{kind}']:.1f})"
            rows.append(row)
    return rows


def _tests(rng, kind="cox", n=200, multipliers=None, **design):
    if kind == "recurrent":
        fit = bg.fit_cox(cox_formula(True), recurrent_data(rng, n, **design), subject="id", method="mle")
    elif kind == "fine_gray":
        z = rng.normal(size=n)
        data = competing_data(rng, z, 0.5 * z + 0.25 * (z**2 - 1), 0.6, 0.4)
        fit = bg.fit_fine_gray("Surv(time, status) ~ z", data, cause=1, method="mle")
    elif kind == "weighted":
        data = cox_data(rng, n)
        fit = bg.fit_cox(cox_formula(), data, weights=0.5 + 2 * data["chance"], method="mle")
    else:
        tight = SAMPLING | {"priors": bg.Normal(0, 0.1), "draws": 300, "random_seed": rng}
        options = tight if kind == "tight" else {"method": "mle"}
        fit = bg.fit_cox(cox_formula(design.get("entry", False)), cox_data(rng, n, **design), **options)
    tests = {
        "Proportionality": bg.proportionality_test,
        "Form": bg.functional_form_test,
        "Link": bg.link_test,
        "Omnibus": bg.omnibus_test,
    }
    return {
        name: test(fit, n_resamples=199, multipliers=multipliers, random_seed=rng, **QUIET).pvalue
        for name, test in tests.items()
    }


def multipliers(runner):
    """How often each test's overall p-value rejects a true model, and a faulty one."""
    true = {
        "True model": {},
        "True, prior Normal(0, 0.1) on coefficients of 0.5": {"kind": "tight"},
        "True, 12 distinct times": {"shape": 1.5, "step": 0.125},
        "True, delayed entry": {"entry": True},
        "True, recurrent events": {"kind": "recurrent"},
        "True, recurrent events with a frailty": {"kind": "recurrent", "frailty": 0.5},
        "True, sampling weights": {"kind": "weighted"},
    }
    faults = {
        "The coefficient of x falls from 0.8 to 0.2": {"fade": 0.3},
        "x also acts through 0.25 x^2": {"bend": 0.25},
        "Fine-Gray, x also acts through 0.25 x^2": {"kind": "fine_gray"},
    }
    return runner.table("Data, n = 200", true, 600, _tests) + runner.table("Data, n = 200", faults, 200, _tests)
