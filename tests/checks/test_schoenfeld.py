"""The Schoenfeld test where R is no reference: sandwich variances, Bayesian and Fine-Gray fits, plots and refusals."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesgof as bg
from bayesgof.errors import DataError, NotApplicableError, OptionError, SeparationWarning
from bayesgof.fits.fit import model_of
from tests.core.dense import Paper
from tests.reference.cases import agree, load

DATA = load("single")


def cox(terms="x + g", data=DATA, response="Surv(time, status)", **options):
    return bg.fit_cox(f"{response} ~ {terms}", data, **({"method": "mle", "ties": "breslow"} | options))


def test_a_factor_is_one_term_whatever_its_reference():
    result = bg.schoenfeld_test(cox())
    assert result.table["df"].to_dict() == {"x": 1, "g": 2}
    assert (result.df, result.mc_error) == (3, 0)
    agree(bg.schoenfeld_test(cox("x + C(g, ref='c')")).table, result.table, 1e-8)


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
def test_units_and_order_do_not_matter(transform):
    moved = DATA.assign(time=DATA.time * 1e9, x=DATA.x * 1e-9 + 1e-6).sample(frac=1, random_state=1)
    agree(*(bg.schoenfeld_test(cox(data=data), transform=transform).table for data in (moved, DATA)), 1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cox("x + z + strata(s)", weights="w"),
        lambda: cox("x + z", load("repeated"), "Surv(start, stop, status)", subject="id"),
        lambda: bg.fit_fine_gray("Surv(time, cause) ~ x + z", DATA, cause=1, method="mle"),
    ],
    ids=["sampling weights", "recurrent", "fine gray"],
)
def test_the_robust_test_matches_dense_sums(make):
    fit = make()
    rows = model_of(fit).table.rows
    paper = Paper(rows, fit.coef.to_numpy())
    # The test weights the steps of the score process by time. Its estimated part is already in the paper's terms.
    slopes = {
        kind: rows.by_subject(np.diff(paper.terms(rows.x.T, kind), prepend=0) @ paper.clock)
        for kind in ("observed", "liu")
    }
    score, variance = slopes["observed"].sum(axis=0), slopes["liu"].T @ slopes["liu"]
    result = bg.schoenfeld_test(fit, transform="identity", robust=True)
    agree(result.statistic, score @ np.linalg.solve(variance, score), 1e-8)
    agree(result.table["statistic"], score**2 / np.diag(variance), 1e-8)


def test_the_notes_say_which_variance_was_used():
    competing = bg.fit_fine_gray("Surv(time, cause) ~ x", DATA, cause=1, method="mle")
    assert "sandwich" in bg.schoenfeld_test(competing).notes[0]
    recurrent = cox("x", load("repeated"), "Surv(start, untied, status)", subject="id")
    assert "sandwich" in bg.schoenfeld_test(recurrent).notes[0]


@pytest.mark.filterwarnings("ignore:your priors move")
def test_a_bayesian_fit_is_tested_with_the_efficient_score():
    options = {"likelihood": "partial", "sampler": "metropolis", "random_seed": 1, "progressbar": False}
    fit = cox("x", method="mcmc", priors=bg.Normal(0, 0.1), **options)
    rows = model_of(fit).table.rows
    paper = Paper(rows, fit.coef.to_numpy())
    score, information = (
        (paper.dn * paper.z[..., 0]).sum(axis=0),
        (paper.compensator * paper.z[..., 0] ** 2).sum(axis=0),
    )
    g = paper.times - np.average(paper.times, weights=information)
    agree(bg.schoenfeld_test(fit, transform="identity").statistic, (g @ score) ** 2 / (g**2 @ information), 1e-8)


def test_a_fading_effect_is_found_and_drawn():
    rng = np.random.default_rng(1)
    x, e = rng.normal(size=400), rng.exponential(size=400)
    time = np.where(e < 0.4 * np.exp(x), e * np.exp(-x), 0.4 + e - 0.4 * np.exp(x))
    result = bg.schoenfeld_test(cox("x", pd.DataFrame({"x": x, "time": time, "status": 1})))
    assert result.pvalue < 1e-4
    ax = Figure().subplots()
    result.plot(ax=ax)
    curve = next(line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 100)
    agree(curve[[15, 80]], [1, 0], 0.3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bg.schoenfeld_test(cox("1")), NotApplicableError, "no terms"),
        (lambda: bg.schoenfeld_test(cox(data=DATA.assign(time=1))), NotApplicableError, "one event time"),
        (lambda: bg.schoenfeld_test(cox(), transform="sqrt"), OptionError, "'km', 'rank'"),
        (lambda: bg.schoenfeld_test(cox(response="Surv(early, status)"), transform="log"), DataError, "time zero"),
        (
            lambda: bg.schoenfeld_test(bg.fit_aalen("Surv(time, status) ~ x", DATA, method="ols")),
            NotApplicableError,
            "Cox",
        ),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_infinite_estimate_is_refused():
    with pytest.warns(SeparationWarning):
        fit = cox("x + q", DATA.assign(q=DATA.x.abs() * (1 - DATA.status)))
    with pytest.raises(NotApplicableError, match="q is not finite"):
        bg.schoenfeld_test(fit)
