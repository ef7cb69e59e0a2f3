"""Several states: coverage, false alarms and power of the default calls."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import ndtr

import bayesgof as bg
from tests.studies.common import QUIET, rates
from tests.studies.histories import (
    DESIGNS,
    FORMULA,
    LAST,
    READING,
    followed,
    histories,
    simulated_chances,
    true_chances,
)
from tests.studies.visits import INTERVALS, study, true_survival

NEW = pd.DataFrame({"x": [0.5], "arm": [1]})
TIME = 1.5


def fitted(rng, data, formula=FORMULA, **options):
    return bg.fit_multistate(formula, data, chains=1, random_seed=rng, **READING, **QUIET, **options)


@cache
def _by_simulation(design, arm, x=None, restart=None, spread=0.0):
    rng, n = np.random.default_rng(0), 400_000
    x = rng.normal(size=n) if x is None else np.full(n, x)
    arm = rng.integers(2, size=n) if arm is None else np.full(n, arm)
    faults = {LAST: (0, 0, 0, restart)}
    data = followed(rng, x, arm, spread * rng.normal(size=n), np.full(n, 2.0), DESIGNS[design], faults)
    return simulated_chances(data, [TIME]).iloc[0]


def _holds(table, truth):
    table = table.set_index("state")
    return (table["lower"] < truth[table.index]) & (truth[table.index] < table["upper"])


def _covers(rng, n, design, method, restart=None, spread=0.0, **options):
    data = histories(rng, n, design, restart=restart, spread=spread)
    if spread:  # only the mean over subjects is then right
        fit = fitted(rng, data, "Surv(start, stop, state) ~ 1", method=method)
        return _holds(fit.state_probabilities(times=TIME), _by_simulation(design, None, spread=spread)).to_dict()

    fit = fitted(rng, data, method=method, restart=[LAST] if restart else False, **options)
    truth = _by_simulation(design, 1, 0.5, restart) if restart else true_chances(design, 0.5, 1, [TIME]).iloc[0]
    covered = _holds(fit.state_probabilities(NEW, TIME), truth).to_dict()
    if design > 2 and not restart:
        later = fit.state_probabilities(NEW, TIME, state="ill", given=0.7)
        covered["later"] = _holds(later, true_chances(design, 0.5, 1, [TIME], "ill", 0.7).iloc[0])["dead"]
    return covered


def _difference_covers(rng, n, design, method):
    table = fitted(rng, histories(rng, n, design), method=method).standardised("arm", TIME)
    truth = _by_simulation(design, 1) - _by_simulation(design, 0)
    return _holds(table[table["measure"] == "probability_difference"], truth).to_dict()


def state_coverage(runner):
    """How often 95% intervals hold each state's chance at one time, and that of death from a *later* illness."""
    cells = {
        f"{k} transitions, {n} subjects": (_covers, {"design": k, "n": n})
        for k, n in ((2, 100), (3, 150), (3, 600), (6, 300))
    }
    cells |= {
        "3 transitions, Weibull, 150 subjects": (_covers, {"design": 3, "n": 150, "family": "weibull"}),
        "3 transitions, a restarted clock, 300 subjects": (_covers, {"design": 3, "n": 300, "restart": 0.7}),
        "6 transitions, an unseen frailty, no terms, 300 subjects": (_covers, {"design": 6, "n": 300, "spread": 0.7}),
        "3 transitions, 150 subjects, the standardised difference of the arms": (
            _difference_covers,
            {"design": 3, "n": 150},
        ),
    }
    rows = []
    for name, (work, options) in cells.items():
        row = {"Design": name}
        for method, label in (("mcmc", "Posterior"), ("mle", "Maximum")):
            replicates = 100 if options["design"] == 6 or work is _difference_covers else 300
            if (frame := runner.cell(f"{name}, {method}", replicates, work, method=method, **options)) is not None:
                row[label] = ", ".join(f"{state} {rate}" for state, rate in rates(frame).items())
        rows.append(row)
    return rows


def _alarms(rng, n, design, restart=None, **options):
    fit = fitted(rng, histories(rng, n, design, restart=restart), restart=[LAST] if restart else False, **options)
    report = bg.check(fit, random_seed=rng, **QUIET)
    markov = report.table.query("check == 'markov' and transition == 'ill -> dead'")["pvalue"]
    return {
        "check": len(report.findings) > 0,
        "occupancy bands": report.results["occupancy"].pvalue,
        "Markov test": min(2 * markov.min(), 1.0) if len(markov) else 1.0,
    }


def state_size(runner):
    cells = {f"{k} transitions, {n} subjects": {"design": k, "n": n} for k, n in ((2, 150), (3, 200), (6, 300))}
    cells |= {
        "3 transitions, 600 subjects, maximum": {"design": 3, "n": 600, "method": "mle"},
        "3 transitions, 200 subjects, Weibull": {"design": 3, "n": 200, "family": "weibull", "method": "mle"},
        "3 transitions, 200 subjects, a restarted clock": {"design": 3, "n": 200, "restart": 0.7, "method": "mle"},
    }
    return runner.table("True model", cells, 250, _alarms)


# Each with the term that a test aimed at it would add.
FAULTS = {
    "A bend, 2 transitions": (2, ("well", "ill"), {"bend": 0.195}, "I(x^2)"),
    "A bend, 3 transitions": (3, LAST, {"bend": 0.24}, "I(x^2)"),
    "A changing effect, 3 transitions": (3, ("well", "ill"), {"fade": 0.6}, "tv(arm, cuts=1)"),
    "The time of entry, 3 transitions": (3, LAST, {"entry": -0.77}, "time_entered"),
    "A restarted clock, 3 transitions": (3, LAST, {"restart": 1.45}, "time_entered"),
    "A bend, 6 transitions": (6, ("ill", "severe"), {"bend": 0.28}, "I(x^2)"),
    "The time of entry, 6 transitions": (6, ("severe", "dead"), {"entry": -1.5}, "time_entered"),
}


def _aimed_pvalue(fit, faulty, term):
    """Wald's, for the last coefficient, or for the change between two periods."""
    aimed = fit.transitions[faulty].refit(
        f"{fit.transitions[faulty].formula.replace('+ arm', '' if 'tv' in term else '+ arm')} + {term}"
    )
    contrast = np.zeros(len(aimed.coef))
    contrast[-2:] = -("tv" in term), 1
    return 2 * ndtr(-abs(contrast @ aimed.coef) / np.sqrt(contrast @ aimed.covariance @ contrast))


def _names(rng, design, faulty, truth, term):
    fit = fitted(rng, histories(rng, 400, design, faulty, **truth), method="mle")
    findings = bg.check(fit, random_seed=rng, **QUIET).findings
    own = findings[findings["transition"] == " -> ".join(faulty)]
    is_markov = term == "time_entered"
    return {
        "Aimed test": _aimed_pvalue(fit, faulty, term),
        "Named": (own["kind"] == "markov").any() if is_markov else len(own) > 0,
        "Named first": len(own) > 0 and own.index[0] == 0 and (own["kind"].iloc[0] == "markov") == is_markov,
    }


def state_power(runner):
    """How often `check` names the right transition, and any fault of its clock. The aimed test is Wald's."""
    cells = {name: dict(zip(("design", "faulty", "truth", "term"), own, strict=True)) for name, own in FAULTS.items()}
    return runner.table("Fault", cells, 100, _names)


def _turnbull_covers(rng, n, schedule):
    data = study(rng, n, schedule, effect=0.0).query("arm == 1")
    times = np.array([0.5, 1.0, 1.4])
    table = bg.observed_curves(f"{INTERVALS} ~ 1", data, times=times, random_seed=rng).table
    truth = true_survival("weibull", times)
    return dict(zip(map("Time {:g}".format, times), (table["lower"] < truth) & (truth < table["upper"]), strict=True))


def turnbull_coverage(runner):
    schedules = "common visits", "own visits", "current status"
    return runner.table(
        "Design", {own.capitalize(): {"n": 300, "schedule": own} for own in schedules}, 100, _turnbull_covers
    )
