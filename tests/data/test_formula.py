"""Formulas mean what they mean in R, for the fitted rows and for new ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, CubicSpline

import bayesgof as bg
from bayesgof.data.table import build_table
from bayesgof.errors import BayesgofError, DataError, FormulaError

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "time": RNG.exponential(size=60),
        "event": np.arange(60) % 4 > 0,
        "x": RNG.uniform(1, 5, 60),
        "y": RNG.normal(size=60),
        "arm": RNG.choice(list("abc"), 60),
        "sex": RNG.choice(list("fm"), 60),
        "stage": RNG.integers(1, 4, 60),
    }
)
X, Y, ARM, MALE, STAGE = DATA["x"], DATA["y"], DATA["arm"], DATA["sex"] == "m", DATA["stage"]


def table_for(right, data=DATA):
    return build_table(f"Surv(time, event) ~ {right}", data)


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("1", {}),
        ("x * y", {"x": X, "y": Y, "x:y": X * Y}),
        ("(x + y)^2 - x", {"y": Y, "x:y": X * Y}),
        ("x + x - 1", {"x": X}),
        ("I(x^2) + np.log(x) + {x / 2}", {"I(x^2)": X**2, "np.log(x)": np.log(X), "I(x / 2)": X / 2}),
        ("I(-x^2)", {"I(-x^2)": -(X**2)}),
        ("scale(x)", {"scale(x)": (X - X.mean()) / X.std()}),
        ("I(x > 2 & !y > 0 | arm == 'c')", {"I(x > 2 & !y > 0 | arm == 'c')": ((X > 2) & (Y <= 0)) | (ARM == "c")}),
        ("I(arm %in% c('a', 'c'))", {"I(arm %in% c('a', 'c'))": ARM != "b"}),
        ("ifelse(y > 0, x, pmin(x, 2))", {"ifelse(y > 0, x, pmin(x, 2))": X.where(Y > 0, X.clip(upper=2))}),
        ("pmax(y, x - 2, 0)", {"pmax(y, x - 2, 0)": np.max([Y, X - 2, 0 * X], axis=0)}),
        ("ifelse(y > 0, 'u', 'd')", {"ifelse(y > 0, 'u', 'd')[T.u]": Y > 0}),
        ("arm", {"arm[T.b]": ARM == "b", "arm[T.c]": ARM == "c"}),
        ("C(stage)", {"C(stage)[T.2]": STAGE == 2, "C(stage)[T.3]": STAGE == 3}),
        ("C(arm, ref='c')", {"C(arm, ref='c')[T.a]": ARM == "a", "C(arm, ref='c')[T.b]": ARM == "b"}),
        ("relevel(factor(stage), 2)", {f"relevel(factor(stage), 2)[T.{k}]": k == STAGE for k in (1, 3)}),
        ("x * sex", {"x": X, "sex[T.m]": MALE, "x:sex[T.m]": X * MALE}),
        ("x:sex", {"x:sex[f]": X * ~MALE, "x:sex[m]": X * MALE}),
        ("x * strata(sex)", {"x": X, "x:strata(sex)[T.sex=m]": X * MALE}),
        ("x:strata(sex)", {"x:strata(sex)[sex=f]": X * ~MALE, "x:strata(sex)[sex=m]": X * MALE}),
        (
            "arm * strata(sex)",
            {f"arm[T.{k}]": k == ARM for k in "bc"}
            | {f"arm[T.{k}]:strata(sex)[T.sex=m]": (k == ARM) & MALE for k in "bc"},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_design_columns(right, columns):
    table = table_for(right)
    assert table.names == list(columns)
    assert_allclose(table.rows.x, np.array(list(columns.values()), dtype=float).reshape(-1, 60).T)
    assert sorted(j for own in table.terms.values() for j in own) == list(range(len(columns)))


def test_terms_know_their_columns_and_sources():
    table = table_for("log(x) + arm + x:y + strata(sex, factor(stage)) + offset(y) + offset(x)")
    assert table.terms == {"log(x)": [0], "arm": [1, 2], "x:y": [3]}
    assert table.sources == {"log(x)": ["x"], "arm": ["arm"], "x:y": ["x", "y"]}
    assert len(table.strata) == len(DATA.groupby(["sex", "stage"]))
    assert_allclose(table.rows.offset, X + Y)


@pytest.mark.parametrize("name", ["blood pressure (mm)", "ph.ecog", "věk", "年齢", "class", "v1", "log", "a~b+c", "_0"])
def test_awkward_column_names(name):
    table = table_for(f"`{name}` + log(`{name}`) + y", DATA.rename(columns={"x": name}))
    assert table.names == [name, f"log(`{name}`)", "y"]
    assert_allclose(table.rows.x.T, [X, np.log(X), Y])


def test_named_arguments_of_surv():
    rows = build_table("Surv(event=event, time2=x + time, time=x) ~ 1", DATA).rows
    assert_allclose([rows.start, rows.stop, rows.event], [X, X + DATA["time"], DATA["event"]])


def spline_space(kind, x):
    """The functions that R's basis spans, from SciPy."""
    if kind == "poly":
        return np.vander(x, 5)
    if kind == "ns":
        spline = CubicSpline(np.quantile(X, np.linspace(0, 1, 5)), np.eye(5), bc_type="natural")
        inside = np.clip(x, X.min(), X.max())
        return spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    return BSpline(np.r_[[X.min()] * 4, X.median(), [X.max()] * 4], np.eye(5), 3)(x)


@pytest.mark.parametrize("kind", ["ns", "bs", "poly"])
def test_splines_span_the_right_functions_even_past_the_data(kind):
    table, new = table_for(f"{kind}(x, 4)"), np.array([0.2, 1.7, 3.1, 6.0])
    weights = np.linalg.lstsq(spline_space(kind, X.to_numpy()), table.rows.x)[0]
    assert table.rows.x.shape == (60, 4)
    assert_allclose(spline_space(kind, X.to_numpy()) @ weights, table.rows.x, atol=1e-9)
    assert_allclose(spline_space(kind, new) @ weights, table.new_rows(pd.DataFrame({"x": new})).x, atol=1e-8)


@pytest.mark.parametrize(
    "right",
    [
        "scale(x) + I(y > median(y)) + arm",
        "ns(x, df=3) * sex + poly(y, 2)",
        "ns(x) + bs(y)",
        "ns(x, knots=c(2, 3)) + cr(y, df=3)",
        "C(stage) + x + arm * strata(sex) + offset(center(y))",
    ],
)
def test_new_rows_are_coded_as_the_fitted_ones(right):
    table = table_for(right)
    for which in ([7], [31, 2, 31]):
        new = table.new_rows(DATA.iloc[which].astype({"stage": float, "arm": "category"}))
        assert_allclose(new.x, table.rows.x[which], atol=1e-12)
        assert_allclose(new.offset, table.rows.offset[which])
        assert_array_equal(new.stratum, table.rows.stratum[which])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arm": "z"}, r"new levels \(z\)"),
        ({"sex": "x"}, "no baseline for sex=x"),
        ({"x": np.nan}, "missing value"),
        ({"x": "high"}, "must be numeric"),
        ({"x": -1}, "non-positive"),
    ],
)
def test_bad_new_data_are_refused(changes, message):
    fit = bg.fit_cox("Surv(time, event) ~ log(x) + arm + strata(sex)", DATA, method="mle")
    with pytest.raises(DataError, match=message):
        fit.survival({"x": 2, "arm": "a", "sex": "f"} | changes, 1)


@pytest.mark.parametrize(
    "formula",
    [
        None,
        "",
        "time ~ x",
        "Surv(time) ~ x",
        "Surv(time, event, type='middle') ~ x",
        "Surv(time, event = = 1) ~ x",
        *(
            f"Surv(time, event) ~ {right}"
            for right in (
                "", ".", "x +", "(x", "x)", "log(x", "x y", "x > 2", "2 * x", "x ~ y", "x | y", "cluster()",
                "lgo(x)", "log()", "log(x, y)", "x:offset(y)", "log(C(stage))", "strata()", "ns(x, foo=1)",
                "ns(x, df=y)", "c(1, 2)", "`x", "pmin(x)", "x^y", "I(x[0])", "I(x.real)", "I(lambda: 1)",
            )
        ),
    ],
)  # fmt: skip
def test_malformed_formulas_are_refused(formula):
    with pytest.raises(FormulaError):
        build_table(formula, DATA)


@pytest.mark.parametrize("call", ["pmin(x)", "round(x, 1, 2)", "ceiling(x, 1)", "sqrt(x, y)", "as.numeric()"])
def test_a_wrong_number_of_arguments_is_named(call):
    with pytest.raises(FormulaError, match=r"cannot take (1 argument|[023] arguments), in"):
        build_table(f"Surv(time, event) ~ {call}", DATA)


@pytest.mark.parametrize(
    "call",
    ["open({}, 'w')", "I(__import__('os').mkdir({}))", "np.save({}, x)", "x.to_csv({})", "C(arm, open({}, 'w'))"],
)
def test_a_formula_runs_no_code(call, tmp_path):
    with pytest.raises(BayesgofError):
        table_for(call.format(repr(str(tmp_path / "made"))))
    assert not list(tmp_path.iterdir())
