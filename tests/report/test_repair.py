"""Every remedy runs, and `repair` applies them."""

import json
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.errors import BayesgofWarning, NotApplicableError, OptionError, ValidityWarning
from bayesgof.report.repairing import result
from tests.models.support import METROPOLIS
from tests.reference.cases import load
from tests.report.test_check import Page
from tests.studies import designs
from tests.studies.common import cox_data, cox_formula
from tests.studies.remedies import remedy_data

PBC = "Surv(time, status == 2) ~ age + edema + bili + log(albumin) + log(protime)"
VETERAN = "Surv(time, status) ~ trt + celltype + karno + prior"
RELAPSE = "Surv(rfstime, status) ~ "
GBSG = RELAPSE + "age + meno + size + factor(grade) + nodes + pgr + er + hormon"
SHORT = {"chains": 2, "draws": 400, "tune": 200}

cox = partial(bg.fit_cox, method="mle")
parametric = partial(bg.fit_parametric, method="mle")
# Each has the data's name, the call, the formula, and what else `check` is asked.
REAL_MODELS = {
    "pbc": ("pbc", cox, PBC, {}),
    "pbc, posterior": ("pbc", partial(bg.fit_cox, **METROPOLIS), "Surv(time, status == 2) ~ bili * sex", {}),
    "pbc, change points": (
        "pbc",
        partial(bg.fit_cox, baseline="changepoint", **SHORT),
        "Surv(time, status == 2) ~ bili + protime",
        {},
    ),
    "pbc, Fine-Gray": (
        "pbc",
        partial(bg.fit_fine_gray, cause=2, method="mle"),
        "Surv(time, status) ~ bili + edema",
        {},
    ),
    "pbc, no terms": ("pbc", cox, "Surv(time, status == 2) ~ 1", {"candidates": ["bili", "age > 60", "sex"]}),
    "pbc, log-normal": ("pbc", partial(parametric, family="lognormal"), "Surv(time, status == 2) ~ bili + age", {}),
    "pbc, in years": ("pbc", partial(cox, ties="grouped"), "Surv(ceil(time / 365), status == 2) ~ bili + age", {}),
    "gbsg": ("gbsg", cox, GBSG, {}),
    "gbsg, strata": ("gbsg", cox, RELAPSE + "nodes + pgr + strata(grade)", {}),
    "gbsg, curves": ("gbsg", cox, RELAPSE + "s(pgr) + poly(nodes, 2) + s(er)", {}),
    "gbsg, Weibull": ("gbsg", partial(parametric, family="weibull"), RELAPSE + "nodes + I(er > 10) + age", {}),
    "gbsg, Aalen": ("gbsg", partial(bg.fit_aalen, method="ols"), RELAPSE + "pgr + age", {}),
    "veteran": ("veteran", cox, VETERAN, {}),
    "veteran, a spline": ("veteran", cox, "Surv(time, status) ~ ns(karno, df=2) + trt", {}),
    "veteran, a factor": ("veteran", cox, "Surv(time, status) ~ factor(karno > 50)", {}),
    "veteran, a product": ("veteran", cox, "Surv(time, status) ~ karno:trt", {}),
    "rotterdam": ("rotterdam", cox, "Surv(dtime, death) ~ year * hormon + nodes", {}),
    "kidney": ("kidney", cox, "Surv(time, status) ~ age + sex", {"groups": "id"}),
    "cgd": ("cgd", partial(cox, subject="id"), "Surv(tstart, tstop, status) ~ treat", {"groups": "id"}),
    "retinopathy": ("retinopathy", cox, "Surv(futime, status) ~ trt", {"groups": "id"}),
    "lung, weights": ("lung", partial(cox, weights="w"), "Surv(time, status == 2) ~ age", {"candidates": "sex"}),
}


@pytest.mark.parametrize("case", REAL_MODELS.values(), ids=list(REAL_MODELS))
def test_every_remedy_runs_on_the_same_rows(case):
    name, fit_model, formula, questions = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)  # of short chains
        fit = fit_model(formula, load(name), random_seed=1)
        # At a wide level there are more findings, and so more remedies to run.
        findings = bg.check(fit, alpha=0.2, n_resamples=200, random_seed=1, **questions).findings
        remedies = findings.dropna(subset="remedy")[["remedy", "options"]].to_numpy()
        assert len(remedies)
        for remedy, options in remedies:
            better = fit.refit(remedy, **options, **SHORT)
            assert better.formula == remedy and better.data.index.equals(fit.data.index)
            assert remedy != formula or options
            assert np.isfinite(better.se).all()


def test_the_advice_to_stratify_keeps_a_terms_own_expression():
    fit = cox("Surv(time, status) ~ factor(karno > 50)", load("veteran"))
    assert "strata(karno > 50)" in bg.check(fit, random_seed=1).findings.loc[0, "advice"]
    assert len(fit.refit("Surv(time, status) ~ strata(karno > 50)")._model.table.strata) == 2


@pytest.fixture(scope="module")
def pbc():
    fit = bg.fit_cox(PBC, load("pbc"), sampler="metropolis", chains=2, random_seed=1)
    return fit, bg.repair(fit, time=1826, random_seed=1)


def test_pbc_ends_clean_as_a_posterior(pbc):
    fit, repaired = pbc
    assert repaired.steps[["kind", "term"]].values.tolist() == [
        ["functional_form", "bili"],
        ["proportionality", "log(protime)"],
    ]
    assert repaired.report.findings.empty and repaired.fit.sampler == "metropolis"
    assert repaired.fit.formula == repaired.steps["formula"].iloc[-1] == repaired.report._fit.formula
    aics = [fit.refit(formula, method="mle").aic for formula in (PBC, *repaired.steps["formula"])]
    assert repaired.steps["gain"].tolist() == pytest.approx(-np.diff(aics))


def test_it_shows_whether_the_conclusions_moved(pbc):
    fit, repaired = pbc
    others = ["age", "edema", "log(albumin)"]
    assert repaired.coefficients.index.tolist() == others
    shift = (repaired.fit.coef[others] - fit.coef[others]) / fit.se[others]
    assert repaired.coefficients["shift"].tolist() == pytest.approx(shift.tolist())
    first = fit.data.head(3)
    for when, one in {"before": fit, "after": repaired.fit}.items():
        assert repaired.risks[when].head(3).tolist() == pytest.approx(
            (1 - one.survival(first, 1826)["estimate"]).tolist()
        )
    text = " ".join(repr(repaired).split())
    assert "The conclusions moved" in text and "chosen from these data" in text and "elpd changed by +" in text


def test_the_bands_before_and_after(pbc):
    titles = [ax.get_title() for ax in pbc[1].plot(0)]
    assert [title.split(":")[0] for title in titles] == ["Before"] * 4 + ["After"] * 4
    assert "too few" in titles[0] and not any("too" in title for title in titles[4:])
    with pytest.raises(OptionError, match="step"):
        pbc[1].plot(-1)


def test_veteran_ends_clean():
    repaired = bg.repair(cox(VETERAN, load("veteran")), random_seed=1)
    assert repaired.steps["term"].tolist() == ["karno"] and repaired.report.findings.empty


def test_gbsg_has_the_faults_that_sauerbrei_and_royston_found():
    steps = bg.repair(cox(GBSG, load("gbsg")), random_seed=1).steps
    assert set(steps.query("kind == 'functional_form'")["term"]) == {"nodes", "pgr", "age"}


def test_it_warns_that_it_may_have_mended_one_patient():
    text = " ".join(repr(bg.repair(cox("Surv(time, status) ~ age + sex", load("kidney")), random_seed=1)).split())
    assert (
        "this finding rests on row 41" in text and "Before the repair: The coefficient of sex rests on row 41" in text
    )


def test_it_says_what_remains_at_the_step_limit():
    repaired = bg.repair(cox(PBC, load("pbc")), max_steps=1, random_seed=1)
    assert len(repaired.steps) == 1 and "max_steps was reached. Still wrong: log(protime)" in repr(repaired)


def test_a_true_model_is_left_alone(rng):
    fit = cox(cox_formula(), cox_data(rng, 300))
    repaired = bg.repair(fit, random_seed=1)
    assert repaired.fit is fit and repaired.steps.empty and "chosen from" not in repr(repaired)
    with pytest.raises(NotApplicableError, match="nothing was changed"):
        repaired.plot()


def test_a_wrong_baseline_gets_another_family(rng):
    fit = parametric(cox_formula(), cox_data(rng, 500, shape=1.6), family="exponential")
    repaired = bg.repair(fit, random_seed=1)
    assert repaired.steps["options"].tolist() == [{"family": "weibull"}]
    assert repaired.steps.loc[0, "gain"] == pytest.approx(fit.aic - fit.refit(family="weibull").aic)
    assert len(repaired.plot()) == 2 and repaired.report.findings.empty


def test_priors_do_not_go_to_a_family_in_which_they_mean_something_else(rng):
    data = cox_data(rng, 300, shape=0.5)
    fit = bg.fit_parametric(cox_formula(), data, family="gompertz", priors={"arm": bg.Normal(0.6, 0.05)}, **METROPOLIS)
    with pytest.warns(ValidityWarning, match="priors were left behind"):
        repaired = bg.repair(fit, n_resamples=200, random_seed=1)
    estimate = parametric(cox_formula(), data, family="weibull")
    assert repaired.fit.coef["arm"] == pytest.approx(estimate.coef["arm"], abs=estimate.se["arm"] / 2)
    assert repaired.coefficients.empty and "mean different things" in " ".join(repr(repaired).split())


def test_a_main_effect_is_not_compared_once_its_partner_is_transformed(rng):
    x, b, z = 1000 * rng.lognormal(size=600), rng.integers(2, size=600), rng.normal(size=600)
    repaired = bg.repair(
        cox("Surv(t, e) ~ x * b + z", designs.observed(rng.exponential(1000 / x), 3.0, x=x, b=b, z=z)), random_seed=1
    )
    assert "log(x) * b" in repaired.fit.formula and repaired.coefficients.index.tolist() == ["z"]


def test_a_side_effect_is_mended_if_its_cause_cannot_be(rng):
    x, kind = rng.lognormal(size=600), rng.choice(list("abc"), 600)
    fit = cox("Surv(t, e) ~ kind + x:kind", designs.observed(rng.exponential(1 / x), 3.0, x=x, kind=kind))
    assert bg.repair(fit, n_resamples=300, random_seed=1).fit.formula == "Surv(t, e) ~ kind + log(x):kind"


def test_it_says_when_no_remedy_is_left(rng):
    data = cox_data(rng, 300)
    data.loc[:9, "x"] = np.nan
    repaired = bg.repair(cox("Surv(time, event) ~ arm", data), candidates="x", random_seed=1)
    assert "Nothing was changed: no remedy is left. Still wrong: x: it is not in the model" in repr(repaired)


def test_a_frailty_is_sampled_and_judged_by_leave_one_out(rng):
    data = remedy_data(rng, 200, size=10, sd=1.0)
    fit = bg.fit_cox("Surv(time, event) ~ x + w + arm + site", data, sampler="metropolis", chains=2, random_seed=1)
    repaired = bg.repair(fit, groups="g", n_resamples=300, random_seed=1)
    step = repaired.steps.set_index("kind").loc["frailty"]
    assert step["criterion"] == "loo" and step["gain"] > 5 and "sd(g)" in repaired.fit.summary().index


def test_the_users_options_survive(rng):
    data = cox_data(rng, 400, bend=0.5)
    weights = rng.integers(1, 3, 400)
    repaired = bg.repair(cox(cox_formula(), data, counts=weights, ties="breslow"), random_seed=1)
    direct = cox(repaired.fit.formula, data, counts=weights, ties="breslow")
    assert len(repaired.steps) and repaired.fit.coef.equals(direct.coef)


def test_the_page_and_json_keep_text_as_text(rng, tmp_path):
    name = '<script>"$x$"'
    repaired = bg.repair(
        cox(f"Surv(time, event) ~ `{name}` + arm", cox_data(rng, 300, bend=0.5).rename(columns={"x": name})),
        random_seed=1,
    )
    repaired.to_html(tmp_path / "repair.html")
    page = Page((tmp_path / "repair.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and f"s(`{name}`)" in page.text and "chosen from these data" in page.text
    assert "Model repair" in repaired._repr_html_() and len(page.addresses) >= 2
    content = json.loads(repaired.to_json(), parse_constant=pytest.fail)
    assert pd.DataFrame(content["repair"]["steps"])["formula"].iloc[-1] == content["formula"] == repaired.fit.formula


def test_a_step_to_strata_says_why_it_has_no_gain_and_its_advice_runs(rng):
    """The second group has no early event, so `tv(g)` would have an infinite estimate."""
    group = np.arange(300) % 2
    data = pd.DataFrame({"t": rng.exponential(1 - 0.7 * group) + 0.8 * group, "e": 1, "g": group})
    fit = bg.fit_cox("Surv(t, e) ~ g", data, **METROPOLIS)
    repaired = bg.repair(fit, n_resamples=200, random_seed=1)
    assert repaired.fit.formula == "Surv(t, e) ~ strata(g)" and repaired.steps["gain"].isna().all()
    text = " ".join(repr(repaired).split())
    assert "each stratum has a baseline of its own" in text and "elpd changed" not in text
    before, after = (bg.validate(one, time=0.8, random_seed=1).table["estimate"] for one in (fit, repaired.fit))
    assert after["brier"] < before["brier"]


def test_it_says_when_the_repaired_model_predicts_worse(pbc, monkeypatch):
    for gain, is_said in ((-5.0, True), (-1.0, False)):
        monkeypatch.setattr(result, "gain_in_elpd", lambda *fits, gain=gain: (gain, 2.0, True))
        assert ("predicts worse" in " ".join(repr(replace(pbc[1])).split())) == is_said


def test_it_names_the_coefficients_that_it_cannot_compare(pbc):
    conclusions = json.loads(pbc[1].to_json())["repair"]["conclusions"]
    assert conclusions[0] == "The conclusions moved."
    assert any("(bili, log(protime)) are not compared" in sentence for sentence in conclusions)
