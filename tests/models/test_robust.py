"""One rule: every error, interval and test of a robust fit is robust, and allows for few clusters."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.errors import NotApplicableError, ValidityWarning
from tests.reference.cases import load
from tests.studies import designs

METROPOLIS = {"sampler": "metropolis", "random_seed": 1, "progressbar": False}
CLUSTERED = "Surv(t, e) ~ arm + x + cluster(g)"


def error_behind(interval):
    return np.log(interval["upper"] / interval["lower"]).item() / 2 / 1.96


def test_a_case_cohort_posterior_has_the_error_that_r_gives():
    formula, data = "Surv(edrel, rel) ~ factor(stage) + factor(histol) + I(age / 12)", load("nwtco")
    fit = bg.fit_cox(formula, data, weights="w", **METROPOLIS)
    estimate = fit.refit(method="mle").summary()  # it is compared with coxph in the tests of references
    assert_allclose(fit.se, estimate["sandwich_se"], rtol=0.04)
    assert (fit.summary()["posterior_sd"] > 1.3 * fit.se).all()
    ratio = fit.hazard_ratio({"histol": 2}, {"histol": 1})
    assert_allclose(error_behind(ratio), fit.se["factor(histol)[T.2]"], rtol=0.1)


def test_recurrent_events_have_the_error_of_the_subjects_own_counts(rng):
    """With one length of follow-up, the estimate is the log ratio of the arms' mean counts."""
    data = designs.recurrences(rng, 400).query("start < 1")
    data = data.assign(e=data["e"] & (data["t"] < 1), t=data["t"].clip(upper=1))
    counts = data.groupby(["arm", "id"])["e"].sum().groupby("arm")
    by_hand = np.sqrt((counts.var() / counts.size() / counts.mean() ** 2).sum())
    for options in ({"method": "mle"}, METROPOLIS):
        assert_allclose(bg.fit_cox("Surv(start, t, e) ~ arm", data, subject="id", **options).se, by_hand, rtol=0.02)


def test_equal_clusters_get_about_students_interval(rng):
    row = (
        bg.fit_cox("Surv(t, e) ~ arm + cluster(g)", designs.clustered(rng, 10, size=60, correlation=0), method="mle")
        .summary()
        .loc["arm"]
    )
    assert_allclose([row["df"], (row["se"] / row["sandwich_se"]) ** 2], [8, 10 / 8], rtol=0.05)
    assert_allclose(row["upper"] - row["coef"], stats.t.ppf(0.975, row["df"]) * row["se"])
    assert_allclose(row["pvalue"], 2 * stats.t.sf(abs(row["coef"]) / row["se"], row["df"]))


@pytest.mark.parametrize("options", [{"method": "mle"}, METROPOLIS], ids=["estimate", "posterior"])
def test_a_term_in_one_cluster_has_no_error_anywhere(rng, options):
    with pytest.warns(ValidityWarning, match="no robust error, interval or p-value for arm: .* single cluster"):
        fit = bg.fit_cox(CLUSTERED, designs.clustered(rng, 20, exposed=1), **options)
    assert fit.summary()[["se", "lower", "upper"]].isna().T.to_dict("list") == {"arm": [True] * 3, "x": [False] * 3}
    assert fit.term_tests()["pvalue"].isna().tolist() == [True, False]
    new = {"arm": [1, 0], "x": 0}
    calls = [partial(fit.hazard_ratio, new, {"arm": 0, "x": -1}), partial(fit.quantile, new)]
    calls += [partial(getattr(fit, name), new, 0.5) for name in ("survival", "hazard", "restricted_mean")]
    for call in calls:
        with pytest.warns(ValidityWarning, match="no robust interval"):
            assert call()[["estimate", "upper"]].isna().to_numpy().tolist() == [[False, True], [False, False]]
    assert "no robust error" in repr(fit)


@pytest.mark.filterwarnings("ignore::bayesgof.errors.SeparationWarning")
@pytest.mark.parametrize(
    "fitter",
    [bg.fit_cox, partial(bg.fit_parametric, family="weibull"), partial(bg.fit_fine_gray, cause=True)],
    ids=["cox", "weibull", "fine-gray"],
)
def test_an_infinite_estimate_has_no_sandwich_error(rng, fitter):
    """Its scores vanish, so the sandwich would give it a p-value below 1e-100."""
    data = designs.clustered(rng, 30).eval("e = e & (arm == 0)")
    fit = fitter(CLUSTERED, data, method="mle")
    table = fit.summary().loc[["arm", "x"], ["se", "lower", "upper", "pvalue"]]
    assert table.isna().to_numpy().tolist() == [[True] * 4, [False] * 4]
    assert np.isnan(fit.se["arm"])


@pytest.mark.filterwarnings("ignore:there is no robust error")
def test_the_events_of_one_machine_can_be_taken_for_independent(rng):
    stop = rng.exponential(size=50).cumsum()
    data = {"start": np.append(0, stop[:-1]), "stop": stop, "e": np.ones(50), "id": np.ones(50)}
    fit = bg.fit_parametric("Surv(start, stop, e) ~ 1", data, family="exponential", method="mle", subject="id")
    with pytest.raises(NotApplicableError, match=r"subject=range\(len\(data\)\)"):
        bg.residual_bands(fit)
    independent = fit.refit(subject=range(50))
    assert_allclose(independent.se, 50**-0.5, rtol=1e-4)
    assert_allclose(bg.residual_bands(independent, np.zeros(50), random_seed=1).table["expected"], 50)


@pytest.mark.parametrize("exposed", [2, 3])
def test_few_exposed_clusters_seldom_miss(rng, exposed):
    """The plain sandwich misses in a third of these."""
    tables = [
        bg.fit_cox(CLUSTERED, designs.clustered(rng, 20, exposed=exposed, size=10), method="mle").summary()
        for _ in range(60)
    ]
    assert sum(not table.loc["arm", "lower"] < 0.3 < table.loc["arm", "upper"] for table in tables) <= 7
    # The sandwich of a difference of means is a sum of two chi-squares on n - 1 degrees, each over n squared.
    n = np.array([exposed, 20 - exposed])
    satterthwaite = ((n - 1) / n**2).sum() ** 2 / ((n - 1) / n**4).sum()
    assert_allclose(np.median([table.loc["arm", "df"] for table in tables]), satterthwaite, rtol=0.1)


@pytest.mark.parametrize("options", [{"method": "mle"}, METROPOLIS], ids=["estimate", "posterior"])
def test_a_ratio_has_the_interval_of_its_coefficient(rng, options):
    fit = bg.fit_cox(CLUSTERED, designs.clustered(rng, 8, unevenness=0.5, size=40), **options)
    limits = np.log(fit.hazard_ratio({"arm": 1}, {"arm": 0})[["lower", "upper"]].iloc[0])
    expected = fit.summary().loc["arm", ["lower", "upper"]]
    assert_allclose(limits, expected, atol=1e-5 if fit.sampler is None else 0.05 * np.ptp(expected))


def test_the_test_of_a_term_is_that_of_its_coefficient_whatever_the_coding(rng):
    data = designs.clustered(rng, 12, unevenness=0.6)
    fits = [bg.fit_cox(f"{CLUSTERED} + C(region, ref='{level}')", data, method="mle") for level in "ac"]
    assert_allclose(fits[0].term_tests()["pvalue"][:2], fits[0].summary()["pvalue"][:2])
    assert_allclose(*(fit.term_tests() for fit in fits))


def test_matched_pairs_are_their_own_clusters(rng):
    """In a pair, the sandwich by subject is half the variance."""
    data = designs.matched(rng, 800, 2)
    plain, robust = (
        bg.fit_cox("Surv(t, e) ~ x + strata(set)", data, method="mle", robust=flag) for flag in (False, True)
    )
    assert_allclose(robust.se, plain.se, rtol=0.01)


@pytest.mark.filterwarnings("ignore:your priors move")
def test_a_strong_prior_still_counts(rng):
    fit = bg.fit_cox(CLUSTERED, designs.clustered(rng, 60, size=5), priors={"x": bg.Normal(0.5, 0.01)}, **METROPOLIS)
    assert_allclose([fit.se["x"], error_behind(fit.hazard_ratio({"x": 1}, {"x": 0}))], 0.01, rtol=0.1)


def test_the_schoenfeld_test_does_not_take_sampling_weights_for_subjects(rng):
    data = designs.weibull(rng, 300).assign(w=rng.uniform(0.5, 1.5, 300))
    fits = [bg.fit_cox("Surv(t, e) ~ x", data, weights=data["w"] * size, method="mle") for size in (1, 10)]
    assert_allclose(bg.schoenfeld_test(fits[1]).table, bg.schoenfeld_test(fits[0], robust=True).table)


def test_copies_in_a_cluster_double_the_penalty_with_the_likelihood(rng):
    data = designs.weibull(rng, 300).assign(g=np.arange(300))
    twice = data.loc[data.index.repeat(2)]

    def compared(frame, **options):
        terms = {"small": "x", "large": "x + arm"}
        return bg.compare(
            {
                name: bg.fit_parametric(f"Surv(t, e) ~ {own} + cluster(g)", frame, family="weibull", **options)
                for name, own in terms.items()
            }
        ).table

    once = compared(data, method="mle")
    assert_allclose(compared(twice, method="mle"), 2 * once, rtol=1e-5)
    assert_allclose(once["n_parameters"].sort_index(), [4, 3], rtol=0.15)
    with pytest.raises(NotApplicableError, match="compare the fits with method='mle'"):
        compared(twice, **METROPOLIS)
