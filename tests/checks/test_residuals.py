"""Residuals: their labels, their draws, weighted ones and their densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesgof as bg
from bayesgof.checks.residual_kinds import KINDS
from bayesgof.errors import DataError, DroppedRowsWarning, NotApplicableError, OptionError
from bayesgof.fits.fit import model_of
from tests.core.dense import Paper
from tests.reference.cases import agree, load

DATA, REPEATED = load("single").rename(index="p{}".format), load("repeated")
FORMULA = "Surv(time, status) ~ x + z"
BAYES = {"sampler": "metropolis", "random_seed": 1, "progressbar": False}
FITS = {
    "efron": lambda: bg.fit_cox("Surv(early, status) ~ x + z + strata(s)", DATA, method="mle"),
    "recurrent": lambda: bg.fit_cox("Surv(start, stop, status) ~ x", REPEATED, subject="id", method="mle"),
    "bayesian": lambda: bg.fit_cox("Surv(entry, time, status) ~ x + z", DATA, likelihood="full", **BAYES),
    "weibull": lambda: bg.fit_parametric(FORMULA, DATA, family="weibull", method="mle"),
    "exponential": lambda: bg.fit_parametric(FORMULA, DATA, family="exponential", **BAYES),
    "aalen": lambda: bg.fit_aalen(FORMULA, DATA, method="ols"),
}


def cox(data=DATA):
    return bg.fit_cox(FORMULA, data, method="mle")


@pytest.mark.parametrize("kind", KINDS)
def test_residuals_follow_the_users_rows(kind):
    shuffled = DATA.sample(frac=1, random_state=1)
    ours = bg.residuals(cox(shuffled), kind)
    assert ours.index.equals(shuffled.index[shuffled.status == 1] if "schoenfeld" in kind else shuffled.index)
    agree(ours, bg.residuals(cox(), kind).loc[ours.index], 1e-9)
    assert ours.name == kind if ours.ndim == 1 else list(ours) == ["x", "z"]


@pytest.mark.parametrize("index", [pd.Index([7] * 60), pd.MultiIndex.from_product([range(30), ["a", "b"]])])
def test_dropped_rows_and_odd_indexes(index):
    data = DATA.assign(x=DATA.x.where(DATA.g != "a")).set_axis(index)
    with pytest.warns(DroppedRowsWarning):
        ours = bg.residuals(cox(data))
    assert ours.index.equals(data.dropna().index)
    agree(ours, bg.residuals(cox(DATA[DATA.g != "a"])), 1e-12)


def test_changing_a_result_leaves_the_fit_alone():
    fit = cox()
    for kind in KINDS:
        first = bg.residuals(fit, kind)
        kept = first.copy()
        first.iloc[:] = 0.0
        assert bg.residuals(fit, kind).equals(kept)


def test_a_subject_with_several_events():
    fit, events = FITS["recurrent"](), REPEATED.groupby("id", sort=False).status.sum()
    expected = bg.residuals(fit, "cox_snell").groupby(REPEATED.id, sort=False).sum()
    ours = bg.residuals(fit, "deviance", by_subject=True)
    assert ours.index.equals(events.index)
    deviance = 2 * (stats.poisson.logpmf(events, events) - stats.poisson.logpmf(events, expected))
    agree(ours, np.sign(events - expected) * np.sqrt(deviance), 1e-9)


def test_survival_residuals_of_split_rows_add_up():
    whole = DATA.assign(id=DATA.index, start=0.0)
    split = pd.concat([whole.assign(start=whole.time / 2), whole.assign(time=whole.time / 2, status=0)])
    fit = bg.fit_cox("Surv(start, time, status) ~ x + z", split, subject="id", method="mle")
    survival = np.exp(-bg.residuals(cox(), "cox_snell"))
    agree(bg.residuals(fit, "martingale_survival", by_subject=True), (1 - (1 + DATA.status) * survival) / 2, 1e-9)


def test_fine_gray_dfbeta_gives_the_sandwich_errors():
    fit = bg.fit_fine_gray("Surv(time, cause) ~ x + z", DATA, cause=1, method="mle")
    agree(np.linalg.norm(bg.residuals(fit, "dfbeta"), axis=0), fit.se, 1e-9)
    agree(bg.residuals(fit), Paper(model_of(fit).table.rows, fit.coef.to_numpy()).dm.sum(axis=1), 1e-9)


def test_draws_are_the_residuals_at_each_posterior_draw():
    fit = FITS["exponential"]()
    beta = model_of(fit).posterior.flat("beta")[::100]
    slow = DATA.status.to_numpy() - DATA.time.to_numpy() * np.exp(
        -beta[:, :1] - beta[:, 1:] @ DATA[["x", "z"]].to_numpy().T
    )
    result = bg.residual_draws(fit, n_draws=40, prob=0.8)
    assert result.draws.index.equals(DATA.index)
    agree(result.draws, slow.T, 1e-9)
    agree(result.table, np.transpose([slow.mean(axis=0), *np.quantile(slow, [0.1, 0.9], axis=0)]), 1e-9)


def test_draws_of_a_cox_fit():
    fit = FITS["bayesian"]()
    model, result = model_of(fit), bg.residual_draws(fit, "schoenfeld", n_draws=4)
    assert result.draws.index.tolist() == [(row, term) for row in DATA.index[DATA.status == 1] for term in "xz"]
    for column, beta in enumerate(model.posterior.flat("beta")[::1000]):
        paper = Paper(model.table.rows, beta)
        agree(result.draws[column], np.einsum("ij,ijp->ip", paper.dn, paper.z)[DATA.status == 1].ravel(), 1e-9)
    table, point = bg.residual_draws(fit, "cox_snell", n_draws=100).table, bg.residuals(fit, "cox_snell")
    assert ((table["lower"] < point) & (point < table["upper"])).all()


@pytest.mark.parametrize("name", FITS)
def test_generalised_residuals_hold_the_special_cases(name):
    fit = FITS[name]()
    agree(bg.generalised_residuals(fit, lambda t, cumulative, data: 1), bg.residuals(fit), 1e-12)
    agree(bg.generalised_residuals(fit, lambda t, cumulative, data: data.x), bg.residuals(fit) * fit.data.x, 1e-12)
    ours = bg.generalised_residuals(fit, lambda t, cumulative, data: -np.exp(-cumulative) / 2, by_subject=True)
    agree(ours, bg.residuals(fit, "martingale_survival", by_subject=True), 1e-9)


def test_a_weight_of_time_on_a_smooth_hazard():
    fit = FITS["weibull"]()
    shape = np.exp(-fit.summary().loc["log_scale", "coef"])
    exact = DATA.time * (DATA.status - bg.residuals(fit, "cox_snell") * shape / (shape + 1))
    agree(bg.generalised_residuals(fit, lambda t, cumulative, data: t), exact, 1e-4)


@pytest.mark.parametrize("response", ["Surv(early, status)", "Surv(entry, time, status)"])
def test_a_weight_of_time_on_breslows_steps(response):
    fit = bg.fit_cox(f"{response} ~ x + strata(s)", DATA, method="mle", ties="breslow")
    paper = Paper(model_of(fit).table.rows, fit.coef.to_numpy())
    agree(
        bg.generalised_residuals(fit, lambda t, cumulative, data: np.exp(-t / 3)),
        paper.dm @ np.exp(-paper.times / 3),
        0.01,
    )


@pytest.mark.parametrize("censored", [0, 0.2, 0.5, 0.8])
@pytest.mark.parametrize("kind", ["martingale", "martingale_survival"])
def test_densities_match_simulation(kind, censored):
    rng = np.random.default_rng(1)
    life, censoring = rng.exponential(size=(2, 50_000)) / [[1], [max(censored / (1 - censored), 1e-300)]]
    time, event = np.minimum(life, censoring), life < censoring
    values = event - time if kind == "martingale" else (1 - (1 + event) * np.exp(-time)) / 2
    edges = np.linspace(-20, 2, 220_001)
    cdf = np.append(0, np.cumsum(bg.residual_density((edges[1:] + edges[:-1]) / 2, kind, censored=censored)) * 1e-4)
    agree(cdf[-1], 1, 1e-4)
    assert stats.kstest(values, lambda x: np.interp(x, edges, cdf)).pvalue > 0.001


def competing():
    return bg.fit_fine_gray("Surv(time, cause) ~ x", DATA, cause=1, method="mle")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bg.residuals(cox(), "pearson"), OptionError, "kind must be one of"),
        (lambda: bg.residuals(FITS["weibull"](), "schoenfeld"), NotApplicableError, "partial likelihood"),
        (lambda: bg.residuals(FITS["aalen"](), "dfbeta"), NotApplicableError, "score or dfbeta"),
        (lambda: bg.residuals(FITS["aalen"](), "deviance"), NotApplicableError, "negative"),
        (lambda: bg.residual_draws(cox()), NotApplicableError, "method='mcmc'"),
        (lambda: bg.residual_draws(FITS["bayesian"](), n_draws=1), OptionError, "n_draws"),
        (lambda: bg.generalised_residuals(cox(), 1.0), OptionError, "must be a function"),
        (lambda: bg.generalised_residuals(cox(), lambda t, h, data: data.g), DataError, "one finite number"),
        (lambda: bg.generalised_residuals(cox(), lambda t, h, data: t[:3]), DataError, "each of the 60 rows"),
        (lambda: bg.generalised_residuals(cox(), lambda t, h, data: np.nan), DataError, "one finite number"),
        (lambda: bg.generalised_residuals(competing(), lambda t, h, data: 1), NotApplicableError, "subdistribution"),
        (lambda: bg.residual_density([0], censored=1), OptionError, "censored"),
        (lambda: bg.residual_density(["a"]), OptionError, "numbers"),
        (lambda: bg.residual_density([np.nan]), OptionError, "missing"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
