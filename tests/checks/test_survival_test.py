from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesgof as bg
from bayesgof.checks.survival_test.rounding import find_step
from bayesgof.core.compiling import Deferred
from bayesgof.core.intervals import Intervals
from bayesgof.core.piecewise_hazard import first_exits
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, FitError, FormulaError, NotApplicableError, ValidityWarning
from bayesgof.inference.newton import maximise
from bayesgof.models.parametric.model import ParametricModel
from bayesgof.proportional.marginal import Marginal
from bayesgof.proportional.refits import QuickFit
from bayesgof.terms.baseline import VAGUE
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.scaling import Scaling
from tests.checks.calibration import keep_rejecting, look_uniform, seeded_fits, survival_tests
from tests.models.support import METROPOLIS, short_chains
from tests.studies.common import competing_data, cox_data, cox_formula, recurrent_data
from tests.studies.defaults import dated_entry
from tests.studies.price_jones import linear_hazard

NULL = "Surv(time, event) ~ 1"


def exponential(data, formula=NULL, **options):
    return bg.fit_parametric(formula, data, family="exponential", method="mle", **options)


def run(fit, n_resamples=99, **options):
    return bg.martingale_survival_test(fit, n_resamples=n_resamples, random_seed=1, **options)


def all_note(text, results):
    return all(any(text in note for note in result.notes) for result in results)


def test_residuals_and_tabled_pvalue_are_the_papers():
    data = linear_hazard(300, np.random.default_rng(1))
    result = run(exponential(data), censoring="exponential")
    expected = 0.5 - np.exp(-data["time"] / data["time"].mean())  # both rates together are exits over exposure
    np.testing.assert_allclose(result.residuals, expected, atol=1e-7)
    table = stats.kstest(expected + 0.5, "uniform", method="asymp")
    assert (result.statistic, result.asymptotic_pvalue) == pytest.approx((table.statistic, table.pvalue), rel=1e-5)
    assert result.table.loc["cvm", "statistic"] == pytest.approx(
        stats.cramervonmises(expected + 0.5, "uniform").statistic, rel=1e-5
    )


def test_calibration_gives_lilliefors_critical_value():
    # Stephens (1974): with a fitted exponential rate, (D - 0.2/n)(sqrt(n) + 0.26 + 0.5/sqrt(n)) passes 1.094 in 5%.
    result = run(exponential({"time": np.random.default_rng(1).exponential(size=100), "event": 1}), 2999)
    assert (result._half_width - 0.002) * 10.31 == pytest.approx(1.094, abs=0.03)
    assert result.censoring_model == "none needed"


def test_examples_one_and_two():
    right = survival_tests(seeded_fits(lambda rng: exponential(linear_hazard(1000, rng, slope=0.0))))
    wrong = survival_tests(seeded_fits(lambda rng: exponential(linear_hazard(1000, rng, slope=0.005))))
    assert keep_rejecting(wrong)
    assert look_uniform(right)
    assert wrong[0].asymptotic_pvalue < 1e-4 < 0.05 < right[0].asymptotic_pvalue


def test_example_four():
    from tests.studies.price_jones import _siler

    tabled = {
        model: _siler(np.random.default_rng(1), model)["Tabled p-value"] for model in ("additive", "multiplicative")
    }
    assert tabled["multiplicative"] < 0.05 < tabled["additive"]


def test_a_closing_date_is_found_and_matters():
    fits = seeded_fits(lambda rng: exponential(cox_data(rng, 600, censoring="closing"), cox_formula()))
    results = survival_tests(fits)
    assert all_note("closing date at 1.2", results)
    assert look_uniform(results)
    fit = fits[0]
    assert run(fit, closing="closing").pvalue == run(fit, closing=1.2).pvalue == run(fit).pvalue
    assert "heap at 1.2" in run(fit, closing=None).censoring_model
    with pytest.raises(DataError, match="before the exit"):
        run(fit, closing=1.0)


def test_the_users_censoring_fit_equals_the_named_family():
    data = cox_data(np.random.default_rng(1), 200, censoring="covariate")
    fit, own = exponential(data, cox_formula()), exponential(data, "Surv(time, !event) ~ x + arm")
    assert run(fit, censoring=own).table.to_numpy() == pytest.approx(run(fit, censoring="exponential").table.to_numpy())
    with pytest.raises(NotApplicableError, match="every censored exit"):
        run(fit, censoring=fit)
    with pytest.raises(NotApplicableError, match="same events"):
        run(fit, competing=fit)
    with pytest.raises(NotApplicableError, match="other rows"):
        run(fit, censoring=exponential(data.head(150), "Surv(time, !event) ~ 1"))


def test_a_censoring_family_that_cannot_be_fitted_is_named_as_the_cause():
    data = cox_data(np.random.default_rng(1), 100)
    with pytest.raises(FormulaError, match="exponential model of censoring cannot be fitted: strata.*censoring='auto'"):
        run(bg.fit_cox("Surv(time, event) ~ x + strata(arm)", data, method="mle"), censoring="exponential")
    with pytest.raises(NotApplicableError, match="model of censoring cannot be fitted: the estimate of arm"):
        run(exponential(data.query("event or arm == 1"), cox_formula()), censoring="exponential")


def test_a_free_baseline_alone_is_said_to_be_untestable():
    data = cox_data(np.random.default_rng(1), 100)
    fits = bg.fit_cox(NULL, data, method="mle"), bg.fit_cox(cox_formula(), data, method="mle"), exponential(data)
    assert ["next to nothing" in repr(run(fit, 19)) for fit in fits] == [True, False, False]


def test_censored_residuals_test_the_event_model_alone():
    def make_fit(rng):
        life = rng.exponential(size=800)
        end = rng.weibull(5, 800)
        return exponential({"time": np.minimum(life, end), "event": life <= end})

    fits = seeded_fits(make_fit)
    assert keep_rejecting(survival_tests(fits, censoring="exponential"))
    assert look_uniform(survival_tests(fits, censoring="censored"))


def test_the_result_declares_whether_censoring_was_modelled():
    data = cox_data(np.random.default_rng(1), 200, censoring="covariate")
    fit = exponential(data, cox_formula())
    for censoring in ("weibull", exponential(data, "Surv(time, !event) ~ x")):
        assert run(fit, 19, censoring=censoring)._models_censoring
    assert not run(fit, 19, censoring="censored")._models_censoring
    assert not run(exponential(data.assign(event=True)), 19)._models_censoring
    heaped = exponential(cox_data(np.random.default_rng(1), 200, censoring="closing"))
    assert not run(heaped, 19, closing=None)._models_censoring
    # The automatic model fails its screening in about one true study of ten, and is then dropped.
    results = survival_tests(seeded_fits(lambda rng: exponential(cox_data(rng, 200), cox_formula())))
    declared = [result._models_censoring for result in results]
    assert any(declared)
    assert declared == [result.censoring_model.startswith("piecewise Cox") for result in results]


def test_competing_hazards_add():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"time": rng.exponential(size=200), "status": rng.integers(1, 3, 200)})
    first, second = (exponential(data, f"Surv(time, status == {cause}) ~ 1") for cause in (1, 2))
    np.testing.assert_allclose(
        run(first, competing=second).residuals, 0.5 - np.exp(-data["time"] / data["time"].mean()), atol=1e-7
    )


def test_hazard_accumulates_from_entry_and_over_a_subjects_rows():
    data = cox_data(np.random.default_rng(1), 120, entry=True, censoring="none").assign(id=range(120))
    middle, length = (data["start"] + data["time"]) / 2, (data["time"] - data["start"]).to_numpy()
    halves = pd.concat([data.assign(start=middle), data.assign(time=middle, event=False)])
    for rows in (data, halves):
        result = run(exponential(rows, "Surv(start, time, event) ~ 1", subject="id"))
        np.testing.assert_allclose(result.residuals, 0.5 - np.exp(-length / length.mean()), atol=1e-7)
    assert any("last values" in note for note in result.notes)


@pytest.mark.parametrize(("rounder", "direction"), [(np.ceil, "up"), (np.round, "to the nearest"), (np.floor, "down")])
def test_coarse_rounding_is_undone(rounder, direction):
    ties = "auto" if direction == "up" else "exact"  # no interval ends at time zero
    fits = seeded_fits(lambda rng: exponential({"time": rounder(rng.exponential(3, 3000)), "event": 1}, ties=ties))
    results = survival_tests(fits)
    # Rounding down is rounding up less one step, and an exponential law has no memory; zeros tell them apart.
    assert all_note(f"rounded {direction} in steps of 1;", results)
    assert look_uniform(results)
    with pytest.warns(ValidityWarning, match="heap"):
        assert keep_rejecting(survival_tests(fits, rounding=None))


@pytest.mark.parametrize("rounding", ["auto", 1])
@pytest.mark.parametrize("nudge", [0.5, 0.1, 0.001])
@pytest.mark.parametrize("entry", [0, 1])
def test_zeros_recoded_to_a_part_of_a_step_still_count_as_zeros(nudge, rounding, entry):
    def make_fit(rng):
        start = rng.integers(4, size=3000) * entry
        length = np.floor(rng.exponential(3, 3000))
        data = {"start": start, "time": start + np.maximum(length, nudge), "event": 1}
        return exponential(data, "Surv(start, time, event) ~ 1" if entry else NULL)

    fits = seeded_fits(make_fit)
    results = survival_tests(fits, rounding=rounding)
    assert all_note("rounded down in steps of 1", results)
    n_zeros = (fits[0].data["time"] - fits[0].data["start"] < 1).sum()
    assert any(f"less than a step after entry ({n_zeros:,} here)" in note for note in results[0].notes)
    assert look_uniform(results)


@pytest.mark.parametrize("rounding", ["auto", 1])
@pytest.mark.parametrize("strays", [1, 5])
def test_a_few_finely_recorded_exits_do_not_rule_out_rounding_up(strays, rounding):
    def make_fit(rng):
        time = np.sort(np.ceil(5 * rng.weibull(1.5, 3000)))
        time[:strays] = 0.5
        return bg.fit_parametric(NULL, {"time": time, "event": 1}, family="weibull", method="mle")

    results = survival_tests(seeded_fits(make_fit), rounding=rounding)
    assert all_note("rounded up in steps of 1;", results)
    assert look_uniform(results)


def test_midpoints_of_steps_are_not_taken_for_recoded_zeros():
    fits = seeded_fits(lambda rng: exponential({"time": np.floor(rng.exponential(3, 3000)) + 0.5, "event": 1}))
    results = survival_tests(fits)
    assert not any("less than a step" in note for result in results for note in result.notes)
    assert look_uniform(results)


def test_a_wrong_shape_is_still_seen_through_rounding():
    assert (
        run(exponential({"time": np.ceil(4 * np.random.default_rng(1).weibull(1.6, 400)), "event": 1})).pvalue == 0.01
    )


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([3, 3, 5, 8], 1),
        ([0.5, 0.5, 1.5, 4.5], 1),
        (np.array([30, 30, 31, 4000]) / 365.25, 1 / 365.25),
        ([1, 2, 3], 0),
        ([1, 1, 2**0.5, np.pi, 7.123], 0),
    ],
)
def test_find_step(times, step):
    assert find_step(np.array(times, dtype=float)) == pytest.approx(step)


def test_bayesian_fits_of_every_kind():
    data = cox_data(np.random.default_rng(1), 150)
    fits = [
        bg.fit_cox(cox_formula(), data, sampler="metropolis", baseline=name, random_seed=1)
        for name in ("gamma", "changepoint")
    ]
    for fit in [*fits, bg.fit_aalen(cox_formula(), data, random_seed=1)]:
        result = run(fit)
        low, high = np.quantile(result.statistic_draws, [0, 1])
        assert (
            len(result.statistic_draws) == 200
            and low / 2 < result.statistic < high
            and "posterior draws" in repr(result)
        )
    assert run(exponential(data)).statistic_draws is None


@pytest.mark.parametrize("case", ["cox", "aalen", "dropout"])
@pytest.mark.exhaustive
def test_the_steps_of_a_free_hazard_do_not_pass_for_misfit(case):
    def make_fit(rng):
        data = cox_data(rng, 4000, shape=0.5 if case == "dropout" else 3.0)
        if case == "dropout":  # both hazards start at infinity
            end = rng.weibull(0.4, len(data))
            data = data.assign(time=np.minimum(data["time"], end), event=data["event"] & (data["time"] <= end))
        if case == "aalen":
            return bg.fit_aalen("Surv(time, event) ~ arm", data, method="ols")
        with short_chains():
            return bg.fit_cox("Surv(time, event) ~ x + strata(arm)", data, chains=1, draws=300, **METROPOLIS)

    assert look_uniform(survival_tests(seeded_fits(make_fit), statistic="ad"))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("levels", [VAGUE, bg.Gamma(2), bg.Gamma(2, 3)])
def test_the_refit_is_the_mode_of_the_marginal_whether_compiled_or_not(seed, levels, monkeypatch):
    monkeypatch.setattr(Deferred, "can_wait", lambda *_: False)
    rng = np.random.default_rng(seed)
    data = cox_data(rng, 80, entry=bool(seed % 2), step=0.1 * (seed > 1))
    formula = f"Surv({'start, ' * (seed % 2)}time, event) ~ x + chance + offset(chance^2) + strata(arm)"
    rows = build_table(formula, data, weights=rng.uniform(0.5, 2, len(data))).rows
    scaling, prior = Scaling.of(rows), replace(PriorSet.normal([0.1, 0.0], 0.5), df=np.array([3.0, 1e8]))
    marginal = Marginal.on_intervals(rows, scaling, Intervals.automatic(rows, 2, fine=True), levels, prior)
    mode, hazard = maximise(marginal, np.zeros(2)), QuickFit(scaling, 2, prior, np.zeros(2), levels)(rows)
    beta = hazard.beta * scaling.scale
    assert np.abs((beta[0] - mode.x) * np.sqrt(np.diag(mode.information))).max() < 0.02
    np.testing.assert_allclose(
        hazard.levels, (marginal.shape + marginal.events) / (marginal.rate + marginal.totals(beta))
    )
    monkeypatch.setattr(Deferred, "can_wait", lambda *_: True)
    uncompiled = QuickFit(scaling, 2, prior, np.zeros(2), levels)(rows)
    np.testing.assert_allclose(uncompiled.beta, hazard.beta, rtol=1e-10)
    np.testing.assert_allclose(uncompiled.levels, hazard.levels, rtol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_simulated_subjects_are_followed_to_their_first_exit(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 4, 30)
    subject, start = np.repeat(np.arange(30), counts), np.concatenate([np.arange(count) for count in counts]) * 1.0
    times, closing = start + rng.exponential(3, (3, len(start))), counts + rng.choice([0.0, 0.5, np.inf], 30)
    slow = []
    for one in range(30):
        own = np.flatnonzero(subject == one)
        for row, limit in zip(own, [*start[own[1:]], closing[one]], strict=True):
            time = times[:, row].min()
            slow.append((row, min(time, limit), times[:, row].argmin() if time <= limit else -1))
            if time <= limit:
                break
    assert list(zip(*first_exits(times, start, start + 1, subject, closing), strict=True)) == slow


def test_those_who_never_exit_are_censored_when_the_study_ended():
    found = first_exits(np.array([[np.inf, 9.0]]), np.zeros(2), np.array([2.0, 5.0]), np.arange(2), np.full(2, np.inf))
    assert [part.tolist() for part in found] == [[0, 1], [5, 9], [-1, 0]]


def test_failed_refits_are_counted(monkeypatch):
    fit, real = exponential(linear_hazard(50, np.random.default_rng(1))), ParametricModel.refitter
    seen = []

    def flaky(model, continuous=False):
        def refit(rows):
            seen.append(None)
            if len(seen) % 4 == 0:
                raise FitError("no")
            return real(model)(rows)

        return refit

    monkeypatch.setattr(ParametricModel, "refitter", flaky)
    with pytest.warns(ValidityWarning, match="25 of 99"):
        result = run(fit)
    assert (result.n_failed, result.n_resamples) == (25, 74) and "25 of 99 refits failed" in repr(result)


def test_refusals():
    rng = np.random.default_rng(1)
    z = rng.normal(size=100)
    for text, fit in {
        "Fine-Gray": bg.fit_fine_gray(
            "Surv(time, status) ~ z", competing_data(rng, z, z, 0.5, 0.3), cause=1, method="mle"
        ),
        "at most one event": bg.fit_cox(cox_formula(True), recurrent_data(rng, 40), subject="id", method="mle"),
        "sampling weights": exponential(linear_hazard(100, rng), weights=np.exp(z)),
    }.items():
        with pytest.raises(NotApplicableError, match=text):
            run(fit)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.exhaustive
def test_a_dask_cluster_gives_the_serial_numbers():
    from distributed import Client, LocalCluster

    fit = bg.fit_cox(cox_formula(), cox_data(np.random.default_rng(1), 80), method="mle")

    def tested(data, rng):
        return stats.ttest_1samp(data["time"], 0.5).pvalue

    def both(**options):
        return run(fit, **options).table, bg.power(fit, tested, [30], n_replicates=40, random_seed=1, **options).table

    serial = both()
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        clustered = both(n_jobs=-1)
        assert cluster.scheduler.n_tasks > 0
    for one, other in zip(serial, clustered, strict=True):
        pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("censoring", ["auto", "censored"])
def test_terms_that_fix_the_censoring_times_do_not_stop_the_test(censoring):
    data = dated_entry(np.random.default_rng(0), 20_000)
    fit = bg.fit_cox("Surv(t, e) ~ x + date", data, method="mle")
    result = bg.martingale_survival_test(fit, censoring=censoring, n_resamples=19, random_seed=1)
    assert "treated as censored" in result.notes[0]
    assert ("the terms all but fix" in result.notes[0]) == (censoring == "auto")
