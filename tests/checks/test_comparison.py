"""`compare`, against ArviZ and exact leave-one-out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.checks.comparison.scales import gain_by_periods
from bayesgof.checks.loo import leave_one_out
from bayesgof.errors import NotApplicableError, OptionError, ParetoKWarning
from bayesgof.inference import bridge
from tests.models.support import METROPOLIS, cohort, poisson_table

DATA = cohort()
FORMULA = "Surv(entry, time, event) ~ x"


def bayesian(formula=FORMULA, data=DATA, family="weibull", **options):
    return bg.fit_parametric(formula, data, family=family, **METROPOLIS, **options)


def estimated(formula=FORMULA, data=DATA, family="weibull", **options):
    return bg.fit_parametric(formula, data, family=family, method="mle", **options)


def test_agrees_with_arviz():
    fits = {"none": bayesian("Surv(entry, time, event) ~ 1"), "cox": bg.fit_cox(FORMULA, DATA, cuts=3, **METROPOLIS)}
    table, pointwise = bg.compare(fits).table, {}
    for name, fit in fits.items():
        loo = bridge.arviz().loo(fit.idata, pointwise=True, reff=1.0)
        new = hasattr(loo, "elpd_i")
        pointwise[name] = (loo.elpd_i if new else loo.loo_i).values
        # The older ArviZ divides the variance by n; the newer, like R's loo, by n - 1.
        expected = [loo.elpd, loo.se, loo.p] if new else [loo.elpd_loo, loo.se * np.sqrt(80 / 79), loo.p_loo]
        # It also leaves out of a tail the repeated draws that tie with its cutoff.
        assert_allclose(table.loc[name, ["elpd", "se", "p_loo"]], expected, atol=1e-4)
    behind = pointwise["cox"] - pointwise["none"]
    assert table.index.tolist() == ["cox", "none"]
    differences = [[0, 0], [behind.sum(), behind.std(ddof=1) * np.sqrt(80)]]
    assert_allclose(table[["difference", "difference_se"]], differences, atol=1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
def test_agrees_with_exact_conjugate_leave_one_out(weights):
    copies, fits, exact = DATA["w"].to_numpy() if weights else np.ones(80), {}, {}
    for name, cuts in {"one": [5.0], "two": [3.0, 8.0]}.items():
        options = {"cuts": cuts, "baseline_prior": bg.Gamma(2, 15), "counts": weights, "random_seed": 1}
        fits[name] = bg.fit_cox("Surv(entry, time, event) ~ 1", DATA, **options)
        exposure, events = poisson_table(DATA, cuts)
        shape, rate = 2 + copies @ events - events, 15 + copies @ exposure - exposure
        log_survival = (shape * np.log(rate / (rate + exposure))).sum(axis=1)
        exact[name] = log_survival + (events * np.log(shape / (rate + exposure))).sum(axis=1)
        loo = leave_one_out(fits[name]._model, "", False)
        assert_allclose(loo.scores.elpd, exact[name], atol=0.05)
        assert_allclose(loo.survival, np.exp(log_survival), atol=0.005)
    table = bg.compare(fits).table
    assert_allclose(table.loc[list(exact), "elpd"], [copies @ values for values in exact.values()], atol=0.2)


def test_subjects_are_matched_whatever_their_order_or_rows():
    data, middle = DATA.rename_axis("id").reset_index(), (DATA["entry"] + DATA["time"]) / 2
    halves = pd.concat([data.assign(time=middle, event=0), data.assign(entry=middle)])[::-1]
    fits = {"plain": bayesian(), "shuffled": bayesian(data=DATA[::-1]), "split": bayesian(data=halves, subject="id")}
    assert (bg.compare(fits).table[["difference", "difference_se"]] < 0.2).all(axis=None)


def test_an_influential_subject_is_named():
    data = DATA.set_axis([f"s{i}" for i in range(80)])
    data.loc["s7", ["x", "time", "event"]] = 25.0, 30.0, 1
    fits = {
        "with": bayesian(data=data, family="exponential"),
        "without": bayesian("Surv(entry, time, event) ~ 1", data),
    }
    with pytest.warns(ParetoKWarning, match="with: Pareto k .* 1 of 80 subjects .the first is labelled s7"):
        assert bg.compare(fits).table["n_high_k"].to_dict() == {"with": 1, "without": 0}


def test_aic_with_any_penalty():
    fits = {"exponential": estimated(family="exponential"), "weibull": estimated()}
    table = bg.compare(fits).table
    assert table["aic"].to_dict() == {name: fit.aic for name, fit in fits.items()}
    assert_allclose(table["difference"], table["aic"] - table["aic"].iloc[0])
    assert f"{fits['weibull'].aic:.2f}" in repr(bg.compare(fits))
    assert bg.compare(fits, k=0.01).table.index[0] == "weibull"
    heavy = bg.compare(fits, k=50).table
    assert_allclose(
        heavy["aic"], [100 - 2 * fits["exponential"].log_likelihood, 150 - 2 * fits["weibull"].log_likelihood]
    )


def cox(formula=FORMULA, **options):
    return bg.fit_cox(formula, DATA, **{"method": "mle"} | options)


def fine_gray(cause):
    return bg.fit_fine_gray("Surv(time, status) ~ x", DATA, cause=cause, method="mle")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (estimated, cox, "different scales"),
        (cox, lambda: cox(ties="breslow"), "different scales"),
        (cox, lambda: cox(FORMULA + " + strata(g)"), "different scales"),
        (lambda: cox(FORMULA + " + strata(b)"), lambda: cox(FORMULA + " + strata(g)"), "different scales"),
        (lambda: cox("Surv(time, status == 1) ~ x", ties="breslow"), lambda: fine_gray(1), "different scales"),
        (lambda: fine_gray(1), lambda: fine_gray(2), "different rows"),
        (estimated, bayesian, "one method"),
        (estimated, lambda: bg.fit_aalen(FORMULA, DATA, method="ols"), "no likelihood"),
        (estimated, lambda: cox(ties="grouped"), "different scales"),
        (estimated, lambda: estimated(data=DATA[1:]), "80 and 79 subjects"),
        (lambda: estimated(data=DATA[1:]), lambda: estimated(data=DATA[:-1]), "different rows"),
        (estimated, lambda: estimated("Surv(time, event) ~ x"), "different rows"),
        (estimated, lambda: estimated(counts="w"), "weights differ"),
        (estimated, lambda: estimated(weights="o"), "sampling weights"),
        (estimated, lambda: estimated("Surv(entry * 12, time * 12, event) ~ x"), r"time units \(by a factor of 12\)"),
        (estimated, lambda: "weibull", "expected a bayesgof fit"),
    ],
)
def test_unlike_fits_are_refused(first, second, message):
    with pytest.raises(NotApplicableError, match=message):
        bg.compare({"first": first(), "second": second()})


def test_strata_of_one_name_but_other_members_are_refused():
    formula = FORMULA + " + strata(g)"
    with pytest.raises(NotApplicableError, match="strata"):
        bg.compare({"first": cox(formula), "second": bg.fit_cox(formula, DATA.assign(g=DATA["b"]), method="mle")})


def test_bad_arguments():
    fit = estimated()
    for fits, k in (([fit, fit], 2), ({"a": fit}, 2), ({"a": fit, "b": fit}, -1), (dict.fromkeys("ab", bayesian()), 3)):
        with pytest.raises(OptionError):
            bg.compare(fits, k=k)


@pytest.fixture(scope="module")
def rotterdam():
    """With over 400 events, the periods of `tv()` are no longer the baseline's intervals, and so add to them."""
    return bg.fit_cox("Surv(dtime, death) ~ age", bg.datasets.load_rotterdam()[::2], **METROPOLIS)


def test_a_term_is_not_charged_for_the_levels_that_it_adds_to_the_baseline(rotterdam):
    cuts = ", ".join(map(str, range(500, 3001, 500)))
    fits = {"plain": rotterdam, "periods": rotterdam.refit(f"Surv(dtime, death) ~ tv(age, cuts=c({cuts}))")}
    result = bg.compare(fits)
    assert "who fails" in repr(result)
    for name, fit in fits.items():
        # To first order, leaving out a death costs s' V s, where s is its Schoenfeld residual (Stone, 1977).
        estimate = fit.refit(method="mle")
        scores = bg.residuals(estimate, "schoenfeld")[estimate.coef.index].to_numpy()
        cost = np.sum(scores @ estimate.covariance.to_numpy() * scores)
        assert result.table.loc[name, "elpd"] == pytest.approx(estimate.log_likelihood - cost, abs=1)


def test_a_baseline_of_the_users_own_is_scored(rotterdam):
    text = repr(bg.compare({"default": rotterdam, "coarse": rotterdam.refit(cuts=2)}))
    assert "who fails" not in text and "periods" not in text


@pytest.mark.exhaustive
def test_a_free_baseline_is_charged_for_five_levels_beside_a_true_parametric_one(rng):
    """A parameter too many costs half a unit of elpd on average, so the whole baseline would cost about 18."""
    behind = []
    for _ in range(4):
        x = rng.normal(size=1500)
        data = pd.DataFrame({"x": x, "time": rng.weibull(1.5, 1500) * np.exp(-0.4 * x), "event": True})
        options = METROPOLIS | {"random_seed": rng}
        fits = {"cox": bg.fit_cox("Surv(time, event) ~ x", data, **options)}
        fits["weibull"] = bg.fit_parametric("Surv(time, event) ~ x", data, family="weibull", **options)
        fits["exponential"] = fits["weibull"].refit(family="exponential")
        result = bg.compare(fits)
        assert result.table.index[-1] == "exponential" and "five periods" in str(result)
        behind.append(result.table.loc["weibull", "elpd"] - result.table.loc["cox", "elpd"])
    assert -2 < np.mean(behind) < 5


def test_the_score_by_periods_is_that_of_a_loop_over_the_events():
    model = estimated(family="lognormal")._model
    rows, hazard = model.table.rows, model.point
    edges = np.quantile(rows.event_times, [0, 0.2, 0.4, 0.6, 0.8, 0.98])
    edges[0] = rows.start.min()
    score = (hazard.log_likelihood(rows) + gain_by_periods(hazard, rows) + hazard.accumulated(rows))[0]
    assert_allclose(score[~rows.event], 0, atol=1e-12)
    for row in np.flatnonzero(rows.event):
        time = rows.stop[row]
        period = np.searchsorted(edges[1:-1], time)
        risk = np.diff(hazard.on_grid(rows, edges[period : period + 2])[0])[:, 0]
        share = risk[row] / risk[(rows.start < time) & (time <= rows.stop)].sum()
        ends = [np.clip(edge, rows.start, rows.stop) for edge in [*edges[:-1], np.inf][period : period + 2]]
        expected = np.sum(hazard.cumulative(rows, ends[1]) - hazard.cumulative(rows, ends[0]))
        assert score[row] == pytest.approx(np.log(share * expected))


def test_strata_are_not_charged_for_all_their_levels(rotterdam, rng):
    """Four strata by chance have 15 more levels in five periods, and about 30 more in all."""
    data = rotterdam.data.assign(chance=rng.integers(4, size=len(rotterdam.data)))
    stratified = rotterdam.refit("Surv(dtime, death) ~ age + strata(chance)", data=data)
    result = bg.compare({"plain": rotterdam, "strata": stratified})
    assert "five periods" in str(result)
    assert result.table.loc["strata", "difference"] < 15


def test_matched_sets_are_not_ranked_against_a_model_of_times():
    data = DATA.assign(pair=np.arange(len(DATA)) // 2)
    matched = bg.fit_cox("Surv(time, event) ~ x + strata(pair)", data, random_seed=1)
    with pytest.raises(NotApplicableError, match="only against Cox fits with the same strata"):
        bg.compare({"weibull": bayesian("Surv(time, event) ~ x"), "matched": matched})


def test_a_ranking_by_periods_takes_counts_as_repeated_rows_and_any_unit_of_time():
    counted = DATA.assign(n=1 + np.arange(len(DATA)) % 3)
    repeated = counted.loc[counted.index.repeat(counted["n"])].reset_index(drop=True)
    repeated[["entry", "time"]] *= 100
    tables = []
    for data, options in ((counted, {"counts": "n"}), (repeated, {})):
        fits = {"cox": bg.fit_cox(FORMULA, data, **METROPOLIS, **options), "weibull": bayesian(data=data, **options)}
        tables.append(bg.compare(fits).table.sort_index()[["elpd", "se"]])
    assert_allclose(*tables, atol=0.5)
