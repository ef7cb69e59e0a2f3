"""Axes that can be read: spread out, with round ticks, and named in the user's words."""

import numpy as np
import pytest

import bayesgof as bg
from bayesgof.figures import style
from tests.models.support import METROPOLIS

GBSG = bg.datasets.load_gbsg()
FIT = bg.fit_cox("Surv(rfstime, status) ~ age + pgr", GBSG, method="mle")
FEW = {"n_resamples": 99, "random_seed": 1}


def middle_half(ax, values):
    """The share of the axis that it takes up."""
    places = (ax.transData + ax.transAxes.inverted()).transform([[value, 0] for value in values.quantile([0.25, 0.75])])
    return np.ptp(places[:, 0])


def digits(label):
    return len(label.lstrip("-").replace(".", "").strip("0"))


@pytest.mark.parametrize(
    "draw", [bg.functional_form_test(FIT, **FEW).plot, lambda **options: bg.plot_residuals(FIT, **options)]
)
def test_a_skewed_column_gets_a_quantile_axis(draw):
    age, pgr = draw()
    assert (age.get_xlabel(), pgr.get_xlabel()) == ("age", "pgr (quantile scale)")
    assert middle_half(pgr, GBSG["pgr"]) == pytest.approx(0.5, abs=0.05)
    assert middle_half(draw(axis="value")[1], GBSG["pgr"]) < 0.06
    assert middle_half(draw(axis="quantile")[0], GBSG["age"]) == pytest.approx(0.5, abs=0.05)
    assert [float(label.get_text()) for label in pgr.get_xticklabels()] == pgr.get_xticks().tolist()


def test_a_skewed_effect_gets_a_quantile_axis():
    (spread,), (plain,) = bg.plot_effect(FIT, "pgr", axis="quantile"), bg.plot_effect(FIT, "pgr", axis="value")
    assert middle_half(spread, GBSG["pgr"]) > 0.45 > 0.25 > middle_half(plain, GBSG["pgr"])
    np.testing.assert_array_equal(spread.lines[1].get_xydata(), plain.lines[1].get_xydata())
    skewed = bg.fit_cox("Surv(rfstime, status) ~ age + load", GBSG.assign(load=GBSG["pgr"] ** 2), method="mle")
    assert [bg.plot_effect(skewed, name)[0].get_xlabel() for name in ("age", "load")] == [
        "age",
        "load (quantile scale)",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_ticks_are_round_spread_out_and_within_the_data(seed):
    rng = np.random.default_rng(seed)
    values = np.sort(rng.lognormal(rng.uniform(-12, 12), rng.uniform(0.5, 3), 300))
    ticks = style.round_ticks(values, np.linspace(0, 1, 300))
    assert max(map(digits, map(np.format_float_positional, ticks))) <= 3
    assert values[0] <= ticks[0] and ticks[-1] <= values[-1] and np.diff(np.searchsorted(values, ticks)).min() > 20


def test_schoenfelds_ticks_are_round():
    (ax,) = bg.schoenfeld_test(FIT).plot("age")
    assert max(digits(label.get_text()) for label in ax.get_xticklabels()) <= 2


def test_every_time_axis_has_the_users_name():
    posterior = FIT.refit(method="mcmc", **METROPOLIS)
    outcome = "Surv(rfstime, status) ~ 1"
    for axes in (
        bg.residual_bands(FIT, **FEW).plot(),
        bg.proportionality_test(FIT, **FEW).plot(),
        bg.omnibus_test(FIT, **FEW).plot(),
        bg.schoenfeld_test(FIT).plot(),
        bg.plot_survival(FIT, "hormon"),
        bg.plot_effect(FIT, "age", against="time"),
        bg.plot_posterior(posterior)[-1:],
        bg.predictive_check(posterior, n_draws=39, random_seed=1).plot()[:1],
        bg.nelson_aalen(outcome, GBSG).plot(),
        bg.homogeneity_test(outcome, GBSG, "hormon", **FEW).plot(),
        bg.plot_coefficients(bg.fit_aalen(FIT.formula, GBSG, method="ols")),
    ):
        assert {ax.get_xlabel() for ax in axes} == {"rfstime"}


def test_a_negated_comparison_is_turned_round():
    assert bg.residual_bands(FIT, "age < 50", **FEW).plot()[0].get_title().startswith("age ≥ 50\n")
    for label, title in {
        "sex = f, not (log(bili) >= 1)": "sex = f, log(bili) < 1",
        "not (arm == 'a')": "arm ≠ 'a'",
        "not (a < 1 & b > 2)": "not (a < 1 & b > 2)",
        "not (a < 1 or b)": "not (a < 1 or b)",
        "not (50 < age <= 60)": "not (50 < age <= 60)",
    }.items():
        assert style.stratum_title(label) == title
