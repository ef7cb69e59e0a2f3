"""Ordinary study designs with a known truth. Each gives a frame with times `t` and events `e`."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr


def observed(life, end, **columns):
    return pd.DataFrame({"t": np.minimum(life, end), "e": life <= end, **columns})


def weibull(rng, n, shape=1.0, effect=0.5, covariate="normal"):
    """Hazard `shape t^(shape - 1) exp(0.3 arm + effect x)`; about 30% are censored, whatever the shape."""
    draw = {
        "normal": lambda: rng.normal(size=n),
        "skewed": lambda: rng.lognormal(0, 1, n),
        "rare": lambda: (rng.random(n) < 0.05) * 1.0,
        "mostly zero": lambda: rng.negative_binomial(0.5, 0.15, n) * 1.0,
    }
    x, arm = draw[covariate](), rng.integers(2, size=n)
    life = rng.exponential(np.exp(-0.3 * arm - effect * x)) ** (1 / shape)
    return observed(life, rng.exponential(2.3, n) ** (1 / shape), x=x, arm=arm)


def rare_levels(rng, n, reference="common"):
    """A factor with two common levels, and three of 3, 5 and 8 rows. The first in order is the reference."""
    x, arm = rng.normal(size=n), rng.integers(2, size=n)
    rare = np.repeat(["a" if reference == "rare" else "p", "q", "r"], [3, 5, 8])
    site = np.append(rare, rng.choice(["b", "c"], n - len(rare)))
    life = rng.exponential(np.exp(-0.3 * arm - 0.5 * x - 0.4 * (site == "c")))
    return observed(life, rng.exponential(1.0, n), x=x, arm=arm, site=site)


def near_separation(rng, n):
    """The arm lowers the hazard twentyfold, and has from none to a few events. It is correlated with x."""
    arm = np.arange(n) % 2
    x = rng.normal(size=n) + arm
    return observed(rng.exponential(np.exp(3 * arm - 0.5 * x)), rng.exponential(0.7, n), x=x, arm=arm)


def many_terms(rng, n, count):
    """Correlated columns, of which every other is binary. A few have an effect, and that of the last, x, is 0.5."""
    columns = 0.5 * rng.normal(size=(n, 1)) + rng.normal(size=(n, count))
    columns[:, :-1:2] = columns[:, :-1:2] > 0.8
    life = rng.exponential(np.exp(-columns[:, :4] @ [0.5, -0.3, -0.5, 0.3] - 0.5 * columns[:, -1]))
    names = [*(f"x{j}" for j in range(count - 1)), "x"]
    return observed(life, rng.exponential(2.3, n), **dict(zip(names, columns.T, strict=True)))


def wide_formula(count):
    """That of `many_terms`."""
    return "Surv(t, e) ~ " + " + ".join(f"x{j}" for j in range(count - 1)) + " + x"


def matched(rng, n, size, effect=-1.0, dropout=0.0):
    """Sets of `size`, each with its own baseline, one treated member in two, and a continuous covariate.

    With `dropout`, censoring depends on the treatment and on the covariate.
    """
    own, x, z = np.arange(n) // size, np.arange(n) % 2, rng.normal(size=n)
    level, shape = rng.normal(0, 0.7, n // size)[own], rng.uniform(0.7, 1.5, n // size)[own]
    life = rng.exponential(np.exp(-effect * x - 0.4 * z - level)) ** (1 / shape)
    return observed(life, rng.exponential(4 * np.exp(-dropout * (x + z))), x=x, z=z, set=own)


def visits(rng, n, count, effect=0.7, centres=1, uneven=False):
    """Events are seen at the next of `count` visits, by the last of which about 80% have happened."""
    x, arm, centre = rng.normal(size=n), rng.integers(2, size=n), np.arange(n) % centres
    schedule = 2 * (np.arange(1, count + 1) / count) ** (2.3 if uneven else 1)
    life = rng.exponential(np.exp(-0.3 * arm - effect * x - rng.normal(0, 0.3, centres)[centre] * (centres > 1)))
    seen = np.append(schedule, np.inf)[np.searchsorted(schedule, life)]
    last = schedule[np.minimum(rng.integers(2 * count, size=n), count - 1)]
    return observed(seen, last, x=x, arm=arm, centre=centre)


def calendar(rng, n, effect=0.06):
    """The treatment's effect grows with the calendar year, which nobody has centred."""
    year, arm = rng.integers(1990, 2005, n), rng.integers(2, size=n)
    life = rng.exponential(np.exp(-effect * arm * (year - 1997)))
    return observed(life, rng.exponential(2, n), year=year, arm=arm)


def quadratic(rng, n, effect=0.05):
    year = rng.integers(2015, 2021, n)
    return observed(rng.exponential(np.exp(-effect * (year - 2017) ** 2)), rng.exponential(2, n), year=year)


def age_scale(rng, n, follow_up=(10, 14), whole_years=False):
    """Gompertz deaths on the age scale, with a follow-up that starts at entry. The effect of x is 0.4."""
    entry, x, z = rng.uniform(50, 85, n), rng.integers(2, size=n), rng.normal(size=n)
    length = rng.uniform(*follow_up, n)
    if whole_years:
        entry, length = np.floor(entry), np.round(length)
    life = 10 * np.log(np.exp(0.1 * entry) + 0.1 * rng.exponential(np.exp(11 - 0.4 * x - 0.3 * z)))
    return observed(np.ceil(life) if whole_years else life, entry + length, entry=entry, x=x, z=z)


def periods(rng, n, late=0.0, mean=10.0):
    """Start/stop rows split at time 0.5, before which the effect of an uncentred x is 0.6, and `late` after it."""
    x, total = rng.normal(size=n), rng.exponential(size=n)
    early = np.exp(0.6 * x)
    life = np.where(total < 0.5 * early, total / early, 0.5 + (total - 0.5 * early) / np.exp(late * x))
    whole = observed(life, rng.exponential(3, n), x=x + mean, id=np.arange(n))
    first = whole.assign(start=0.0, t=whole["t"].clip(upper=0.5), e=whole["e"] & (whole["t"] <= 0.5), period="early")
    return pd.concat([first, whole[whole["t"] > 0.5].assign(start=0.5, period="late")], ignore_index=True)


def switching(rng, n, effect=-0.5):
    """Start/stop rows of a treatment x that each subject begins at a time of its own."""
    z, begins, total = rng.normal(size=n), rng.exponential(1, n), rng.exponential(size=n)
    rate = np.exp(0.4 * z)
    life = np.where(total < rate * begins, total / rate, begins + (total - rate * begins) / (rate * np.exp(effect)))
    whole = observed(life, rng.uniform(1, 3, n), z=z, id=np.arange(n))
    treated = whole["t"] > begins
    first = whole.assign(start=0.0, t=np.minimum(whole["t"], begins), e=whole["e"] & ~treated, x=0)
    return pd.concat([first, whole.assign(start=begins, x=1)[treated]], ignore_index=True)


def unequal_follow_up(rng, n, ratio=20.0):
    """Competing risks on which x has no effect; but where x is 1, follow-up is shorter by this `ratio`."""
    x, z, first = rng.integers(2, size=n), rng.normal(size=n), rng.random(n) < 0.3
    life = rng.exponential(np.where(first, 2.0, 0.5))
    data = observed(life, rng.exponential(np.where(x, 20 / ratio, 20)), x=x, z=z)
    return data.assign(cause=data["e"] * (2 - first))


def few_events(rng, count, n=40):
    """A life test of Weibull units that stops at a fixed time, kept if it has `count` events."""
    while True:
        x = rng.normal(size=n)
        data = observed(rng.exponential(np.exp(-0.5 * x)) ** (1 / 1.5), (count / n) ** (1 / 1.5), x=x)
        if data["e"].sum() == count:
            return data


def competing_visits(rng, n, count, effect=0.7):
    """Fine and Gray's model, with both causes seen at the next of `count` visits."""
    x, z, u = rng.normal(size=n), rng.integers(2, size=n), rng.random(n)
    risk, share = np.exp(effect * x + 0.3 * z), 0.6
    first = u < 1 - (1 - share) ** risk
    with np.errstate(invalid="ignore"):
        life = np.where(first, -np.log1p(-(1 - (1 - u) ** (1 / risk)) / share), rng.exponential(np.exp(0.5 * x)))
    data = observed(np.ceil(life * count / 2.5), np.minimum(rng.integers(1, 2 * count, n), count), x=x, z=z)
    return data.assign(cause=data["e"] * (2 - first))


def interaction(rng, n):
    """The arm more than doubles the coefficient of x0."""
    x, arm = rng.normal(size=(3, n)), rng.integers(2, size=n)
    life = rng.exponential(np.exp(-0.3 * x[0] - 0.3 * x[1] + 0.4 * arm - 0.4 * arm * x[0]))
    return observed(life, np.minimum(rng.exponential(4, n), 3), arm=arm, x0=x[0], x1=x[1], x2=x[2])


def early_harm(rng, n, ratio=4.0):
    """The arm has this hazard `ratio` until time 0.04, and 1 after it."""
    x, arm = rng.normal(size=(3, n)), rng.integers(2, size=n)
    rate, early = np.exp(0.3 * x[0]), np.where(arm, ratio, 1.0)
    total = rng.exponential(size=n) / rate
    life = np.where(total < 0.04 * early, total / early, total - 0.04 * (early - 1))
    return observed(life, np.minimum(rng.exponential(4, n), 3), arm=arm, x0=x[0], x1=x[1], x2=x[2])


def clustered(rng, count, unevenness=0.0, exposed=None, correlation=0.2, size=20, bend=0.0, fade=0.0):
    """Clusters whose sizes have this coefficient of variation, and whose members share a normal copula.

    `arm` and the three `region`s are those of whole clusters, of which half are treated unless `exposed` says how many.
    For each subject alone the hazard is `exp(0.3 arm + 0.5 x)`. `bend` and `fade` are faults in the effect of x.
    """
    sizes = rng.gamma(unevenness**-2, size * unevenness**2, count) if unevenness else np.full(count, size)
    g = np.repeat(np.arange(count), np.maximum(sizes.round(), 2).astype(int))
    arm, x = 1 * (g < (exposed or count // 2)), rng.normal(size=len(g))
    shared = np.sqrt(correlation) * rng.normal(size=count)[g] + np.sqrt(1 - correlation) * rng.normal(size=len(g))
    total = -log_ndtr(shared)
    early, late = (np.exp(0.3 * arm + (0.5 + sign * fade) * x + bend * (x**2 - 1)) for sign in (1, -1))
    life = np.where(total < 0.4 * early, total / early, 0.4 + (total - 0.4 * early) / late)
    region = np.array(list("abc"))[g % 3]
    return observed(life, rng.uniform(0, 3, len(g)), arm=arm, x=x, g=g, region=region)


def recurrences(rng, n, spread=0.8):
    """Poisson events at the mean rate `exp(0.3 arm + 0.5 x)`, times a log-normal frailty of each subject."""
    arm, x, end = np.arange(n) % 2, rng.normal(size=n), rng.uniform(1, 2, n)
    rate = np.exp(0.3 * arm + 0.5 * x + spread * rng.normal(size=n) - spread**2 / 2)
    owner = np.repeat(np.arange(n), rng.poisson(rate * end))
    data = pd.DataFrame(
        {"id": np.append(owner, np.arange(n)), "t": np.append(rng.random(len(owner)) * end[owner], end)}
    )
    data = data.assign(e=np.arange(len(data)) < len(owner)).sort_values(["id", "t"], ignore_index=True)
    own = data["id"].to_numpy()
    region = np.array(list("abc"))[own % 3]
    return data.assign(start=data.groupby("id")["t"].shift(fill_value=0.0), arm=arm[own], x=x[own], region=region)


def case_cohort(rng, n, one_in=6):
    """All the cases, and one in so many of the others with that weight `w`. The hazard is `exp(0.3 arm + 0.5 x)`."""
    arm, x = rng.integers(2, size=n), rng.normal(size=n)
    life = rng.exponential(np.exp(-0.3 * arm - 0.5 * x))
    data = observed(life, rng.uniform(0.02, 0.12, n), arm=arm, x=x, region=rng.choice(list("abc"), n))
    data = data[data["e"] | (rng.random(n) < 1 / one_in)]
    return data.assign(w=np.where(data["e"], 1, one_in))
