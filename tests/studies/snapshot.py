"""Show that a change leaves seeded results alone: record them on one commit, and compare them on another.

    python -m tests.studies.snapshot record before.json
    python -m tests.studies.snapshot compare before.json [--only TEXT] [--quick]

Only the public interface is used, so this file runs on any commit. Numbers, printed text, warnings, refusals and the
lines of plots are all recorded. Compare on the machine and in the environment that made the record.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd

import bayesgof as bg
from tests.models.support import cohort

SEED = {"random_seed": 1}
SHORT = {"draws": 150, "chains": 2, "progressbar": False, **SEED}
METROPOLIS = {"sampler": "metropolis", **SHORT}
MLE = {"method": "mle"}
TEST = {"n_resamples": 99, "progressbar": False, **SEED}
ENTRY = "Surv(entry, time, event) ~ x + arm"
PLAIN = "Surv(time, event) ~ x + arm"
VISITS = "Surv(5 * ceiling(time / 5), event) ~ x + arm"
CAUSES = "Surv(time, status) ~ x + arm"
PBC = "Surv(time, status == 2) ~ age + edema + bili + albumin + protime"
COMPILES = ("cox, random walk", "weibull, NUTS", "siler, additive", "grouped, NUTS")
ROUNDING = 1e-9


def patients():
    data = cohort(160)
    rng = np.random.default_rng(1)
    return data.assign(
        arm=np.resize(["treated", "control", "control"], len(data)),
        pair=data.index // 2,
        event_if_b=data["event"] * data["b"],
        sampled=rng.uniform(0.5, 3, len(data)),
        person=data.index // 4,
        begin=50.0 * (data.index % 4),
        end=50.0 * (data.index % 4) + data["time"],
    )


def outside(data):
    rate = np.random.default_rng(0).gamma(data["event"].sum(), 1 / data["time"].sum(), size=(2, 200))
    return bg.from_posterior(
        {"rate": rate},
        data,
        formula=PLAIN,
        hazard=lambda t, data, draws: draws["rate"][:, None] + 0 * t,
        cumulative_hazard=lambda t, data, draws: draws["rate"][:, None] * t,
    )


def fits():
    """Each kind of fit by name, as a call with no arguments."""
    data = patients()
    pbc = bg.datasets.load_pbc()
    cox = partial(bg.fit_cox, data=data)
    fine_gray = partial(bg.fit_fine_gray, data=data, cause=1)
    aalen = partial(bg.fit_aalen, data=data)
    parametric = partial(bg.fit_parametric, data=data)
    recurrent = {"formula": "Surv(begin, end, event) ~ x + arm", "subject": "person"}
    priors = {"x": bg.Normal(0, 0.02), "arm": bg.StudentT(3)}
    calls = {
        "pbc, mle": partial(bg.fit_cox, PBC, pbc, **MLE),
        "pbc, default": partial(bg.fit_cox, PBC, pbc, **SHORT),
        "pbc, exponential": partial(bg.fit_parametric, PBC, pbc, family="exponential", **MLE),
        "pbc, lognormal": partial(bg.fit_parametric, PBC, pbc, family="lognormal", **MLE),
        "pbc, fine-gray": partial(bg.fit_fine_gray, "Surv(time, status) ~ bili + protime", pbc, cause=2, **MLE),
        "cox, strata": partial(cox, ENTRY + " + strata(g) + offset(o)", **METROPOLIS),
        "cox, no terms": partial(cox, "Surv(time, event) ~ 1", **SHORT),
        "cox, own cuts": partial(cox, PLAIN, cuts=[30], priors=priors, baseline_prior=bg.Gamma(2), **METROPOLIS),
        "cox, counted cuts": partial(cox, ENTRY, cuts=3, counts="w", **METROPOLIS),
        "cox, partial": partial(cox, ENTRY, likelihood="partial", **METROPOLIS),
        "cox, pairs": partial(cox, "Surv(time, event) ~ x + strata(pair)", **METROPOLIS),
        "cox, sampling weights": partial(cox, PLAIN, weights="sampled", **METROPOLIS),
        "cox, recurrent": partial(cox, **recurrent, **METROPOLIS),
        "cox, separated": partial(cox, "Surv(time, event_if_b) ~ x + b", **METROPOLIS),
        "cox, change points": partial(cox, PLAIN, baseline="changepoint", expected_changes=2, **SHORT),
        "cox, random walk": partial(cox, PLAIN, baseline="random_walk", cuts=5, **SHORT),
        "cox, mle, strata": partial(cox, ENTRY + " + strata(g)", counts="w", ties="breslow", **MLE),
        "cox, mle, recurrent": partial(cox, **recurrent, **MLE),
        "cox, mle, spline": partial(cox, "Surv(time, event) ~ ns(x, df=3) + arm * b", weights="sampled", **MLE),
        "cox, mle, visits": partial(cox, VISITS, **MLE),
        "cox, mle, separated": partial(cox, "Surv(time, event_if_b) ~ x + b", **MLE),
        "grouped": partial(cox, VISITS, **SHORT),
        "grouped, strata": partial(cox, VISITS + " + strata(g)", **SHORT),
        "grouped, NUTS": partial(cox, VISITS, sampler="nuts", **SHORT),
        "grouped, mle": partial(cox, VISITS + " + strata(g)", ties="grouped", **MLE),
        "fine-gray": partial(fine_gray, CAUSES, **METROPOLIS),
        "fine-gray, mle": partial(fine_gray, CAUSES, censoring_groups="g", **MLE),
        "fine-gray, visits": partial(fine_gray, VISITS.replace("event", "status"), **SHORT),
        "aalen": partial(aalen, ENTRY, **SHORT),
        "aalen, recurrent": partial(aalen, **recurrent, cuts=[40], **SHORT),
        "aalen, ols": partial(aalen, ENTRY, method="ols", counts="w"),
        "aalen, wls": partial(aalen, **recurrent, method="wls"),
        "weibull": partial(parametric, ENTRY, family="weibull", priors=priors, **METROPOLIS),
        "weibull, NUTS": partial(parametric, PLAIN + " + strata(g)", family="weibull", **SHORT),
        "weibull, visits": partial(parametric, VISITS, family="weibull", **MLE),
        "loglogistic, mle": partial(parametric, ENTRY + " + strata(g)", family="loglogistic", weights="sampled", **MLE),
        "gompertz": partial(parametric, ENTRY, family="gompertz", weights="sampled", **METROPOLIS),
        "siler": partial(parametric, ENTRY, family="siler", **METROPOLIS),
        "siler, mle": partial(parametric, PLAIN, family="siler", **MLE),
        "siler, additive": partial(parametric, PLAIN, family="siler", additive=True, **SHORT),
        "siler, additive, mle": partial(parametric, PLAIN, family="siler", additive=True, **MLE),
        "outside": partial(outside, data),
        "clusters, mle": partial(cox, PLAIN + " + cluster(person)", **MLE),
        "clusters": partial(cox, PLAIN + " + cluster(person)", **METROPOLIS),
        "clusters, grouped": partial(cox, VISITS + " + cluster(person)", **METROPOLIS),
        "clusters, aalen": partial(aalen, PLAIN + " + cluster(person)", **SHORT),
        "periods, mle": partial(cox, "Surv(entry, time, event) ~ s(x) + tv(arm, cuts=c(6))", **MLE),
        "periods, mle, clusters": partial(cox, "Surv(time, event) ~ tv(x) + arm + cluster(person)", **MLE),
        "periods, mle, grouped": partial(cox, VISITS.replace("arm", "tv(arm, cuts=c(6))"), ties="grouped", **MLE),
        "periods, mle, fine-gray": partial(fine_gray, CAUSES.replace("arm", "tv(arm, cuts=c(6))"), **MLE),
        "periods": partial(cox, "Surv(time, event) ~ x + tv(arm, cuts=c(6))", **METROPOLIS),
        "periods, clusters": partial(cox, "Surv(time, event) ~ x + tv(arm, cuts=c(6)) + cluster(person)", **METROPOLIS),
        "periods, grouped": partial(cox, VISITS.replace("arm", "tv(arm, cuts=c(6))"), **METROPOLIS),
        "changing": partial(cox, "Surv(entry, time, event) ~ tv(x) + arm", **SHORT),
        "changing, fine-gray": partial(fine_gray, "Surv(time, status) ~ tv(x) + arm", **SHORT),
        "smooth, clusters": partial(cox, "Surv(time, event) ~ s(x) + arm + cluster(person)", **SHORT),
        "smooth, pairs": partial(cox, "Surv(time, event) ~ s(x) + strata(pair)", **SHORT),
        "smooth, grouped": partial(cox, VISITS.replace("x", "s(x)"), **SHORT),
        "frailty": partial(cox, "Surv(time, event) ~ s(x) + arm + (1 | person)", **SHORT),
        "frailty, recurrent": partial(cox, "Surv(begin, end, event) ~ x + (1 | person)", subject="person", **SHORT),
        "frailty, weibull": partial(
            parametric, "Surv(time, event) ~ x + arm + (1 | person)", family="weibull", **SHORT
        ),
        "smooth, lognormal": partial(parametric, "Surv(time, event) ~ s(x) + arm", family="lognormal", **SHORT),
    }
    saved = sorted((Path(__file__).parents[1] / "models" / "saved").glob("*.v[13].nc"))
    return calls | {f"saved, {path.name}": partial(bg.load, path) for path in saved}


def reloaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        return bg.load(Path(folder, "fit.nc"))


def report_of(fit, **options):
    report = bg.check(fit, n_resamples=400, progressbar=False, **SEED, **options)
    content = json.loads(report.to_json())
    del content["versions"]
    return [repr(report), content, report.plot()]


def uses(fit):
    """Everything that can be asked of a fit, by name."""
    new = fit.data[:2]
    by = "x" if "x" in new else "bili"
    times = [0.5, 5.0, 20.0]
    horizon = 5.0 if "x" in new else 1500.0
    calls = {
        "printed": lambda: [repr(fit), fit.summary(0.9), fit.sampler],
        "saved": lambda: repr(reloaded(fit)),
        "aic": lambda: fit.aic,
        "survival": lambda: fit.survival(new, times),
        "hazard": lambda: fit.hazard(new),
        "incidence": lambda: fit.cumulative_incidence(new, times),
        "coefficients": lambda: fit.cumulative_coefficients(times),
        "log-likelihoods": lambda: fit.idata["log_likelihood"]["events"].values[:, :3],
        "bands": lambda: bg.residual_bands(fit, by, n_draws=100, **TEST),
        "check": lambda: report_of(fit, by=by),
        "schoenfeld": lambda: bg.schoenfeld_test(fit, transform="rank", robust=True),
        "proportionality": lambda: bg.proportionality_test(fit, multipliers="liu", **TEST),
        "form": lambda: bg.functional_form_test(fit, **TEST),
        "survival test": lambda: bg.martingale_survival_test(fit, **TEST | {"n_resamples": 19}),
        "predictive": lambda: bg.predictive_check(fit, by, n_draws=19, progressbar=False, **SEED),
        "simulate": lambda: bg.simulate(fit, 20, **SEED),
        "residual draws": lambda: bg.residual_draws(fit, n_draws=3),
        "covariance": lambda: fit.covariance,
        "term tests": fit.term_tests,
        "hazard ratio": lambda: fit.hazard_ratio(new, fit.data[2:3]),
        "quantile": lambda: fit.quantile(new, 0.25),
        "restricted mean": lambda: fit.restricted_mean(new, 10.0),
        "mean count": lambda: fit.mean_count(new, times),
        "validate": lambda: bg.validate(fit, fit.data, time=horizon, progressbar=False, **SEED),
        "new bands": lambda: bg.residual_bands(fit, by, newdata=fit.data, n_draws=100, **TEST),
        "effect": lambda: bg.plot_effect(fit, by),
        "generalised": lambda: bg.generalised_residuals(fit, lambda times, *_: times),
    }
    kinds = ("martingale", "deviance", "cox_snell", "schoenfeld", "score", "dfbeta")
    return calls | {f"{kind} residuals": partial(bg.residuals, fit, kind) for kind in kinds}


def others(made):
    """Calls that take several fits or none, and the plots."""
    data = patients()
    first, second = made["cox, sampling weights"], made["pbc, mle"]
    calls = {
        "homogeneity": lambda: bg.homogeneity_test("Surv(entry, time, event) ~ 1", data, "arm", **SEED),
        "nelson-aalen": lambda: bg.nelson_aalen("Surv(time, event) ~ 1", data, "x", counts="w"),
        "density": lambda: bg.residual_density(np.linspace(0.05, 0.95, 7), censored=0.3),
        "plot, posterior": lambda: bg.plot_posterior(first()),
        "plot, outside": lambda: bg.plot_posterior(made["outside"]()),
        "plot, coefficients": lambda: bg.plot_coefficients(made["aalen, ols"]()),
        "plot, change points": lambda: bg.plot_change_points(made["cox, change points"]()),
        "plot, report": lambda: len(bg.check(second(), **SEED).to_html()),
    }
    for name in ("cox, own cuts", "periods, mle", "smooth, lognormal"):
        calls[f"left out, {name}"] = lambda name=name: bg.validate(made[name](), time=5.0, progressbar=False, **SEED)
    for kind in ("martingale", "deviance", "cox_snell", "dfbeta"):
        calls[f"plot, {kind}"] = lambda kind=kind: bg.plot_residuals(second(), kind)
    rivals = {
        "full": ("cox, own cuts", "cox, change points", "outside"),
        "aic": ("pbc, exponential", "pbc, lognormal"),
        "partial": ("cox, partial", "cox, partial"),
        "grouped": ("grouped", "grouped, strata"),
        "unlike": ("pbc, mle", "pbc, lognormal"),
        "robust": ("clusters, mle", "periods, mle, clusters"),
        "terms": ("periods", "frailty"),
    }
    for label, names in rivals.items():
        calls[f"compare, {label}"] = lambda names=names: bg.compare(
            {f"{k}: {name}": made[name]() for k, name in enumerate(names)}, progressbar=False
        )
    return calls


def plain(value):
    """A result as lists, dicts, text and numbers."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column.to_numpy()) for name, column in value.items()} | {"": plain(value.index)}
    if isinstance(value, pd.Series):
        return plain(value.to_frame())
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > 200:
        return [plain(value.ravel()[:: value.size // 100]), float(np.nansum(np.abs(value)))]
    if isinstance(value, np.ndarray | pd.Index | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(one) for one in value]
    if isinstance(value, dict):
        return {name: plain(one) for name, one in value.items()}
    if isinstance(value, matplotlib.axes.Axes):
        words = [value.get_title(), value.get_xlabel(), value.get_ylabel(), *(text.get_text() for text in value.texts)]
        return plain([words, [line.get_xydata() for line in value.lines]])
    if dataclasses.is_dataclass(value):
        public = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {"printed": repr(value)} | {name: plain(getattr(value, name)) for name in public}
    return value if isinstance(value, str | int | float | None) else str(value)


def outcome(call):
    """What a call returns or why it refuses, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except bg.errors.BayesgofError as error:
            result = f"{type(error).__name__}: {error}"
    ours = [one for one in caught if issubclass(one.category, bg.errors.BayesgofWarning)]
    return result, [f"{one.category.__name__}: {one.message}" for one in ours]


def results(only, quick):
    """Yield each result's name and plain form."""
    import matplotlib.pyplot as plt

    made = fits()
    for name, make in made.items():
        if only not in name or (quick and name in COMPILES):
            continue
        fit, messages = outcome(make)
        if isinstance(fit, str):
            raise SystemExit(f"{name} was refused: {fit}")
        yield name, messages
        for use, call in uses(fit).items():
            yield f"{name}: {use}", plain(outcome(call))
        plt.close("all")
    for name, call in others(made).items():
        if only in name:
            yield name, plain(outcome(call))
            plt.close("all")


def differences(before, after, place):
    """Yield where two plain results differ, with the relative gap, which is infinite unless both are numbers."""
    if isinstance(before, dict) and isinstance(after, dict) and list(before) == list(after):
        for name in before:
            yield from differences(before[name], after[name], f"{place}/{name}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for k, pair in enumerate(zip(before, after, strict=True)):
            yield from differences(*pair, f"{place}/{k}")
    elif json.dumps(before) != json.dumps(after):
        numbers = isinstance(before, float) and isinstance(after, float) and np.isfinite([before, after]).all()
        gap = abs(before - after) / max(abs(before), abs(after), 1e-3) if numbers else np.inf
        yield gap, f"{place}\n    was {before!r:.600}\n    now {after!r:.600}"


def compare(recorded, found):
    """Print the worst difference in each result; return whether all agree to rounding."""
    gaps = []
    for name, result in found:
        gap, where = max(differences(recorded[name], result, name), default=(0.0, ""))
        gaps.append(gap)
        if gap > ROUNDING:
            print(where, flush=True)
    gaps = np.array(gaps)
    changed = (gaps > ROUNDING).sum()
    print(f"{len(gaps)} results: {(gaps == 0).sum()} identical, {changed} changed; the largest gap is {gaps.max():.2g}")
    return not changed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="only fits and calls whose names hold this text")
    parser.add_argument("--quick", action="store_true", help="leave out the fits that compile a PyMC model")
    options = parser.parse_args()
    matplotlib.use("Agg")
    found = results(options.only, options.quick)
    if options.action == "record":
        options.file.write_text(json.dumps(dict(found)))
    elif not compare(json.loads(options.file.read_text()), found):
        sys.exit(1)


if __name__ == "__main__":
    main()
