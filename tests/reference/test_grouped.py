"""Fits to grouped times against a binomial regression with the complementary log-log link."""

import bayesgof as bg
from tests.reference.cases import agree, each_case, load


@each_case("grouped")
def test_fit_and_residuals_match_glm(case):
    fit = bg.fit_cox(case["formula"], load(case["data"]), method="mle", **case["options"])
    agree(fit.coef, case["coef"], 1e-6)
    agree(fit.se, case["se"], 1e-6)
    agree(fit.log_likelihood - case["log_likelihood"], 0, 1e-6)
    agree(bg.residuals(fit), case["martingale"], 1e-6)
