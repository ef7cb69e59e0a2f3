"""Fine-Gray fits against cmprsk::crr."""

import bayesgof as bg
from tests.reference.cases import agree, each_case, load


@each_case("fine_gray")
def test_fit_and_incidence_match_crr(case):
    match_crr(case)


@each_case("censoring_groups")
def test_censoring_groups_match_crr(case):
    match_crr(case)


def match_crr(case):
    data = load(case["data"])
    censored = None if "sure_cause" in case["formula"] else 0
    fit = bg.fit_fine_gray(case["formula"], data, censored=censored, method="mle", **case["options"])
    agree(fit.coef, case["coef"], 1e-5)
    agree(fit.se, case["se"], 1e-5)
    agree(fit.log_likelihood - case["log_likelihood"], 0, 1e-5)
    ours = fit.cumulative_incidence(data[:3], case["times"])["estimate"].to_numpy()
    agree(ours.reshape(3, -1), case["incidence"], 1e-5)
