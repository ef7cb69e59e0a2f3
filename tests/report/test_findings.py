"""What `check` finds beyond a term's form and drift, and how it words that."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.errors import DataError, FormulaError, OptionError
from bayesgof.report.records import CHECKS
from bayesgof.report.remedies import Change, choose
from bayesgof.report.stakes import Stakes
from bayesgof.report.trials import Trials
from tests.models.support import METROPOLIS
from tests.reference.cases import load
from tests.studies import designs
from tests.studies.common import cox_data, cox_formula
from tests.studies.remedies import lifetimes, remedy_data

FOUR_TERMS = "Surv(t, e) ~ arm + x0 + x1 + x2"


def checked(formula, data, **options):
    fit = bg.fit_cox(formula, data, method="mle")
    return fit, bg.check(fit, random_seed=1, **options)


def numbers_in(text):
    return [float(number) for number in re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?", text)]


def test_an_interaction_is_named_with_its_coefficient(rng):
    fit, report = checked(FOUR_TERMS, designs.interaction(rng, 1500))
    top = report.findings.iloc[0]
    assert (top["kind"], top["term"], top["remedy"]) == ("interaction", "arm:x0", FOUR_TERMS + " + arm:x0")
    assert numbers_in(top["size"])[0] == pytest.approx(fit.refit(top["remedy"]).coef["arm:x0"], rel=0.005)
    assert len(report.plot()) == 4


def test_early_harm_is_named_with_its_time_and_size(rng):
    fit, report = checked(FOUR_TERMS, designs.early_harm(rng, 2000))
    top = report.findings.iloc[0]
    assert (top["kind"], top["term"]) == ("proportionality", "arm")
    assert numbers_in(top["remedy"])[0] == pytest.approx(0.04, rel=0.25)
    early, _, _, late, _, factor, constant = numbers_in(top["size"])
    assert re.search(r"arm is [\d.]+ from time 0 to ([\d.]+) and [\d.]+ after time \1, a factor", top["size"])
    ratios = np.exp(fit.refit(top["remedy"]).coef.iloc[:2])
    assert [early, late, constant] == pytest.approx([*ratios, np.exp(fit.coef["arm"])], rel=0.005)
    assert factor == pytest.approx(early / late, rel=0.01)


def test_the_size_of_a_wrong_form_is_that_of_the_fitted_remedy():
    fit, report = checked("Surv(time, status == 2) ~ age + bili", load("pbc"))
    value, median, remedied, plain, factor = numbers_in(report.findings.loc[0, "size"])
    logged = fit.refit(report.findings.loc[0, "remedy"])
    assert median == load("pbc")["bili"].median()
    assert remedied == pytest.approx((value / median) ** logged.coef["log(bili)"], rel=0.005)
    assert plain == pytest.approx(np.exp((value - median) * fit.coef["bili"]), rel=0.005)
    assert factor == pytest.approx(max(remedied / plain, plain / remedied), rel=0.01)
    pasted = re.search(r"Remedy: (.*)", repr(report))[1]
    assert eval(pasted, {"fit": fit}).coef.equals(logged.coef)


@pytest.mark.parametrize(
    ("effect", "remedy"),
    [
        (np.log, "log(z)"),
        (lambda z: 0.6 * np.log(z) ** 2, "s(z)"),  # skewed, but a log would not help
        (lambda z: 1.5 * (z > 1.5), r"z + I(z > 1."),
    ],
)
def test_the_remedy_for_a_form_is_the_one_that_helps(effect, remedy, rng):
    z = rng.lognormal(0, 0.7, 1000)
    _, report = checked("Surv(t, e) ~ z", designs.observed(rng.exponential(np.exp(-effect(z))), 3.0, z=z))
    assert report.findings.loc[0, "remedy"].startswith(f"Surv(t, e) ~ {remedy}")


def test_zeros_get_log1p(rng):
    _, report = checked("Surv(time, event) ~ x + z", remedy_data(rng, 1500, curved=True))
    assert report.findings.loc[0, "remedy"] == "Surv(time, event) ~ x + log1p(z)"


@pytest.mark.parametrize("is_large", [False, True])
def test_a_pvalue_at_its_floor_is_resampled_further(is_large, rng, monkeypatch):
    """The effect rises and falls again, which no trend shows; and among 12 terms, 200 resamples cannot."""
    if is_large:
        monkeypatch.setattr("bayesgof.report.testing.LARGE", 100)
    x = pd.DataFrame(rng.normal(size=(500, 12))).add_prefix("x")
    life = lifetimes(rng.exponential(size=500), lambda t: np.outer(x["x0"], np.where((t > 0.4) & (t < 1), 0.8, -0.4)))
    _, report = checked("Surv(t, e) ~ " + " + ".join(x), designs.observed(life, 3.0).join(x), n_resamples=200)
    assert report.findings.loc[0, ["kind", "term"]].tolist() == ["proportionality", "x0"]
    sizes = {name: result.n_resamples for name, result in report.results.items()}
    assert max(sizes["proportionality"], sizes["shaped_proportionality"]) > 200 == sizes["link"]
    assert report.table.query("check == 'schoenfeld' and term == 'x0'")["adjusted"].item() > 0.05


def test_tests_that_move_together_pay_less_than_bonferroni():
    _, report = checked("Surv(time, status == 2) ~ age + protime", load("pbc"))
    tests = report.table.set_index(["check", "term"])
    total = sum(CHECKS[name].share for name in set(report.table["check"]))
    own = tests.loc[("schoenfeld", "protime")]
    bonferroni = own["pvalue"] * total / (CHECKS["schoenfeld"].share / 2)
    assert own["pvalue"] < own["adjusted"] < 0.99 * bonferroni < 1


@pytest.mark.parametrize(("centres", "is_counted"), [(2, True), (20, False)])
def test_on_grouped_times_in_many_strata_the_schoenfeld_test_is_not_counted(centres, is_counted, rng):
    data = designs.visits(rng, 400, 4, centres=centres)
    _, report = checked("Surv(t, e) ~ arm + x + strata(centre)", data, n_resamples=100)
    assert "schoenfeld" in report.results and ("schoenfeld" in set(report.table["check"])) == is_counted


def test_on_kidney_the_finding_rests_on_patient_21():
    kidney = load("kidney")
    kidney.index = [f"{patient}{'ab'[row % 2]}" for row, patient in enumerate(kidney["id"])]
    fit, report = checked("Surv(time, status) ~ age + sex", kidney)
    without = fit.refit(data=kidney.drop("21b"))
    assert report.findings["term"].tolist() == ["sex"] and "row 21b," in report.findings.loc[0, "rests_on"]
    assert bg.schoenfeld_test(without).table.loc["sex", "pvalue"] > 0.05
    (sentence,) = report.influence
    assert f"sex rests on row 21b, without whom its estimate goes from -0.829 to {without.coef['sex']:.3g}" in sentence
    assert (
        "21b" in repr(report) and "21b" in report.to_html() and json.loads(report.to_json())["influence"] == [sentence]
    )
    assert "(id 21)" in bg.check(fit, groups="id", random_seed=1).influence[0]


def test_an_outlier_is_named_by_its_subject_whatever_the_weights(rng):
    data = cox_data(rng, 200).assign(who=lambda d: [f"p{j}" for j in range(200)])
    data.loc[data["time"].idxmax(), "x"] = 6.0
    fit = bg.fit_cox(cox_formula(), data, subject=data["who"], weights=np.ones(200), **METROPOLIS)
    (sentence,) = bg.check(fit, random_seed=1).influence
    assert f"of x rests on subject {data.loc[data['time'].idxmax(), 'who']}," in sentence


@pytest.mark.parametrize("seed", range(4))
def test_a_gross_outlier_is_blamed_for_a_finding_that_goes_with_it(seed):
    data = cox_data(np.random.default_rng(seed), 400).reset_index(drop=True)
    last = data["time"].idxmax()
    data.loc[last, "x"] = 12.0
    _, report = checked(cox_formula(), data.set_axis(data.index // 10))
    named = f"row {last // 10}, at position {last} of fit.data,"
    top = report.findings.iloc[0]
    without = checked(cox_formula(), data.drop(last))[1].table.query("term == 'x'")
    of_its_kind = [CHECKS[name].kind.name == top["kind"] for name in without["check"]]
    assert named in report.influence[0]
    assert top["rests_on"].startswith(named) == (without["pvalue"][of_its_kind].min() > 0.05)


def test_a_size_says_which_rows_it_is_for(rng):
    x, b = rng.lognormal(size=800), rng.integers(2, size=800)
    data = designs.observed(rng.exponential(1 / x ** (1 - 0.3 * b)), 3.0, x=x, b=b)
    fit = bg.fit_parametric("Surv(t, e) ~ x * b", data, family="weibull", method="mle")
    top = bg.check(fit, n_resamples=200, random_seed=1).findings.iloc[0]
    partner, _, value, median, remedied = numbers_in(top["size"])[:5]
    coef = fit.refit(top["remedy"]).summary()["coef"]
    power = -(coef["log(x)"] + partner * coef["log(x):b"]) / np.exp(coef["log_scale"])
    assert top["size"].startswith("where b = ")
    assert remedied == pytest.approx((value / median) ** power, rel=0.005)


def test_a_fault_of_many_subjects_rests_on_none(rng):
    _, report = checked(cox_formula(), cox_data(rng, 500, bend=0.4))
    assert not report.findings["rests_on"].any() and not report.influence


@pytest.mark.parametrize(("options", "added"), [(METROPOLIS, "(1 | g)"), ({"method": "mle"}, "cluster(g)")])
def test_groups_that_need_a_frailty(options, added, rng):
    data = remedy_data(rng, 300, size=10, sd=0.8)
    fit = bg.fit_cox("Surv(time, event) ~ x + arm + w + site", data, **options)
    findings = bg.check(fit, groups="g", random_seed=1).findings.set_index("kind")
    assert findings.loc["frailty", "remedy"] == f"{fit.formula} + {added}"


def test_with_delayed_entry_groups_get_clusters(rng):
    data = remedy_data(rng, 400, size=10, sd=0.8).assign(entry=lambda d: d["time"] * rng.random(400) / 50)
    fit = bg.fit_cox("Surv(entry, time, event) ~ x + site", data, **METROPOLIS)
    findings = bg.check(fit, groups="g", random_seed=1).findings.set_index("kind")
    assert findings.loc["frailty", "remedy"].endswith("cluster(g)")


@pytest.mark.parametrize("family", [None, "lognormal"])
def test_a_candidate_that_was_wrongly_left_out(family, rng):
    data = cox_data(rng, 400).assign(kind=rng.choice(list("abc"), 400))
    formula = "Surv(time, event) ~ arm"
    if family:
        fit = bg.fit_parametric(formula, data, family=family, method="mle")
    else:
        fit = bg.fit_cox(formula, data, method="mle")
    report = bg.check(fit, candidates=["kind", "x", "arm", "chance > 0.5"], random_seed=1)
    assert report.findings.query("kind == 'left_out'")[["term", "remedy"]].values.tolist() == [["x", formula + " + x"]]
    assert {"kind", "chance > 0.5"} < set(report.table["term"]) and "arm is not tested as a candidate" in repr(report)


def test_no_remedy_drops_rows(rng):
    data = cox_data(rng, 400)
    data.loc[:9, "x"] = np.nan
    _, report = checked("Surv(time, event) ~ 1", data, candidates="x")
    assert report.findings.loc[0, "remedy"] is None and "drops the 10 rows" in report.findings.loc[0, "advice"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"candidates": ["chanc"]}, FormulaError, "did you mean"),
        ({"candidates": ["time"]}, DataError, "part of the outcome"),
        ({"candidates": np.arange(100)}, OptionError, "names of columns"),
        ({"groups": ["arm"]}, OptionError, "one column"),
        ({"groups": "centre"}, FormulaError, "no column"),
    ],
)
def test_mistakes_are_named(options, error, words, rng):
    with pytest.raises(error, match=words):
        checked(cox_formula(), cox_data(rng, 100), **options)


def test_a_clean_report_shows_its_closest_call():
    lung = bg.datasets.load_lung().dropna(subset=["ph.ecog", "wt.loss"])
    _, report = checked("Surv(time, status == 2) ~ age + sex + ph.ecog + wt.loss", lung)
    least = report.table.loc[report.table["adjusted"].idxmin()]
    assert report.findings.empty and least["pvalue"] < 0.01
    assert least["term"] in report.closest_call and report.closest_call.endswith(f"is {least['pvalue']:.2g}.")
    assert "closest call" in repr(report) and report.closest_call in report.to_html()
    assert pickle.loads(pickle.dumps(report)).closest_call == json.loads(report.to_json())["closest_call"]


def test_a_cause_is_never_weaker_than_its_side_effect():
    findings = checked("Surv(rfstime, status) ~ hormon + age + nodes + pgr", load("gbsg"))[1].findings
    causes = findings[~findings["side_effect"]]
    side_effects = findings[findings["side_effect"] & findings["kind"].isin(["functional_form", "proportionality"])]
    assert len(side_effects)
    for effect in side_effects.itertuples():
        assert causes.loc[causes["term"].str.contains(effect.term, regex=False), "pvalue"].min() <= effect.pvalue


def test_without_proportional_hazards_a_size_is_a_ratio_of_cumulative_hazards():
    fit = bg.fit_parametric("Surv(time, status == 2) ~ bili", load("pbc"), family="loglogistic", method="mle")
    top = bg.check(fit, n_resamples=200, random_seed=1).findings.iloc[0]
    time, value, median, remedied = numbers_in(top["size"])[:4]
    low, middle = fit.refit(top["remedy"]).cumulative_hazard({"bili": [value, median]}, time)["estimate"]
    assert "ratio of cumulative hazards" in top["size"] and remedied == pytest.approx(low / middle, rel=0.005)


def test_terms_that_share_a_period_column_are_not_blamed_on_each_other(rng):
    x, z = rng.normal(size=(2, 1500))
    whole = designs.observed(rng.exponential(np.exp(-0.5 * x**2 - 0.4 * z**2)), 2.0, x=x, z=z, id=np.arange(1500))
    early = whole.assign(start=0.0, t=whole["t"].clip(upper=0.3), e=whole["e"] & (whole["t"] <= 0.3), period="a")
    data = pd.concat([early, whole[whole["t"] > 0.3].assign(start=0.3, period="b")], ignore_index=True)
    fit = bg.fit_cox("Surv(start, t, e) ~ x:period + z:period", data, subject="id", method="mle")
    findings = bg.check(fit, n_resamples=200, random_seed=1).findings
    assert {term[0] for term in findings.loc[~findings["side_effect"], "term"]} >= {"x", "z"}


def test_a_remedy_with_an_infinite_estimate_is_the_last_choice_for_a_posterior():
    rng = np.random.default_rng(1)
    group = np.arange(300) % 3
    # The third group has no event before time 1.
    data = pd.DataFrame({"t": rng.exponential(size=300) + (group == 2), "e": 1, "g": np.array(list("abc"))[group]})
    fit = bg.fit_cox("Surv(t, e) ~ g", data, sampler="metropolis", chains=2, random_seed=1)
    changes = [
        Change(formula="Surv(t, e) ~ tv(g, cuts=c(0.9))", advice="cut"),
        Change(formula="Surv(t, e) ~ strata(g)", advice="stratify", comparable=False),
    ]
    assert choose(changes, Trials(fit._model), Stakes()).change.advice == "stratify"
    assert choose(changes[:1], Trials(fit._model), Stakes()).change.advice == "cut"


def test_a_size_writes_a_large_value_in_full(rng):
    data = cox_data(rng, 400, bend=0.6)
    _, report = checked("Surv(time, event) ~ day + arm", data.assign(day=np.round(11_000 + 300 * data["x"])))
    assert re.search(r"for day = 1\d{4} against 1\d{4} is", report.findings.loc[0, "size"])
