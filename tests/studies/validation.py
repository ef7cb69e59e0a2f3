"""The default call of `validate`, where censoring depends on the covariates and where subjects come in clusters."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from scipy.stats import lognorm

import bayesgof as bg
from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.censoring_terms import tested_terms
from tests.studies.common import QUIET, SAMPLING, competing_data
from tests.studies.predictions import covers

HORIZON = 0.8


@dataclass(frozen=True)
class Cohort:
    """`n` subjects with the hazard `exp(level + strength (z - 0.6 arm))`; `other` has no effect.

    Dropout has the hazard `dropout exp(on_z z + on_arm arm + on_square z^2)`. With `drift`, the study's end censors
    instead, and z is that much correlated with the date of entry. With `visits`, exits are seen at such intervals.

    There may be `n_clusters`, whose sizes are quantiles of a log-normal law with the coefficient of variation
    `unevenness`. Each has one arm, shares a quarter of the variance of z, and shares 15% of that of the normal scores
    of its lifetimes. The model stays true.
    """

    n: int = 500
    level: float = 0.0
    strength: float = 0.7
    competing: bool = False
    dropout: float = 0.5
    on_z: float = 0.0
    on_arm: float = 0.0
    on_square: float = 0.0
    drift: float = 0.0
    visits: float = 0.0
    n_clusters: int = 0
    unevenness: float = 0.0

    def draw(self, rng):
        centre = self._centres()
        n = len(centre)

        def normal(shared):
            return np.sqrt(shared) * rng.normal(size=n)[centre] + np.sqrt(1 - shared) * rng.normal(size=n)

        z, arm = normal(0.25), rng.permutation(np.arange(centre[-1] + 1) % 2)[centre]
        eta = self.level + self.strength * (z - 0.6 * arm)
        life, cause = -log_ndtr(normal(0.15)) / np.exp(eta), 1
        if self.competing:
            life, cause = competing_data(rng, z, eta, 0.6, 0)[["time", "status"]].to_numpy().T
        rate = self.dropout * np.exp(self.on_z * z + self.on_arm * arm + self.on_square * z**2)
        end = rng.exponential(size=n) / rate if self.dropout else np.full(n, 2.0)
        if self.drift:
            lateness = self.drift * z + np.sqrt(1 - self.drift**2) * rng.normal(size=n)
            end = 0.2 + 1.6 * np.exp(log_ndtr(-lateness))
        if self.visits:
            life, end = (np.round(np.ceil(times / self.visits) * self.visits, 6) for times in (life, end))
        outcome = {"time": np.minimum(life, end), "status": (cause * (life <= end)).astype(int)}
        return pd.DataFrame(outcome | {"z": z, "arm": arm, "other": rng.normal(size=n), "centre": centre})

    def _centres(self):
        if not self.n_clusters:
            return np.arange(self.n)
        shares = (np.arange(self.n_clusters) + 0.5) / self.n_clusters
        sizes = lognorm(np.sqrt(np.log1p(self.unevenness**2)) + 1e-9).ppf(shares)
        return np.repeat(np.arange(self.n_clusters), np.maximum(np.round(sizes * self.n / sizes.sum()), 1).astype(int))

    def everybody(self, n):
        """The same population, as independent subjects who are all followed."""
        return replace(self, n=n, n_clusters=0, dropout=0.0, drift=0.0)

    def fit(self, data, **options):
        formula = "Surv(time, status) ~ z + arm + other" + " + cluster(centre)" * bool(self.n_clusters)
        options = options or {"method": "mle"}
        if self.competing:
            return bg.fit_fine_gray(formula, data, cause=1, **options)
        return bg.fit_cox(formula, data, **options)


def _validated(fit, newdata=None, seed=0, **options):
    return bg.validate(fit, newdata, time=HORIZON, random_seed=seed, progressbar=False, **options)


def _truth(fit, cohort, n, rng):
    """Harrell's concordance depends on the censoring by its definition, so it has no one true value."""
    everybody = cohort.everybody(n).draw(rng).drop(columns="centre")
    return _validated(fit, everybody).table["estimate"].drop("harrell_c")


@cache
def _fixed_fit(cohort):
    """A fit to a population at lower risk."""
    source = replace(cohort.everybody(2000), level=cohort.level - 0.2)
    return cohort.fit(source.draw(np.random.default_rng(0)))


@cache
def _fixed_truth(cohort):
    return _truth(_fixed_fit(cohort), cohort, 200_000, np.random.default_rng(1))


def _coverage(result, truth):
    found = {f"`{measure}`": covers(result.table.loc[measure], value) for measure, value in truth.items()}
    return {"Modelled": any(note.startswith("Censoring depends") for note in result.notes)} | found


def _on_new_data(rng, cohort):
    return _coverage(_validated(_fixed_fit(cohort), cohort.draw(rng), rng), _fixed_truth(cohort))


def _each(cohorts):
    return {name: {"cohort": cohort} for name, cohort in cohorts.items()}


def _on_own_rows(rng, cohort, **options):
    """The truth is what the same fit scores on 10,000 others, of clusters that it has not seen."""
    if options:
        options |= {"random_seed": rng}
    fit = cohort.fit(cohort.draw(rng), **options)
    return _coverage(_validated(fit, seed=rng), _truth(fit, cohort, 10_000, rng))


def _found(rng, cohort):
    """By the function that `validate` calls, as the measures would take ten times as long."""
    fit = _fixed_fit(cohort)
    table = fit._model.table.for_new_data(cohort.draw(rng), causes=fit._model.spec.causes)
    _, pvalue = tested_terms(AtHorizon(table, HORIZON), table.rows.x @ fit.summary()["coef"].to_numpy())
    return {"Found": pvalue}


def censoring_test(runner):
    """How often `validate` finds that censoring depends on the covariates."""
    cohorts = {
        "Independent": Cohort(),
        "Independent, n = 100": Cohort(n=100),
        "Independent, visits": Cohort(visits=0.2),
        "Independent, Fine-Gray": Cohort(competing=True),
        "Independent, 30 clusters": CLUSTERS["30 uneven clusters"],
        "Dropout ratio 1.16 for an SD of z": Cohort(on_z=0.15),
        "Dropout ratio 1.35 for an SD of z": Cohort(on_z=0.3),
        "Dropout ratio 1.65 for an SD of z": Cohort(on_z=0.5),
        "The same, 10 clusters": Cohort(on_z=0.5, n_clusters=10),
        "Dropout ratio 2 between arms": Cohort(on_arm=0.7),
        "Both ends of z drop out": Cohort(on_square=0.3, dropout=0.35),
    }
    return runner.table("Censoring", _each(cohorts), 500, _found)


CLUSTERS = {
    "10 even clusters": Cohort(n_clusters=10),
    "10 uneven clusters": Cohort(n_clusters=10, unevenness=1.0),
    "30 even clusters": Cohort(n_clusters=30),
    "30 uneven clusters": Cohort(n_clusters=30, unevenness=1.5),
}


def dependent_censoring(runner):
    """How often its intervals hold the truth. "Modelled" is how often it took a model of censoring.

    The limit at which a horizon is refused was chosen on designs with stronger dropout.
    """
    new = {
        "The sick drop out a little": Cohort(on_z=0.2),
        "The sick drop out": Cohort(on_z=0.9),
        "The well drop out, near the limit": Cohort(on_z=-0.9, dropout=0.8),
        "One arm drops out, at visits": Cohort(on_arm=1.2, visits=0.2),
        "Late entrants are sicker": Cohort(drift=0.6),
        "The sick drop out, Fine-Gray": Cohort(on_z=0.7, competing=True),
    }
    own = {"Own rows, the sick drop out": Cohort(on_z=0.7, n=300)}
    rows = runner.table("Design", _each(new), 300, _on_new_data)
    return rows + runner.table("Design", _each(own), 200, _on_own_rows)


def clustered_validation(runner):
    """As `dependent_censoring`, with clusters."""
    new = CLUSTERS | {"10 even clusters, the sick drop out": Cohort(n_clusters=10, on_z=0.5)}
    own = {
        f"Own rows, {name}": CLUSTERS[name] for name in ("10 even clusters", "10 uneven clusters", "30 uneven clusters")
    }
    rows = runner.table("Design", _each(new), 300, _on_new_data)
    rows += runner.table("Design", _each(own), 200, _on_own_rows)
    posterior = {"cohort": Cohort(n=200, n_clusters=10), **SAMPLING, "draws": 300, "tune": 100}
    return rows + runner.table("Design", {"Own rows, 10 even clusters, posterior": posterior}, 200, _on_own_rows)


def _bands(rng, cohort, source):
    fit = source.fit(source.draw(rng))
    options = {"n_resamples": 400, "n_draws": 100, "random_seed": rng, **QUIET}
    new = cohort.draw(rng)
    other = replace(cohort, level=0.7).draw(rng)
    return {
        "By risk score": bg.residual_bands(fit, newdata=new, **options).pvalue,
        "By arm": bg.residual_bands(fit, "arm", newdata=new, **options).pvalue,
        "Power": bg.residual_bands(fit, None, newdata=other, **options).pvalue,
    }


def clustered_outside_bands(runner):
    """As `outside_bands`, with clusters in both cohorts. Power is against twice the hazard."""
    large = Cohort(n=2000, n_clusters=500)
    few = CLUSTERS["10 even clusters"]
    pairs = {
        "10 even": (few, few),
        "30 uneven": (CLUSTERS["30 uneven clusters"],) * 2,
        "10 uneven new, 500 fitted": (CLUSTERS["10 uneven clusters"], large),
        "500 new, 10 even fitted": (large, few),
    }
    cells = {name: {"cohort": cohort, "source": source} for name, (cohort, source) in pairs.items()}
    return runner.table("Clusters", cells, 200, _bands)
