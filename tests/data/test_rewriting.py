import pytest

from bayesgof.data import rewriting
from bayesgof.data.formula import SurvivalFormula

LEFT = "Surv(t, x > 0) ~ "


@pytest.mark.parametrize(
    ("change", "before", "arguments", "after"),
    [
        (rewriting.with_term, "1", ["x"], "x"),
        (rewriting.with_term, "a*b - a:b", ["a:b"], "a*b - a:b + a:b"),
        (rewriting.in_place_of, "a+x+I(x + 1)", ["x", "s(x)"], "a + s(x) + I(x + 1)"),
        (rewriting.in_place_of, "`x` + log( z )", ["log(z)", "tv(log(z))"], "`x` + tv(log(z))"),
        (rewriting.in_place_of, "x * arm", ["x", "s(x)"], "x * arm + s(x)"),
        (rewriting.in_place_of, "(x + z)^2", ["x", "tv(x)"], "(x + z)^2 + tv(x)"),
        (rewriting.without_term, "a + b + a:b", ["a:b"], "a + b"),
        (rewriting.without_term, "a * b", ["a:b"], "a * b - a:b"),
        (rewriting.call_replaced, "s(x2) + s(x, df=3)", ["s", "x", "s(x, df=8)"], "s(x2) + s(x, df=8)"),
        (rewriting.transformed, "x * (a + `x`) + x2", ["x", "log(x)"], "log(x) * (a + log(x)) + x2"),
        (rewriting.transformed, "tv(x) + I(x^2) + offset(x)", ["x", "log(x)"], "tv(log(x)) + I(x^2) + offset(x)"),
        (rewriting.transformed, "s(df, df=3) + (1 | df)", ["df", "log(df)"], "s(log(df), df=3) + (1 | df)"),
        (rewriting.transformed, "x + I(g == 'x') + {x / 2}", ["x", "C(x)"], "C(x) + I(g == 'x') + {x / 2}"),
        (rewriting.transformed, "`a + b` + a", ["a + b", "log(`a + b`)"], "log(`a + b`) + a"),
        (rewriting.frailty_as_cluster, "(1|`my g`) + x", ["my g"], "x + cluster(`my g`)"),
    ],
)
def test_a_change_touches_only_its_own_term(change, before, arguments, after):
    changed = change(LEFT + before, *arguments)
    assert changed == LEFT + after
    assert SurvivalFormula(changed).response.text == "Surv(t, x > 0)"
