import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesgof as bg
from bayesgof.errors import DataError, FitError, OptionError
from tests.studies.common import cox_data, cox_formula


@pytest.mark.parametrize(
    ("hazard", "inverse"),
    [
        (lambda t, d: 1e-6 + 0 * t, lambda e: 1e6 * e),
        (lambda t, d: 2e8 * t, lambda e: np.sqrt(e) / 1e4),
        (lambda t, d: 0.5 / np.sqrt(t), lambda e: e**2),
        (lambda t, d: np.where(t < 1, 0.5, 2.0), lambda e: np.where(e < 0.5, 2 * e, 0.75 + e / 2)),
    ],
)
def test_a_stated_hazard_is_inverted(hazard, inverse):
    unit = bg.simulate(1.0, 500, random_seed=1)["time"]  # the same seed gives the same exponential draws
    np.testing.assert_allclose(
        bg.simulate(hazard, 500, random_seed=1)["time"], inverse(unit), rtol=0.01, atol=1e-3 * inverse(unit).mean()
    )
    assert stats.kstest(unit, "expon").pvalue > 0.001


def test_covariates_censoring_and_closing():
    data = bg.simulate(lambda t, d: np.exp(d["x"]), 4000, data={"x": [0, 1]}, censoring=0.5, closing=2, random_seed=1)
    rates = data.groupby("x")["event"].sum() / data.groupby("x")["time"].sum()
    np.testing.assert_allclose(rates, [1, np.e], rtol=0.08)
    assert data["time"].max() == 2 and not data.loc[data["time"] == 2, "event"].any()


@pytest.mark.parametrize("entry", [False, True])
def test_a_fit_is_recovered_from_its_simulation(entry):
    data = cox_data(np.random.default_rng(1), 400, shape=1.5, entry=entry)
    fit = bg.fit_parametric(cox_formula(entry), data, family="weibull", method="mle")
    new = bg.simulate(fit, 5000, random_seed=1)
    again = bg.fit_parametric(cox_formula(entry), new, family="weibull", method="mle").summary()
    assert ((again["coef"] - fit.summary()["coef"]).abs() < 4 * again["se"]).all()
    assert new["event"].mean() == pytest.approx(data["event"].mean(), abs=0.04)
    assert bg.simulate(fit, censoring=0, random_seed=1)["event"].all()


def test_start_stop_rows_follow_one_another():
    fit = bg.fit_cox(
        "Surv(start, stop, event) ~ age + transplant", bg.datasets.load_heart(), subject="id", method="mle"
    )
    new = bg.simulate(fit, random_seed=1)
    later = new["subject"].duplicated()
    assert new["subject"].nunique() == 103 and later.any()
    assert (new["start"][later] == new["time"].shift()[later]).all() and not new["event"].shift()[later].any()


def test_bad_hazards():
    for text, hazard in {
        "negative": lambda t, d: -t,
        "never exit": lambda t, d: np.exp(-t),
        "one number": lambda t, d: [1, 2],
    }.items():
        with pytest.raises(DataError, match=text):
            bg.simulate(hazard, 50, random_seed=1)
    with pytest.raises(DataError, match="already have"):
        bg.simulate(1.0, data={"time": [1]})


def z_test(data, rng):
    return stats.norm.sf(data.sum() / np.sqrt(len(data)))


def test_power_of_a_z_test():
    curve = bg.power(lambda n, rng: rng.normal(0.25, size=n), z_test, [150, 50], n_replicates=2000, random_seed=1)
    exact = stats.norm.sf(stats.norm.isf(0.05) - 0.25 * np.sqrt([50, 150]))
    assert (np.abs(curve.table["power"] - exact) < 4 * curve.table["mc_error"]).all()
    assert curve.n_needed() == pytest.approx((1.645 + 0.8416) ** 2 / 0.0625, rel=0.08)
    assert curve.n_needed(0.999) is None


def test_power_counts_failures_and_refuses_nonsense():
    def fragile(data, rng):
        if data[0] < 0:
            raise FitError("too few")
        return 0.0

    table = bg.power(lambda n, rng: rng.normal(size=n), fragile, [5], n_replicates=50, random_seed=1).table
    assert 0 < table.loc[5, "failed"] == round(50 * (1 - table.loc[5, "power"]))
    with pytest.raises(FitError, match="too few"):
        bg.power(lambda n, rng: [-1], fragile, [5], n_replicates=3)
    with pytest.raises(OptionError, match="p-value"):
        bg.power(lambda n, rng: [1], lambda data, rng: pd.DataFrame(), [5], n_replicates=3)
