"""Fits with `tv()` answer for the user's rows, as fits to rows that were split by hand would."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.core.rows import sum_by
from bayesgof.models.cox.model import model_at
from bayesgof.proportional.partial_fit import PartialFit
from bayesgof.terms.periods import Periods
from tests.models.support import METROPOLIS, cohort, short_chains

CUT = 6.0
DATA = cohort(120).sample(frac=1, random_state=0).assign(c=np.arange(120) // 3)
DATA.index = [f"r{j}" for j in DATA.index]
FORMULA = f"Surv(entry, time, event) ~ b + tv(x, cuts={CUT})"
BY_HAND = "Surv(entry, time, event) ~ b + early + late"


def split(data):
    centred = data["x"] - DATA["x"].mean()
    early = data.assign(time=data["time"].clip(upper=CUT), event=data["event"] * (data["time"] <= CUT))
    late = data.assign(entry=data["entry"].clip(lower=CUT), early=0.0, late=centred)
    both = pd.concat([early.assign(early=centred, late=0.0), late])
    return both[both["time"] > both["entry"]].rename_axis("id").reset_index()


@pytest.mark.parametrize("kind", ["martingale", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld", "deviance"])
def test_residuals_keep_the_users_rows(kind):
    ours = bg.residuals(bg.fit_cox(FORMULA, DATA, method="mle"), kind)
    theirs = bg.residuals(bg.fit_cox(BY_HAND, split(DATA), subject="id", method="mle"), kind, by_subject=True)
    assert ours.index.equals(DATA.index[DATA["event"] == 1] if "schoenfeld" in kind else DATA.index)
    assert_allclose(ours, theirs.loc[ours.index], atol=1e-8)


def test_tests_are_those_of_split_rows_but_leave_the_changing_term_alone():
    fit = bg.fit_cox(FORMULA, DATA, method="mle")
    by_hand = bg.fit_cox(BY_HAND, split(DATA), subject="id", method="mle")
    for test in (bg.schoenfeld_test, lambda fit: bg.proportionality_test(fit, random_seed=1)):
        result = test(fit)
        assert_allclose(result.table, test(by_hand).table.loc[["b"]].assign(**result.table.filter(like="mc_")))
        assert "x is not tested: its effect already changes over time." in result.notes
    assert_allclose(
        bg.residual_bands(fit, "o", cuts=[1], random_seed=1).table,
        bg.residual_bands(by_hand, "o", cuts=[1], random_seed=1).table,
    )
    assert_allclose(*(bg.functional_form_test(one, "x", random_seed=1).table for one in (fit, by_hand)))

    def weight(t, cumulative, data):
        return np.log1p(t) + cumulative

    theirs = bg.generalised_residuals(by_hand, weight, by_subject=True)
    assert_allclose(bg.generalised_residuals(fit, weight), theirs.loc[DATA.index], atol=0.02)


def test_a_posterior_is_that_of_split_rows_and_predicts_across_the_cut():
    with short_chains():
        fit = bg.fit_cox(FORMULA, DATA, cuts=[3, 10], draws=200, **METROPOLIS)
        by_hand = bg.fit_cox(BY_HAND, split(DATA), subject="id", cuts=[3, 10], draws=200, **METROPOLIS)
    assert fit.coef.index.tolist() == ["b", "x[0 to 6]", "x[after 6]"]
    assert_allclose(fit.coef, by_hand.coef)
    order = bg.residuals(by_hand, by_subject=True).index.get_indexer(DATA.index)
    assert_allclose(fit.idata["log_likelihood"]["events"], by_hand.idata["log_likelihood"]["events"][..., order])

    centred = 5 - DATA["x"].mean()
    parts = by_hand.cumulative_hazard({"b": 1, "early": [centred, 0], "late": [0, centred]}, [CUT, 15])["estimate"]
    assert_allclose(fit.cumulative_hazard({"b": [1], "x": [5]}, 15)["estimate"], parts[0] + parts[3] - parts[2])

    hazard, rows = fit._model.point, fit._model.table.rows
    assert_allclose(hazard.inverse(rows, hazard.cumulative(rows, rows.stop)[0]), rows.stop)


def test_robust_limits_across_periods_are_a_numerical_jackknifes(plain_sandwich):
    data = DATA[:90]
    new = {"b": [1], "x": [5]}
    fit = bg.fit_cox(FORMULA + " + cluster(c)", data, method="mle", ties="breslow")
    curve = fit.cumulative_hazard(new, 12).iloc[0]

    def moved(cluster):
        weights = 1 + 1e-6 * (data["c"] == cluster)
        return fit.refit(weights=weights).cumulative_hazard(new, 12)["estimate"][0]

    influence = (np.log([moved(cluster) for cluster in range(30)]) - np.log(curve["estimate"])) / 1e-6
    assert_allclose(np.log(curve["upper"] / curve["estimate"]), 1.959964 * np.linalg.norm(influence), rtol=1e-4)


@pytest.mark.parametrize("multipliers", ["lin", "liu"])
def test_cutting_fine_and_grays_rows_changes_nothing(multipliers):
    fit = bg.fit_fine_gray("Surv(time, status) ~ x + b + cluster(c)", DATA, cause=1, censoring_groups="g", method="mle")
    whole = fit._model
    periods = Periods.at(whole.table, np.array([4.0, 11.0]), own_cuts={})
    episodes = model_at(PartialFit.maximised(periods.table(whole.table), "breslow")[0], whole.spec)
    assert_allclose([episodes.coef, episodes.estimate.plain_se], [whole.coef, whole.estimate.plain_se])
    position = episodes.table.rows.position
    assert_allclose(sum_by(position, episodes.score_residuals()[1], len(DATA)), whole.score_residuals()[1], atol=1e-10)

    def paths(model):
        _, engine = model.partial_fit().engines(multipliers)
        xi = np.zeros((1, engine.n_units, 16), dtype=np.float32)
        xi[0, engine.unit] = np.random.default_rng(0).normal(size=(40, 16))[model.table.rows.cluster]
        return engine.grid(xi, DATA["g"].to_numpy()[model.table.rows.position][None], np.array([2.0, 8.0, 20.0]))

    assert_allclose(paths(episodes), paths(whole), atol=1e-8)


def test_fine_and_grays_default_posterior_agrees_with_its_estimate():
    """Episodes after a competing event are at risk in their tails alone, and once lost their covariates."""
    data = cohort(160)
    fit = bg.fit_fine_gray("Surv(time, status) ~ tv(x, cuts=5)", data, cause=1, **METROPOLIS)
    estimate = fit.refit(method="mle")
    assert "partial" not in repr(fit)
    assert (abs(fit.coef - estimate.coef) < 0.2 * estimate.se).all()


@pytest.mark.parametrize("ties", ["efron", "grouped"])
def test_events_at_time_zero_and_at_a_cut_stay_in_their_periods(ties):
    data = DATA.assign(time=DATA["time"] // 3 * 3)
    fit = bg.fit_cox("Surv(time, event) ~ tv(x, cuts=c(3, 9))", data, method="mle", ties=ties)
    until_the_cut = data.assign(time=data["time"].clip(upper=3), event=data["event"] * (data["time"] <= 3))
    first = bg.fit_cox("Surv(time, event) ~ x", until_the_cut, method="mle", ties=ties)
    assert_allclose(fit.coef.iloc[0], first.coef["x"])
    assert_allclose(fit.survival({"x": [1]}, [0, 3]), first.survival({"x": [1]}, [0, 3]))


def test_default_periods_share_the_events_equally():
    fit = bg.fit_cox("Surv(time, event) ~ tv(x)", cohort(200), method="mle")
    rows = fit._model.episodes.rows
    counts = np.bincount(rows.period[rows.event])
    assert (len(fit.coef), np.ptp(counts)) == (3, counts.sum() % 3 > 0)
