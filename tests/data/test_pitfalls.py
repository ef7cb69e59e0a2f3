"""Formulas and data that could give a wrong number without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DataError, DroppedRowsWarning, ExtrapolationWarning, FitError, FormulaError
from tests.reference.cases import agree, load
from tests.studies import designs

VETERAN, ROTTERDAM = load("veteran"), load("rotterdam")


def cox(formula, data, **options):
    return bg.fit_cox(formula, data, method="mle", **options)


@pytest.mark.parametrize(
    "terms", ["karno + karno:log(time)", "time", "karno + offset(log(time))", "karno + strata(time > 100)"]
)
@pytest.mark.parametrize("fit", [cox, lambda *given: bg.fit_parametric(*given, family="weibull", method="mle")])
def test_the_exit_time_is_refused_on_the_right(fit, terms):
    with pytest.raises(FormulaError, match="time is the exit time.*write tv"):
        fit(f"Surv(time, status) ~ {terms}", VETERAN)


def test_the_event_is_refused_on_the_right():
    with pytest.raises(FormulaError, match="status defines the event"):
        cox("Surv(time, status == 1) ~ karno:status", VETERAN)


def test_entry_and_origin_are_covariates():
    data = designs.age_scale(np.random.default_rng(1), 200).assign(length=lambda frame: frame["t"] - frame["entry"])
    copied = data.assign(age=data["entry"])
    for response in ("Surv(entry, t, e)", "Surv(entry, entry + length, e)", "Surv(t - entry, e)"):
        agree(cox(f"{response} ~ x + entry", data).coef, cox(f"{response} ~ x + age", copied).coef, 1e-12)
    with pytest.raises(FormulaError, match="length is the exit time"):
        cox("Surv(entry, entry + length, e) ~ x + length", data)


def test_rows_split_at_every_event_may_use_their_stop():
    times = np.append(0, np.unique(VETERAN["time"]))
    steps = pd.DataFrame({"start": times[:-1], "stop": times[1:]})
    rows = VETERAN.reset_index().merge(steps, how="cross").query("stop <= time")
    rows["died"] = rows["status"] * (rows["stop"] == rows["time"])
    fit = cox("Surv(start, stop, died) ~ karno + karno:log(stop + 20)", rows, subject="index")
    # R: coxph(Surv(time, status) ~ karno + tt(karno), veteran, tt = function(x, t, ...) x * log(t + 20))
    agree(fit.coef, [-0.1251307458, 0.0213613205], 1e-6)


def test_years_and_their_squares_converge():
    for seed in range(20):
        data = designs.quadratic(np.random.default_rng(seed), 200, effect=0.3)
        raw, centred = (cox(f"Surv(t, e) ~ year + I((year - {at})^2)", data) for at in (0, 2017))
        assert_allclose([raw.coef.iloc[1], raw.se.iloc[1]], [centred.coef.iloc[1], centred.se.iloc[1]], rtol=1e-6)
        raw, centred = (
            bg.fit_parametric(f"Surv(t, e) ~ year + I((year - {at})^2)", data, family="weibull", method="mle")
            for at in (0, 2017)
        )
        assert_allclose([raw.coef.iloc[2], raw.se.iloc[2]], [centred.coef.iloc[2], centred.se.iloc[2]], rtol=1e-5)


@pytest.mark.parametrize("options", [{"method": "mle"}, {"sampler": "metropolis", "random_seed": 1}], ids=str)
def test_a_prediction_past_its_own_stratum_warns(options):
    fit = bg.fit_cox("Surv(time, status) ~ karno + strata(celltype)", VETERAN, **options)
    with pytest.warns(ExtrapolationWarning, match="follow-up in celltype=adeno ends at 186"):
        fit.survival({"karno": 60, "celltype": "adeno"}, 400)
    assert len(fit.survival({"karno": 60, "celltype": "squamous"}, 400)) == 1
    assert fit.survival({"karno": 60, "celltype": "adeno"})["time"].max() <= 186


def test_a_prediction_past_the_end_of_least_squares_warns():
    fit = bg.fit_aalen("Surv(time, status) ~ trt + celltype + karno", VETERAN, method="ols")
    with pytest.warns(ExtrapolationWarning, match="least squares stops at 186"):
        fit.survival(VETERAN[:1], 300)
    with pytest.warns(ExtrapolationWarning, match="least squares stops at 186"):
        fit.cumulative_coefficients(300)
    assert fit.cumulative_coefficients()["time"].max() <= 186


def test_an_ordered_factor_keeps_its_order_in_new_data(tmp_path):
    levels = ["low", "mid", "high"]
    data = VETERAN.assign(grade=pd.Categorical(np.resize(levels, len(VETERAN)), levels, ordered=True))
    fit = cox("Surv(time, status) ~ I(grade >= 'mid')", data)
    fit.save(tmp_path / "fit.nc")
    expected = fit.survival(data[:3], 100)["estimate"]
    assert expected[0] != expected[1] == expected[2]
    for grade in (levels, pd.Categorical(levels), pd.Categorical(levels, sorted(levels), ordered=True)):
        for one in (fit, bg.load(tmp_path / "fit.nc")):
            agree(one.survival({"grade": grade}, 100)["estimate"], expected, 1e-12)
    with pytest.raises(DataError, match="'top', which has no place in its order"):
        fit.survival({"grade": ["top"]}, 100)


def test_plain_text_stays_alphabetical_in_new_data():
    levels = ["low", "mid", "high"]
    fit = cox("Surv(time, status) ~ I(grade >= 'mid')", VETERAN.assign(grade=np.resize(levels, len(VETERAN))))
    ordered = fit.survival({"grade": pd.Categorical(levels, levels, ordered=True)}, 100)
    agree(ordered["estimate"], fit.survival({"grade": levels}, 100)["estimate"], 1e-12)


@pytest.mark.parametrize(("spline", "width"), [("ns(nodes, df=3)", 3), ("ns(nodes, df=6)", 6), ("bs(nodes, df=6)", 6)])
def test_splines_of_a_column_that_is_half_zeros(spline, width):
    fit = cox(f"Surv(dtime, death) ~ {spline}", ROTTERDAM)
    assert len(fit.coef) == width
    assert fit.log_likelihood > cox("Surv(dtime, death) ~ nodes", ROTTERDAM).log_likelihood + 50


def test_tied_knots_move_to_quantiles_of_the_other_rows():
    inside = ROTTERDAM["nodes"][ROTTERDAM["nodes"].between(1, ROTTERDAM["nodes"].max() - 1)]
    low, high = np.quantile(inside, [1 / 3, 2 / 3])
    fits = [cox(f"Surv(dtime, death) ~ ns(nodes, {how})", ROTTERDAM) for how in ("df=3", f"knots=c({low}, {high})")]
    agree(fits[0].log_likelihood, fits[1].log_likelihood, 1e-12)


def test_a_factor_by_period(tmp_path):
    data = designs.periods(np.random.default_rng(1), 300)
    data["f"] = np.array(list("abc"))[data["id"] % 3]
    fit = cox("Surv(start, t, e) ~ f:period", data, subject="id")
    apart = [cox("Surv(start, t, e) ~ f", part).coef for _, part in data.groupby("period")]
    assert_allclose(sorted(fit.coef), sorted(np.concatenate(apart)), rtol=1e-7)
    agree(cox("Surv(start, t, e) ~ f + f:period", data, subject="id").log_likelihood, fit.log_likelihood, 1e-12)
    fit.save(tmp_path / "fit.nc")
    agree(bg.load(tmp_path / "fit.nc").survival(data[:3], 0.4)["estimate"], fit.survival(data[:3], 0.4)["estimate"])
    with pytest.raises(FitError, match=r"write tv\(x\), or x:period but not x\*period"):
        cox("Surv(start, t, e) ~ f * period", data, subject="id")


@pytest.mark.parametrize("name", ["censored", "Censor", "is_censored", "CNSR", "alive"])
def test_an_event_named_for_censoring_is_refused(name):
    data = VETERAN.assign(**{name: 1 - VETERAN["status"]})
    with pytest.raises(DataError, match=rf"write Surv\(time, {name} == 0\)"):
        cox(f"Surv(time, {name}) ~ karno", data)
    agree(cox(f"Surv(time, {name} == 0) ~ karno", data).coef, cox("Surv(time, status) ~ karno", data).coef, 0)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "cens", "dead"])
def test_other_names_do_not(name):
    assert len(cox(f"Surv(time, {name}) ~ karno", VETERAN.rename(columns={"status": name})).coef) == 1


@pytest.mark.parametrize(
    ("column", "message"), [("time", "hold 9 of the 9 censored ones but only 0"), ("status", "no censored row is left")]
)
def test_dropping_the_censored_rows_is_refused(column, message):
    data = VETERAN.assign(**{column: VETERAN[column].where(VETERAN["status"] == 1)})
    with pytest.warns(DroppedRowsWarning), pytest.raises(DataError, match=message) as caught:
        cox("Surv(time, status) ~ karno", data)
    assert f"data.dropna(subset=['{column}'])" in str(caught.value)
    assert "128 subjects, 128 events" in repr(cox("Surv(time, status) ~ karno", data.dropna(subset=[column])))


def test_dropping_rows_of_both_kinds_does_not():
    with pytest.warns(DroppedRowsWarning):
        cox("Surv(time, status) ~ karno", VETERAN.assign(karno=VETERAN["karno"].where(VETERAN.index % 3 == 0)))


def test_rows_that_continue_one_another_ask_for_a_subject():
    heart, formula = bg.datasets.load_heart(), "Surv(start, stop, event) ~ age + transplant"
    with pytest.raises(DataError, match="pass subject='id'"):
        cox(formula, heart)
    with pytest.raises(DataError, match=r"pass their label as subject=, or subject=range\(len\(data\)\)"):
        cox(formula, heart.drop(columns="id"))
    assert "172 subjects" in repr(cox(formula, heart, subject=range(len(heart))))
    assert "103 subjects" in repr(cox(formula, heart, subject="id"))


def test_delayed_entry_at_whole_ages_does_not():
    for seed in range(5):
        data = designs.age_scale(np.random.default_rng(seed), 300, whole_years=True)
        assert "300 subjects" in repr(cox("Surv(entry, t, e) ~ x", data.assign(id=data.index, site=data.index % 7)))
