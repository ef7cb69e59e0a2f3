"""The replicate loop and the data of the studies. A cell's seed is a checksum of its name.

Unless a study says otherwise, its figures are percentages of replicates with p at most 0.05. Bayesian fits may use one
chain, and tests fewer resamples than their defaults, on which a Monte Carlo test's level does not depend. "Refused"
counts the replicates that ended in one of our errors, such as an empty stratum.
"""

import sys
import time
import warnings
import zlib
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from bayesgof.errors import BayesgofError, BayesgofWarning
from bayesgof.inference.running import replicate

QUIET = {"n_jobs": 1, "progressbar": False}
SAMPLING = {"sampler": "metropolis", "chains": 1, "draws": 1500, **QUIET}


def poor_pilots():
    """Within this block no pilot run passes, so that the default falls back on NUTS."""
    return mock.patch("bayesgof.inference.metropolis._LEAST_EFFICIENCY", 2.0)


def _attempt(work, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        try:
            return work(rng)
        except BayesgofError:
            return None


@dataclass
class Runner:
    study: str
    jobs: int
    share: float
    only: str

    def cell(self, name, count, work, **options):
        """A frame of what `work(rng, **options)` returns, without the replicates that were refused."""
        if self.only not in name:
            return None
        count, began = max(1, round(count * self.share)), time.perf_counter()
        task = partial(_attempt, partial(work, **options))
        results = replicate(task, count, zlib.crc32(f"{self.study} {name}".encode()), self.jobs, name, True)
        frame = pd.DataFrame([result for result in results if result is not None])
        frame.attrs["refused"] = count - len(frame)
        print(f"{name} ({time.perf_counter() - began:.0f} s)", rates(frame), file=sys.stderr, flush=True)
        return frame

    def table(self, heading, cells, count, work):
        """Rejection rates, a row for each cell of options."""
        frames = {name: self.cell(name, count, work, **options) for name, options in cells.items()}
        return [{heading: name} | rates(frame) for name, frame in frames.items() if frame is not None]


def rates(frame):
    """The percentage of p-values at or below 0.05, or of True, in each column."""
    columns = frame.select_dtypes(["bool", "number"]).items()
    shares = {name: (column if column.dtype == bool else column.dropna() <= 0.05).mean() for name, column in columns}
    refused = {"Refused": frame.attrs["refused"]} if frame.attrs.get("refused") else {}
    return {name: f"{100 * share:.1f}" for name, share in shares.items()} | refused


def markdown(rows):
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def cox_data(rng, n, *, shape=1.0, bend=0.0, fade=0.0, censoring="random", step=0.0, entry=False):
    """Hazard `shape t^(shape - 1) exp(0.5 x + 0.5 arm + bend x^2)`, with about 30% censored.

    `fade` raises the coefficient of x by that much before time 0.4 and lowers it as much after.
    """
    size = 4 * n if entry else n
    x, arm, chance = rng.normal(size=size), rng.integers(2, size=size), rng.random(size)
    early, late = (np.exp((0.5 + sign * fade) * x + 0.5 * arm + bend * (x**2 - 1)) for sign in (1, -1))
    total, turn = rng.exponential(size=size), 0.4**shape
    life = np.where(total < early * turn, total / early, turn + (total - early * turn) / late) ** (1 / shape)
    closing = {"closing": np.full(size, 1.2), "staggered": rng.uniform(0.4, 2.0, size)}.get(
        censoring, np.full(size, np.inf)
    )
    rate = {"random": 0.5, "covariate": 0.5 * np.exp(0.7 * x)}.get(censoring)
    end = closing if rate is None else rng.exponential(size=size) / rate
    if step:
        end = np.minimum(end, 12 * step)
    time, start = np.minimum(life, end), rng.uniform(0, 0.5, size) * entry
    time = np.ceil(time / step - 1e-9) * step if step else time
    columns = {
        "start": start,
        "time": time,
        "event": life <= end,
        "x": x,
        "arm": arm,
        "chance": chance,
        "closing": closing,
    }
    return pd.DataFrame(columns)[time > start].head(n)


def cox_formula(entry=False):
    return f"Surv({'start, ' * entry}time, event) ~ x + arm"


def recurrent_data(rng, n, frailty=0.0):
    """Poisson events up to a random end, as start/stop rows; a gamma frailty of this variance ties them together."""
    x, arm, end = rng.normal(size=n), rng.integers(2, size=n), rng.uniform(1, 2, n)
    rate = np.exp(0.5 * x + 0.5 * arm) * (rng.gamma(1 / frailty, frailty, n) if frailty else 1.0)
    owner = np.repeat(np.arange(n), rng.poisson(rate * end))
    data = pd.DataFrame(
        {"id": np.append(owner, np.arange(n)), "time": np.append(rng.random(len(owner)) * end[owner], end)}
    )
    data = data.assign(event=np.arange(len(data)) < len(owner)).sort_values(["id", "time"])
    own = data["id"].to_numpy()
    return data.assign(
        start=data.groupby("id")["time"].shift(fill_value=0.0), x=x[own], arm=arm[own], chance=rng.random(n)[own]
    )


def competing_data(rng, z, eta, share, censoring_rate):
    """Fine and Gray's design: cause 1 has incidence `1 - (1 - share (1 - exp(-t))) ** exp(eta)`."""
    n, u = len(z), rng.random(len(z))
    first = u < 1 - (1 - share) ** np.exp(eta)
    with np.errstate(invalid="ignore"):
        life = np.where(first, -np.log1p(-(1 - (1 - u) ** np.exp(-eta)) / share), rng.exponential(np.exp(0.5 * z)))
    end = rng.exponential(1 / censoring_rate, n) if censoring_rate else np.full(n, np.inf)
    return pd.DataFrame({"time": np.minimum(life, end), "status": np.where(life <= end, 2 - first, 0), "z": z})


def additive_data(rng, n, bend=0.0):
    x, arm, end = rng.uniform(-1, 1, n), rng.integers(2, size=n), rng.exponential(2.0, n)
    life = rng.exponential(size=n) / (1 - 0.4 * x + 0.5 * arm + bend * (x**2 - 1 / 3))
    return pd.DataFrame(
        {"time": np.minimum(life, end), "event": life <= end, "x": x, "arm": arm, "chance": rng.random(n)}
    )
