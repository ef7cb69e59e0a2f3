"""Ratios, quantiles, restricted means and standardised curves, against the predictions that they are made of."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DataError, ExtrapolationWarning, NotApplicableError, OptionError, ValidityWarning
from tests.models.kinds import RIGHT, each_kind, fit_of, subjects
from tests.reference.cases import load

LIMITS = ["estimate", "lower", "upper"]
NEW = pd.DataFrame({"x": [3.5, 4.5], "b": [0, 1], "g": [0, 1]}, index=["one", "other"])
FINE_GRAY = ("fine gray", "fine gray posterior")


def cox(formula, data):
    return bg.fit_cox(formula, data, method="mle")


@each_kind()
def test_the_covariance_goes_with_the_errors(kind):
    fit = fit_of(kind)
    assert_allclose(np.sqrt(np.diag(fit.covariance)), fit.se)
    assert np.linalg.eigvalsh(fit.covariance).min() > 0


@each_kind(*FINE_GRAY)
def test_survival_given_the_start_is_survival(kind):
    """The plain limits of a parametric estimate come from normal draws."""
    fit = fit_of(kind)
    alike = ["estimate"] if kind == "weibull" else LIMITS
    assert_allclose(fit.survival(NEW, [5, 10], given=0)[alike], fit.survival(NEW, [5, 10])[alike], atol=1e-6)


@each_kind(*FINE_GRAY)
def test_survival_given_a_time_is_a_ratio_of_survivals(kind):
    """In a posterior, the mean of the ratios is only near the ratio of the means."""
    fit = fit_of(kind)
    early, late = fit.survival(NEW, [5, 10])["estimate"].to_numpy().reshape(2, 2).T
    ours = fit.survival(NEW, [2, 10], given=5)
    assert_allclose(ours["estimate"][1::2], late / early, atol=1e-9 if fit.sampler is None else 0.003)
    assert (ours[LIMITS][::2] == 1).all(axis=None)


@each_kind()
def test_a_quantile_is_where_survival_first_gets_there(kind):
    fit = fit_of(kind)
    found = fit.quantile(NEW[:1], 0.3).iloc[0]
    before, at = fit.survival(NEW[:1], found["estimate"] * np.array([1 - 1e-6, 1 + 1e-9]))["estimate"]
    assert before > 0.7 >= at
    assert found["lower"] <= found["estimate"] <= found["upper"]
    assert found["reached"]


def test_the_limits_of_a_quantile_and_a_restricted_mean_are_those_of_their_draws():
    fit = fit_of("outside")
    rate = fit._model.posterior.flat("rate")[:, 1]
    assert_allclose(
        fit.quantile(NEW[1:])[["lower", "upper"]].iloc[0], np.quantile(np.log(2) / rate, [0.025, 0.975]), 1e-5
    )
    areas = -np.expm1(-10 * rate) / rate
    assert_allclose(
        fit.restricted_mean(NEW[1:], 10)[LIMITS].iloc[0], [areas.mean(), *np.quantile(areas, [0.025, 0.975])]
    )
    assert_allclose(fit.quantile(NEW[1:], given=4)[LIMITS], 4 + fit.quantile(NEW[1:])[LIMITS], 1e-6)
    assert_allclose(
        fit.restricted_mean(NEW[1:], 14, given=4)[LIMITS], 4 + fit.restricted_mean(NEW[1:], 10)[LIMITS], 1e-6
    )


def test_a_quantile_that_is_not_reached_says_so():
    fit = cox("Surv(time, status == 2) ~ log(bili)", load("pbc"))
    with pytest.warns(ExtrapolationWarning, match="not reached by 4795.*1 row"):
        found = fit.quantile({"bili": [0.3, 5]})
    assert found["reached"].tolist() == [False, True]
    assert found.loc[0, LIMITS].tolist() == [np.inf, 4795, np.inf]


def test_a_parametric_curve_may_level_off(rng):
    life = np.where(rng.random(400) < 0.4, rng.exponential(size=400), np.inf)
    data = {"time": np.minimum(life, 8), "event": life < 8}
    fit = bg.fit_parametric("Surv(time, event) ~ 1", data, family="gompertz", method="mle")
    with pytest.warns(ExtrapolationWarning, match="at any time"):
        assert fit.quantile(q=[0.2, 0.8])["reached"].tolist() == [True, False]


@each_kind()
def test_a_restricted_mean_is_the_area_under_survival(kind):
    fit = fit_of(kind)
    middles = np.arange(0.02, 12, 0.04)
    area = 0.04 * fit.survival(NEW[:1], middles)["estimate"].sum()
    found = fit.restricted_mean(NEW[:1], [0, 12])
    assert found["estimate"].tolist() == pytest.approx([0, area], abs=0.005)
    assert found["lower"][1] < found["estimate"][1] < found["upper"][1] < 12


def test_errors_of_areas_are_the_jackknifes(plain_sandwich):
    """With clusters the variance is the infinitesimal jackknife's, which tiny changes of the weights give directly."""
    data = subjects(60).assign(family=np.arange(60) // 2, one=1.5)
    formula = f"{RIGHT} + cluster(family)"

    def differences(weights):
        fit = bg.fit_cox(formula, data, method="mle", weights=weights)
        areas = fit.restricted_mean(pd.concat([data.assign(b=1), data.assign(b=0)]), 10)["estimate"].to_numpy()
        return areas[:60] - areas[60:]

    own = differences(None)
    influence = [np.mean(differences(1 + 1e-5 * (data["family"] == g)) - own) / 1e-5 for g in range(30)]
    of_sampling = np.bincount(data["family"], own - own.mean()) / 60
    ours = cox(formula, data).standardised("b", 10).set_index("measure").loc["restricted_mean_difference"]
    error = np.linalg.norm([influence, of_sampling])
    assert ours["upper"] - ours["estimate"] == pytest.approx(1.959964 * error, rel=1e-3)


@pytest.mark.parametrize("kind", ["cox", "cox strata", "cox periods", "cox grouped", "aalen", "aalen clusters"])
@pytest.mark.parametrize("given", [None, 3.0])
def test_quantiles_of_steps_are_the_first_crossings_of_the_whole_curves(kind, given):
    fit = fit_of(kind)
    new = fit.data[:40]
    shares = np.array([0.05, 0.5, 0.9])
    steps = np.unique(fit.data.query("event == 1")["visit" if "grouped" in kind else "time"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        found = fit.quantile(new, shares, given=given)
        curves = fit.survival(new, steps, given=given)
    for column in LIMITS:
        is_past = curves[column].to_numpy().reshape(len(new), 1, -1) <= 1 - shares[:, None]
        crossings = np.where(is_past.any(axis=2), steps[is_past.argmax(axis=2)], np.inf).ravel()
        shown = np.isfinite(crossings) | (column != "lower")  # a lower limit is at most the end of follow-up
        assert_allclose(found[column][shown], crossings[shown])


def test_many_event_times_err_in_blocks_as_they_do_alone():
    fit = cox(RIGHT, subjects(3000))
    found = fit.quantile(NEW[:1], [0.01, 0.5, 0.95])
    times = np.unique(fit.data.query("event == 1")["time"])
    exact = fit.survival(NEW[:1], times)
    for limit in ("lower", "upper"):
        crossings = [np.argmax(exact[limit] <= 1 - q) for q in found["q"]]
        assert_allclose(np.searchsorted(times, found[limit]), crossings, atol=1)


@each_kind("cox entry")
def test_standardised_curves_are_means_of_predictions(kind):
    fit = fit_of(kind)
    found = fit.standardised("b", [5, 10]).set_index(["measure", "level", "time"])["estimate"]
    for level in (0, 1):
        everybody = fit.data.assign(b=level)
        assert found["survival", level, 10] == pytest.approx(fit.survival(everybody, 10)["estimate"].mean(), abs=1e-9)
    assert found["risk_difference", 1, 5] == pytest.approx(found["survival", 0, 5] - found["survival", 1, 5])
    gain = found["restricted_mean", 1, 10] - found["restricted_mean", 0, 10]
    assert found["restricted_mean_difference", 1, 10] == pytest.approx(gain)


@pytest.mark.parametrize("kind", ["cox", "cox periods", "fine gray", "aalen"])
def test_before_the_first_event_rounding_makes_no_interval(kind):
    fit = fit_of(kind)
    early = fit.data["time"].min() * np.array([0.3, 0.7, 0.9])
    for found in (fit.standardised("b", early), fit.restricted_mean(fit.data, early)):
        assert_allclose(found["lower"], found["upper"], atol=1e-6)


def test_stand_ins_give_a_large_cohort_its_own_limits(monkeypatch):
    fit = cox(RIGHT, subjects(1500))
    quick = fit.standardised("b", 10)[LIMITS]
    monkeypatch.setattr("bayesgof.predict.averages._STAND_INS", 10**6)
    slow = fit.standardised("b", 10)[LIMITS]
    assert_allclose(quick["estimate"], slow["estimate"])
    assert_allclose(quick["upper"] - quick["lower"], slow["upper"] - slow["lower"], rtol=0.005)


@pytest.mark.parametrize(
    "function", [partial(bg.fit_cox, ties="breslow"), partial(bg.fit_parametric, family="lognormal")]
)
def test_counts_predict_as_repeated_rows_do(function):
    """There are over 100 event times, and over 500 subjects only once they are counted, so both are thinned."""
    data = subjects(300).assign(w=lambda data: np.where(data["x"] > 4, 3, 1))
    counted = function(RIGHT, data, method="mle", counts="w")
    repeated = function(RIGHT, data.loc[data.index.repeat(data["w"])], method="mle")
    for ask in (
        lambda fit: fit.standardised("b")[["time", *LIMITS]],
        lambda fit: fit.survival(NEW, given=1)[["time", *LIMITS]],
        lambda fit: fit.quantile(NEW)[LIMITS],
        lambda fit: fit.restricted_mean(NEW, 10)[LIMITS],
        lambda fit: bg.plot_survival(fit, "b")[0].lines[0].get_xydata(),
        lambda fit: bg.plot_effect(fit, "x")[0].lines[1].get_xydata(),
        lambda fit: bg.plot_effect(fit, "b", against="time")[0].lines[1].get_xydata(),
    ):
        assert_allclose(ask(counted), ask(repeated), rtol=1e-5, atol=1e-8)


def test_a_standardised_curve_allows_for_having_sampled_its_subjects():
    """With a strong covariate, that is most of its error."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    data = {"time": rng.exponential(np.exp(-3 * x)), "event": True, "x": x, "b": np.arange(4000) % 2}
    fit = bg.fit_parametric(RIGHT, data, family="exponential", method="mle")
    found = fit.standardised("b", 1).iloc[0]
    curves = fit.survival(fit.data.assign(b=0), 1)["estimate"]
    slope = (curves * np.log(curves.clip(lower=1e-300))) @ np.column_stack([np.ones(4000), x, np.zeros(4000)]) / 4000
    error = np.sqrt(slope @ fit.covariance @ slope + curves.var(ddof=0) / 4000)
    assert (found["upper"] - found["lower"]) / 2 == pytest.approx(1.959964 * error, rel=0.005)


def test_standardising_takes_labels_strata_and_named_levels():
    fit = cox("Surv(time, status) ~ karno + strata(celltype)", load("veteran"))
    found = fit.standardised("celltype", 100, reference="large")
    assert found.query("measure == 'risk_difference'")["level"].tolist() == ["adeno", "smallcell", "squamous"]
    assert set(fit.standardised("karno", 100, levels=[40, 80])["level"]) == {40, 80}


def test_what_cannot_be_standardised_is_refused():
    with pytest.raises(OptionError, match=r"levels=\[[\d.]+, [\d.]+\]"):
        fit_of("cox").standardised("x")
    with pytest.raises(OptionError, match="not in the model"):
        fit_of("cox").standardised("g")
    heart = bg.fit_cox("Surv(start, stop, event) ~ surgery + transplant", load("heart"), subject="id", method="mle")
    with pytest.raises(DataError, match="transplant changes within subjects"):
        heart.standardised("surgery", 100)
    first = heart.data.drop_duplicates("id").assign(transplant=0)
    assert heart.standardised("transplant", 100)["estimate"][0] == pytest.approx(
        heart.survival(first, 100)["estimate"].mean()
    )


@pytest.mark.parametrize("kind", ["cox", "cox clusters", "cox grouped", "cox posterior", "cox frailty", "fine gray"])
def test_a_constant_ratio_is_the_summarys(kind):
    fit = fit_of(kind)
    found = fit.hazard_ratio({"b": 1}, {"b": 0})
    assert_allclose(found[LIMITS].iloc[0], fit.summary().filter(like="ratio").loc["b"], rtol=1e-6)
    assert found["time"].isna().tolist() == [True]
    assert_allclose(fit.hazard_ratio({"b": 1}, {"b": 0}, [1, 1000])[LIMITS], found[LIMITS].iloc[[0, 0]])


@pytest.mark.parametrize("kind", ["cox periods", "cox posterior periods"])
def test_a_changing_ratio_is_that_of_each_period(kind):
    fit = fit_of(kind)
    by_period = fit.summary().filter(like="ratio").loc[["b[0 to 6]", "b[after 6]"]]
    assert_allclose(fit.hazard_ratio({"b": 1}, {"b": 0}, [6, 6.1])[LIMITS], by_period, rtol=1e-6)
    by_default = fit.hazard_ratio({"b": 1}, {"b": 0})
    assert_allclose(by_default[LIMITS], by_period, rtol=1e-6)
    assert by_default["time"].tolist() == [6, fit.data.query("event == 1")["time"].max()]


def test_a_ratio_is_given_for_its_own_periods_however_brief():
    # The second period holds one death in 299, and so none of the usual quantiles of their times.
    fit = cox("Surv(rfstime, status) ~ tv(size, cuts=c(357, 358.5)) + tv(hormon, cuts=c(1000))", load("gbsg"))
    found = fit.hazard_ratio({"size": 21}, {"size": 20})
    assert found["time"].tolist() == [357, 358.5, 2456]
    assert_allclose(found["estimate"], np.exp(fit.coef.iloc[:3]))
    assert fit.hazard_ratio({"hormon": 1}, {"hormon": 0})["time"].tolist() == [1000, 2456]


@pytest.mark.parametrize("kind", ["cox strata", "aalen", "weibull"])
def test_a_ratio_is_one_hazard_over_another(kind):
    fit = fit_of(kind)
    new = NEW.assign(g=1)
    one, other = fit.hazard(new, [3, 8])["estimate"].to_numpy().reshape(2, 2)
    assert_allclose(fit.hazard_ratio(new[:1], new[1:], [3, 8])["estimate"], one / other)


def test_free_baselines_have_no_ratio():
    fit = fit_of("cox strata")
    with pytest.raises(NotApplicableError, match="no hazard ratio between strata"):
        fit.hazard_ratio(NEW[:1], NEW[1:])
    with pytest.raises(NotApplicableError, match="no hazard ratio between strata"):
        bg.plot_effect(fit, "g")


def test_a_ratio_needs_just_the_columns_that_it_depends_on():
    fit = cox("Surv(time, event) ~ x * b + o", subjects())
    with pytest.raises(DataError, match="depends on x;"):
        fit.hazard_ratio({"b": 1}, {"b": 0})
    contrast = pd.Series({"x": 0, "b": 1, "o": 0, "x:b": 2})[fit.coef.index]
    expected = contrast @ fit.coef + np.array([0, -1, 1]) * 1.959964 * np.sqrt(contrast @ fit.covariance @ contrast)
    assert_allclose(fit.hazard_ratio({"b": 1, "x": 2}, {"b": 0, "x": 2})[LIMITS].iloc[0], np.exp(expected), rtol=1e-6)
    with pytest.raises(DataError, match="depends on x;"):
        fit_of("lognormal posterior").hazard_ratio({"b": 1}, {"b": 0})
    with pytest.raises(DataError, match="both newdata and reference, or in neither"):
        fit.hazard_ratio({"b": 1, "x": 2}, {"b": 0})
    with pytest.raises(DataError, match="none of the model's columns"):
        fit.hazard_ratio({"B": 1}, {"B": 0})


def test_a_column_that_matters_at_one_middle_value_is_asked_for():
    fit = cox("Surv(time, event) ~ x + b + I(b * (w == 2))", subjects())
    with pytest.raises(DataError, match="depends on w;"):
        fit.hazard_ratio({"b": 1}, {"b": 0})


def test_a_frailty_is_compared_only_if_both_sides_name_their_groups():
    fit = fit_of("cox frailty")
    with pytest.raises(DataError, match="give family in both"):
        fit.hazard_ratio({"b": 0, "family": 1}, {"b": 0})
    frailty = fit._model.posterior.flat("log_frailty").mean(axis=0)
    found = fit.hazard_ratio({"family": 1}, {"family": 2})["estimate"].item()
    assert found == pytest.approx(np.exp(frailty[1] - frailty[2]))


@pytest.mark.parametrize("function", [bg.fit_cox, partial(bg.fit_parametric, family="weibull")])
def test_on_the_age_scale_a_start_is_asked_for_and_the_advice_works(function):
    fit = function("Surv(age, age + time / 365.25, status == 2) ~ sex", load("lung"), method="mle")
    men = {"sex": [1]}
    for ask in (
        partial(fit.quantile, men),
        partial(fit.restricted_mean, men, 70),
        partial(fit.standardised, "sex", 70),
    ):
        with pytest.warns(ExtrapolationWarning, match="is a guess") as caught:
            ask()
        ask(given=float(str(caught[0].message).rpartition("=")[2]))
    expected = fit.survival(men, 61, given=60)[LIMITS].iloc[0]
    assert_allclose(fit.standardised("sex", 61, given=60)[LIMITS].iloc[0], expected, rtol=1e-3)


def test_a_negative_additive_hazard_has_no_ratio():
    fit = fit_of("aalen")
    low = {"x": -3, "b": 1}
    with pytest.warns(ValidityWarning, match="zero or below"):
        found = fit.hazard_ratio(low, {"x": 3, "b": 0})
    is_zero = fit.hazard(low)["estimate"] == 0
    assert is_zero.any()
    assert found.loc[is_zero, LIMITS].isna().all(axis=None)


def test_whole_terms_gather_their_curves_and_periods():
    assert fit_of("cox periods").term_tests()["df"].to_dict() == {"s(x)": 4, "tv(b)": 2}
    assert fit_of("cox frailty").term_tests()["df"].to_dict() == {"s(x)": 5, "b": 1}
    for kind in ("weibull", "aalen clusters"):
        assert_allclose(fit_of(kind).term_tests()["pvalue"], fit_of(kind).summary()["pvalue"][["x", "b"]])


def test_a_whole_factor_does_not_depend_on_its_reference():
    veteran = load("veteran")
    relabelled = veteran.assign(celltype=veteran["celltype"].replace("squamous", "a first"))
    one, other = (cox("Surv(time, status) ~ celltype", data).term_tests() for data in (veteran, relabelled))
    assert_allclose(one, other)


def test_bad_arguments_are_named():
    fit = fit_of("cox")
    with pytest.raises(OptionError, match="q must lie"):
        fit.quantile(NEW, 50)
    with pytest.raises(OptionError, match="give time"):
        fit.restricted_mean(NEW)
    with pytest.raises(OptionError, match="given must be one time"):
        fit.survival(NEW, 5, given=[1, 2])
    with pytest.raises(NotApplicableError, match="any cause"):
        fit_of("fine gray").survival(NEW, 5, given=1)
    with pytest.warns(ExtrapolationWarning, match="follow-up ends"):
        fit.restricted_mean(NEW, 1000)
