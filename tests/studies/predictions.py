"""Effects, curves and validation: do their intervals cover, and does leaving out remove the optimism?"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesgof as bg
from tests.studies.common import QUIET, SAMPLING, competing_data

HORIZON = 0.8
MLE = {"method": "mle"}


@dataclass(frozen=True)
class Population:
    """Hazard `1.5 t^0.5 exp(level + strength (0.5 z - 0.6 arm))`, where z is the log of a skewed column `x`.

    With `fading`, arm has no effect after time 0.5. A `frailty` of that variance is gamma, and shared by threes; the
    hazard is that of the population, so the model stays true.
    """

    level: float = 0.0
    strength: float = 1.0
    fading: bool = False
    frailty: float = 0.0
    visits: float = 0.0
    entry: bool = False
    competing: bool = False
    censoring: float = 0.0  # the coefficient of z in the hazard of censoring

    def hazard(self, z, arm, time):
        """The cumulative one."""
        risk = np.exp(self.level + self.strength * 0.5 * z)
        effect = np.exp(-0.6 * self.strength * arm)
        if self.competing:
            return -np.log1p(0.6 * np.expm1(-time)) * risk * effect
        late = np.maximum(time**1.5 - 0.5**1.5, 0) * self.fading
        return risk * (effect * (time**1.5 - late) + late)

    def draw(self, rng, n, censored=True):
        size = 3 * n if self.entry else n
        z, arm, family = rng.normal(size=size), rng.integers(2, size=size), np.arange(size) // 3
        end = rng.exponential(size=size) / (0.4 * np.exp(self.censoring * z)) if censored else np.full(size, np.inf)
        end = np.minimum(end, 2.0)
        if self.competing:
            eta = self.level + self.strength * (0.5 * z - 0.6 * arm)
            life, cause = competing_data(rng, z, eta, 0.6, 0)[["time", "status"]].to_numpy().T
        else:
            life, cause = self._lifetimes(rng, z, arm, family), 1
        if self.visits:
            life, end = (np.round(np.ceil(times / self.visits - 1e-9) * self.visits, 6) for times in (life, end))
        start = rng.uniform(0, 0.6, size) * (rng.random(size) < 0.7) * self.entry
        columns = {"start": start, "time": np.minimum(life, end), "status": (cause * (life <= end)).astype(int)}
        data = pd.DataFrame(
            columns | {"x": np.exp(z), "arm": arm, "family": family, "site": rng.integers(3, size=size)}
        )
        return data[data["time"] > data["start"]].head(n)

    def _lifetimes(self, rng, z, arm, family):
        total = rng.exponential(size=len(z))
        if self.frailty:
            shared = rng.gamma(1 / self.frailty, self.frailty, len(z))[family]
            total = np.log1p(self.frailty * total / shared) / self.frailty
        total = total / np.exp(self.level + self.strength * 0.5 * z)
        effect = np.exp(-0.6 * self.strength * arm)
        turn = 0.5**1.5 if self.fading else np.inf
        return np.where(total < effect * turn, total / effect, total + min(turn, 1) * (1 - effect)) ** (1 / 1.5)


@dataclass(frozen=True)
class Design:
    population: Population = Population()
    right: str = "log(x) + arm"
    kind: str = "cox"
    bayesian: bool = False
    n: int = 400

    def fit(self, data, rng):
        population = self.population
        options = {**SAMPLING, "random_seed": rng} if self.bayesian else MLE
        formula = f"Surv({'start, ' * population.entry}time, status) ~ {self.right}"
        if population.competing:
            return bg.fit_fine_gray(formula, data, cause=1, **options)
        if self.kind == "aalen":
            return bg.fit_aalen(formula, data, method="ols")
        if self.kind == "weibull":
            return bg.fit_parametric(formula, data, family="weibull", **options)
        return bg.fit_cox(formula, data, ties="grouped" if population.visits else "auto", **options)


CLUSTERED = {"population": Population(frailty=1.0), "right": "log(x) + arm + cluster(family)"}
FADING = {"population": Population(fading=True), "right": "log(x) + tv(arm, cuts=c(0.5))"}
DESIGNS = {
    "Cox": Design(),
    "Cox, n = 100": Design(n=100),
    "Cox posterior": Design(bayesian=True),
    "Weibull": Design(kind="weibull"),
    "Weibull posterior": Design(kind="weibull", bayesian=True),
    "Strata": Design(right="log(x) + arm + strata(site)"),
    "Fading effect": Design(**FADING),
    "Clusters": Design(**CLUSTERED),
    "Clusters, posterior": Design(**CLUSTERED, bayesian=True),
    "Visits": Design(Population(visits=0.2)),
    "Delayed entry": Design(Population(entry=True)),
    "Fine-Gray": Design(Population(competing=True)),
}


def covers(row, truth):
    return bool(row["lower"] <= truth <= row["upper"])


@cache
def _typical_z(population):
    """Equally likely values of z, among those who enter the study."""
    z = np.log(population.draw(np.random.default_rng(0), 200_000)["x"])
    return np.quantile(z, (np.arange(400) + 0.5) / 400)


def _effects(rng, design):
    population = design.population
    data = population.draw(rng, design.n)
    fit = design.fit(data, rng)
    z, one = _typical_z(population), {"x": 2.0, "arm": 1, "site": 0}
    times = np.arange(0.001, HORIZON, 0.002)
    if population.visits:
        times = np.floor(times / population.visits) * population.visits

    def survival(z, arm, time):
        return np.exp(-population.hazard(z, arm, time))

    def area(z, arm):
        return HORIZON * survival(np.reshape(z, (-1, 1)), arm, times).mean()

    quartile = brentq(lambda time: survival(np.log(2), 1, time) - 0.75, 0, 10)
    if population.visits:
        quartile = np.round(np.ceil(quartile / population.visits) * population.visits, 6)
    averaged = fit.standardised("arm", HORIZON).query("level == 1").set_index("measure")
    found = {
        "Hazard ratio": covers(fit.hazard_ratio({"arm": 1}, {"arm": 0}, 0.3).iloc[0], np.exp(-0.6)),
        "Quantile": covers(fit.quantile(one, 0.25).iloc[0], quartile),
        "Restricted mean": covers(fit.restricted_mean(one, HORIZON).iloc[0], area(np.log(2), 1)),
        "Standardised survival": covers(averaged.loc["survival"], survival(z, 1, HORIZON).mean()),
        "Risk difference": covers(
            averaged.loc["risk_difference"], np.mean(survival(z, 0, HORIZON) - survival(z, 1, HORIZON))
        ),
        "Difference in restricted mean": covers(averaged.loc["restricted_mean_difference"], area(z, 1) - area(z, 0)),
    }
    if not population.competing:
        later = survival(np.log(2), 1, HORIZON) / survival(np.log(2), 1, 0.4)
        found["Survival given"] = covers(fit.survival(one, HORIZON, given=0.4).iloc[0], later)
    return found


def _cells(runner, designs, count, work, heading="Design"):
    return runner.table(heading, {name: {"design": design} for name, design in designs.items()}, count, work)


def effect_coverage(runner):
    """How often 95% intervals hold the truth. With visits a quantile can only be one of them, so it is conservative."""
    return _cells(runner, DESIGNS, 500, _effects)


def _whole_terms(rng, design):
    data = Population().draw(rng, design.n)
    noise = {"five": rng.integers(5, size=len(data)), "skewed": rng.lognormal(size=len(data))}
    pvalues = design.fit(data.assign(**noise), rng).term_tests()["pvalue"]
    return {
        "Factor of no effect": pvalues["C(five)"],
        "Curve of no effect": pvalues["s(skewed)"],
        "Real effect": pvalues.iloc[1],
    }


def whole_terms(runner):
    """How often `term_tests` rejects."""
    right = "log(x) + tv(arm) + C(five) + s(skewed)"
    designs = {
        "Cox, n = 200": Design(right=right, n=200),
        "Cox, n = 800": Design(right=right, n=800),
        "Weibull, n = 200": Design(right=right.replace("tv(arm)", "arm"), kind="weibull", n=200),
    }
    rows = _cells(runner, designs, 1000, _whole_terms)
    return rows + _cells(runner, {"Cox posterior, n = 200": Terms(right=right, n=200)}, 100, _whole_terms)


class Terms(Design):
    def fit(self, data, rng):
        return bg.fit_cox(f"Surv(time, status) ~ {self.right}", data, chains=1, draws=400, random_seed=rng, **QUIET)


def _outside_bands(rng, design, n_new, fault):
    population = design.population
    fit = design.fit(population.draw(rng, design.n), rng)
    options = {"n_resamples": 500, "n_draws": 100, "random_seed": rng, **QUIET}
    new = population.draw(rng, n_new)
    found = {
        "By risk score": bg.residual_bands(fit, newdata=new, **options).pvalue,
        "By arm, shaped": bg.residual_bands(fit, "arm", newdata=new, envelope="shaped", **options).pvalue,
    }
    other = Population(**vars(population) | fault).draw(rng, n_new)
    return found | {"Power": bg.residual_bands(fit, newdata=other, **options).pvalue}


def outside_bands(runner):
    """False alarms of bands on new data, and their power against a cohort whose hazard is 35% higher."""
    designs = {name: (design, design.n) for name, design in DESIGNS.items()}
    designs["Aalen"] = Design(Population(strength=0.0), kind="aalen"), 400
    designs["Cox, new n = 4,000"] = Design(), 4000
    designs["Cox, n = 4,000, new n = 200"] = Design(n=4000), 200
    cells = {name: {"design": design, "n_new": n, "fault": {"level": 0.3}} for name, (design, n) in designs.items()}
    return runner.table("Design", cells, 500, _outside_bands)


@cache
def _fixed(design, new, censoring):
    """One fit, and its true measures in a `new` population: those of 400,000 subjects.

    Harrell's concordance and the slope of a wrong model depend on the censoring, so those subjects are censored too.
    Where that depends on x they are not, and so the weights are judged against the measures that they stand for.
    """
    rng = np.random.default_rng(0)
    fit = design.fit(design.population.draw(rng, design.n), rng)
    everybody = new.draw(rng, 400_000, censored=not new.censoring)
    truth = bg.validate(fit, everybody, time=HORIZON, censoring=censoring, random_seed=0).table["estimate"]
    return fit, truth.drop("harrell_c") if new.censoring else truth


def _validation(rng, design, new, n, censoring=None):
    fit, truth = _fixed(design, new, censoring)
    table = bg.validate(fit, new.draw(rng, n), time=HORIZON, censoring=censoring, random_seed=rng).table
    return {f"`{measure}`": covers(table.loc[measure], value) for measure, value in truth.items()}


def validation_coverage(runner):
    """The fit is fixed, so each measure has a true value. Most new populations are at higher and less varied risk.

    The upper limit of the ICI was set with the design of rare events in view, so that cell may flatter it.
    """

    def shifted(design, n=500, **changes):
        new = Population(**vars(design.population) | {"level": 0.3, "strength": 0.7} | changes)
        return {"design": design, "new": new, "n": n}

    cells = {
        "Well calibrated": {"design": Design(kind="weibull", n=100_000), "new": Population(), "n": 500},
        "Shifted": shifted(Design()),
        "Shifted, n = 120": shifted(Design(), 120),
        "Rare events": {"design": Design(Population(level=-2.2), n=3000), "new": Population(level=-2.0), "n": 1000},
        "Posterior": shifted(Design(bayesian=True)),
        "Two risks only": shifted(Design(right="arm")),
        **{name: shifted(DESIGNS[name]) for name in ("Fading effect", "Clusters", "Visits", "Fine-Gray")},
        "Censoring depends on x": shifted(Design(), censoring=0.7) | {"censoring": "log(x)"},
    }
    return runner.table("New data", cells, 1000, _validation)


def _optimism(rng, design, n_noise):
    def draw(n):
        data = design.population.draw(rng, n)
        shape = (len(data), n_noise)
        # In a family the noise is shared, so that splitting a family would leak.
        noise = rng.normal(size=shape)[data["family"] if design.population.frailty else np.arange(n)]
        return data.join(pd.DataFrame(noise, columns=[f"u{j}" for j in range(n_noise)]))

    noisy = Design(**vars(design) | {"right": " + ".join([design.right, *(f"u{j}" for j in range(n_noise))])})
    fit = noisy.fit(draw(design.n), rng)
    options = {"time": HORIZON, "random_seed": rng, "progressbar": False}
    result = bg.validate(fit, **options)
    inside = result.table
    truth = bg.validate(fit, draw(5000), **options).table["estimate"]
    found = {"events": fit.data["status"].eq(1).sum(), "warned": any("Pareto" in note for note in result.notes)}
    for measure in ("uno_c", "auc", "slope", "brier"):
        row = inside.loc[measure]
        found |= {(measure, "apparent"): row["apparent"], (measure, "internal"): row["estimate"]}
        found |= {(measure, "true"): truth[measure], (measure, "covers"): covers(row, truth[measure])}
    return found


def optimism(runner):
    """About 100 events, with 30 terms of pure noise or none."""
    cells = {
        "Cross-validation, 30 noise terms": (Design(n=170), 30),
        "Leave-one-out, 30 noise terms": (Design(n=170, bayesian=True), 30),
        "Cross-validation, 30 noise terms, clusters": (Design(**CLUSTERED, n=171), 30),
        "Cross-validation, 10 noise terms, Fine-Gray": (Design(Population(competing=True), n=300), 10),
        "Cross-validation, no noise": (Design(n=170), 0),
        "Leave-one-out, no noise": (Design(n=170, bayesian=True), 0),
    }
    rows = []
    for name, (design, n_noise) in cells.items():
        frame = runner.cell(name, 200, _optimism, design=design, n_noise=n_noise)
        if frame is None:
            continue
        means = frame.mean()
        warned = {"Warned": f"{100 * means['warned']:.0f}" if design.bayesian else ""}
        for measure in ("uno_c", "auc", "slope", "brier"):
            apparent, internal, true, covered = (
                means[measure, key] for key in ("apparent", "internal", "true", "covers")
            )
            removed = f"{100 * (apparent - internal) / (apparent - true):.0f}" if n_noise else ""
            figures = {"Apparent": f"{apparent:.3f}", "Internal": f"{internal:.3f}", "New data": f"{true:.3f}"}
            heading = {"Method": name, "Events": f"{means['events']:.0f}", "Measure": f"`{measure}`"}
            rows.append(heading | figures | {"Optimism removed": removed, "Covers": f"{100 * covered:.1f}"} | warned)
    return rows
