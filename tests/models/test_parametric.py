"""The parametric families, against their definitions on the user's scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesgof as bg
from bayesgof.data.table import build_table
from bayesgof.errors import DataError, FormulaError, OptionError
from bayesgof.models.parametric.density import Density
from bayesgof.models.parametric.families import FAMILIES
from bayesgof.models.parametric.hazard import ParametricHazard
from bayesgof.models.parametric.likelihood import Likelihood
from bayesgof.models.parametric.priors import mixed_prior
from bayesgof.models.parametric.statement import recipe
from tests.models.support import METROPOLIS, assert_moments, cohort, draws_of, layout_of, normalised, pymc_density

FORMULA = "Surv(entry, time, event) ~ x + b"


def spline(p, t):
    """Royston and Parmar's, without its intercept, on the knots that `cohort` has with its counts."""
    events = cohort().query("event == 1")
    first, *inner, last = np.quantile(np.log(events["time"].repeat(events["w"])), [0, 1 / 3, 2 / 3, 1])
    total = p["gamma1"] * np.log(t)
    for j, knot in enumerate(inner, 2):
        share = (last - knot) / (last - first)
        cubes = [np.maximum(np.log(t) - at, 0) ** 3 for at in (knot, first, last)]
        total = total + p[f"gamma{j}"] * (cubes[0] - share * cubes[1] - (1 - share) * cubes[2])
    return total


def defined(family, p, data, t):
    """The hazard and cumulative hazard that the documentation states, for parameters `p` by name."""
    eta = p.get("Intercept", 0) + p["x"] * data["x"].to_numpy() + p["b"] * data["b"].to_numpy() + data["o"].to_numpy()
    if family == "gompertz":
        return np.exp(eta + p["slope"] * t), np.exp(eta) * np.expm1(p["slope"] * t) / p["slope"]
    if "siler" in family:
        a1, b1, a3, b3, a2 = (np.exp(p.get(f"log_{name}", -np.inf)) for name in ("a1", "b1", "a3", "b3", "a2"))
        rate = a1 * np.exp(-b1 * t) + a2 + a3 * np.exp(b3 * t)
        total = -a1 / b1 * np.expm1(-b1 * t) + a2 * t + a3 / b3 * np.expm1(b3 * t)
        return (rate * np.exp(eta), total * np.exp(eta)) if family == "siler" else (rate + eta, total + eta * t)
    if family == "spline":
        slope = (spline(p, t * np.exp(1e-4)) - spline(p, t * np.exp(-1e-4))) / 2e-4
        return np.exp(eta + spline(p, t)) * slope / t, np.exp(eta + spline(p, t))
    scale = np.exp(p.get("log_scale", 0))
    q = p.get("Q", 1.0)
    law = {
        "lognormal": stats.lognorm(scale),
        "loglogistic": stats.fisk(1 / scale),
        "gamma": stats.gamma(np.exp(p.get("log_shape", 0))),
    }.get(family, stats.gengamma(q**-2, q / scale, scale=(q**2) ** (scale / q)))
    return law.pdf(t / np.exp(eta)) / law.sf(t / np.exp(eta)) / np.exp(eta), -law.logsf(t / np.exp(eta))


def log_likelihood(family, p, data):
    rate, total = defined(family, p, data, data["time"].to_numpy())
    return data["w"] @ (
        data["event"] * np.log(rate) - total + defined(family, p, data, data["entry"].to_numpy() + 1e-30)[1]
    )


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "siler"])
@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, event) ~ x + offset(o) + strata(g)"])
def test_the_density_for_nuts_is_the_posterior_with_its_gradient(family, formula):
    formula = formula if FAMILIES[family].has_scale else formula.removesuffix(" + strata(g)")
    table = build_table(formula, cohort(), counts="w")
    layout = layout_of(table, family)
    likelihood = Likelihood(layout, table.rows, mixed_prior(layout, {1: bg.StudentT(3, 0.1, 0.2)}, table.rows))
    density = Density(likelihood, likelihood.optimum())
    gaps = []
    for x in np.random.default_rng(0).normal(size=(3, layout.size)):
        value, gradient, _ = likelihood(density.mode + density.root @ x)
        gaps.append(density(x)[0] - value)
        assert_allclose(density(x)[1], gradient @ density.root, atol=1e-5)
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("family", [*FAMILIES, "additive siler"])
def test_numpy_and_pymc_give_the_documented_likelihood(family):
    additive = family not in FAMILIES
    data = cohort().assign(o=lambda frame: frame["o"] * (not additive))
    table = build_table(FORMULA + " + offset(o)", data, counts="w")
    layout = layout_of(table, family.split()[-1], additive)
    likelihood = Likelihood(layout, table.rows, mixed_prior(layout, {}, table.rows))
    labels = layout.labels
    points = np.random.default_rng(0).normal(0, 0.1, (3, layout.size))
    points[:, 0] += additive
    points[:, layout.n_linear :] -= "siler" in family
    points[:, -1] += family == "generalised_gamma"
    if family == "spline":
        points[:, layout.n_linear :] = points[:, layout.n_linear :] / 5 + [1.2, 0, 0]
    expected = [log_likelihood(family, dict(zip(labels, layout.user(p), strict=True)), data) for p in points]
    assert_allclose([likelihood.value(point) for point in points], expected)
    assert_allclose(ParametricHazard(layout, points).log_likelihood(table.rows) @ data["w"], expected)

    class Recipe:
        pymc_model = recipe(likelihood, likelihood.optimum()).model()

    density, (mean, sd, df) = pymc_density(Recipe), likelihood.prior.each.array
    log_prior = stats.t(df, mean, sd).logpdf(points)
    values = [{"standardised": point} for point in points]
    if additive:
        floors = (points[:, :3] @ likelihood.linear_design.T).min(axis=1)
        log_prior[:, 0] = stats.lognorm(2.5, scale=np.exp(-1)).logpdf(floors)
        values = [{"standardised": p[1:], "floor_log__": np.log(f)} for p, f in zip(points, floors, strict=True)]
    else:
        assert_allclose(np.diff(likelihood.batch(points)), np.diff(expected + log_prior.sum(axis=1)))
    assert_allclose(np.diff([density(value) for value in values]), np.diff(expected + log_prior.sum(axis=1)))


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "siler"])
def test_the_estimate_is_the_maximum_and_its_errors_are_the_curvature(family):
    data = cohort()
    fit = bg.fit_parametric(FORMULA + " + offset(o)", data, family=family, method="mle", counts="w")
    summary = fit.summary()
    steps = np.linalg.cholesky(fit._model.estimate.covariance).T * 1e-3

    def value(step):
        return log_likelihood(family, summary["coef"] + step, data)

    assert_allclose(fit.log_likelihood, value(0))
    assert_allclose(fit.aic, 2 * len(summary) - 2 * value(0))
    assert_allclose([(value(step) - value(-step)) / 2e-3 for step in steps], 0, atol=1e-4)
    curvature = [[(value(a - b) + value(b - a) - value(a + b) - value(-a - b)) / 4e-6 for a in steps] for b in steps]
    assert_allclose(curvature, np.eye(len(steps)), atol=1e-4)
    for name, expected in zip(
        ("hazard", "cumulative_hazard"), defined(family, summary["coef"], data[:3], 7.0), strict=True
    ):
        assert_allclose(getattr(fit, name)(data[:3], 7.0)["estimate"], expected)


def test_strata_have_their_own_scales():
    data = cohort()
    joint = bg.fit_parametric("Surv(time, event) ~ g + strata(g)", data, family="weibull", method="mle").summary()
    alone = [
        bg.fit_parametric("Surv(time, event) ~ 1", own, family="weibull", method="mle").summary()
        for _, own in data.groupby("g")
    ]
    for g in (0, 1):
        assert_allclose(
            joint.loc[f"log_scale[g={g}]", ["coef", "se"]], alone[g].loc["log_scale", ["coef", "se"]], rtol=1e-5
        )


@pytest.mark.parametrize(("family", "shape", "reach"), [("weibull", "log_scale", 2), ("gompertz", "slope", 0.3)])
@pytest.mark.filterwarnings("ignore:your priors move")
def test_the_posterior_under_the_users_priors_matches_grid_integration(family, shape, reach):
    data, sign = cohort(20).assign(w=1), 1 if family == "weibull" else -1
    priors = {
        "Intercept": bg.Normal(2 * sign, 0.5),
        shape: bg.StudentT(5, reach / 10, reach / 8),
        "x": bg.Normal(-0.2 * sign, 1e-5),
        "b": bg.Normal(0.3, 1e-5),
    }
    fit = bg.fit_parametric(FORMULA + " + offset(o)", data, family=family, priors=priors, draws=4000, **METROPOLIS)
    intercept, other = np.meshgrid(2 * sign + np.linspace(-3, 3, 120), np.linspace(-reach, reach, 120))
    p = {"Intercept": intercept[..., None], shape: other[..., None], "x": -0.2 * sign, "b": 0.3}
    with np.errstate(all="ignore"):
        rate, total = defined(family, p, data, data["time"].to_numpy())
        total -= defined(family, p, data, data["entry"].to_numpy())[1]
        log_density = np.nan_to_num(
            (data["event"].to_numpy() * np.log(rate) - total).sum(axis=2), nan=-1e300, posinf=-1e300
        )
    mass = normalised(
        log_density + stats.norm(2 * sign, 0.5).logpdf(intercept) + stats.t(5, reach / 10, reach / 8).logpdf(other)
    )
    assert_moments(draws_of(fit, "beta")[..., 0], intercept, mass)
    assert_moments(draws_of(fit, shape), other, mass)


def test_silers_estimate_recovers_a_bathtub():
    rng, truth = (
        np.random.default_rng(0),
        {"x": 0.3, "b": -0.5, "log_a1": -1, "log_b1": 0.5, "log_a3": -7, "log_b3": -1.2},
    )
    truth["log_a2"] = -3.5
    data, grid = cohort(1500).assign(o=0.0, x=lambda frame: frame["x"] - 3), np.linspace(0, 40, 4001)
    baseline = defined("siler", truth, data[:1].assign(x=0, b=0), grid)[1]
    data["time"] = np.interp(rng.exponential(size=1500) * np.exp(0.5 * data["b"] - 0.3 * data["x"]), baseline, grid)
    summary = bg.fit_parametric("Surv(time, TRUE) ~ x + b", data, family="siler", method="mle").summary()
    assert (np.abs(summary["coef"] - [truth[name] for name in summary.index]) < 3 * summary["se"]).all()


def test_the_default_priors_do_not_depend_on_units():
    data = cohort()
    days = data.assign(entry=data["entry"] * 365, time=data["time"] * 365, x=data["x"] * 100)
    plain, scaled = (bg.fit_parametric(FORMULA, own, family="gompertz", **METROPOLIS).summary() for own in (data, days))
    assert_allclose(scaled["coef"] * [1, 100, 1, 365] + [np.log(365), 0, 0, 0], plain["coef"], rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FORMULA, {"family": "gumbel"}, OptionError, "family must be one of"),
        (FORMULA, {"family": "weibull", "additive": True}, OptionError, "additive"),
        (FORMULA, {"family": "siler", "additive": True, "sampler": "metropolis"}, OptionError, "cannot sample"),
        (FORMULA, {"family": "weibull", "priors": {"scale": bg.Normal()}}, OptionError, "did you mean 'log_scale'"),
        (FORMULA + " - 1", {"family": "weibull"}, FormulaError, "intercept"),
        (FORMULA + " + strata(g)", {"family": "gompertz"}, FormulaError, "own scale"),
        ("Surv(time * b, event) ~ x", {"family": "weibull", "ties": "exact"}, DataError, "no density at time zero"),
        ("Surv(floor(time / 5), event) ~ x", {"family": "exponential"}, DataError, "add one step"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        bg.fit_parametric(formula, cohort(), **options)
