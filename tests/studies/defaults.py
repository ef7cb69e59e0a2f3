"""The default calls, `fit_cox` and `check`, on ordinary designs: do intervals cover, and are true models left alone?"""

from functools import partial

import numpy as np

import bayesgof as bg
from tests.studies import designs
from tests.studies.common import QUIET, rates
from tests.studies.real_models import likelihood_of

PLAIN = "Surv(t, e) ~ arm + x"
SETS = "Surv(t, e) ~ z + x + strata(set)"
AGES = "Surv(entry, t, e) ~ z + x"
REPLICATES = 400


def cell(design, formula, truth, fit=bg.fit_cox, **options):
    """`truth` is the last coefficient's value."""
    return {"design": partial(design, **options), "formula": formula, "truth": truth, "fit": fit}


COX = {
    "Pairs": cell(designs.matched, SETS, -1, n=400, size=2),
    "Pairs, dropout by the terms": cell(designs.matched, SETS, -1, n=600, size=2, dropout=0.7),
    "Strata of 5": cell(designs.matched, SETS, -1, n=400, size=5),
    "Strata of 50": cell(designs.matched, SETS, -1, n=600, size=50),
    "Weibull shape 0.4, effect 2": cell(designs.weibull, PLAIN, 2, n=400, shape=0.4, effect=2),
    "Weibull shape 0.4, effect 0.2": cell(designs.weibull, PLAIN, 0.2, n=300, shape=0.4, effect=0.2),
    "Weibull shape 1, effect 1": cell(designs.weibull, PLAIN, 1, n=300, effect=1),
    "Weibull shape 5, effect 2": cell(designs.weibull, PLAIN, 2, n=400, shape=5, effect=2),
    "Weibull shape 5, effect 0.2": cell(designs.weibull, PLAIN, 0.2, n=300, shape=5, effect=0.2),
    "4 visits": cell(designs.visits, PLAIN, 0.7, n=600, count=4),
    "4 uneven visits, effect 1.5": cell(designs.visits, PLAIN, 1.5, n=300, count=4, effect=1.5, uneven=True),
    "12 visits": cell(designs.visits, PLAIN, 0.7, n=600, count=12),
    "12 visits, strata of 50": cell(designs.visits, PLAIN + " + strata(centre)", 0.7, n=500, count=12, centres=10),
    "4 visits, strata of 20": cell(designs.visits, PLAIN + " + strata(centre)", 0.7, n=500, count=4, centres=25),
    "100 visits": cell(designs.visits, PLAIN, 0.7, n=600, count=100),
    "Uncentred year * arm": cell(designs.calendar, "Surv(t, e) ~ year * arm", 0.06, n=600),
    "Uncentred year and its square": cell(designs.quadratic, "Surv(t, e) ~ year + I(year^2)", 0.05, n=400),
    "Uncentred x:period": cell(
        designs.periods, "Surv(start, t, e) ~ x:period", 0, partial(bg.fit_cox, subject="id"), n=300
    ),
    "Age scale, 10 to 14 years each": cell(designs.age_scale, AGES, 0.4, n=600),
    "Age scale, 5 years each": cell(designs.age_scale, AGES, 0.4, n=800, follow_up=(5, 5)),
    "Age scale, whole years": cell(designs.age_scale, AGES, 0.4, n=600, whole_years=True),
    "Log-normal covariate": cell(designs.weibull, PLAIN, 0.3, n=300, effect=0.3, covariate="skewed"),
    "Counts, mostly zero": cell(designs.weibull, PLAIN, 0.1, n=300, effect=0.1, covariate="mostly zero"),
    "A covariate that 5% have": cell(designs.weibull, PLAIN, 0.7, n=300, effect=0.7, covariate="rare"),
    "Start/stop rows": cell(
        designs.switching, "Surv(start, t, e) ~ z + x", -0.5, partial(bg.fit_cox, subject="id"), n=300
    ),
    "Rare levels": cell(designs.rare_levels, "Surv(t, e) ~ site + arm + x", 0.5, n=200),
    "Near separation": cell(designs.near_separation, PLAIN, 0.5, n=100),
    "50 terms": cell(designs.many_terms, designs.wide_formula(50), 0.5, n=1000, count=50),
    "10 events": cell(designs.weibull, PLAIN, 0.5, n=14),
    "30 events": cell(designs.weibull, PLAIN, 0.5, n=42, shape=1.5),
    "3,000 events": cell(designs.weibull, PLAIN, 1, n=4300, shape=0.7, effect=1),
    "3,000 events at 4 visits": cell(designs.visits, PLAIN, 0.7, n=4000, count=4),
}
EFRON = partial(bg.fit_cox, method="mle", ties="efron")
SLOW = {"4 visits, strata of 5"}  # it often needs NUTS, and so gets an eighth of the replicates
OTHERS = {
    "Efron, 4 visits": cell(designs.visits, PLAIN, None, EFRON, n=1500, count=4),
    "4 visits, strata of 5": cell(designs.visits, PLAIN + " + strata(centre)", 0.7, n=300, count=4, centres=60),
    "12 visits, pairs": cell(designs.visits, PLAIN + " + strata(centre)", 0.7, n=400, count=12, centres=200),
    "Efron, pairs": cell(designs.matched, SETS, -1, EFRON, n=400, size=2),
    "Grouped by maximum likelihood, 4 visits": cell(
        designs.visits, PLAIN, 0.7, partial(EFRON, ties="grouped"), n=600, count=4
    ),
    "Gompertz, age scale": cell(designs.age_scale, AGES, 0.4, partial(bg.fit_parametric, family="gompertz"), n=600),
    "Weibull, uncentred year * arm": cell(
        designs.calendar, "Surv(t, e) ~ year * arm", -0.06, partial(bg.fit_parametric, family="weibull"), n=400
    ),
    **{
        f"Weibull, {count} event{'s' * (count > 1)}": cell(
            designs.few_events, "Surv(t, e) ~ x", None, partial(bg.fit_parametric, family="weibull"), count=count
        )
        for count in (1, 2, 3, 10)
    },
    **{
        f"Fine-Gray, follow-up differs {ratio}-fold": cell(
            designs.unequal_follow_up,
            "Surv(t, cause) ~ z + x",
            0,
            partial(bg.fit_fine_gray, cause=1),
            n=800,
            ratio=ratio,
        )
        for ratio in (3, 20)
    },
    "Fine-Gray, 4 visits": cell(
        designs.competing_visits, "Surv(t, cause) ~ z + x", 0.7, partial(bg.fit_fine_gray, cause=1), n=800, count=4
    ),
}


def _fit_and_check(rng, design, formula, truth, fit):
    fitted = fit(formula, design(rng), random_seed=rng, **QUIET)
    last = fitted.summary().loc[fitted.coef.index[-1]]
    result = {
        "events": fitted._model.table.rows.event.sum(),
        "likelihood": likelihood_of(fitted),
        "finding": not bg.check(fitted, random_seed=rng, **QUIET).findings.empty,
    }
    if truth is not None:
        result |= {
            "error": (last["coef"] - truth) / last["se"],
            "covered": bool(last["lower"] <= truth <= last["upper"]),
        }
    return result


def _choices(used):
    shown = [f"{kind} {share:.0%}" for kind, share in used.items() if f"{share:.0%}" != "0%"]
    return ", ".join(shown).removesuffix(" 100%")


def _table(runner, cells):
    rows = []
    for name, options in cells.items():
        frame = runner.cell(name, REPLICATES // 8 if name in SLOW else REPLICATES, _fit_and_check, **options)
        if frame is None:
            continue
        shares, used = rates(frame), frame["likelihood"].value_counts(normalize=True)
        rows.append(
            {
                "Design": name,
                "Events": f"{frame['events'].mean():,.0f}",
                "Likelihood": _choices(used),
                "Bias, in errors": f"{np.mean(frame['error']):+.2f}" if "error" in frame else "",
                "Coverage": shares.get("covered", ""),
                "Any finding": shares["finding"],
            }
            | ({"Refused": shares["Refused"]} if "Refused" in shares else {})
        )
    return rows


def defaults(runner):
    """`fit_cox` and then `check`, with no options, on the true models of `designs.py`.

    Bias and coverage are for the coefficient that the design makes hard. The rule that `check` does not count the
    Schoenfeld test on grouped times in many strata was made on the cell with strata of 20, so that figure may flatter
    it.
    """
    return _table(runner, COX)


def defaults_other(runner):
    """As `defaults`, for other fits and for designs at the edge of what can be estimated."""
    return _table(runner, OTHERS)


def _whole_model_checks(rng, design, formula, fault=None, subject=None):
    data = design(rng)
    sampling = {"sampler": "metropolis", "chains": 1, "random_seed": rng, **QUIET}
    fit = bg.fit_cox(formula, fault(data) if fault else data, subject=subject, **sampling)
    test = bg.martingale_survival_test(fit, n_resamples=19, random_seed=rng, **QUIET)
    predictive = bg.predictive_check(fit, "x", bins=2, n_draws=39, random_seed=rng, progressbar=False)
    return {"Martingale survival": test.pvalue, "Predictive check": predictive.pvalue}


def _exponentiated(column, data):
    return data.assign(**{column: np.exp(data[column])})


def _curved_dropout(rng, n=400):
    x = rng.normal(size=n)
    return designs.observed(rng.exponential(np.exp(-0.5 * x)), rng.exponential(4 * np.exp(-(x**2))), x=x)


def dated_entry(rng, n):
    """The date of entry is a term, and it fixes the censoring time, since all are followed to one date."""
    x = rng.normal(size=n)
    date = rng.uniform(0, 3, size=n)
    return designs.observed(rng.exponential(np.exp(-0.5 * x + 0.2 * date)), 3 - date, x=x, date=date)


def _dated_entry_test(rng, n, fault=None):
    data = dated_entry(rng, n)
    fit = bg.fit_cox("Surv(t, e) ~ x + date", fault(data) if fault else data, method="mle")
    return {"Martingale survival": bg.martingale_survival_test(fit, n_resamples=19, random_seed=rng, **QUIET).pvalue}


def survival_designs(runner):
    """Designs on which the martingale survival test and `predictive_check` work differently.

    With visits or in pairs neither sees a term's wrong form, since a free baseline absorbs it.
    """
    visits = {"design": partial(designs.visits, n=300, count=4), "formula": PLAIN}
    pairs = {"design": partial(designs.matched, n=400, size=2, dropout=0.7), "formula": SETS}
    true = {
        "True: 4 visits": visits,
        "True: pairs, dropout by the terms": pairs,
        "True: age scale": {"design": partial(designs.age_scale, n=400), "formula": AGES},
        "True: a treatment that begins later": {
            "design": partial(designs.switching, n=400),
            "formula": "Surv(start, t, e) ~ x + z",
            "subject": "id",
        },
        "True: dropout that the default model misses": {"design": _curved_dropout, "formula": "Surv(t, e) ~ x"},
    }
    faulty = {
        "exp(x) for x: 4 visits": visits | {"fault": partial(_exponentiated, "x")},
        "exp(z) for z: pairs": pairs | {"fault": partial(_exponentiated, "z")},
    }
    heading = "Default Cox fit, n = 300 or 400"
    dated = {"True: date of entry as a term; n = 5,000, maximum likelihood": {"n": 5000}}
    dated_fault = {"exp(x) for x: date of entry as a term": {"n": 5000, "fault": partial(_exponentiated, "x")}}
    return [
        *runner.table(heading, true, 400, _whole_model_checks),
        *runner.table(heading, dated, 400, _dated_entry_test),
        *runner.table(heading, faulty, 100, _whole_model_checks),
        *runner.table(heading, dated_fault, 100, _dated_entry_test),
    ]
