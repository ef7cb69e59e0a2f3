"""Splines with `Boundary.knots=` against R's, between the knots and beyond them."""

import pytest

import bayesgof as bg
from bayesgof.errors import DataError, FormulaError
from tests.reference.cases import agree, each_case, load


@each_case("splines")
@pytest.mark.filterwarnings("ignore::bayesgof.errors.ExtrapolationWarning")
def test_the_likelihood_and_predictions_are_those_of_r(case, tmp_path):
    fit = bg.fit_cox(case["formula"], load(case["data"]), method="mle", ties="efron")
    agree(fit.log_likelihood, case["log_likelihood"], 1e-9)
    fit.save(tmp_path / "fit.nc")
    for one in (fit, bg.load(tmp_path / "fit.nc")):
        agree(one.survival(case["new"], case["time"])["estimate"], case["survival"])


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("ns(age, df=3, Boundary.knots=45)", FormulaError, "two different numbers"),
        ("ns(age, df=3, Boundary.knots=c(45, 45))", FormulaError, "two different numbers"),
        ("bs(age, knots=80, Boundary.knots=c(45, 75))", FormulaError, "must lie between"),
        ("ns(age, df=3, Boundary.knots=c(1, 2))", DataError, "too few values between"),
        ("ns(age, df=3, Boundary.knots=c(45, 75), lower_bound=40)", FormulaError, "bounds twice"),
        ("poly(age, 2, Boundary.knots=c(45, 75))", FormulaError, "does not take Boundary.knots="),
        ("ns(age, df=3, boundary.knots=c(45, 75))", FormulaError, "not take boundary.knots=; .* Boundary.knots"),
    ],
)
def test_boundaries_that_make_no_spline_are_refused(term, error, message):
    with pytest.raises(error, match=message):
        bg.fit_cox(f"Surv(time, status == 2) ~ {term}", load("lung"), method="mle")
