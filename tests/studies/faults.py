"""`check` on faults that its weights were not chosen for: how often is each named first?"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING
from tests.studies.remedies import lifetimes

FORMULA = "Surv(time, event) ~ arm + sex + age + score + marker"
TREATMENT = -0.4


def trial(rng, n, added=None):
    """Two binary, two normal and one log-normal covariate, with about 30% censored.

    `added(data, t)` adds a fault to the log hazard; its arguments broadcast to (rows, times).
    """
    data = covariates(rng, n)
    life = lifetimes(rng.exponential(size=n), lambda t: log_hazard(data, t, added))
    end = np.minimum(rng.exponential(3.0, n), 3.0)
    return data.assign(time=np.minimum(life, end), event=life <= end)


def covariates(rng, n):
    arm, sex = rng.integers(2, size=(2, n))
    age, score, log_marker = rng.normal(size=(3, n))
    return pd.DataFrame({"arm": arm, "sex": sex, "age": age, "score": score, "marker": np.exp(0.8 * log_marker)})


def log_hazard(data, t, added=None):
    """The log of the hazard over a Weibull(1.3) baseline, as (rows, times)."""
    d = {name: data[name].to_numpy()[:, None] for name in data}
    linear = TREATMENT * d["arm"] + 0.2 * d["sex"] + 0.4 * d["age"] + 0.3 * d["score"] + 0.1 * (d["marker"] - 1)
    return linear + 0 * t + (added(d, t) if added else 0.0)


class Planted(NamedTuple):
    """`shape(data, t)` times `size` is added to the log hazard. `test` is "ks", or the term whose Wald test matches."""

    kind: str
    term: str
    shape: Any
    size: float
    test: str = "ks"

    def __call__(self, data, t):
        in_place_of_treatment = self.term == "arm"
        return self.size * self.shape(data, t) - in_place_of_treatment * TREATMENT * data["arm"]

    def matching_pvalue(self, data, rng):
        """That of the one test which somebody who suspected this fault would run."""
        if self.test != "ks":
            return bg.fit_cox(f"{FORMULA} + {self.test}", data, method="mle").summary().loc[self.test, "pvalue"]
        fit = bg.fit_cox(FORMULA, data, method="mle")
        test = bg.functional_form_test if self.kind == "functional_form" else bg.proportionality_test
        return test(fit, n_resamples=399, random_seed=rng, **QUIET).table.loc[self.term, "p_ks"]


# Each size was set by trial runs of the matching test alone, to give it 95% power at n = 500.
THRESHOLD = Planted("functional_form", "age", lambda d, t: (d["age"] > 0.5) - 0.3, 0.84)
U_SHAPE = Planted("functional_form", "score", lambda d, t: np.abs(d["score"]) - 0.8, 0.32, "I(score^2)")
LOGARITHM = Planted("functional_form", "marker", lambda d, t: np.log(d["marker"]), 0.5, "log(marker)")
DELAYED = Planted("proportionality", "arm", lambda d, t: -d["arm"] * (t > 0.5), 0.86)
CROSSING = Planted("proportionality", "arm", lambda d, t: d["arm"] * np.tanh(2 - 3 * t), 0.56)
FADING = Planted("proportionality", "score", lambda d, t: d["score"] * np.exp(-t / 0.6), 0.85)
SUBGROUP = Planted("interaction", "arm:sex", lambda d, t: -d["arm"] * d["sex"], 0.8, "arm:sex")
PRODUCT = Planted("interaction", "age:score", lambda d, t: d["age"] * d["score"], 0.198, "age:score")
FAULTS = {
    "A threshold in age": [THRESHOLD],
    "A U shape in score": [U_SHAPE],
    "A skewed marker acts through its log": [LOGARITHM],
    "The treatment's effect is delayed": [DELAYED],
    "The arms' hazards cross": [CROSSING],
    "The effect of score fades": [FADING],
    "The treatment works better in one sex": [SUBGROUP],
    "Age and score interact": [PRODUCT],
    "The threshold and the delay at once": [THRESHOLD, DELAYED],
}


def together(faults):
    return lambda data, t: sum(fault(data, t) for fault in faults)


def _named(rng, faults):
    data = trial(rng, 500, together(faults))
    fit = bg.fit_cox(FORMULA, data, random_seed=rng, **SAMPLING | {"draws": 1000})
    findings = bg.check(fit, random_seed=rng, **QUIET).findings
    causes = findings[~findings["side_effect"].astype(bool)]
    named = list(zip(causes["kind"], causes["term"], strict=True))
    planted = {(fault.kind, fault.term) for fault in faults}
    return {
        "Matching test": max(fault.matching_pvalue(data, rng) for fault in faults),
        "Any finding": bool(named),
        "Named first": set(named[: len(planted)]) == planted,
    }


def new_faults(runner):
    """Two faults count as named if they are the first two findings, and as matched if both their tests reject."""
    return runner.table("Planted fault, n = 500", {name: {"faults": own} for name, own in FAULTS.items()}, 200, _named)
