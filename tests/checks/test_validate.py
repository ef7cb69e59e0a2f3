"""`validate` against slow, obvious sums and refits; and what it refuses."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit, ndtri, stdtrit

import bayesgof as bg
from bayesgof.checks.validation import left_out
from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.discrimination import Discrimination
from bayesgof.checks.validation.forecasts import Forecasts
from bayesgof.core.concordance import Pairs
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, FitError, NotApplicableError, OptionError, ParetoKWarning, ValidityWarning
from tests.models.kinds import QUICK, RIGHT, each_kind, fit_of, outside, subjects
from tests.models.support import short_chains
from tests.reference.cases import load
from tests.studies.common import recurrent_data

OTHERS = subjects(300, seed=1).assign(family=lambda data: data["family"] + 1000)
QUIET = {"random_seed": 1, "progressbar": False}


def cox(formula, data, **options):
    return bg.fit_cox(formula, data, method="mle", **options)


def test_pair_sums_are_those_of_every_pair(rng):
    key, rank = rng.integers(12, size=(2, 60))
    as_case, as_partner = rng.random((2, 60)) * (rng.random((2, 60)) < 0.7)
    weight = np.outer(as_case, as_partner) * (key[:, None] < key)
    concordant = weight * (1 + np.sign(rank[:, None] - rank)) / 2
    sums = Pairs(key).sums(rank, as_case, as_partner)
    assert_allclose(sums.concordant, concordant.sum(axis=0) + concordant.sum(axis=1))
    assert_allclose(sums.total, weight.sum(axis=0) + weight.sum(axis=1))


def chance_of_being_followed(data, time):
    """Kaplan-Meier's, just before a time, with failures before censorings."""
    chance = 1.0
    for at in np.unique(data["visit"][(data["status"] == 0) & (data["visit"] < time)]):
        censored = ((data["visit"] == at) & (data["status"] == 0)).sum()
        chance *= 1 - censored / (censored + (data["visit"] > at).sum())
    return chance


def test_concordance_with_competing_events_and_censoring_by_group():
    data = subjects(80)
    outcomes = AtHorizon(build_table("Surv(visit, status) ~ 1", data, causes=(1, 0)), 15.0)
    ours = Discrimination(Censoring(outcomes, "strata(g)"), data["x"].to_numpy())

    weighted, plain = np.zeros((2, 2))
    groups = [data[data["g"] == g] for g in (0, 1)]
    chance = {(g, t): chance_of_being_followed(groups[g], t) for g in (0, 1) for t in data["visit"].unique()}
    for i in data.query("status == 1 and visit <= 15").itertuples():
        for j in data.itertuples():
            if j.visit > i.visit or (j.visit == i.visit and j.status == 0) or j.status == 2:
                pair = np.array([i.x > j.x, 1])
                plain += pair
                weighted += pair / chance[i.g, i.visit] / chance[j.g, min(i.visit, j.visit)]
    assert ours.harrell().value == pytest.approx(plain[0] / plain[1])
    assert ours.uno().value == pytest.approx(weighted[0] / weighted[1])


@pytest.mark.parametrize("kind", ["cox", "fine gray"])
def test_intervals_follow_the_influence_of_each_cluster(kind):
    """Tiny changes of the weights give the infinitesimal jackknife. A mean of even clusters gets Student's t."""
    new = OTHERS[:120].assign(family=np.arange(120) // 4)
    fit = fit_of(kind).refit(f"{fit_of(kind).formula} + cluster(family)")
    scales = {"observed_expected": np.log, "brier": np.log, "harrell_c": logit, "auc": logit}
    scales["scaled_brier"] = lambda x: np.log(1 - x)

    def scaled(weights):
        table = bg.validate(fit, new, time=10, censoring=None, weights=weights, **QUIET).table
        return np.array([scale(table.loc[measure].to_numpy()) for measure, scale in scales.items()])

    ours = scaled(None)
    influence = [(scaled(1 + 1e-5 * (new["family"] == g))[:, 0] - ours[:, 0]) / 1e-5 for g in range(30)]
    reach = np.abs(ours[:, 2] - ours[:, 0]) / np.linalg.norm(influence, axis=0)
    assert_allclose(reach[:2], stdtrit(29, 0.975) * np.sqrt(30 / 29), rtol=1e-3)
    assert_allclose(reach[2:], reach[2], rtol=1e-3)
    assert reach[0] < reach[2] < stdtrit(15, 0.975) * np.sqrt(30 / 28)


@pytest.mark.parametrize("terms", ["strata(g)", "x + strata(g)", "b + g"])
@pytest.mark.parametrize("causes", [None, (1, 0)])
def test_influences_allow_for_the_model_of_censoring(terms, causes):
    """With a continuous term, the classes of partners in Uno's concordance are a little coarse."""
    data = OTHERS[:60]
    formula = "Surv(time, status) ~ 1" if causes else "Surv(time, event) ~ 1"
    table = build_table(formula, data, causes=causes)
    score = data["x"].to_numpy() - 3

    def estimates(weight):
        censoring = Censoring(AtHorizon(replace(table, rows=table.rows.weighted(weight)), 10.0), terms)
        measures = Discrimination(censoring, score)
        return censoring.mean((censoring.outcomes.case - 0.3) ** 2), measures.auc(), measures.uno()

    ours = estimates(np.ones(60))
    perturbed = np.array([[one.value for one in estimates(1 + 1e-6 * own)] for own in np.eye(60)])
    slow = (perturbed - [one.value for one in ours]) / 1e-6
    assert_allclose(np.transpose([one.influence for one in ours[:2]]), slow[:, :2], atol=1e-6)
    assert_allclose(ours[2].influence, slow[:, 2], atol=0.02 * np.abs(slow[:, 2]).max() if "x" in terms else 1e-6)


@each_kind("cox entry")
def test_every_kind_scores_the_risks_that_it_predicts(kind):
    fit = fit_of(kind)
    result = bg.validate(fit, OTHERS, time=10, **QUIET)
    assert_allclose(result.risk, 1 - fit.survival(OTHERS, 10)["estimate"], atol=1e-9)
    table = result.table
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert 0.8 < table.loc["observed_expected", "estimate"] < 1.25


@each_kind("cox entry")
def test_every_kind_loses_by_leaving_out(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ParetoKWarning)
        table = bg.validate(fit_of(kind), time=10, **QUIET).table
    assert 0 < table.loc["brier", "estimate"] - table.loc["brier", "apparent"] < 0.02
    assert table.loc["auc", "estimate"] == pytest.approx(table.loc["auc", "apparent"], abs=0.03)


def test_leaving_out_matches_the_exact_posterior():
    """Each rate has a gamma posterior, and so has it without any one subject."""
    fit = fit_of("outside")
    data = fit.data
    events, exposure = (data.groupby("b")[name].transform("sum") - data[name] for name in ("event", "time"))
    exact = 1 - (exposure / (exposure + 10)) ** events
    result = bg.validate(fit, time=10, **QUIET)
    apparent = 1 - fit.survival(data, 10)["estimate"]
    exact_move = exact - exact.groupby(data["b"]).transform("mean")
    assert np.polyfit(exact_move, result.risk - apparent, 1)[0] == pytest.approx(1, abs=0.15)  # 3 errors of 800 draws


def test_folds_are_refits_and_keep_clusters_whole():
    fit = fit_of("cox clusters")
    data = fit.data
    fold = left_out._folds(AtHorizon(fit._model.table, 10.0), 10, 1)
    assert (data.assign(fold=fold).groupby("family")["fold"].nunique() == 1).all()
    expected = 1 - fit.refit(data=data[fold != 3]).survival(data[fold == 3], 10)["estimate"]
    assert_allclose(bg.validate(fit, time=10, **QUIET).risk[fold == 3], expected)


@pytest.mark.parametrize("options", [{"method": "mle"}, QUICK])
def test_leaving_out_does_not_rank_equal_subjects_against_their_outcomes(options):
    with short_chains():
        fit = bg.fit_cox("Surv(time, event) ~ b + g", subjects().assign(g=lambda data: data["x"] > 3), **options)
    table = bg.validate(fit, time=10, **QUIET).table
    assert_allclose(table["estimate"][:3], table["apparent"][:3])
    null = bg.validate(cox("Surv(time, event) ~ 1", subjects()), time=10, **QUIET)
    assert null.table["estimate"][:3].tolist() == pytest.approx([0.5] * 3)
    assert "no slope" in " ".join(null.notes)


def test_intervals_widen_with_the_share_of_noise_in_the_scores():
    whole = Forecasts(risk=np.zeros(2), score=np.array([-1.0, 1.0]))
    deviates = [ndtri((1 + replace(whole, apparent=whole, noise=noise).widened(0.95)) / 2) for noise in (0, 0.44, 9)]
    assert_allclose(deviates, 1.959964 * np.array([1, 1.2, np.sqrt(2)]), rtol=1e-6)


def assert_same(one, other):
    assert_allclose(one.table, other.table, rtol=1e-6, atol=1e-8)
    assert_allclose(one.curve, other.curve, rtol=1e-6)
    assert_allclose(one._groups, other._groups, rtol=1e-6)
    assert repr(one) == repr(other)


@pytest.mark.parametrize("kind", ["cox", "cox clusters", "fine gray", "lognormal posterior"])
@pytest.mark.parametrize("dropout", [False, True])
def test_counts_of_new_data_are_repeated_rows(kind, dropout):
    leaves = dropout & (OTHERS["x"] > 3) & (OTHERS.index % 3 == 0)
    new = OTHERS.assign(time=OTHERS["time"] / (1 + leaves), event=OTHERS["event"] * ~leaves)
    new["status"] *= ~leaves
    counted = bg.validate(fit_of(kind), new, time=10, counts="w", **QUIET)
    assert_same(counted, bg.validate(fit_of(kind), new.loc[new.index.repeat(new["w"])], time=10, **QUIET))
    assert counted.censoring_pvalue < 0.05 or not dropout


@pytest.mark.parametrize("formula", [RIGHT, f"{RIGHT} + cluster(family)"])
def test_counts_of_a_fit_are_repeated_rows_and_carry_to_new_data(formula):
    repeated = OTHERS.loc[OTHERS.index.repeat(OTHERS["w"])]
    fits = cox(formula, OTHERS, counts="w"), cox(formula, repeated)
    assert_same(*(bg.validate(one, time=10, **QUIET) for one in fits))
    assert_same(*(bg.validate(fits[0], new, time=10, **QUIET) for new in (OTHERS, repeated.assign(w=1))))


def test_whole_weights_need_one_of_two_spellings():
    fit = fit_of("weibull")
    with pytest.raises(DataError, match="counts='w'.*weights='w', robust=True"):
        bg.validate(fit, OTHERS, time=10, weights="w")
    sampled = bg.validate(fit, OTHERS, time=10, weights="w", robust=True, **QUIET)
    assert_allclose(sampled.table, bg.validate(fit, OTHERS, time=10, weights=OTHERS["w"] / 7, **QUIET).table, rtol=1e-6)
    # The fit's own column means in new data what it meant in the fit, though its values there are whole.
    weighted = cox(RIGHT, OTHERS.assign(w=OTHERS["w"] / 7), weights="w")
    tables = (bg.validate(weighted, new, time=10, **QUIET).table for new in (OTHERS, weighted.data))
    assert_allclose(*tables, rtol=1e-6)
    with pytest.raises(OptionError, match="counts are for newdata"):
        bg.validate(fit, time=10, counts="w")


def test_the_verdict_names_each_fault():
    fit = cox(RIGHT, subjects(1500))
    new = subjects(1500, seed=1)
    assert bg.validate(fit, new, time=10, **QUIET).verdict.startswith("No evidence of miscalibration; a case gets")
    shifted = new.assign(x=3 + 2 * (new["x"] - 3), time=new["time"] * 0.6)
    verdict = bg.validate(fit, shifted, time=10, **QUIET).verdict
    assert verdict.startswith("Risks are too extreme")
    assert "too few events are predicted" in verdict
    verdict = bg.validate(fit, new.assign(x=3 + (new["x"] - 3) / 2, time=new["time"] * 1.5), time=10, **QUIET).verdict
    assert "too close together" in verdict
    assert "too many events" in verdict


def test_a_horizon_at_the_end_of_follow_up_is_answered_and_one_past_it_is_not():
    fit = fit_of("weibull")
    closed = OTHERS.assign(event=OTHERS["event"] * (OTHERS["time"] <= 10), time=np.minimum(OTHERS["time"], 10))
    assert_allclose(*(bg.validate(fit, new, time=10, **QUIET).table for new in (closed, OTHERS)))
    with pytest.raises(OptionError, match="past the end of follow-up.*up to 10"):
        bg.validate(fit, closed, time=10.1)
    with pytest.raises(OptionError, match="no event by"):
        bg.validate(fit, closed, time=1e-6)


def test_delayed_entry_is_refused_and_the_advice_works():
    fit = fit_of("cox entry")
    with pytest.raises(NotApplicableError, match="delayed entry.*at risk at one time"):
        bg.validate(fit, time=10)
    landmark = OTHERS.query("entry <= 4 < time").assign(entry=4)
    result = bg.validate(fit, landmark, time=10, **QUIET)
    assert_allclose(result.risk, 1 - fit.survival(landmark, 10, given=4)["estimate"])
    heart = cox("Surv(start, stop, event) ~ age + transplant", load("heart"), subject="id")
    with pytest.raises(NotApplicableError, match="several rows"):
        bg.validate(heart, time=100)


def test_new_data_need_not_have_the_groups():
    for kind in ("cox clusters", "cox frailty"):
        without = bg.validate(fit_of(kind), OTHERS.drop(columns="family"), time=10, **QUIET)
        one_centre = bg.validate(fit_of(kind), OTHERS.assign(family=-1), time=10, **QUIET)
        assert_allclose(without.table, one_centre.table)
        assert "taken for independent" in " ".join(without.notes)


def test_a_rare_level_stops_the_folds_and_the_advice_works():
    fit = cox("Surv(time, status == 2) ~ sex + C(ph.ecog)", load("lung").dropna(subset="ph.ecog"))
    with pytest.raises(FitError, match="without one fold.*new levels.*method='mcmc'"):
        bg.validate(fit, time=365, **QUIET)
    with short_chains():
        warnings.simplefilter("ignore", ParetoKWarning)
        result = bg.validate(fit.refit(method="mcmc", **QUICK), time=365, **QUIET)
    assert result.table.notna().all(axis=None)


def test_a_posterior_with_clusters_is_refitted_without_each():
    data = subjects().assign(centre=np.arange(240) % 4)
    with short_chains():
        warnings.simplefilter("ignore", ValidityWarning)
        fit = bg.fit_cox(f"{RIGHT} + cluster(centre)", data, **QUICK)
        held = data["centre"] == 2
        expected = 1 - fit.refit(data=data[~held]).survival(data[held], 10)["estimate"]
    result = bg.validate(fit, time=10, **QUIET)
    assert "4-fold cross-validation by whole clusters" in repr(result)
    assert "few or uneven" in " ".join(result.notes)
    assert_allclose(result.risk[held], expected)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ValidityWarning")
def test_an_outside_model_of_groups_is_refused_and_the_advice_works():
    """Each group has a rate of its own, of which the draws cannot forget what its members said."""
    data = subjects().assign(centre=np.arange(240) % 6)
    totals = data.groupby("centre")[["event", "time"]].sum()
    rate = np.random.default_rng(0).gamma(totals["event"], 1 / totals["time"], size=(2, 400, 6))
    fit = bg.from_posterior(
        {"rate": rate},
        data,
        formula="Surv(time, event) ~ cluster(centre)",
        hazard=lambda t, data, draws: draws["rate"][:, data["centre"].to_numpy()] + 0 * t,
        cumulative_hazard=lambda t, data, draws: draws["rate"][:, data["centre"].to_numpy()] * t,
    )
    with pytest.raises(NotApplicableError, match="cannot leave out its groups.*pass those as newdata"):
        bg.validate(fit, time=10, **QUIET)
    others = outside("Surv(time, event) ~ b + cluster(centre)", data[data["centre"] < 3])
    assert bg.validate(others, data[data["centre"] >= 3], time=10, **QUIET).table.loc["auc", "estimate"] > 0.5


def test_an_outside_model_leaves_out_small_clusters_as_its_exact_posterior_does():
    data = subjects().assign(b=lambda data: data["family"] % 2)
    fit = outside("Surv(time, event) ~ b + cluster(family)", data)
    by_arm, by_family = (data.groupby(key)[["event", "time"]].transform("sum") for key in ("b", "family"))
    events, exposure = (by_arm - by_family).to_numpy().T
    exact = pd.Series(1 - (exposure / (exposure + 10)) ** events)
    move = bg.validate(fit, time=10, **QUIET).risk - (1 - fit.survival(data, 10)["estimate"])
    exact_move = exact - exact.groupby(data["b"]).transform("mean")
    assert np.polyfit(exact_move, move, 1)[0] == pytest.approx(1, abs=0.15)


def test_a_risk_that_only_one_cluster_has_gets_no_interval():
    new = OTHERS.assign(family=np.arange(300) % 8, b=(np.arange(300) % 8 == 0) * 1)
    result = bg.validate(cox("Surv(time, event) ~ b + cluster(family)", subjects()), new, time=10, **QUIET)
    assert result.table["lower"].dropna().index.tolist() == ["observed_expected", "brier"]
    assert "Too few clusters" in result.verdict
    assert "no interval" in result.plot()[1].get_title(loc="left") + result.plot()[1].get_title()


def test_recurrent_events_in_calendar_time_have_no_risk_to_validate():
    data = recurrent_data(np.random.default_rng(0), 80)
    fit = cox("Surv(start, time, event) ~ x", data, subject="id")
    first = data.groupby("id").head(1)
    for newdata in (None, first):
        with pytest.raises(NotApplicableError, match="mean count.*first event"):
            bg.validate(fit, newdata, time=0.5)
    risk = bg.validate(cox("Surv(time, event) ~ x", first), time=0.5, **QUIET).risk
    assert risk.mean() == pytest.approx((first["time"] <= 0.5).mean(), abs=0.02)


def test_a_horizon_past_the_fits_baseline_is_refused():
    data = subjects()
    short = data.assign(event=data["event"] * (data["time"] <= 8), time=np.minimum(data["time"], 8))
    with pytest.raises(OptionError, match="follow-up ends at 8.*up to 8, or validate a parametric fit"):
        bg.validate(cox(RIGHT, short), OTHERS, time=10)
    weibull = bg.fit_parametric(RIGHT, short, family="weibull", method="mle")
    for fit, time in ((cox(RIGHT, short), 8), (weibull, 10)):
        ratio = bg.validate(fit, OTHERS, time=time, **QUIET).table.loc["observed_expected", "estimate"]
        assert ratio == pytest.approx(1, abs=0.2)


def test_events_before_the_fits_first_entry_are_refused_and_the_advice_works():
    fit = cox("Surv(entry, time, event) ~ x + b", subjects(600).assign(entry=3).query("time > 3"))
    with pytest.raises(NotApplicableError, match="before its first entry.*at risk at 3,"):
        bg.validate(fit, OTHERS.assign(entry=0), time=10)
    ratio = bg.validate(fit, OTHERS.assign(entry=3).query("time > 3"), time=10, **QUIET).table.loc["observed_expected"]
    assert ratio["lower"] < 1 < ratio["upper"]


def with_nodes(value, status):
    gbsg = load("gbsg")
    new = gbsg[1::2].copy()
    row = new.index[new["status"] == status][5]
    new.loc[row, "nodes"] = value
    return cox("Surv(rfstime, status) ~ size + nodes + grade + hormon", gbsg[::2]), new, row


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ExtrapolationWarning")
@pytest.mark.parametrize(("value", "status"), [(9999, 0), (999, 0), (99, 0), (9999, 1), (99, 1), (-200, 1)])
def test_one_wild_value_is_named_and_the_advice_works(value, status):
    fit, new, row = with_nodes(value, status)
    with pytest.raises(DataError, match=rf"1 row \(row {row}\).*remove such rows"):
        bg.validate(fit, new, time=1826, **QUIET)
    slope = bg.validate(fit, new.drop(row), time=1826, **QUIET).table.loc["slope", "estimate"]
    assert slope == pytest.approx(0.84, abs=0.015)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.ExtrapolationWarning")
def test_many_wild_values_are_refused_and_a_harmless_one_is_not():
    fit, new, _ = with_nodes(-99, 0)
    assert bg.validate(fit, new, time=1826, **QUIET).table.loc["slope", "estimate"] == pytest.approx(0.84, abs=0.015)
    new.loc[new.index[::20], "nodes"] = 99
    with pytest.raises(DataError, match="19 rows.*would decide the calibration slope"):
        bg.validate(fit, new, time=1826, **QUIET)


def test_a_cause_that_the_fit_never_saw_is_no_competing_event():
    with pytest.raises(DataError, match="holds 9, which the fit never saw; recode it as one of 0, 1, 2"):
        bg.validate(fit_of("fine gray"), OTHERS.replace({"status": {0: 9}}), time=10)


def test_a_handful_of_events_get_no_verdict_and_no_intervals():
    result = bg.validate(fit_of("cox"), OTHERS[:9], time=10, **QUIET)
    assert "too few" in result.verdict
    assert result.table[["lower", "upper"]].isna().all(axis=None)
    assert "there are no intervals" in " ".join(result.notes)


def test_bad_requests_are_named():
    fit = fit_of("cox")
    with pytest.raises(NotApplicableError, match="strata are too small"):
        bg.validate(cox(f"{RIGHT} + strata(family)", subjects()), time=10)
    with pytest.raises(OptionError, match="one horizon"):
        bg.validate(fit, time=[5, 10])
    with pytest.raises(OptionError, match="folds is for"):
        bg.validate(fit, OTHERS, time=10, folds=5)
    with pytest.raises(DataError, match="part of the outcome"):
        bg.validate(fit, time=10, censoring="time")
    closed_early = OTHERS.assign(centre=OTHERS["time"] < 5, event=OTHERS["event"] * ~OTHERS["time"].between(4, 5))
    with pytest.raises(NotApplicableError, match="nobody like"):
        bg.validate(fit, closed_early, time=10, censoring="strata(centre)")


def test_the_result_is_shown_and_pickles():
    result = pickle.loads(pickle.dumps(bg.validate(fit_of("cox"), OTHERS, time=10, **QUIET)))
    assert result.verdict in repr(result)
    assert "300 subjects" in result._repr_html_()
    calibration, roc = result.plot()
    assert_allclose(calibration.lines[1].get_ydata(), result.curve["estimate"])
    assert np.trapezoid(*roc.lines[1].get_xydata().T[::-1]) == pytest.approx(result.table.loc["auc", "estimate"])


@pytest.mark.parametrize(
    ("function", "right", "options", "noted"),
    [
        (bg.fit_cox, "x", {"method": "mle"}, True),
        (bg.fit_parametric, "x", {"family": "weibull", "method": "mle"}, True),
        (bg.fit_cox, "x + strata(g)", {"method": "mle"}, False),
        (bg.fit_cox, "s(x)", {"draws": 200, "chains": 2, **QUIET}, False),
    ],
)
def test_the_note_on_one_coefficient_is_given_where_no_ranking_can_change(function, right, options, noted):
    with short_chains():
        fit = function(f"Surv(time, event) ~ {right}", subjects(), **options)
    assert any("one coefficient" in note for note in bg.validate(fit, time=6, **QUIET).notes) == noted
