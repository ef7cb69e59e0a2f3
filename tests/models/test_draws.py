"""`Fit.draws`, the overlaid plots and `compare`'s means: what an extrapolation is judged by."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayesgof as bg
from bayesgof.errors import ExtrapolationWarning, NotApplicableError, OptionError
from tests.models.kinds import fit_of
from tests.models.test_flexible import GBSG, LIFE_TABLE, PLAIN, QUIET, fit

NEW = pd.DataFrame({"x": [2.0, 4.0], "b": [0, 1], "g": 0}, index=["low", "high"])
ARMS = pd.DataFrame({"hormon": [0, 1], "age": 55})
LIMITS = ["estimate", "lower", "upper"]
CALLS = {
    "survival": (NEW, [3.0, 8.0]),
    "cumulative_hazard": (NEW, [3.0, 8.0]),
    "restricted_mean": (NEW, [5.0, 12.0]),
    "quantile": (NEW, [0.15, 0.25]),
    "hazard_ratio": (NEW, NEW.assign(x=3.0, b=0), [4.0]),
    "standardised": ("b", [6.0]),
}


@pytest.mark.parametrize(
    "kind", ["cox", "cox clusters", "cox posterior clusters", "fine gray", "weibull", "lognormal posterior", "outside"]
)
def test_draws_have_the_limits_of_their_predictions(kind):
    own = fit_of(kind)
    calls = dict(CALLS)
    if kind == "fine gray":  # its curves have too few steps for the limits of a quantile to be compared
        calls["cumulative_incidence"] = (calls.pop("quantile")[0], [3.0, 8.0])
    for name, arguments in calls.items():
        draws = own.draws(name, *arguments).to_numpy()
        ours = np.quantile(draws.reshape(len(draws), -1), [0.5, 0.025, 0.975], axis=0, method="nearest").T
        table = getattr(own, name)(*arguments)[LIMITS].to_numpy()[: len(ours)]
        width = table[:, 2:] - table[:, 1:2]
        # A standardised interval also counts the sampling of the subjects.
        assert (np.abs(ours - table) <= (0.25 if name == "standardised" else 0.13) * width + 1e-9).all(), name


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_draws_belong_together_across_calls(method):
    own = fit(method=method, family="exponential")
    rate = own.draws("hazard", ARMS, 1.0).isel(time=0)
    assert_allclose(own.draws("survival", ARMS, 4.0).isel(time=0), np.exp(-4 * rate))
    assert_allclose(own.draws("restricted_mean", ARMS, np.inf).isel(time=0), 1 / rate, rtol=1e-4)
    assert_allclose(own.draws("quantile", ARMS, q=0.5, given=1.0).isel(q=0), 1 + np.log(2) / rate, rtol=1e-6)
    ratio = own.draws("hazard_ratio", {"hormon": 1}, {"hormon": 0}).squeeze()
    assert_allclose(ratio, rate.sel(row=1) / rate.sel(row=0))


@pytest.mark.parametrize("method", ["mle", "mcmc"])
def test_fits_of_two_arms_with_one_seed_have_independent_draws(method):
    fits = [fit("Surv(years, status) ~ 1", own, method, family="weibull") for _, own in GBSG.groupby("hormon")]
    means = [own.draws("restricted_mean", time=20).squeeze() for own in fits]
    assert abs(np.corrcoef(means)[0, 1]) < 4 / np.sqrt(4000)


def test_the_draws_of_a_robust_posterior_give_a_contrast_its_robust_error():
    rng = np.random.default_rng(0)
    centre = np.arange(1200) // 20
    data = pd.DataFrame({"centre": centre, "arm": centre % 2, "x": rng.normal(size=1200), "e": 1})
    data["t"] = rng.exponential(np.exp(rng.normal(0, 0.5, 60)[centre]))
    own = bg.fit_parametric("Surv(t, e) ~ arm + x + cluster(centre)", data, family="exponential", **QUIET)
    logs = np.log(own.draws("hazard", {"arm": [0, 1, 0], "x": [0, 0, 1]}, 1.0).squeeze().to_numpy())
    assert_allclose((logs[:, 1:] - logs[:, :1]).std(axis=0), own.se[["arm", "x"]], rtol=0.15)
    assert own.se["arm"] > 2 * own.summary().loc["arm", "posterior_sd"]


def test_draws_are_labelled_and_missing_or_refused_where_the_prediction_is():
    with pytest.warns(ExtrapolationWarning):
        draws = fit_of("cox").draws("survival", NEW, [3.0, 1000.0])
    assert draws.sizes == {"draw": 4000, "row": 2, "time": 2}
    assert draws.sel(row="high").isnull().mean("draw").to_numpy().tolist() == [0, 1]
    with pytest.raises(NotApplicableError, match="cured share"):
        fit_of("weibull").draws("cured_share", NEW)
    with pytest.raises(OptionError, match="prediction must be one of"):
        fit_of("weibull").draws("save", "file")
    cured = fit(family="lognormal", cure=True)
    assert_allclose(cured.draws("cured_share", ARMS).quantile([0.025, 0.975], "draw")[:, 0], [0.132, 0.427], atol=0.01)


def lines_of(function, fits, *arguments, panels=1, **options):
    return [ax.lines for ax in function(fits, *arguments, ax=Figure().subplots(1, panels), **options)]


def test_an_overlay_draws_each_fit_to_the_end_and_marks_follow_up():
    fits = {
        "flat": fit(family="exponential"),
        "spline": fit(family="spline"),
        "cox": bg.fit_cox(PLAIN, GBSG, method="mle"),
    }
    panels = lines_of(bg.plot_survival, fits, "hormon", until=30, panels=2)
    for arm, (flat, spline, cox, kaplan_meier, end) in enumerate(panels):
        for line, name in ((flat, "flat"), (spline, "spline")):
            assert line.get_xdata()[-1] == 30
            assert_allclose(line.get_ydata(), fits[name].survival({"hormon": arm}, line.get_xdata())["estimate"])
        last = GBSG.query("hormon == @arm")["years"].max()
        assert cox.get_xdata()[-1] <= last == end.get_xdata()[0] == kaplan_meier.get_xdata()[-1]


def test_with_delayed_entry_a_curve_goes_on_from_where_follow_up_ends():
    late = GBSG.assign(entry=np.minimum(0.1, GBSG["years"] / 2))
    own = fit("Surv(entry, years, status) ~ 1", late, family="exponential")
    ((model, *_),) = lines_of(bg.plot_survival, own, until=20)
    times, values = model.get_data()
    assert_allclose(
        np.diff(np.log(values[times > 7.3])) / np.diff(times[times > 7.3]), -np.exp(-own.coef.item()), rtol=0.02
    )


def test_the_hazard_of_a_group_is_that_of_those_who_are_left():
    own = fit(family="exponential")
    ((model, data, _),) = lines_of(bg.plot_hazard, own, until=40)
    times, values = model.get_data()
    rates = np.exp(-own.coef["Intercept"] - own.coef["hormon"] * GBSG["hormon"].to_numpy())
    left = np.exp(-np.outer(times, rates))
    assert_allclose(values, left @ rates / left.sum(axis=1), rtol=1e-3)

    edges, seen = data.get_data()
    spent = np.clip(GBSG[["years"]].to_numpy(), edges[:-1], edges[1:]) - edges[:-1]
    events = np.bincount(np.searchsorted(edges, GBSG.query("status == 1")["years"]) - 1)[: len(edges) - 1]
    assert_allclose(seen[:-2], (events / spent.sum(axis=0))[:-1], rtol=0.05)


def test_fits_of_other_rows_are_not_overlaid():
    with pytest.raises(OptionError, match="different rows"):
        bg.plot_hazard({"all": fit(family="weibull"), "some": fit(data=GBSG[:400], family="weibull")})


@pytest.mark.filterwarnings("ignore:25% are cured")
def test_compare_shows_fits_that_agree_on_the_data_and_differ_in_the_tail():
    fits = {"spline": fit(family="spline"), "cure": fit(family="lognormal", cure=True)}
    fits["excess"] = fits["spline"].refit(background=LIFE_TABLE, age="age")
    comparison = bg.compare(fits, time=40)
    for name, own in fits.items():
        mean = own.restricted_mean(GBSG, 40)["estimate"].mean()
        assert_allclose(comparison.table.loc[name, "restricted_mean"], mean, rtol=1e-5)
    assert "to 13.6" in repr(comparison) and "follow-up ends at 7.28" in repr(comparison)
    assert len(comparison.plot(ax=Figure().subplots(1, 2))) == 2
