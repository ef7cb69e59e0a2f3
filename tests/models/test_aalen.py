"""The Bayesian additive model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm

import bayesgof as bg
from bayesgof.errors import FormulaError, OptionError
from tests.models.support import (
    PBC,
    assert_mean,
    assert_moments,
    cohort,
    draws_of,
    normalised,
    poisson_table,
    pymc_density,
)


def test_the_posterior_matches_grid_integration():
    data = cohort(30)
    fit = bg.fit_aalen("Surv(entry, time, event) ~ x + b", data, cuts=[6.0], counts="w", draws=2500, random_seed=1)
    weight, x = data["w"].to_numpy(), data[["x", "b"]].to_numpy()
    x = x - np.average(x, axis=0, weights=weight)
    sd = np.sqrt(np.average(x**2, axis=0, weights=weight))
    root = sqrtm(np.cov(x / sd, rowvar=False, aweights=weight, ddof=0))
    z = x / sd @ np.linalg.inv(root)
    exposure, events = (weight[:, None] * part for part in poisson_table(data, [6.0]))
    g = np.array(np.meshgrid(*[np.linspace(-1.5, 1.5, 401)] * 2)).reshape(2, -1).T
    g = g[(1 + g @ z.T).min(axis=1) > 0]
    relative = 1 + g @ z.T
    assert np.abs(g).max() < 1.49
    for k in range(2):
        count, rate = 0.01 + events[:, k].sum(), 0.01 * exposure.sum() / events.sum() + relative @ exposure[:, k]
        mass = normalised(np.log(relative) @ events[:, k] - count * np.log(rate) - (g**2).sum(axis=1) / 2)
        slopes = draws_of(fit, "coefficient")[:, :, k]
        level = slopes[..., 0] + slopes[..., 1:] @ np.average(data[["x", "b"]], axis=0, weights=weight)
        assert_mean(level, mass @ (count / rate))
        for j in range(2):
            assert_moments((slopes[..., 1:] * sd @ root)[..., j] / level, g[:, j], mass)

    density, points = (
        pymc_density(fit),
        [(np.array([0.1, 0.2]), g[[100, 9000]]), (np.array([0.3, 0.1]), g[[5000, 700]])],
    )
    twins = []
    for level, effect in points:
        hazard = level * (1 + z @ effect.T)
        prior = stats.gamma(0.01, scale=100 * events.sum() / exposure.sum()).logpdf(level).sum()
        twins.append(prior + stats.norm.logpdf(effect).sum() + (events * np.log(hazard) - exposure * hazard).sum())
    assert_allclose(
        [density({"level_log__": np.log(level), "relative_effect": effect}) for level, effect in points], twins
    )


def test_protective_effects_are_recovered():
    rng = np.random.default_rng(0)
    x, treated = rng.uniform(0, 10, 1000), rng.integers(0, 2, 1000)
    life = rng.exponential(1 / (0.5 + 0.03 * x - 0.35 * treated))
    data = pd.DataFrame({"time": np.minimum(life, 3), "event": life < 3, "x": x, "treated": treated})
    for options in ({"cuts": 3, "draws": 500, "random_seed": 1}, {"method": "ols"}, {"method": "wls"}):
        fit = bg.fit_aalen("Surv(time, event) ~ x + treated", data, **options)
        assert (np.abs(fit.coef - [0.5, 0.03, -0.35]) < 3 * fit.se).all()
        assert fit.summary().loc["treated", "upper"] < -0.2
        at_two = fit.cumulative_coefficients(2.0)
        assert (np.abs(at_two["estimate"] - [1.0, 0.06, -0.7]) < 3 * at_two["se"]).all()


@pytest.mark.filterwarnings("ignore::bayesgof.errors.DroppedRowsWarning")
def test_pbc_mixes_at_the_defaults_and_no_hazard_is_negative():
    with pytest.warns(bg.errors.ValidityWarning, match=r"log\(bili\) is far from least squares"):
        fit = bg.fit_aalen(PBC, bg.datasets.load_pbc(), random_seed=1)
    slopes = draws_of(fit, "coefficient")
    assert fit.summary()["ess_bulk"].min() > 800
    assert (slopes[..., :1] + slopes[..., 1:] @ fit._model.table.rows.x.T).min() > 0
    assert fit.coef["log(albumin)"] < 0


def test_refusals():
    for right in ("x + strata(g)", "x + offset(o)", "x - 1"):
        with pytest.raises(FormulaError):
            bg.fit_aalen(f"Surv(time, event) ~ {right}", cohort())
    with pytest.raises(OptionError, match="cuts has no effect"):
        bg.fit_aalen("Surv(time, event) ~ x", cohort(), method="ols", cuts=3)
