"""Cox fits, residuals, the Schoenfeld test and predictions against R's survival 3.5."""

import numpy as np
import pytest
from scipy.stats import norm

import bayesgof as bg
from tests.reference.cases import agree, each_case, errors_as_in_r, load


def fitted(case):
    return bg.fit_cox(case["formula"], load(case["data"]), method="mle", **case["options"])


@each_case("cox")
def test_fit_matches_coxph(case):
    fit = fitted(case)
    agree(fit.log_likelihood - case["log_likelihood"], 0)
    # Splines span the same space in another basis, so only the other terms can be compared.
    own = ~fit.coef.index.str.contains(r"^[nb]s\(")
    agree(fit.coef[own], np.array(case["coef"])[own])
    agree(errors_as_in_r(fit.summary())[own], np.array(case["se"])[own])


@each_case("cox", "residuals")
def test_residuals_match(case):
    fit = fitted(case)
    for kind, theirs in case["residuals"].items():
        agree(bg.residuals(fit, kind), theirs)


@each_case("cox", "by_subject")
def test_residuals_by_subject_match(case):
    fit = fitted(case)
    for kind, theirs in case["by_subject"].items():
        agree(bg.residuals(fit, kind, by_subject=True).sort_index(), theirs)


@each_case("cox", "zph")
def test_schoenfeld_test_matches_cox_zph(case):
    fit = fitted(case)
    for transform, theirs in case["zph"].items():
        test = bg.schoenfeld_test(fit, transform=transform)
        agree([*test.table.to_numpy(), [test.statistic, test.df, test.pvalue]], theirs)


def predicted(fit, newdata, times):
    """The cumulative hazard, and the standard error behind its limits on the log scale."""
    curves = fit.cumulative_hazard(newdata, times)
    estimate, upper = (curves[name].to_numpy().reshape(len(newdata), -1) for name in ("estimate", "upper"))
    ratio = np.divide(upper, estimate, out=np.ones_like(upper), where=estimate > 0)
    return estimate, estimate * np.log(ratio) / norm.ppf(0.975)


@each_case("cox", "cumulative_hazard")
def test_predictions_match_survfit(case):
    estimate, se = predicted(fitted(case), load(case["data"])[:3], case["times"])
    agree(estimate, case["cumulative_hazard"])
    if "cumulative_hazard_se" in case:
        agree(se, case["cumulative_hazard_se"])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_robust_prediction_errors_are_the_infinitesimal_jackknife(ties, plain_sandwich):
    # survfit pairs a robust variance of the coefficients with a model-based one of the baseline, so it is no oracle.
    data, formula, times = load("repeated"), "Surv(start, stop, status) ~ x + z + strata(s)", [4, 9]

    def at(weights):
        return predicted(
            bg.fit_cox(formula, data, method="mle", ties=ties, weights=weights, subject="id"), data[:3], times
        )

    estimate, se = at(data.w)
    pulls = [(at(data.w * (1 + 1e-6 * (data.id == one)))[0] - estimate) / 1e-6 for one in data.id.unique()]
    agree(se, np.linalg.norm(pulls, axis=0), 1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron", "grouped"])
def test_counts_equal_repeated_rows(ties):
    data, formula = load("single"), "Surv(entry, time, status) ~ ns(x, df=2) + I(o > median(o)) + g + strata(s)"
    copied = data.loc[data.index.repeat(data["count"])]
    weighted = bg.fit_cox(formula, data, method="mle", ties=ties, counts="count")
    repeated = bg.fit_cox(formula, copied.reset_index(drop=True), method="mle", ties=ties)
    agree(weighted.summary(), repeated.summary(), 1e-9)
    agree(weighted.log_likelihood, repeated.log_likelihood, 1e-9)
    agree(predicted(weighted, data[:3], [3, 8]), predicted(repeated, data[:3], [3, 8]), 1e-9)
    for kind in ("martingale", "deviance", "score", "cox_snell"):
        agree(bg.residuals(weighted, kind).loc[copied.index], bg.residuals(repeated, kind), 1e-9)
    for kind in ("schoenfeld", "scaled_schoenfeld"):
        agree(bg.residuals(weighted, kind).loc[copied.query("status == 1").index], bg.residuals(repeated, kind), 1e-9)
    agree(bg.residuals(weighted, "dfbeta"), bg.residuals(repeated, "dfbeta").groupby(copied.index).sum(), 1e-9)
    for transform in ("km", "rank", "identity", "log"):
        for robust in (False, True):
            tests = (bg.schoenfeld_test(fit, transform=transform, robust=robust).table for fit in (weighted, repeated))
            agree(*tests, 1e-9)
