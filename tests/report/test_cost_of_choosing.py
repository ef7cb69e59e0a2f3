"""A repaired fit knows that it was chosen: its intervals are wider, and `validate` chooses again in each fold."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bayesgof as bg
from bayesgof.checks.validation import left_out
from bayesgof.errors import BayesgofError, BayesgofWarning
from bayesgof.uncertainty import passed_over
from tests.every.fits import DESIGNS, KINDS
from tests.marks import cell
from tests.reference.cases import load
from tests.studies import faults
from tests.studies.common import cox_data, cox_formula
from tests.studies.designs import observed

cox = partial(bg.fit_cox, method="mle")
PBC = "Surv(time, status == 2) ~ age + sex + bili + albumin"
NEW = pd.DataFrame({"age": [40, 65], "sex": ["f", "m"], "bili": [0.8, 6.0], "albumin": [3.9, 3.0]})


@pytest.fixture(scope="module", params=["mle", "mcmc"])
def repaired(request):
    return bg.repair(bg.fit_cox(PBC, load("pbc"), method=request.param, random_seed=1), random_seed=1).fit


def width(table):
    return np.log(table["upper"] / table["lower"]).to_numpy()


def test_the_widening_is_that_of_a_slow_average_over_two_models(rng):
    """With two binary columns, all that is passed over is their product. The fit is taken for least squares."""
    a, b = rng.integers(2, size=(2, 400))
    data = observed(rng.exponential(np.exp(-0.4 * a - 0.4 * a * b)), 1.5, a=a, b=b)
    model = bg.fit_parametric("Surv(t, e) ~ a + b", data, family="exponential", method="mle")._model
    expected = model.intensity()
    full = np.column_stack([np.ones(400), a, b, a * b])
    covariance = np.linalg.inv((full.T * expected) @ full)
    step = covariance @ full.T @ (data["e"] - expected)
    variance, size, chance = covariance[3, 3], passed_over._SIZE, passed_over._MOST_CHANCE
    odds = multivariate_normal.pdf(step[3], 0, variance * (1 + size)) / multivariate_normal.pdf(step[3], 0, variance)
    is_there = chance * odds / (chance * odds + 1 - chance)
    shrinkage = size / (1 + size)
    mean_square = is_there * ((shrinkage * step[3]) ** 2 + shrinkage * variance)
    moves = full[:8] @ covariance[:, 3] / variance  # each row's log hazard, for a unit of the product's coefficient
    own = np.einsum("ij,jk,ik->i", full[:8, :3], np.linalg.inv((full[:, :3].T * expected) @ full[:, :3]), full[:8, :3])

    ours = passed_over.PassedOver.of(model.table, expected, free_baselines=False, robust=False)
    assert_allclose(
        ours.of_hazards(model.table.new_rows(data[:8])), np.sqrt(1 + mean_square * moves**2 / own), rtol=1e-5
    )


def test_every_interval_is_widened_alike_and_no_estimate_moves(repaired):
    plain = repaired.refit()
    assert "Chosen by repair" in repr(repaired) and "Chosen by repair" not in repr(plain)
    assert repaired.coef.equals(plain.coef) and (repaired.se >= plain.se).all()
    factors = repaired._model.estimate.passed_over.of_hazards(repaired._model.table.new_rows(NEW))
    assert (factors > 1.05).all()
    ours, theirs = (fit.cumulative_hazard(NEW, 1500) for fit in (repaired, plain))
    assert_allclose(ours["estimate"], theirs["estimate"])
    assert_allclose(width(ours) / width(theirs), factors, rtol=1e-3)
    draws = np.log(repaired.draws("cumulative_hazard", NEW, 1500).to_numpy()[:, :, 0])
    assert_allclose(np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0), width(ours), rtol=0.05)
    for call in (lambda fit: fit.restricted_mean(NEW, 1500), lambda fit: fit.quantile(NEW[1:], 0.3)):
        assert (width(call(repaired)) > 1.02 * width(call(plain))).all()

    ratio = repaired.hazard_ratio({"sex": "m"}, {"sex": "f"})
    assert_allclose(width(ratio), np.ptp(repaired.summary().loc["sex[T.m]", ["lower", "upper"]]), rtol=1e-4)


def test_a_coefficient_is_widened_only_by_what_could_confound_it(rng):
    """Its own log is nearly collinear with it, but would not bias its ratio."""
    data = faults.trial(rng, 2000, faults.PRODUCT._replace(size=0.4))
    errors = []
    for arm in (data["arm"], 1 * (data["score"] ** 2 + rng.normal(size=2000) > 1)):
        fit = bg.repair(cox(faults.FORMULA, data.assign(arm=arm)), random_seed=1).fit
        errors.append(fit.se / fit.refit().se)
    assert errors[0].between(1, 1.03).all() and errors[1]["arm"] > 1.05


def test_the_widening_does_not_depend_on_origins_units_or_order():
    pbc = load("pbc")
    factors = []
    for formula, change in (
        (PBC, {}),
        (PBC.replace("age + sex", "sex + age"), {"age": lambda d: 12 * d["age"] + 2000}),
    ):
        fit = bg.repair(cox(formula, pbc.assign(**change)[:: -1 if change else 1]), random_seed=1).fit
        factors.append(width(fit.cumulative_hazard(NEW.assign(**change), 1500)))
    assert_allclose(*factors, rtol=0.01)


def test_compare_ranks_a_repaired_fit_as_its_plain_twin():
    repaired = bg.repair(cox(PBC, load("pbc"), robust=True), random_seed=1).fit
    assert bg.compare({"repaired": repaired, "plain": repaired.refit()}).table["difference"].tolist() == [0, 0]


def test_a_saved_or_pickled_fit_still_knows(repaired, tmp_path):
    repaired.save(tmp_path / "fit.nc")
    for copy in (bg.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(repaired))):
        assert_allclose(width(copy.survival(NEW, 1500)), width(repaired.survival(NEW, 1500)))
        assert "the repair repeated in each fold" in repr(bg.validate(copy, time=1500, folds=2, random_seed=1))


def test_a_close_call_keeps_the_estimates_and_widens_the_intervals():
    fit = cox(
        "Surv(time, status == 2) ~ age + edema + log(bili) + log(albumin) + log(protime)",
        load("pbc").dropna(subset="protime"),
    )
    pvalue = bg.check(fit, random_seed=1).pvalue
    repaired = bg.repair(fit, alpha=pvalue / 5, random_seed=1)
    assert repaired.steps.empty and repaired.fit.coef.equals(fit.coef) and "may have missed" in repr(repaired)
    assert (width(repaired.fit.survival(fit.data[:20], 1500)) > width(fit.survival(fit.data[:20], 1500))).all()


def test_an_exposure_that_a_missed_bend_could_confound_gets_a_wider_interval(rng):
    """The level is so strict that the bend is missed."""
    data = faults.trial(rng, 1000, faults.U_SHAPE)
    data["treated"] = data["score"] ** 2 + rng.normal(size=1000) > 1
    fit = cox("Surv(time, event) ~ treated + arm + score", data)
    repaired = bg.repair(fit, exposure="treated", alpha=1e-12, random_seed=1)
    before, after = width(repaired.exposure)
    assert repaired.steps.empty and after > 1.05 * before
    assert bg.repair(fit, exposure="arm", alpha=1e-12, random_seed=1).fit.se["arm"] < 1.05 * fit.se["arm"]


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_each_fold_is_predicted_by_a_repair_of_the_others(rng, method, monkeypatch):
    """Only the first half has a bend, so its rows must be predicted without one."""
    data = pd.concat([cox_data(rng, 400, bend=0.35), cox_data(rng, 400)], ignore_index=True)
    monkeypatch.setattr(left_out, "_folds", lambda *arguments: np.arange(800) // 400)

    def repaired_on(rows):
        return bg.repair(bg.fit_cox(cox_formula(), rows, method=method, random_seed=1), random_seed=1).fit

    risk = bg.validate(repaired_on(data), time=1.0, folds=2, random_seed=1).risk
    for held, others, has_bend in ((data[:400], data[400:], False), (data[400:], data[:400], True)):
        fit = repaired_on(others)
        assert ("s(x)" in fit.formula) == has_bend
        assert_allclose(risk[held.index], 1 - fit.survival(held, 1.0)["estimate"], atol=1e-6)


def test_a_fold_takes_no_log_that_a_held_out_row_lacks(rng):
    data = faults.trial(rng, 400, faults.LOGARITHM._replace(size=1.5))
    data.loc[0, "marker"] = 0.0
    repaired = bg.repair(cox(faults.FORMULA, data), random_seed=1)
    assert "log(marker + " in repaired.fit.formula
    assert bg.validate(repaired.fit, time=1.0, folds=2, random_seed=1).risk.between(0, 1).all()


def test_a_loaded_fit_without_its_candidates_says_how_to_keep_them(tmp_path):
    pbc = load("pbc")
    repaired = bg.repair(
        cox("Surv(time, status == 2) ~ age", pbc), candidates=["bili", "id"], max_steps=1, random_seed=1
    )
    repaired.fit.save(tmp_path / "fit.nc")
    with pytest.raises(BayesgofError, match="keep="):
        bg.validate(bg.load(tmp_path / "fit.nc"), time=1500)
    repaired.fit.save(tmp_path / "fit.nc", keep=["id"])
    tables = [
        bg.validate(fit, time=1500, folds=2, random_seed=1).table
        for fit in (repaired.fit, bg.load(tmp_path / "fit.nc"))
    ]
    assert_allclose(*tables)


CELLS = [("plain", kind) for kind in KINDS if "outside" not in KINDS[kind].traits]
CELLS += [
    (design, "cox") for design in ("counts", "sampling weights", "clusters", "visits", "strata", "a changing effect")
]


@pytest.mark.parametrize(("design", "kind"), [cell(design, kind, quick=kind == "cox") for design, kind in CELLS])
def test_any_repaired_fit_is_validated_about_as_its_plain_twin(design, kind):
    """The left-out column is so strong that every fold adds it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        fit = KINDS[kind].fit(DESIGNS[design].study)
        repaired = bg.repair(fit, candidates="strong", max_steps=1, n_resamples=200, random_seed=1).fit
        ours, plain = (bg.validate(one, time=0.75, folds=3, random_seed=1) for one in (repaired, repaired.refit()))
    assert "repair repeated" in repr(ours)
    assert_allclose(ours.risk, plain.risk, atol=0.02)
