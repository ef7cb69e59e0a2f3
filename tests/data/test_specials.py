"""`tv`, `s`, `cluster` and `(1 | g)` in a formula, and what is said of R's other spellings."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.core.smooth import SmoothBasis
from bayesgof.data.table import build_table
from bayesgof.errors import BayesgofError, DataError
from tests.models.support import cohort
from tests.reference.cases import load

DATA = cohort(120).assign(arm=np.resize(["a", "b", "c"], 120), c=np.arange(120) // 3)
DATA["my group"] = DATA["c"]


def table_of(terms, data=DATA, **options):
    return build_table(f"Surv(time, event) ~ {terms}", data, **options)


@pytest.mark.parametrize("terms", ["tv(x) + s(x) + b", "x + s(x) + b + tv(x)", "tv( x ) + s(`x`) + b + s(o) - s(o)"])
def test_tv_and_s_include_their_variable_once(terms):
    table = table_of(terms)
    assert (table.names, table.varying, table.smooth) == (["x", "b"], {"x": None}, {"x": None})


@pytest.mark.parametrize("terms", ["(1 | `my group`) + x", "x+(1|factor(`my group`))", "(x + b) - b + (1|`my group`)"])
def test_a_frailty_is_no_column_and_new_data_can_do_without_it(terms):
    table = table_of(terms)
    assert (table.names, len(table.frailties)) == (["x"], 40)
    assert table.new_rows(DATA[["x"]][:2]).frailty.tolist() == [-1, -1]
    assert table.new_rows(DATA[:3].assign(**{"my group": [7, 99, np.nan]})).frailty.tolist() == [7, -1, -1]
    with pytest.raises(DataError, match="'7', which the fit knows as another type"):
        table.new_rows(DATA[:1].assign(**{"my group": "7"}))


def test_a_bar_inside_a_call_is_still_a_logical_or():
    assert len(table_of("(x + o):b + I((b == 1) | (g == 1)) + {x > 5 | x < 1}").names) == 4


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + tt(x)", r"write tv\(x\)"),
        ("x + frailty(c)", r"write \(1 \| c\)"),
        ("frailty.gaussian(c, sparse=TRUE)", r"write \(1 \| c\)"),
        ("pspline(x, df=4)", r"write s\(x\)"),
        ("b:rcs(x, 4)", r"ns\(x, df=k - 1\), or s\(x\)"),
        ("(x | c)", "no slope of its own"),
        ("(1 | c/g)", "one column"),
        ("cluster(c, g)", "one column"),
        ("cluster(c) + (1 | c)", "one cluster"),
        ("tv(x):b", r"tv\(x\) cannot be part of an interaction"),
        ("b * (1 | c)", r"\(1 \| c\) cannot be part"),
        ("tv(s(x))", r"s\(x\) \+ tv\(x\)"),
        ("tv(x + b)", "one variable"),
        ("log(s(x))", "a term of its own"),
        ("I(tv(x, cuts=3))", "a term of its own"),
        ("tv(x) + tv(x, cuts=3)", "twice"),
        ("tv(x, cuts=c(5, 2))", "increasing order"),
        ("tv(x, cuts=0)", "positive times"),
        ("tv(x, cuts=o)", "written as numbers"),
        ("tv(x, knots=3)", "does not take knots="),
        ("tv(x, cuts=c(5, 1000))", "no event in the period after 1000"),
        ("s(arm)", "is a factor"),
        ("s(b)", "under three values"),
        ("s(x, df=1)", "whole number from 2"),
        ("x + cluster(event)", "defines the event"),
        ("x + (1 | c)", r"method='mcmc'.*cluster\(c\)"),
    ],
)
def test_refusals_name_the_way_forward(terms, message):
    with pytest.raises(BayesgofError, match=message):
        bg.fit_cox(f"Surv(time, event) ~ {terms}", DATA, method="mle")


@pytest.mark.parametrize(
    ("fit", "formula", "options", "message"),
    [
        (bg.fit_aalen, "Surv(entry, time, type='interval2') ~ x", {}, "needs the exact time"),
        (bg.fit_cox, "Surv(time, status, type='mstate') ~ x", {}, "fit_multistate"),
        (bg.fit_cox, "Surv(entry, time, event) ~ x + (1 | c)", {}, r"delayed entry.*cluster\(c\)"),
        (bg.fit_cox, "Surv(time, event) ~ x + (1 | c)", {"robust": True}, "already allows"),
        (bg.fit_cox, "Surv(time, event) ~ x", {"robust": "yes"}, "True or False"),
        (bg.fit_cox, "Surv(time, event) ~ x", {"subject": "c"}, r"add cluster\(c\)"),
        (bg.fit_cox, "Surv(time, event) ~ x + (1 | g)", {"sampler": "metropolis"}, "sampler='auto'"),
        (bg.fit_cox, "Surv(time, event) ~ s(x)", {"baseline": "changepoint"}, "use the default"),
        (bg.fit_cox, "Surv(time, event) ~ s(x)", {"priors": {"sd(s(x))": bg.Normal()}}, "HalfNormal"),
        (bg.fit_cox, "Surv(time, event) ~ x + strata(c) + (1 | c)", {}, "keep one of the two"),
        (bg.fit_fine_gray, "Surv(time, status) ~ x + (1 | c)", {"cause": 1}, r"cluster\(c\)"),
        (bg.fit_parametric, "Surv(time, event) ~ tv(x)", {"family": "weibull"}, "use fit_cox"),
        (bg.fit_aalen, "Surv(time, event) ~ tv(x)", {}, "already changes"),
        (bg.fit_aalen, "Surv(time, event) ~ s(x)", {}, r"ns\(x"),
        (bg.nelson_aalen, "Surv(time, event) ~ (1 | c)", {}, r"write cluster\(g\)"),
        (bg.homogeneity_test, "Surv(time, event) ~ cluster(c)", {"by": "b"}, "cannot allow for groups"),
    ],
)
def test_what_a_model_does_not_take(fit, formula, options, message):
    with pytest.raises(BayesgofError, match=message):
        fit(formula, DATA, **options)


def test_rows_that_continue_within_each_cluster_are_one_subject():
    table = build_table("Surv(tstart, tstop, status) ~ treat + cluster(id)", load("cgd"))
    assert (table.rows.n_subjects, table.recurrent, table.dependent_subjects) == (128, True, False)


@pytest.mark.parametrize(("name", "column"), [("gbsg", "pgr"), ("rotterdam", "nodes"), ("cgd", "enum")])
def test_a_smooths_basis_is_a_natural_spline_less_its_line(name, column):
    from scipy.interpolate import CubicSpline

    x = load(name)[column].to_numpy(dtype=float)
    basis = SmoothBasis.of(x, 9)
    columns = basis.at(x)
    assert_allclose(np.column_stack([np.ones(len(x)), x / x.std()]).T @ columns / len(x), 0, atol=1e-9)
    assert_allclose((columns**2).sum(axis=1).mean(), 1)
    assert np.linalg.matrix_rank(columns) == len(basis.knots) - 2

    natural = CubicSpline(basis.knots, basis.at(basis.knots), bc_type="natural")
    inside = np.linspace(basis.knots[0], basis.knots[-1], 50)
    assert_allclose(basis.at(inside), natural(inside), atol=1e-8)
    last = basis.knots[-1]
    assert_allclose(basis.at(np.array([3 * last]))[0], natural(last) + 2 * last * natural(last, 1), atol=1e-7)


def test_by_maximum_likelihood_a_smooth_is_a_natural_spline():
    gbsg = load("gbsg")
    fit = bg.fit_cox("Surv(rfstime, status) ~ s(pgr)", gbsg, method="mle")
    low, *inner, high = SmoothBasis.of(gbsg["pgr"].to_numpy(dtype=float), 4).knots
    spline = f"ns(pgr, knots=c({', '.join(map(str, inner))}), lower_bound={low}, upper_bound={high})"
    same = fit.refit(f"Surv(rfstime, status) ~ {spline}")
    assert_allclose([fit.log_likelihood, fit.aic], [same.log_likelihood, same.aic])
    new = {"pgr": [0, 15, 5000]}
    assert_allclose(fit.survival(new, 1000), same.survival(new, 1000), rtol=1e-6)


@pytest.mark.parametrize("label", ["2020-01-02", datetime.date(2020, 1, 2)])
def test_a_known_date_in_another_type_is_not_taken_for_a_new_group(label):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(DATA)) // 10, "D")
    table = build_table("Surv(time, event) ~ x + (1 | day)", DATA.assign(day=days))
    with pytest.raises(DataError, match="knows as another type"):
        table.new_rows(DATA[:1].assign(day=label))


@pytest.mark.parametrize(
    "weights",
    [
        {"counts": np.full(120, 3)},
        {"weights": 1 + np.arange(120) // 60, "robust": True},
        {"weights": 0.5 + np.arange(120) // 60},
    ],
)
def test_a_frailty_refuses_weights_of_whole_groups(weights):
    data = DATA.assign(c=np.arange(120) // 3)
    with pytest.raises(DataError, match=r"same throughout each group of c.*Write cluster\(c\)"):
        bg.fit_cox("Surv(time, event) ~ x + (1 | c)", data, **weights)
