"""Which changes `repair` chooses: few and readable ones that matter, however the data are written."""

import json
import re
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.cli import main
from bayesgof.data.rewriting import replayed
from bayesgof.errors import OptionError
from bayesgof.inference import progress
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.report.records.cuts import cut_point, shortest_between
from bayesgof.report.remedies import Change
from bayesgof.report.repairing.steps import Step, Version, without
from bayesgof.report.trials import gain_in_aic
from tests.reference.cases import load
from tests.studies import faults
from tests.studies.common import cox_data, cox_formula
from tests.studies.designs import observed

cox = partial(bg.fit_cox, method="mle")
repair = partial(bg.repair, random_seed=1)
GBSG = "Surv(rfstime, status) ~ age + meno + size + factor(grade) + nodes + pgr + er + hormon"
VETERAN = "Surv(time, status) ~ trt + celltype + karno + prior"


def terms(repaired):
    return repaired.fit.formula.split("~ ")[1].split(" + ")


def text(result):
    return " ".join(repr(result).split())


# Few and readable changes.


@pytest.mark.exhaustive
def test_rotterdam_gets_a_log_a_smooth_and_no_cut():
    data = bg.datasets.load_rotterdam()
    data = data.assign(e=data[["recur", "death"]].max(axis=1), t=data["rtime"].where(data["recur"] == 1, data["dtime"]))
    repaired = repair(cox("Surv(t, e) ~ age + meno + size + grade + nodes + pgr + er + hormon + chemo", data))
    assert {"log1p(nodes)", "s(age)", "tv(er)"} <= set(terms(repaired)) and len(repaired.steps) <= 4
    assert repaired.steps["kind"].tolist()[:2] == ["functional_form"] * 2 and (repaired.steps["gain"] > 2).all()
    assert not re.search(r"cuts|I\(", repaired.fit.formula)


def test_a_true_jump_is_found_once_at_any_origin_and_unit(rng):
    x = rng.uniform(-2, 2, 700)
    data = observed(rng.exponential(np.exp(-1.0 * (x > 0.5))), rng.uniform(0.3, 3, 700))
    sides = []
    for values in (x, x + 2015, 1e-6 * x):
        repaired = repair(cox("Surv(t, e) ~ x", data.assign(x=values)))
        (change,) = repaired.steps["change"]
        sides.append(values > float(re.fullmatch(r"Add a jump, I\(x > (.*)\)\.", change)[1]))
    assert (sides[0] == sides[1]).all() and (sides[0] == sides[2]).all() and (sides[0] != (x > 0.5)).mean() < 0.03


def test_a_true_single_change_gets_a_cut_and_a_steady_one_does_not(rng):
    sudden = repair(cox(cox_formula(), cox_data(rng, 1000, fade=0.4)))
    assert float(re.search(r"tv\(x, cuts=c\((.*)\)\)", sudden.fit.formula)[1]) == pytest.approx(0.4, abs=0.06)
    steady = repair(cox(faults.FORMULA, faults.trial(rng, 2000, faults.FADING)))
    assert "tv(score)" in terms(steady)


def test_a_cut_is_the_shortest_number_that_divides_the_same_values(rng):
    assert shortest_between(2015.4987, 2015.5021) == "2015.5" and shortest_between(3.0, 4.0) == "3"
    assert shortest_between(-0.31, 0.2) == "0" and shortest_between(1182.0, 1260.0) == "1200"
    for low, gap in zip(
        rng.normal(size=500) * 10.0 ** rng.integers(-9, 9, 500), 10 ** rng.uniform(-14, 1, 500), strict=True
    ):
        assert low <= float(shortest_between(float(low), float(low + abs(low) * gap))) < low + abs(low) * gap


def test_a_cut_leaves_a_tenth_of_the_events_on_each_side():
    times = np.arange(1.0, 101.0)
    assert cut_point(times, 1 / times, times, times) == "10"
    assert cut_point(times[:5], times[:5], times, times) is None


def test_a_step_that_a_later_one_makes_needless_is_taken_out(rng):
    """With correlated columns, their product passes for a bend in each. Forms go first, so a smooth is tried."""
    x = rng.normal(size=1500)
    z = 0.6 * x + 0.8 * rng.normal(size=1500)
    fit = cox("Surv(t, e) ~ x + z", observed(rng.exponential(np.exp(-0.4 * x * z)), 2.0, x=x, z=z))
    assert repair(fit, max_steps=1).steps["kind"].tolist() == ["functional_form"]
    repaired = repair(fit)
    assert terms(repaired) == ["x", "z", "x:z"]
    assert repaired.steps["gain"].tolist() == pytest.approx([fit.aic - repaired.fit.aic])


@pytest.mark.parametrize(
    ("formula", "before", "after", "expected"),
    [
        ("x + z", "s(x) + z", "s(x) + z + tv(x)", "tv(x) + z"),
        ("x + z", "s(x) + z", "s(x) + tv(z, cuts=c(3))", "x + tv(z, cuts=c(3))"),
        ("x + z", "x + z + x:z", "log(x) + z + log(x):z", "log(x) + z"),
        ("x + z", "tv(x) + z", "tv(x) + z + I(x > 1)", "x + z + I(x > 1)"),
        ("a:b + z", "a:b + s(z)", "s(z) + tv(I(a * b))", "z + tv(I(a * b))"),
    ],
)
def test_a_change_is_made_again_on_another_formula(formula, before, after, expected):
    assert replayed(*(f"y ~ {right}" for right in (formula, before, after))) == f"y ~ {expected}"


def test_clusters_are_not_added_to_a_fit_that_is_robust_to_them_already():
    repaired = repair(cox("Surv(tstart, tstop, status) ~ treat", load("cgd"), subject="id"), groups="id")
    assert repaired.steps.empty and repaired.report.findings["kind"].tolist() == ["frailty"]


def test_no_step_is_taken_out_from_under_one_that_rewrote_it():
    """Without the smooth, the log would reach the interaction and leave the main effect behind."""
    formulas = [
        f"Surv(t, e) ~ {right}" for right in ("x + b", "s(x) + b", "s(x) + b + x:b", "s(log(x)) + b + log(x):b")
    ]
    rest = {"finding": None, "criterion": "aic", "gain": 9.0, "adds_baselines": False}
    steps = [
        Step(change=Change(formula=after, advice=""), before=before, version=Version(after, {}), **rest)
        for before, after in pairwise(formulas)
    ]
    first = CoxSpec(formula=formulas[0])
    assert without(steps, 0, first) is None
    assert without(steps, 1, first)[-1].version.formula == "Surv(t, e) ~ s(log(x)) + b"


@pytest.mark.exhaustive
def test_the_result_is_the_same_however_the_study_is_written():
    gbsg = load("gbsg")
    plain = repair(cox(GBSG, gbsg))
    assert set(terms(plain)) >= {"s(age)", "log(nodes)", "log1p(pgr)"}
    assert repair(bg.fit_cox(GBSG, gbsg, random_seed=1)).fit.formula == plain.fit.formula

    other = gbsg.assign(
        age=1985 - 12 * gbsg["age"], pgr=gbsg["pgr"] / 1000, nodes=7 * gbsg["nodes"], size=gbsg["size"] + 2000
    )
    other = other.assign(rfstime=gbsg["rfstime"] / 365.25).sample(frac=1, random_state=1)
    left, right = GBSG.split(" ~ ")
    rewritten = repair(cox(f"{left} ~ {' + '.join(right.split(' + ')[::-1])}", other))
    assert "log(pgr + 0.001)" in rewritten.fit.formula
    assert rewritten.steps["gain"].tolist() == pytest.approx(plain.steps["gain"].tolist())


# Weights and clusters.


def test_the_gain_does_not_grow_with_weights_or_with_copies_in_a_cluster(rng):
    data = cox_data(rng, 600, bend=0.3).assign(id=range(600), w=rng.uniform(0.5, 1.5, 600))

    def gain(data, more="", **options):
        fits = [cox(f"Surv(time, event) ~ {x} + arm{more}", data, ties="breslow", **options) for x in ("x", "s(x)")]
        return gain_in_aic(*(fit._model for fit in fits))

    assert gain(data, weights="w") == pytest.approx(gain(data.assign(w=300 * data["w"]), weights="w"))
    thrice = data.loc[data.index.repeat(3)]
    assert gain(thrice, " + cluster(id)") == pytest.approx(gain(data), rel=0.2)
    assert repair(cox(cox_formula(), data, weights="w")).steps["criterion"].tolist() == ["robust_aic"]


def test_under_uneven_weights_a_needless_term_loses_what_aic_says(rng):
    """A term of two columns should gain -2 on average. With plain AIC on scaled weights, it would gain about +2."""
    gains = []
    for _ in range(60):
        data = cox_data(rng, 400).assign(w=np.where(rng.random(400) < 0.2, 9.5, 1.0), u=rng.integers(3, size=400))
        fits = [cox(cox_formula() + more, data, weights="w")._model for more in ("", " + C(u)")]
        gains.append(gain_in_aic(*fits))
    assert np.mean(gains) == pytest.approx(-2, abs=3 * 2 / np.sqrt(60))


# Slight faults.


@pytest.fixture(scope="module")
def trivial():
    return cox(cox_formula(), cox_data(np.random.default_rng(1), 100_000, bend=0.017))


def test_a_trivial_fault_on_large_data_is_told_as_slight_and_left(trivial):
    repaired = repair(trivial, exposure="arm")
    first = repaired.report.findings.iloc[0]
    assert repaired.fit is trivial and first["slight"] and first["pvalue"] < 0.01 and first["remedy"]
    assert repaired.report.verdict.startswith("Evidence of slight misfit")
    assert "slight, and was left: x: the effect is not linear" in text(repaired) and "(slight)" in text(repaired)


@pytest.mark.exhaustive
def test_with_no_tolerance_it_is_mended_and_the_size_is_that_of_the_refit(trivial):
    repaired = repair(trivial, tolerance=0)
    assert terms(repaired)[0] == "s(x)"
    rows = trivial.data[:1500]
    times = np.quantile(trivial.data.query("event")["time"], [0.25, 0.5, 0.75, 0.9])
    old, new = (fit.survival(rows, times)["estimate"].to_numpy().reshape(-1, 4) for fit in (trivial, repaired.fit))
    size = repaired._steps[0].finding.shift.risk
    assert size == pytest.approx(np.quantile(np.abs(new - old).max(axis=1), 0.95), rel=0.15)


def test_slight_findings_come_last_and_the_headline_names_a_serious_one(rng):
    x, z = rng.normal(size=(2, 30_000))
    b = rng.integers(2, size=30_000)
    data = observed(rng.exponential(np.exp(-0.04 * x**2 - 0.4 * z * b)), 1.5, x=x, z=z, b=b)
    report = bg.check(cox("Surv(t, e) ~ x + z + b", data), tolerance=0.07, random_seed=1)
    causes = report.findings.query("not side_effect")
    assert causes[["term", "slight"]].to_numpy().tolist() == [["z:b", False], ["x", True]]
    assert "It is serious: a remedy moves the risk of one row in twenty by" in report.verdict


def test_faults_that_are_each_slight_are_not_called_slight_together(rng):
    x = pd.DataFrame(rng.normal(size=(20_000, 4)), columns=list("abcd"))
    data = observed(rng.exponential(np.exp(-0.06 * (x**2).sum(axis=1))), 1.0, **x)
    report = bg.check(cox("Surv(t, e) ~ a + b + c + d", data), tolerance=0.1, random_seed=1)
    assert report.findings["slight"].all() and set(report.findings["term"]) >= set("abcd")
    assert report.verdict.startswith("Evidence of misfit") and "Each fault is slight, but together" in report.verdict


def test_a_wrong_link_does_not_take_the_size_of_a_slight_cause(rng):
    """Each of its 28 products is slight."""
    x = pd.DataFrame(rng.normal(size=(8000, 8)), columns=list("abcdfghi"))
    score = x.sum(axis=1) / np.sqrt(8)
    data = observed(rng.exponential(np.exp(-0.5 * score - 0.15 * score**2)), 1.5, **x)
    report = bg.check(cox(f"Surv(t, e) ~ {' + '.join(x)}", data), tolerance=0.1, n_resamples=3000, random_seed=1)
    assert report.findings["slight"].any() and not report.findings.query("kind == 'link'")["slight"].item()


def test_a_large_fault_is_not_slight_just_because_events_are_rare(rng):
    x = rng.normal(size=30_000)
    data = observed(rng.exponential(200 * np.exp(-0.7 * np.abs(x))), 1.0, x=x)
    first = bg.check(cox("Surv(t, e) ~ x", data), random_seed=1).findings.iloc[0]
    assert first["risk_change"] < 0.03 and not first["slight"]


# The exposure and the tail.


def test_a_fault_that_confounds_the_exposure_is_not_slight(rng):
    x = rng.normal(size=4000)
    arm = 1 * (x**2 + rng.normal(size=4000) > 1)
    fit = cox("Surv(t, e) ~ arm + x", observed(rng.exponential(np.exp(-0.15 * x**2)), 2.0, x=x, arm=arm))
    assert repair(fit, tolerance=0.5).steps.empty
    before, after = repair(fit, tolerance=0.5, exposure="arm").exposure.itertuples()
    assert before.lower > 1 and after.lower < 1 < after.upper


def test_the_result_leads_with_the_exposure():
    fit = cox(VETERAN, load("veteran"))
    repaired = repair(fit, exposure="trt")
    assert "tv(karno)" in terms(repaired)
    ratios = np.exp([fit.coef["trt"], repaired.fit.coef["trt"]])
    assert repaired.exposure["estimate"].tolist() == pytest.approx(ratios)
    lines = repr(repaired).splitlines()
    assert lines[1] == "The effect of trt moved." and f"{ratios[0]:.3g}" in lines[2] and f"{ratios[1]:.3g}" in lines[3]
    assert "The effect of trt moved." in repaired.to_html()
    assert len(json.loads(repaired.to_json())["repair"]["exposure"]) == 2

    unnamed = repair(fit)
    assert unnamed.exposure is None and f"trt (hazard ratio {ratios[0]:.4g} to {ratios[1]:.4g}" in text(unnamed)


def test_a_change_to_the_exposures_own_term_is_shown():
    repaired = repair(cox(VETERAN, load("veteran")), exposure="karno")
    after = repaired.exposure.query("model == 'after'")
    assert after["estimate"].tolist() == pytest.approx(np.exp(10 * repaired.fit.coef.filter(like="karno")).tolist())
    assert "The effect of karno has another form" in text(repaired)


@pytest.mark.parametrize(
    "options", [{"exposure": "time"}, {"exposure": ["trt"]}, {"tolerance": 3}, {"tolerance": -0.1}]
)
def test_a_mistake_in_what_matters_is_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        bg.repair(cox(VETERAN, load("veteran")), **options)


def test_the_conclusions_of_a_parametric_repair_cover_the_tail():
    fit = bg.fit_parametric("Surv(rfstime / 365.25, status) ~ hormon", load("gbsg"), family="weibull", method="mle")
    repaired = repair(fit, time=50)
    before, after = (one.restricted_mean(fit.data, 50)["estimate"].mean() for one in (fit, repaired.fit))
    assert f"up to time 50 goes from {before:.4g} to {after:.4g}" in text(repaired) and after > 1.2 * before
    assert "The conclusions moved" in text(repair(fit))


def test_after_a_change_of_family_the_exposure_is_compared_on_one_scale():
    fit = bg.fit_parametric("Surv(rfstime, status) ~ hormon", load("gbsg"), family="weibull", method="mle")
    table = repair(fit, exposure="hormon").exposure
    assert set(table["measure"]) == {"hazard_ratio"}
    assert table["estimate"][0] == pytest.approx(fit.hazard_ratio({"hormon": 1}, {"hormon": 0})["estimate"].item())


def test_the_command_takes_the_exposure_and_the_tolerance(tmp_path, capsys):
    load("veteran").to_csv(tmp_path / "veteran.csv", index=False)
    command = [
        "check",
        str(tmp_path / "veteran.csv"),
        "--formula",
        VETERAN,
        "--method",
        "mle",
        "--seed",
        "1",
        "--repair",
    ]
    assert main([*command, "--exposure", "trt"]) == 0 and "The effect of trt moved" in capsys.readouterr().out
    assert main([*command, "--tolerance", "0.9"]) == 0 and "Nothing was changed" in capsys.readouterr().out


def test_it_shows_its_progress_to_whoever_watches(monkeypatch, capsys):
    monkeypatch.setattr(progress, "watched", lambda: True)
    fit = cox("Surv(time, status == 2) ~ age + bili", load("pbc"))
    repair(fit)
    shown = pd.Series(capsys.readouterr().err.split("\r\x1b[K"))
    assert shown[shown.str.startswith("Repair, step")].str.removeprefix("Repair, step ").tolist() == [
        "1: checking age + bili",
        "2: checking age + log(bili)",
    ]
    repair(fit, progressbar=False)
    assert "Repair" not in capsys.readouterr().err
