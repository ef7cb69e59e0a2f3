"""A fault of the whole distribution must not be blamed on a term, nor a term's on the distribution."""

import numpy as np
import pytest

import bayesgof as bg
from tests.models.support import METROPOLIS
from tests.studies import designs
from tests.studies.any_model import CAUSES, FAULTS, FORMULA, cohort, handed_back


def causes(fit):
    findings = bg.check(fit, n_resamples=200, random_seed=1).findings
    return findings[~findings["side_effect"].astype(bool)]


def test_a_cured_share_is_named_and_measured(rng):
    x = rng.normal(size=1500)
    life = np.where(rng.random(1500) < 0.3, np.inf, np.exp(1 - 0.4 * x) * rng.weibull(1.5, 1500))
    data = designs.observed(life, rng.uniform(2, 14, 1500), x=x)
    found = causes(bg.fit_parametric("Surv(t, e) ~ x", data, family="weibull", method="mle"))
    assert "plateau" in found.loc[0, "message"] and "proportionality" not in set(found["kind"])
    assert int(found.loc[0, "message"].split("about ")[1].split("%")[0]) == pytest.approx(30, abs=4)


@pytest.mark.parametrize("cause", ["A hidden frailty", "Log-normal times"])
@pytest.mark.exhaustive
def test_effects_that_all_fade_are_one_finding(cause, rng):
    data = cohort(rng, 3000, "weibull", fault=CAUSES[cause])
    for fit in (
        bg.fit_cox(FORMULA, data, method="mle"),
        bg.fit_parametric(FORMULA, data, family="weibull", method="mle"),
    ):
        found = causes(fit)
        assert "every effect fades alike" in found.loc[0, "message"].lower()
        assert "proportionality" not in set(found["kind"])


def test_the_advised_family_mends_the_fit(rng):
    fit = bg.fit_parametric(FORMULA, cohort(rng, 1000, "lognormal"), family="weibull", method="mle")
    assert causes(fit).loc[0, "options"] == {"family": "lognormal"}
    assert fit.refit(family="lognormal").aic < fit.aic - 20


@pytest.mark.parametrize("family", ["weibull", "lognormal"])
def test_one_changing_effect_keeps_the_blame_and_its_remedy_keeps_the_term(family, rng):
    data = FAULTS["The spread differs by arm"].data(rng, family, 0.8)
    fit = bg.fit_parametric(FORMULA, data, family=family, method="mle")
    first = causes(fit).iloc[0]
    assert (first["kind"], first["term"], first["remedy"]) == ("proportionality", "arm", FORMULA)
    assert first["options"] == {"shape": "~ arm"}


def test_an_outside_fit_is_not_sent_to_repair(rng):
    data = cohort(rng, 500, "weibull", fault=CAUSES["30% are cured"])
    report = bg.check(
        handed_back(bg.fit_parametric(FORMULA, data, family="weibull", **METROPOLIS), "weibull"), "arm", random_seed=1
    )
    assert "p + (1 - p) * S(t)" in report.findings.loc[0, "advice"]
    assert "repair" not in str(report) and "refit" not in " ".join(report.findings["advice"])
