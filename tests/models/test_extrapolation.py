"""New covariates that are far from the fitted ones are named, and overflow is never a result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import DataError, ExtrapolationWarning
from tests.models.kinds import each_kind, fit_of, subjects

LUNG = "Surv(time, status == 2) ~ age + sex"


def cox(formula, data):
    return bg.fit_cox(formula, data, method="mle")


@each_kind("outside")
def test_a_far_value_is_named_with_its_row(kind):
    new = pd.DataFrame({"x": [4.0, -20.0], "b": 1, "g": 0}, index=["usual", "odd"])
    expected = pytest.raises(DataError, match="row odd") if kind.startswith("aalen") else None
    with expected or pytest.warns(ExtrapolationWarning, match=r"x has 1 value \(row odd\) far outside .*: -20;"):
        fit_of(kind).survival(new, 5)


@pytest.mark.parametrize(
    "kind", ["cox", "cox periods", "cox posterior", "cox grouped", "fine gray", "weibull", "lognormal posterior"]
)
@pytest.mark.parametrize("value", [9999, -9999])
def test_a_risk_that_overflows_or_underflows_is_refused_by_every_call(kind, value):
    fit = fit_of(kind)
    new = pd.DataFrame({"x": [4.0, value], "b": 1}, index=["usual", "odd"])
    calls = [
        lambda: fit.survival(new, 5),
        lambda: fit.hazard(new, 5),
        lambda: fit.cumulative_hazard(new, 5),
        lambda: fit.quantile(new),
        lambda: fit.restricted_mean(new, 5),
        lambda: fit.hazard_ratio(new, {"x": 4, "b": 1}),
        lambda: fit.hazard_ratio({"x": [4, 4], "b": 1}, new),
        lambda: fit.standardised("x", 5, levels=[4, value]),
        lambda: bg.plot_effect(fit, "x", reference=value),
        lambda: bg.plot_effect(fit, "b", at={"x": value}),
    ]
    for call in calls:
        with pytest.raises(DataError, match=rf"too extreme to compute with; x has .* far outside .*: {value}"):
            call()


def test_another_cohort_and_mild_extrapolation_are_quiet():
    """Progesterone and oestrogen receptors in Rotterdam reach two and three times the largest in Germany."""
    gbsg, rotterdam = bg.datasets.load_gbsg(), bg.datasets.load_rotterdam()
    fit = cox("Surv(rfstime, status) ~ age + nodes + pgr + er + hormon", gbsg)
    risk = fit.cumulative_hazard(rotterdam, 1000)["estimate"]
    assert_allclose(np.diff(np.log(risk)), np.diff(rotterdam[fit.coef.index] @ fit.coef), atol=1e-9)
    fit = cox(LUNG, bg.datasets.load_lung())
    assert_allclose(fit.hazard_ratio({"age": 100}, {"age": 18})["estimate"], np.exp(82 * fit.coef["age"]))


@pytest.mark.parametrize(
    ("terms", "new", "named"),
    [
        ("sex", {"sex": 0}, "sex has"),
        ("log(age)", {"age": 0.6}, r"log\(age\) has"),
        ("ns(age, df=2)", {"age": 600}, "age has"),
        ("offset(age / 100)", {"age": 600}, "age / 100 has"),
    ],
)
def test_a_variable_is_judged_as_the_model_takes_it(terms, new, named):
    fit = cox(f"Surv(time, status == 2) ~ {terms}", bg.datasets.load_lung())
    with pytest.warns(ExtrapolationWarning, match=named):
        fit.survival(new, 100)


def test_a_life_test_may_be_carried_to_a_much_slower_clock():
    rng = np.random.default_rng(0)
    stress = np.repeat([5.0, 6.0, 7.0], 20)
    life = np.exp(-stress + 0.2 * rng.normal(size=60))
    fit = bg.fit_parametric("Surv(t, e) ~ x", {"t": life, "e": True, "x": stress}, family="lognormal", method="mle")
    with pytest.warns(ExtrapolationWarning, match="x has"):
        assert_allclose(fit.quantile({"x": 0})["estimate"], np.exp(fit.coef["Intercept"]), rtol=1e-8)


def test_an_outside_model_is_asked_which_columns_it_reads():
    data = subjects()
    rate = np.random.default_rng(0).gamma(100, 0.001, size=(2, 400))

    def hazard(t, data, draws):
        return draws["rate"][:, None] * np.exp(0.1 * (data["x"].to_numpy() - 4))

    fit = bg.from_posterior(
        {"rate": rate},
        data,
        formula="Surv(time, event) ~ 1",
        hazard=hazard,
        cumulative_hazard=lambda t, *rest: t * hazard(t, *rest),
    )
    assert_allclose(fit.hazard({"x": 4, "family": 99999}, 5)["estimate"], rate.mean())
    with pytest.warns(ExtrapolationWarning, match="x has"):
        fit.survival({"x": 99}, 5)
    with pytest.raises(DataError, match="x has"):
        fit.survival({"x": 9999}, 5)
