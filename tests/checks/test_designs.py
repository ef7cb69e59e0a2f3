"""The checks on grouped times, matched sets, the age scale and a handful of events."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.checks.comparison.scales import by_partial_likelihood, on_steps
from bayesgof.checks.matched import MatchedSets
from bayesgof.checks.residual_kinds import KINDS
from bayesgof.errors import DataError, OptionError
from tests.checks.calibration import N_RESAMPLES, look_uniform, piled_up_near_zero, seeded_fits, survival_tests
from tests.models.support import METROPOLIS, short_chains
from tests.reference.cases import agree, load
from tests.studies import designs

pytestmark = pytest.mark.filterwarnings("ignore::bayesgof.errors.ParetoKWarning")
PLAIN = "Surv(t, e) ~ arm + x"
SETS = "Surv(t, e) ~ z + x + strata(set)"
RUN = {"random_seed": 1, "progressbar": False}


def rng(seed=1):
    return np.random.default_rng(seed)


# At these sizes, a check that ignored the design would give a finding nearly every time.
TRUE_MODELS = {
    "visits": lambda rng, sampling: bg.fit_cox(PLAIN, designs.visits(rng, 1200, 5), **sampling),
    "visits, Efron": lambda rng, sampling: bg.fit_cox(PLAIN, designs.visits(rng, 1200, 5), method="mle"),
    "visits, grouped": lambda rng, sampling: bg.fit_cox(
        PLAIN, designs.visits(rng, 1200, 5), method="mle", ties="grouped"
    ),
    "pairs": lambda rng, sampling: bg.fit_cox(SETS, designs.matched(rng, 600, 2, dropout=0.7), **sampling),
    "pairs, Efron": lambda rng, sampling: bg.fit_cox(SETS, designs.matched(rng, 600, 2), method="mle"),
    "age scale": lambda rng, sampling: bg.fit_cox(
        "Surv(entry, t, e) ~ x + z", designs.age_scale(rng, 1000), **sampling
    ),
    "age scale, Gompertz": lambda rng, sampling: bg.fit_parametric(
        "Surv(entry, t, e) ~ x + z", designs.age_scale(rng, 1000), family="gompertz", method="mle"
    ),
    "periods": lambda rng, sampling: bg.fit_cox(
        "Surv(start, t, e) ~ x:period", designs.periods(rng, 1000), subject="id", **sampling
    ),
}


@pytest.mark.filterwarnings("ignore:rows seem to continue")
@pytest.mark.parametrize("name", TRUE_MODELS)
@pytest.mark.exhaustive
def test_a_true_model_gets_every_check_and_no_finding(name):
    fit = TRUE_MODELS[name](rng(), METROPOLIS)
    report = bg.check(fit, n_resamples=500, **RUN)
    assert report.findings.empty and not report.skipped
    for kind in [kind for kind in KINDS if "Gompertz" not in name or "schoenfeld" not in kind]:
        assert np.isfinite(bg.residuals(fit, kind)).all(axis=None)
    assert abs(bg.residuals(fit).sum()) < 0.02 * fit._model.table.rows.event.sum()


@pytest.mark.filterwarnings("ignore:rows seem to continue")
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_true_models_simulated_pvalues_are_not_piled_up_near_zero(name):
    one_short_chain = METROPOLIS | {"chains": 1, "draws": 300}
    with short_chains():
        fits = seeded_fits(lambda generator: TRUE_MODELS[name](generator, one_short_chain))
    assert look_uniform(survival_tests(fits))
    if fits[0].sampler:
        checks = [
            bg.predictive_check(fit, "x", bins=2, n_draws=N_RESAMPLES, random_seed=seed, progressbar=False)
            for seed, fit in enumerate(fits[:3])  # leave-one-out is slow, and three p-values can still fail
        ]
        pvalues_by_row = np.transpose([check.table["pvalue"] for check in checks])
        assert not any(piled_up_near_zero(pvalues) for pvalues in pvalues_by_row)


@pytest.mark.parametrize("options", [METROPOLIS, {"method": "mle"}], ids=["grouped", "efron"])
@pytest.mark.exhaustive
def test_faults_are_still_found_in_grouped_times(options):
    data = designs.visits(rng(), 1500, 5)
    bent = bg.check(bg.fit_cox(PLAIN, data.assign(x=np.exp(data["x"] / 2)), **options), n_resamples=200, **RUN)
    assert bent.findings.loc[0, ["kind", "term"]].tolist() == ["functional_form", "x"]
    late = data["t"] > 0.5
    data.loc[late, "x"] = rng().permutation(data.loc[late, "x"].to_numpy())
    faded = bg.check(bg.fit_cox(PLAIN, data, **options), n_resamples=200, **RUN)
    assert faded.findings.loc[0, ["kind", "term"]].tolist() == ["proportionality", "x"]


def test_a_wrong_form_is_still_found_in_pairs():
    data = designs.matched(rng(), 4000, 2)
    fit = bg.fit_cox(SETS, data.assign(z=np.exp(1.5 * data["z"])), **METROPOLIS)
    assert bg.check(fit, **RUN).findings.loc[0, ["kind", "term"]].tolist() == ["functional_form", "z"]


@pytest.mark.filterwarnings("ignore::bayesgof.errors.SeparationWarning")
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_handful_of_events_is_no_evidence(count):
    pvalues = []
    for seed in range(8):
        with short_chains():
            fit = bg.fit_parametric(
                "Surv(t, e) ~ x", designs.few_events(rng(seed), count), family="weibull", **METROPOLIS
            )
        pvalues.append(bg.residual_bands(fit, None, **RUN).pvalue)
    assert min(pvalues) > 0.05


def test_censoring_is_modelled_on_the_clock_that_it_follows():
    fit = bg.fit_cox("Surv(entry, t, e) ~ x", designs.age_scale(rng(), 1500), method="mle")
    assert bg.martingale_survival_test(fit, n_resamples=19, **RUN).censoring_model.endswith("in time since entry")
    new = bg.simulate(fit, random_seed=1).query("event == 0")
    assert stats.kstest(new["time"] - new["start"], (fit.data["t"] - fit.data["entry"])[~fit.data["e"]]).pvalue > 0.01


def test_a_common_length_of_follow_up_is_a_closing_time():
    fit = bg.fit_cox("Surv(entry, t, e) ~ x", designs.age_scale(rng(), 500, follow_up=(5, 5)), method="mle")
    found, given = (
        bg.martingale_survival_test(fit, closing=one, n_resamples=99, **RUN) for one in ("auto", "entry + 5")
    )
    assert (found.censoring_model, found.pvalue) == ("none needed", given.pvalue)
    new = bg.simulate(fit, 300, random_seed=1).query("event == 0")
    assert_allclose(new["time"] - new["start"], 5)


def test_a_poor_model_of_censoring_is_dropped():
    generator = rng()
    x = generator.normal(size=1500)
    data = designs.observed(
        generator.exponential(np.exp(-0.5 * x)), generator.exponential(4 * np.exp(-1.5 * x**2)), x=x
    )
    fit = bg.fit_parametric("Surv(t, e) ~ x", data, family="exponential", method="mle")
    result = bg.martingale_survival_test(fit, n_resamples=199, **RUN)
    assert "may not fit the censorings" in result.censoring_model and result.pvalue > 0.05
    assert not result._models_censoring
    blamed = bg.check(fit, censoring="exponential", **RUN)
    assert "try check(fit, censoring='censored')" in blamed.findings.loc[0, "advice"]
    assert bg.check(fit, censoring="censored", **RUN).findings.empty


def test_check_passes_closing_on():
    fit = bg.fit_cox("Surv(entry, t, e) ~ x", designs.age_scale(rng(), 200), method="mle")
    report = bg.check(fit, closing="entry + 14", **RUN)
    assert any("The closing times censor" in note for note in report.results["martingale_survival"].notes)
    with pytest.raises(DataError, match="closing is before the exit"):
        bg.check(fit, closing=60, **RUN)
    with pytest.raises(OptionError, match="censoring must be one of"):
        bg.check(fit, censoring="cox", **RUN)


def test_simulated_visits_have_the_fitted_chances():
    fit = bg.fit_cox(PLAIN, designs.visits(rng(), 3000, 4, uneven=True), method="mle", ties="grouped")
    new = bg.simulate(fit, 30_000, random_seed=1)
    shares = [
        frame.value_counts(names, normalize=True).sort_index()
        for frame, names in ((new, ["time", "event"]), (fit.data, ["t", "e"]))
    ]
    assert_allclose(*shares, atol=0.01)
    assert_allclose(
        bg.fit_cox("Surv(time, event) ~ arm + x", new, method="mle", ties="grouped").coef, fit.coef, atol=0.04
    )


def test_grouped_times_can_be_tested_with_a_competing_cause():
    data = designs.visits(rng(), 400, 12).assign(other=lambda frame: frame.index % 3 == 0)
    fits = [bg.fit_cox(f"Surv(t, e & {mark}other) ~ x", data, ties="grouped", **METROPOLIS) for mark in ("", "!")]
    result = bg.martingale_survival_test(fits[0], competing=fits[1], n_resamples=99, **RUN)
    assert result.pvalue > 0.05 and "Times are coarse" in repr(result)


def test_matched_sets_are_the_risk_sets():
    model = bg.fit_cox("Surv(entry, untied, status) ~ x + z + strata(g)", load("single"), method="mle")._model
    sets = MatchedSets.of(model.table.rows, model.coef, rng())
    beta = sets.scaling.inner(model.coef)
    chances = sets.chances(beta)
    agree(np.log(chances[sets.failed]).sum(), model.record.log_likelihood, 1e-10)
    agree(sets.refitted(beta, chances, sets.failed), beta, 1e-8)
    generator = rng()
    values = [
        sets.transforms(chances, sets.draw(chances, generator), generator.random(len(sets.failed))) for _ in range(200)
    ]
    assert stats.kstest(np.ravel(values), "uniform").pvalue > 0.001


def test_pairs_are_compared_by_who_fails_first():
    data = designs.matched(rng(), 600, 2)
    formulas = {"both": SETS, "one": "Surv(t, e) ~ x + strata(set)"}
    fits = {name: bg.fit_cox(formula, data, **METROPOLIS) for name, formula in formulas.items()}
    table = bg.compare(fits).table
    for name, formula in formulas.items():  # leave-one-out and Akaike's criterion estimate the same thing
        assert abs(table.loc[name, "elpd"] + bg.fit_cox(formula, data, method="mle").aic / 2) < 0.5
    assert (by_partial_likelihood(fits["one"]._model, "").elpd[~data["e"]] == 0).all()


def test_grouped_and_continuous_fits_are_compared_on_the_steps():
    data = designs.visits(rng(), 600, 6)
    fits = {"cox": bg.fit_cox(PLAIN, data, **METROPOLIS), "no x": bg.fit_cox("Surv(t, e) ~ arm", data, **METROPOLIS)}
    fits["weibull"] = bg.fit_parametric(PLAIN, data, family="weibull", **METROPOLIS)
    table = bg.compare(fits).table
    assert table.index[-1] == "no x"
    assert abs(table.loc["weibull", "elpd"] + fits["weibull"].refit(method="mle").aic / 2) < 1
    assert abs(table.loc["cox", "elpd"] + bg.fit_cox(PLAIN, data, method="mle", ties="grouped").aic / 2) < 1


def test_a_continuous_hazards_chances_for_the_steps_add_up_to_one():
    outcomes = pd.DataFrame({"t": [1.0, 2, 5, 5], "e": [1, 1, 1, 0]})
    model = bg.fit_parametric("Surv(t, e) ~ 1", outcomes, family="weibull", method="mle")._model
    agree(np.exp(on_steps(np.array([1.0, 2, 5]))(model.point, model.table.rows)).sum(), 1, 1e-12)


def test_the_cox_snell_plot_of_grouped_times_follows_the_diagonal():
    fit = bg.fit_cox(PLAIN, designs.visits(rng(), 5000, 4), method="mle", ties="grouped")
    x, y = max((line.get_data() for line in bg.plot_residuals(fit, "cox_snell")[0].lines), key=lambda xy: len(xy[0]))
    assert np.abs(y - x)[x < 1.5].max() < 0.06


def test_a_fit_that_takes_visits_for_exact_is_told_the_real_cause():
    fit = bg.fit_parametric(PLAIN, designs.visits(rng(), 400, 4), family="weibull", method="mle", ties="exact")
    assert "pass ties='grouped'" in repr(fit)
    assert "takes them for exact" in bg.check(fit, **RUN).findings.loc[0, "advice"]


@pytest.mark.parametrize("censoring", ["auto", "exponential"])
def test_grouped_times_with_a_skewed_column_can_be_refitted(censoring):
    for seed in (0, 3, 6):  # data on which full Newton steps circle the mode
        data = designs.visits(rng(seed), 300, 4)
        fit = bg.fit_cox(PLAIN, data.assign(x=np.exp(data["x"])), method="mle", ties="grouped")
        assert bg.martingale_survival_test(fit, censoring=censoring, n_resamples=19, **RUN).n_failed == 0
