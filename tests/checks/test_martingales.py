"""The weighted residuals of any model, against likelihood ratios, the partial likelihood and dense sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.checks.departures import common_drift, drift, on_unit_scale
from bayesgof.martingales.cells import Cells
from tests.models.support import METROPOLIS
from tests.studies.any_model import FAMILIES, FAULTS, FORMULA, TERMS, cohort, handed_back
from tests.studies.common import additive_data, cox_formula

INTERACTION = FAULTS["Arm and age interact"]


def product_test(fit):
    model = fit._model.martingales()
    product = (fit.data["arm"] * fit.data["age"]).to_numpy()[:, None]
    return model, model.departure(on_unit_scale(model, product)), product.std()


def first_finding(fit):
    return bg.check(fit, n_resamples=200, random_seed=1).findings.iloc[0]


def test_the_cells_hold_each_rows_follow_up_and_its_event(rng):
    data = cohort(rng, 200, "weibull", entry=True).round({"start": 1}).query("time > start")
    rows = bg.fit_cox("Surv(start, time, event) ~ age", data, method="mle", subject=range(len(data)))._model.table.rows
    cells = Cells.of(rows)
    opening = np.maximum(cells.edges[cells.period], rows.start[cells.owner])
    closing = np.minimum(cells.edges[cells.period + 1], rows.stop[cells.owner])
    assert (closing > opening).all()
    assert_allclose(np.bincount(cells.owner, closing - opening), rows.stop - rows.start)
    assert_allclose(closing[cells.ended], rows.stop[rows.event])


@pytest.mark.parametrize("family", FAMILIES)
def test_an_added_term_has_about_its_likelihood_ratio_and_its_coefficient(family, rng):
    data = cohort(rng, 3000, family, fault=lambda *arguments: INTERACTION.life(0.2, *arguments))
    fit = bg.fit_parametric(FORMULA, data, family=family, method="mle")
    larger = fit.refit(f"{FORMULA} + arm:age")
    model, departure, scale = product_test(fit)
    assert model.acts_on_time == (family != "weibull")
    assert departure.statistic == pytest.approx(2 * (larger.log_likelihood - fit.log_likelihood), rel=0.15)
    on_log_time = float(model.effect_in_words(departure.coefficients()[0] / scale).split()[0])
    assert on_log_time == pytest.approx(larger.coef["arm:age"], abs=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_posterior_that_is_handed_back_gets_the_same_tests_and_finding(family, rng):
    data = cohort(rng, 1000, family, fault=lambda *arguments: INTERACTION.life(0.8, *arguments))
    ours = bg.fit_parametric(FORMULA, data, family=family, **METROPOLIS)
    outside = handed_back(ours, family)
    assert product_test(outside)[1].statistic == pytest.approx(product_test(ours)[1].statistic, rel=0.1)
    assert first_finding(outside)["term"] == first_finding(ours)["term"] == "arm:age"
    size = float(first_finding(outside)["advice"].split("about ")[1].split()[0])
    assert size == pytest.approx(
        ours.refit(f"{FORMULA} + arm:age").coef["arm:age"], rel=0.15
    )  # so large an effect is not linear in the log hazard


def test_the_terms_of_a_wrong_baseline_are_tested_as_in_a_cox_model(rng):
    """The data's Weibull shape is far from one."""
    data = cohort(
        rng, 1500, "weibull", fault=lambda *arguments: FAULTS["The spread grows with age"].life(0.2, *arguments)
    )
    data["time"] **= 0.4
    fits = bg.fit_cox(FORMULA, data, method="mle"), bg.fit_parametric(FORMULA, data, family="exponential", method="mle")
    cox, exponential = (drift(fit._model.martingales(), [1]).statistic for fit in fits)
    assert exponential == pytest.approx(cox, rel=0.15) and cox > 10
    for test in (bg.functional_form_test, bg.proportionality_test):
        cox, exponential = (test(fit, n_resamples=400, random_seed=1).table for fit in fits)
        assert_allclose(exponential["ks"], cox["ks"], rtol=0.3)
        assert_allclose(exponential["p_ks"], cox["p_ks"], atol=0.25)


def test_a_prior_that_moves_the_fit_does_not_move_the_test(rng):
    data = cohort(rng, 600, "weibull")
    plain = bg.fit_parametric(FORMULA, data, family="weibull", method="mle")
    with pytest.warns(bg.errors.ValidityWarning, match="your priors move"):
        pulled = bg.fit_parametric(FORMULA, data, family="weibull", priors={"age": bg.Normal(0, 0.04)}, **METROPOLIS)
    assert product_test(pulled)[1].score == pytest.approx(product_test(plain)[1].score, abs=0.5)


@pytest.mark.parametrize("multipliers", ["lin", "liu"])
def test_the_multipliers_have_the_variance_of_the_score(multipliers, rng):
    fit = bg.fit_parametric(FORMULA, cohort(rng, 4000, "lognormal"), family="lognormal", method="mle")
    model, departure, _ = product_test(fit)
    observed, engine = model.engines(multipliers)
    assert (departure.unit_scores(engine) ** 2).sum() == pytest.approx(1, abs=0.12)
    assert departure.unit_scores(observed).item() ** 2 == pytest.approx(
        departure.score[0] ** 2 / departure.variance[0, 0]
    )


def test_additive_residuals_are_summed_as_least_squares_leaves_them(rng):
    data = additive_data(rng, 60)
    design = np.column_stack([np.ones(60), data["x"], data["arm"]])
    residuals = np.zeros(60)
    for i in np.flatnonzero(data["event"]):
        at_risk = design * (data["time"] >= data["time"][i]).to_numpy()[:, None]
        if np.linalg.matrix_rank(at_risk) == 3:
            residuals += np.eye(60)[i] - at_risk @ np.linalg.pinv(at_risk)[:, i]
    panel = bg.functional_form_test(bg.fit_aalen(cox_formula(), data, method="ols"), random_seed=1)._panel_of("x")
    assert_allclose(panel.observed, [residuals[data["x"] <= z].sum() for z in panel.x], atol=1e-6)


@pytest.mark.parametrize("test", [bg.functional_form_test, bg.proportionality_test, bg.link_test])
def test_the_plots_of_any_fit_show_its_process(test, rng):
    fit = bg.fit_parametric(FORMULA, cohort(rng, 200, "loglogistic"), family="loglogistic", method="mle")
    result = test(fit, n_resamples=99, random_seed=1)
    drawn = [np.abs(line.get_ydata()).max() for line in result.plot()[0].lines]
    assert np.isclose(drawn, result.table["ks"].iloc[0]).any()


def test_one_term_has_no_common_drift(rng):
    data = cohort(rng, 300, "weibull")
    one, several = (
        bg.fit_cox(f"Surv(time, event) ~ {terms}", data, method="mle") for terms in ("ns(age, df=2)", TERMS)
    )
    assert common_drift(one._model.martingales()) is None and common_drift(several._model.martingales()).df == 1


def test_groups_are_tested_in_any_model(rng):
    fit = bg.fit_parametric(FORMULA, cohort(rng, 400, "lognormal", frailty=0.7), family="lognormal", method="mle")
    report = bg.check(fit, groups="g", random_seed=1)
    assert report.findings.loc[0, "kind"] == "frailty" and report.findings.loc[0, "remedy"].endswith("cluster(g)")


def test_a_column_that_an_outside_model_lacks_is_named_with_its_size(rng):
    data = cohort(rng, 500, "weibull").assign(extra=lambda data: rng.normal(size=len(data)))
    data["time"] *= np.exp(0.4 * data["extra"])
    ours = bg.fit_parametric(FORMULA, data, family="weibull", **METROPOLIS)
    outside = handed_back(ours, "weibull")._model
    draws = outside.posterior.variables
    finding = first_finding(bg.from_posterior(draws, data, formula=f"{FORMULA} + extra", **outside.functions))
    assert (finding["kind"], finding["term"]) == ("left_out", "extra")
    assert float(finding["advice"].split("about ")[1].split()[0]) == pytest.approx(0.4, abs=0.12)
