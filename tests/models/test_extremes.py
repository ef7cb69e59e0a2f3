"""Data at the edge of what can be estimated: wild values, times far from zero, empty levels and visit times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.core.envelopes import adjusted_pvalues, pvalues
from bayesgof.errors import DataError, DroppedRowsWarning, FitError, SeparationWarning, ValidityWarning
from tests.studies import designs

FORMULA = "Surv(t, e) ~ x + arm"
DATA = designs.weibull(np.random.default_rng(1), 200).sort_values("t", ignore_index=True)
METROPOLIS = {"sampler": "metropolis", "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(("row", "value", "event"), [(0, 9999, True), (0, 9999, False), (150, -9999, False)])
@pytest.mark.parametrize("options", [{"method": "mle"}, {"method": "mle", "ties": "grouped"}, METROPOLIS])
def test_a_wild_row_that_says_nothing_changes_nothing(row, value, event, options):
    data = DATA.copy()
    data.loc[row, ["x", "e"]] = value, event
    with pytest.warns(DroppedRowsWarning, match=rf"x has 1 value \(row {row}\) far from all the others"):
        fit = bg.fit_cox(FORMULA, data, **options)
    assert_allclose(fit.summary(), bg.fit_cox(FORMULA, data.drop(index=row), **options).summary())
    assert fit.n_dropped == 1


def test_a_wild_row_that_decides_the_fit_is_named_and_kept():
    with pytest.warns(ValidityWarning, match=r"x has 1 value \(row 80\) far from all the others \(9999,"):
        fit = bg.fit_cox(FORMULA, DATA.assign(x=DATA["x"].mask(DATA.index == 80, 9999)), method="mle")
    assert fit.n_dropped == 0


def test_wild_rows_that_defeat_the_search_are_named():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 2, 9999), e=DATA["e"] | (DATA.index < 2))
    with pytest.raises(DataError, match=r"x has 2 values \(rows 0, 1\)"):
        bg.fit_cox(FORMULA, data, method="mle")


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic"])
@pytest.mark.parametrize("power", [3e-4, 1e-6])
def test_times_close_together_give_the_fit_of_their_power(family, power):
    """`log T` is linear in the parameters, so a power of the times multiplies them all. Some become ties."""
    wide, narrow = (
        bg.fit_parametric(FORMULA, data, family=family, method="mle").summary()
        for data in (DATA, DATA.assign(t=2015 * DATA["t"] ** power))
    )
    assert_allclose(narrow.loc[["x", "arm"], ["coef", "se"]], power * wide.loc[["x", "arm"], ["coef", "se"]], rtol=1e-4)
    assert_allclose(narrow.loc["log_scale", "coef"], wide.loc["log_scale", "coef"] + np.log(power), atol=1e-4)


@pytest.mark.parametrize(("family", "times"), [("gompertz", "t + 2015"), ("weibull", "0 * t + 2015, t + 2015")])
def test_calendar_years_are_refused_where_the_shape_is_lost(family, times):
    with pytest.raises(DataError, match="all times lie between 2015.* subtract the start of follow-up"):
        bg.fit_parametric(f"Surv({times}, e) ~ x", DATA.assign(t=DATA["t"] / 4), family=family, method="mle")


@pytest.mark.parametrize("empty", ["d", "0"], ids=["a level", "the reference"])
@pytest.mark.parametrize(
    "fitter",
    [bg.fit_cox, lambda *args, **options: bg.fit_parametric(*args, family="weibull", **options)],
    ids=["cox", "weibull"],
)
def test_a_level_with_no_events_leaves_the_other_tests_as_they_are(empty, fitter):
    others = DATA.assign(site=np.resize(list("abc"), 200))
    data = pd.concat([others, DATA[100:103].assign(site=empty, e=False)], ignore_index=True)
    with pytest.warns(SeparationWarning):
        fit = fitter("Surv(t, e) ~ x + site", data, method="mle")
    report, without = (bg.check(one, random_seed=1) for one in (fit, fitter(fit.formula, others, method="mle")))
    for name in ("proportionality", "functional_form"):
        assert_allclose(*(one.results[name].table.loc["x", "ks"] for one in (report, without)), rtol=1e-5)
    assert report.findings.empty and "do not rely" not in repr(report)
    assert any(note.startswith("A level has no events, so site[") for note in report.notes)


@pytest.mark.parametrize("centres", [1, 150])
def test_an_estimate_takes_visits_as_grouped_and_is_not_biased(rng, centres):
    data = designs.visits(rng, 3000, 4, effect=1.0, centres=centres)
    fit = bg.fit_cox("Surv(t, e) ~ x + arm + strata(centre)", data, method="mle")
    assert "Times are taken as grouped" in repr(fit)
    assert abs(fit.coef["x"] - 1) < stats.norm.ppf(0.995) * fit.se["x"] < 1 - fit.refit(ties="efron").coef["x"]


def test_censoring_that_depends_on_a_factor_of_many_levels_is_allowed_for(rng):
    data = designs.unequal_follow_up(rng, 3000)
    data["site"] = (data["x"] * 15 + rng.integers(15, size=3000)).astype(str)
    formula = "Surv(t, cause) ~ C(site)"
    with pytest.warns(ValidityWarning, match="a curve for each band of the risk of being censored"):
        fit = bg.fit_fine_gray(formula, data, cause=1, method="mle")
    with pytest.warns(ValidityWarning, match="leave censoring_groups at its default"):
        one_curve = fit.refit(censoring_groups=None)
    is_short = np.isin(fit.coef.index, [f"C(site)[T.{site}]" for site in range(15, 30)])
    ours, right, wrong = (
        one.coef[is_short].mean() - one.coef[~is_short].mean()
        for one in (fit, fit.refit(censoring_groups="x"), one_curve)
    )
    assert abs(ours - right) < 0.1 * abs(wrong - right)


@pytest.mark.parametrize("function", [pvalues, adjusted_pvalues])
def test_nan_never_becomes_a_pvalue(function):
    for observed, simulated in [([np.nan], [[1.0], [2.0]]), ([1.0], [[np.nan], [2.0]]), ([np.inf], [[np.inf], [2.0]])]:
        with pytest.raises(FitError, match="no p-value"):
            function(np.array(observed), np.array(simulated))
