"""Every kind of model and every design, for the test that crosses them with every call.

A design is a study, and the same study written in another way. Traits are words that the calls' refusals refer to.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

import bayesgof as bg
from tests.studies import designs, visits

SAMPLING = {"draws": 500, "chains": 2, "random_seed": 1, "progressbar": False, "n_jobs": 1}
METROPOLIS = {"sampler": "metropolis", **SAMPLING}


def cohort(n, seed):
    """An exponential model. `strong` has a large effect and is left out, so that `check` has something to find."""
    rng = np.random.default_rng(seed)
    x, arm, strong, g = rng.uniform(-1, 1, n), np.arange(n) % 2, rng.integers(2, size=n), np.arange(n) // 5
    life = rng.exponential(np.exp(-0.3 * arm - 0.3 * x - 1.6 * (strong - 0.5)))
    data = designs.observed(life, rng.uniform(0.5, 3, n), x=x, arm=arm, strong=strong, g=g, id=np.arange(n))
    return data.assign(site=g % 2, w=rng.uniform(0.5, 2, n), n=1 + (x > 0.3), competing=rng.random(n) < 0.15)


@dataclass(frozen=True)
class Study:
    """`unit` is the length of its unit of time."""

    data: pd.DataFrame
    times: str = "t"
    terms: str = "x + arm"
    options: dict = field(default_factory=dict)
    unit: float = 1.0

    def formula(self, event="e"):
        if "upper" in self.times:
            return f"Surv({self.times}, type='interval2') ~ {self.terms}"
        return f"Surv({self.times}, {event}) ~ {self.terms}"

    def shuffled(self):
        """With its rows in another order, and its times in another unit."""
        data = self.data.sample(frac=1, random_state=1)
        times = data.columns.intersection(["start", "t", "lower", "upper"])
        return replace(self, data=data.assign(**{name: 8 * data[name] for name in times}), unit=8.0)


@dataclass(frozen=True)
class Design:
    study: Study
    twin: Study
    traits: frozenset


def design(study, twin=None, *traits):
    return Design(study, twin or study.shuffled(), frozenset(traits))


def _split(data):
    halves = [data.assign(start=0.0, t=data["t"] / 2, e=False, competing=False), data.assign(start=data["t"] / 2)]
    return Study(pd.concat(halves, ignore_index=True), "start, t", options={"subject": "id"})


def _recurrent():
    rng = np.random.default_rng(3)
    data = designs.recurrences(rng, 120, spread=0.6)
    data = data.assign(x=np.tanh(data["x"]), competing=False)
    strong = data.groupby("id")["e"].transform("sum") > 1
    return Study(data.assign(strong=1 * strong), "start, t", options={"subject": "id"})


def _at_visits(data, late=0.0):
    """Each subject has its own, until it is censored. One event in five is seen exactly."""
    gaps = np.random.default_rng(4).uniform(0.1, 0.4, (len(data), 30))
    ends = visits.found(data["t"].to_numpy(), late + gaps.cumsum(axis=1))
    data = data.assign(lower=ends["lower"], upper=np.where(data["e"], ends["upper"], np.nan))
    is_exact = data["e"] & (data["id"] % 5 == 0)
    return data.assign(**{end: data[end].mask(is_exact, data["t"]) for end in ends})


DATA = cohort(200, 1)
BRACKETED = Study(_at_visits(DATA), "lower, upper")
LATE = DATA.assign(start=np.where(DATA["id"] % 3, 0.0, 0.05)).query("t > start")
CLUSTERED = Study(DATA, terms="x + arm + cluster(g)")
DESIGNS = {
    "plain": design(Study(DATA)),
    "counts": design(Study(DATA, options={"counts": "n"}), Study(DATA.loc[DATA.index.repeat(DATA["n"])]), "counts"),
    "sampling weights": design(
        Study(DATA, options={"weights": "w"}), Study(DATA.assign(w=50 * DATA["w"]), options={"weights": "w"}), "weights"
    ),
    "clusters": design(CLUSTERED, None, "clusters"),
    "few clusters": design(
        replace(CLUSTERED, data=DATA.assign(g=DATA["g"] % 6 * 2 + DATA["arm"])), None, "clusters", "few"
    ),
    "split rows": design(_split(DATA), Study(DATA), "entry", "split"),
    "delayed entry": design(Study(LATE, "start, t"), None, "entry"),
    "recurrent events": design(_recurrent(), None, "entry", "recurrent"),
    "visits": design(Study(DATA.assign(t=np.ceil(4 * DATA["t"]) / 4)), None, "visits"),
    "intervals": design(BRACKETED, None, "intervals"),
    "intervals, counts": design(
        replace(BRACKETED, options={"counts": "n"}),
        replace(BRACKETED, data=BRACKETED.data.loc[DATA.index.repeat(DATA["n"])]),
        "intervals",
        "counts",
    ),
    "intervals, weights, strata": design(
        replace(BRACKETED, terms="x + arm + strata(site)", options={"weights": "w"}),
        None,
        "intervals",
        "weights",
        "strata",
    ),
    "intervals, entry": design(
        Study(_at_visits(LATE, 0.05).query("upper > start or lower > start"), "lower, upper, entry=start"),
        None,
        "intervals",
        "entry",
    ),
    "intervals, clusters, a changing effect": design(
        replace(BRACKETED, terms="tv(x, cuts=0.5) + arm + cluster(g)"),
        replace(BRACKETED, terms="tv(x, cuts=0.5) + arm + cluster(g)", data=BRACKETED.data[::-1]),
        "intervals",
        "clusters",
        "tv",
    ),
    "intervals, a frailty": design(replace(BRACKETED, terms="x + arm + (1 | g)"), None, "intervals", "frailty"),
    "strata": design(Study(DATA, terms="x + arm + strata(site)"), None, "strata"),
    "a spline": design(Study(DATA, terms="ns(x, df=2) + arm"), None, "spline"),
    "a changing effect": design(
        Study(DATA, terms="tv(x, cuts=0.5) + arm"), Study(DATA[::-1], terms="tv(x, cuts=0.5) + arm"), "tv"
    ),
    "a frailty": design(Study(DATA, terms="x + arm + (1 | g)"), None, "frailty"),
}


@dataclass(frozen=True)
class Kind:
    """`maximum` names the point estimate of a posterior's model. `refuses` holds the traits of designs."""

    fit: Callable
    traits: frozenset
    refuses: frozenset
    maximum: str | None


def kind(function, *traits, refuses="", maximum=None, event="e", **options):
    def fit(study):
        data = study.data.assign(status=study.data["e"] * (1 + study.data["competing"]))
        sampler = {"sampler": "auto", "tune": 200} if "|" in study.terms and "sampler" in options else {}
        taken = {name: value for name, value in study.options.items() if name != "subject" or "cause" not in options}
        return function(study.formula(event), data, **options | taken | sampler)

    return Kind(fit, frozenset(traits) | ({"posterior"} if maximum else set()), frozenset(refuses.split()), maximum)


def outside(formula, data, **options):
    """The draws of an exponential model, with its hazard written by hand."""
    ours = bg.fit_parametric(formula, data, family="exponential", **options, **METROPOLIS)
    # A user's sampler takes the weights as they stand, and ours tempers them.
    weight = data[options["weights"]] if "weights" in options else np.ones(1)
    beta = ours.idata.posterior["beta"].values
    beta = beta.mean(axis=(0, 1)) + (beta - beta.mean(axis=(0, 1))) * np.sqrt(weight.sum() / (weight @ weight))

    def hazard(t, data, draws):
        log_time = draws["Intercept"][:, None] + np.outer(draws["x"], data["x"]) + np.outer(draws["arm"], data["arm"])
        return np.exp(-log_time)

    draws = dict(zip(ours.coef.index, np.moveaxis(beta, 2, 0), strict=True))
    functions = {"hazard": hazard, "cumulative_hazard": lambda t, data, draws: t * hazard(t, data, draws)}
    return bg.from_posterior(draws, data, formula=formula, **functions, **options)


def excess(formula, data, **options):
    """Over a life table that is in the study's unit of time."""
    unit = 8 if data["t"].max() > 8 else 1
    table = pd.DataFrame({"age": unit * np.arange(40.0), "rate": (0.05 + 0.005 * np.arange(40)) / unit})
    return bg.fit_parametric(formula, data, background=table, age=5 * unit, **options)


SPLINE = {"family": "spline", "scale": "odds", "knots": 1}
CURE = {"family": "exponential", "cure": True}
fine_gray = partial(kind, bg.fit_fine_gray, "risk sets", "free", "fine-gray", event="status", cause=1)
FINE_GRAY_REFUSES = "counts weights entry strata frailty intervals"
AALEN_REFUSES = "strata tv frailty intervals visits"
KINDS = {
    "cox": kind(bg.fit_cox, "risk sets", "free", refuses="frailty", method="mle"),
    "cox posterior": kind(bg.fit_cox, "risk sets", "free", maximum="cox", **METROPOLIS),
    "fine-gray": fine_gray(refuses=FINE_GRAY_REFUSES, method="mle"),
    "fine-gray posterior": fine_gray(refuses=FINE_GRAY_REFUSES, maximum="fine-gray", **METROPOLIS),
    "aalen": kind(bg.fit_aalen, "aalen", "free", refuses=AALEN_REFUSES, method="ols"),
    # Least squares is not this posterior's maximum: its hazards may be negative.
    "aalen posterior": kind(bg.fit_aalen, "aalen", "free", "posterior", refuses=AALEN_REFUSES, **SAMPLING),
    "weibull": kind(bg.fit_parametric, refuses="tv frailty", family="weibull", method="mle"),
    "weibull posterior": kind(bg.fit_parametric, refuses="tv", maximum="weibull", family="weibull", **METROPOLIS),
    "exponential": kind(bg.fit_parametric, refuses="strata tv frailty", family="exponential", method="mle"),
    "generalised gamma": kind(bg.fit_parametric, refuses="tv frailty", family="generalised_gamma", method="mle"),
    "spline": kind(bg.fit_parametric, refuses="strata tv frailty", **SPLINE, method="mle"),
    "spline posterior": kind(bg.fit_parametric, refuses="strata tv", maximum="spline", **SPLINE, **METROPOLIS),
    "cure": kind(bg.fit_parametric, "cure", refuses="strata tv frailty recurrent", **CURE, method="mle"),
    "cure posterior": kind(
        bg.fit_parametric,
        "cure",
        "tempered",
        refuses="strata tv frailty recurrent",
        maximum="cure",
        **CURE,
        **METROPOLIS,
    ),
    "gamma excess with a shape": kind(
        excess, refuses="strata tv frailty", family="gamma", shape="~ I(x > 0.1)", method="mle"
    ),
    "outside": kind(outside, "outside", maximum="exponential"),
}
_FLEXIBLE = ("generalised gamma", "spline", "spline posterior", "cure", "cure posterior", "gamma excess with a shape")
_CROSSED = [name for name in DESIGNS if name.startswith("intervals, ")]
LEFT_OUT = {
    # Its hazard knows x and arm alone.
    "outside": {name for name, one in DESIGNS.items() if one.traits & {"strata", "spline", "tv", "frailty"}},
    # These designs act before a family or after it, so the Weibull stands for all.
    **{name: {"few clusters", "split rows", "visits", "a spline", *_CROSSED} for name in _FLEXIBLE},
}
