"""Every public call on a fit: how to make it, what kind of numbers it gives, and where it is refused.

Each function takes a fit and its study, and returns numbers that depend neither on the order of the rows nor on the
unit of time.
"""

import pickle
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesgof as bg

NEW = pd.DataFrame({"x": [-0.3, 0.3], "arm": [0, 1], "site": 0})
TIME = 0.75
RUN = {"random_seed": 1, "progressbar": False, "n_jobs": 1}
RESAMPLES = 1000
LIMITS = ["estimate", "lower", "upper"]

# The kinds of numbers.
INTERVALS = "intervals"  # rows of an estimate and its limits
PVALUE = "pvalue"
VALUES = "values"  # on a scale of about one
SAME = "same"  # anything that must be equal
ROUGH = "rough"  # on a scale of about one, from a short simulation


@dataclass(frozen=True)
class Call:
    """It is refused unless the fit has all the traits that it `needs`, and if it has any that `bar` it.

    With any trait of `own`, a posterior's answer is not that of the maximum, so its twin is a posterior too.
    """

    names: str
    numbers: str
    run: Callable
    needs: str = ""
    bar: str = ""
    own: str = ""

    def is_own(self, traits):
        # With few clusters a posterior's errors keep a floor, which the maximum's lack.
        return has_any(traits, self.own) or ("few" in traits and self.numbers == INTERVALS)

    def is_refused(self, traits):
        return not set(filter(None, self.needs.split(", "))) <= traits or has_any(traits, self.bar)


def has_any(traits, listed):
    """Whether they hold any of the `listed` ones. Those joined by a plus count only together."""
    return any(set(both.split("+")) <= traits for both in listed.split(", ") if both)


def curve(name, power=0, **options):
    """A prediction at one time, whose unit is this power of that of time."""
    return lambda fit, study: getattr(fit, name)(NEW, TIME * study.unit, **options)[LIMITS] / study.unit**power


def pvalue(test, *arguments, **options):
    return lambda fit, study: test(fit, *arguments, **options).pvalue


def effect_of_arm(fit, study):
    """An additive effect is a rate."""
    row = fit.summary().loc[["arm"], ["coef", "lower", "upper"]]
    assert np.allclose([fit.coef["arm"], fit.se["arm"] ** 2], [row["coef"].item(), fit.covariance.loc["arm", "arm"]])
    return row * (study.unit if "additive" in repr(fit) else 1)


def cumulative_coefficients(fit, study):
    return fit.cumulative_coefficients(TIME * study.unit).query("term == 'arm'")[LIMITS]


def conditional(fit, study):
    return fit.survival(NEW, TIME * study.unit, given=0.25 * study.unit)[LIMITS]


def hazard_ratio(fit, study):
    return fit.hazard_ratio(NEW[1:], NEW[1:].assign(arm=0), 0.3 * study.unit)[LIMITS]


def standardised(fit, study):
    table = fit.standardised("arm", TIME * study.unit)
    return table[LIMITS].div(
        np.where(table["measure"].str.fullmatch("restricted_mean(_difference)?"), study.unit, 1), axis=0
    )


def draws(name, *arguments, power=0):
    """Their median and limits, which must be about those of the prediction."""

    def run(fit, study):
        given = (*arguments, TIME * study.unit)
        values = fit.draws(name, *given).to_numpy()
        limits = np.quantile(values.reshape(len(values), -1), [0.5, 0.025, 0.975], axis=0, method="nearest").T
        table = getattr(fit, name)(*given)[LIMITS].to_numpy()[: len(limits)]
        width = table[:, 2:] - table[:, 1:2]
        assert (np.abs(limits - table) <= 0.3 * width).all()
        return table / study.unit**power

    return run


def by_subject(fit, values):
    """The values of the first subjects, from those of the rows, or of the subjects that have several."""
    data = fit.data
    if len(values) == len(data):
        values = pd.Series(np.asarray(values), data["id"].to_numpy()).groupby(level=0).mean()
    return values.sort_index()[:40]


def residuals(kind):
    def run(fit, study):
        values = bg.residuals(fit, kind, by_subject=True)
        return by_subject(fit, values if values.ndim == 1 else values["arm"])

    return run


def generalised_residuals(fit, study):
    return by_subject(fit, bg.generalised_residuals(fit, lambda t, total, data: np.exp(-total), by_subject=True))


def residual_draws(fit, study):
    return by_subject(fit, bg.residual_draws(fit, by_subject=True, n_draws=50).table["mean"])


def new_rows(study):
    """The study's own rows stand in for another cohort."""
    return study.data.assign(status=study.data["e"] * (1 + study.data["competing"]))


def bands_on_new_data(fit, study):
    table = bg.residual_bands(fit, "strong", newdata=new_rows(study), n_draws=200, n_resamples=19, **RUN).table
    return table["expected"] / table["observed"]


def validate(fit, study):
    table = bg.validate(fit, new_rows(study), time=TIME * study.unit, random_seed=1, progressbar=False).table
    return table.loc[["auc", "brier", "observed_expected"], LIMITS]


def simulate(fit, study):
    """The share that has had the event by a time."""
    data = bg.simulate(fit, 4000, random_seed=1)
    if "upper" in data:
        return (data["upper"] <= TIME * study.unit).sum() / 4000
    return (data["event"] * (data["time"] <= TIME * study.unit)).sum() / 4000


def compare(fit, study):
    table = bg.compare({"one": fit, "same": fit}, progressbar=False).table
    assert table["difference"].tolist() == [0, 0]
    return 1.0 if fit.sampler or "elpd" in table else table["n_parameters"].iloc[0]


def compared_means(fit, study):
    table = bg.compare({"one": fit, "same": fit}, time=TIME * study.unit, progressbar=False).table
    return table[["restricted_mean", "lower", "upper"]][:1] / study.unit


def check(fit, study):
    findings = bg.check(fit, candidates=["strong"], n_resamples=200, **RUN).findings
    assert "strong" in set(findings["term"])
    return findings.set_index("term").loc["strong", "remedy"] is None


def repair(fit, study):
    """The estimates are those of the same call, and the intervals a little wider."""
    repaired = bg.repair(fit, candidates=["strong"], exposure="arm", max_steps=1, n_resamples=200, **RUN)
    assert "strong" in repaired.fit.coef and set(repaired.exposure["model"]) == {"before", "after"}
    plain = repaired.fit._model.given(record=replace(repaired.fit._model.record, repair=None), _of_estimate={})
    ours, theirs = (
        one.cumulative_hazard(NEW.assign(strong=1), TIME * study.unit) for one in (repaired.fit, bg.Fit(plain))
    )
    widening = (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
    assert np.allclose(ours["estimate"], theirs["estimate"]) and (widening > 1.001).all()
    return len(repaired.steps)


def ratio_table(fit, study):
    """The ratio for the arm; if it changes, at the median event time."""
    table = fit.ratio_table().query("term == 'arm'")
    assert table["level"].tolist()[:2] == ["0", "1"]
    if table["measure"].tolist() == ["hazard_ratio"] * 2:
        assert np.allclose(table[LIMITS][1:], hazard_ratio(fit, study), rtol=1e-3)
    return table[LIMITS].iloc[[len(table) // 2]]


def refit(fit, study):
    return effect_of_arm(fit.refit(), study)


def saved(fit, study):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        loaded = bg.load(Path(folder, "fit.nc"))
    assert loaded.summary().equals(fit.summary())
    return curve("cumulative_hazard")(loaded, study)


def pickled(fit, study):
    copy = fit if "Outside" in repr(fit) else pickle.loads(pickle.dumps(fit))
    return curve("cumulative_hazard")(copy, study)


def log_likelihood(fit, study):
    assert fit.aic > -2 * fit.log_likelihood
    return round((fit.aic + 2 * fit.log_likelihood) / 2)


def events_in_idata(fit, study):
    return int(fit.idata.observed_data["events"].sum())


def plot(function, *arguments, panels=1, **options):
    """The number of panels, each of which must show something."""

    def run(fit, study):
        axes = Figure().subplots(1, panels)
        drawn = np.ravel(function(fit, *arguments, ax=axes, **options))
        assert all(ax.has_data() for ax in drawn)
        return len(drawn)

    return run


ONE_EVENT = "recurrent"
SIMULATES = "fine-gray, recurrent, weights"
SMOOTHED = "intervals+free"  # a posterior then smooths its baseline, and a maximum does not
MULTIPLIERS = {"n_resamples": RESAMPLES, **RUN}
CALLS = {
    "summary": Call("summary coef se covariance", INTERVALS, effect_of_arm),
    "term_tests": Call("term_tests", PVALUE, lambda fit, study: fit.term_tests().loc["arm", "pvalue"], bar="outside"),
    "aic": Call("aic log_likelihood", SAME, log_likelihood, bar="posterior, aalen"),
    "idata": Call("idata", SAME, events_in_idata, needs="posterior", own="posterior"),
    "survival": Call("survival", INTERVALS, curve("survival"), bar=ONE_EVENT),
    "survival, given": Call("survival", INTERVALS, conditional, bar="recurrent, fine-gray"),
    "hazard": Call("hazard", INTERVALS, curve("hazard", -1), own=SMOOTHED),
    "cumulative_hazard": Call("cumulative_hazard", INTERVALS, curve("cumulative_hazard")),
    "cumulative_incidence": Call("cumulative_incidence", INTERVALS, curve("cumulative_incidence"), needs="fine-gray"),
    "cumulative_coefficients": Call("cumulative_coefficients", INTERVALS, cumulative_coefficients, needs="aalen"),
    "mean_count": Call("mean_count", INTERVALS, curve("mean_count"), needs="recurrent"),
    "hazard_ratio": Call("hazard_ratio", INTERVALS, hazard_ratio),
    "ratio_table": Call("ratio_table", INTERVALS, ratio_table, own="outside"),
    "quantile": Call(
        "quantile",
        INTERVALS,
        lambda fit, study: fit.quantile(NEW, 0.35)[LIMITS] / study.unit,
        bar=ONE_EVENT,
        own="visits",
    ),
    "restricted_mean": Call("restricted_mean", INTERVALS, curve("restricted_mean", 1), bar=ONE_EVENT),
    "standardised": Call("standardised", INTERVALS, standardised, bar=ONE_EVENT),
    "cured_share": Call("cured_share", INTERVALS, lambda fit, study: fit.cured_share(NEW)[LIMITS], needs="cure"),
    "draws of hazards": Call("draws", INTERVALS, draws("cumulative_hazard", NEW)),
    "draws of means": Call("draws", INTERVALS, draws("restricted_mean", NEW, power=1), bar=ONE_EVENT),
    "martingale residuals": Call("residuals", VALUES, residuals("martingale")),
    "score residuals": Call("residuals", VALUES, residuals("score"), bar="aalen, outside"),
    "generalised_residuals": Call("generalised_residuals", VALUES, generalised_residuals, bar="fine-gray"),
    "residual_draws": Call("residual_draws", ROUGH, residual_draws, needs="posterior", own="posterior"),
    "residual_bands": Call(
        "residual_bands", PVALUE, pvalue(bg.residual_bands, "x", bins=2, n_draws=200, **MULTIPLIERS), own=SMOOTHED
    ),
    "residual_bands, new data": Call("residual_bands", VALUES, bands_on_new_data),
    "schoenfeld_test": Call(
        "schoenfeld_test", PVALUE, pvalue(bg.schoenfeld_test, transform="log"), needs="risk sets", bar="intervals"
    ),
    "omnibus_test": Call(
        "omnibus_test", PVALUE, pvalue(bg.omnibus_test, **MULTIPLIERS), needs="risk sets", bar="intervals"
    ),
    "proportionality_test": Call(
        "proportionality_test", PVALUE, pvalue(bg.proportionality_test, **MULTIPLIERS), bar="aalen"
    ),
    "functional_form_test": Call("functional_form_test", PVALUE, pvalue(bg.functional_form_test, **MULTIPLIERS)),
    # A posterior puts the risks in another order, and a twentieth of an error can move this p-value by 0.3.
    "link_test": Call("link_test", PVALUE, pvalue(bg.link_test, **MULTIPLIERS), own="posterior"),
    "martingale_survival_test": Call(
        "martingale_survival_test",
        ROUGH,
        lambda fit, study: bg.martingale_survival_test(fit, n_resamples=19, censoring="censored", **RUN).statistic,
        bar=f"{SIMULATES}, clusters, frailty, intervals",
    ),
    "predictive_check": Call(
        "predictive_check",
        ROUGH,
        lambda fit, study: bg.predictive_check(fit, n_draws=19, random_seed=1, progressbar=False).pit["pit"].mean(),
        needs="posterior",
        bar=f"{SIMULATES}, clusters",
        own="posterior",
    ),
    "simulate": Call("simulate power", ROUGH, simulate, bar=SIMULATES),
    "validate": Call("validate", INTERVALS, validate, bar="entry, intervals"),
    "compare": Call("compare", VALUES, compare, bar="weights, posterior+clusters, least squares", own="posterior"),
    "compare, with means": Call(
        "compare", INTERVALS, compared_means, bar=f"weights, posterior+clusters, least squares, {ONE_EVENT}"
    ),
    "check": Call("check", SAME, check, own="posterior"),
    "repair": Call("repair", SAME, repair, bar="outside"),
    "refit": Call("refit", INTERVALS, refit, bar="outside"),
    "save": Call("save load", INTERVALS, saved, bar="outside"),
    "pickle": Call("", INTERVALS, pickled),
    "plot_survival": Call("plot_survival", SAME, plot(bg.plot_survival, "arm")),
    "plot_hazard": Call("plot_hazard", SAME, plot(bg.plot_hazard, "arm", until=4)),
    "overlay": Call("", SAME, plot(lambda fit, **more: bg.plot_survival({"a": fit}, "arm", until=4, **more), panels=2)),
    "plot_effect": Call("plot_effect", SAME, plot(bg.plot_effect, "arm")),
    "plot_residuals": Call("plot_residuals", SAME, plot(bg.plot_residuals, "martingale", "x")),
}
