"""Small awkward data sets, and their risk sets as plain rows-by-times tables."""

from dataclasses import replace

import numpy as np

from bayesgof.core.life_tables import censoring_groups
from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Rows

DESIGNS = {
    "plain": {"tied": False},
    "ties": {},
    "entry": {"entry": True},
    "strata": {"strata": True},
    "counts": {"weights": "counts"},
    "sampling weights": {"weights": "sampling"},
    "start stop": {"entry": True, "split": True},
    "everything": {"entry": True, "split": True, "strata": True, "weights": "counts"},
    "everything untied": {"entry": True, "split": True, "strata": True, "weights": "sampling", "tied": False},
    "fine gray": {"competing": True, "tied": False},
    "fine gray ties": {"competing": True},
    "fine gray uncensored": {"competing": True, "censoring": 0.0},
    "fine gray groups": {"competing": True, "groups": 3},
    "fine gray groups untied": {"competing": True, "groups": 2, "tied": False},
}


def make_rows(
    seed=1,
    n=48,
    tied=True,
    entry=False,
    split=False,
    strata=False,
    weights=None,
    competing=False,
    censoring=0.3,
    groups=0,
):
    """Rows in no order, and how many copies each subject stands for. Tied times include zero unless there is entry."""
    rng = np.random.default_rng(seed)
    rows_each = 3 if split else 1
    subject = np.arange(n) // rows_each
    n_subjects = subject.max() + 1

    # Each row lasts `length`. With entry, about half the rows begin after a gap.
    length = rng.exponential(3, n)
    gap = rng.exponential(2, n) * rng.integers(2, size=n)
    if not entry:
        gap = np.zeros(n)
    if tied:
        length = np.floor(length) + (1 if entry else 0)
        gap = np.floor(gap)
    stop = np.cumsum((length + gap).reshape(-1, rows_each), axis=1).ravel()
    start = np.maximum(stop - length, 0.0)

    ended = rng.random(n) >= censoring
    other_cause = ended & (rng.random(n) < 0.35) & competing
    x = np.column_stack([rng.normal(50, 10, n).round(), rng.integers(2, size=n), rng.exponential(0.01, n)])
    copies = rng.integers(1, 4, n_subjects).astype(float) if weights == "counts" else np.ones(n_subjects)
    weight = rng.uniform(0.3, 3, n) if weights == "sampling" else copies[subject]
    stratum = rng.integers(5, size=n)
    if strata:
        without_events = np.setdiff1d([0, 2, 4], [2 * (seed % 3)])
        ended &= ~np.isin(stratum, without_events)
    else:
        stratum[:] = 0
    rows = Rows(
        outcome=Outcome(start, stop, ended & ~other_cause, other_cause, has_entry=entry),
        x=x,
        offset=rng.normal(0, 0.3, n),
        weight=weight,
        stratum=stratum,
        subject=subject,
        position=np.arange(n),
    )
    if groups:
        rows = replace(rows, censoring_group=np.arange(n) % groups)
    return rows.take(rng.permutation(n)), copies


def uncensored_before(rows, t):
    """Kaplan and Meier's chance of no censoring before `t`."""
    censored = rows.stop[~(rows.event | rows.competing)]
    return np.prod([1 - (censored == u).sum() / (rows.stop >= u).sum() for u in set(censored) if u < t])


def risk_table(rows):
    """The event times, stratum by stratum, with each row's weight at risk and its events there (rows, times)."""
    slots = sorted(set(zip(rows.stratum[rows.event], rows.stop[rows.event], strict=True)))
    at_risk, events = np.zeros((2, len(rows), len(slots)))
    group = censoring_groups(rows)
    for j, (stratum, t) in enumerate(slots):
        for i in np.flatnonzero(rows.stratum == stratum):
            at_risk[i, j] = t <= rows.stop[i] and (rows.start[i] < t or not rows.has_entry)
            events[i, j] = rows.event[i] and rows.stop[i] == t
            if rows.competing[i] and t > rows.stop[i]:
                own = rows.take(group == group[i])
                at_risk[i, j] = uncensored_before(own, t) / uncensored_before(own, rows.stop[i]) * (t <= own.stop.max())
    return np.array([t for _, t in slots]), at_risk, events


class Paper:
    """Section 2 of Sfumato et al. (2019), term by term, with case weights and strata added.

    `f` holds one number a row: a covariate for the score process, an indicator for the others.
    """

    def __init__(self, rows, beta):
        self.rows = rows
        self.times, at_risk, self.dn = risk_table(rows)
        self.risk = at_risk * np.exp(rows.x @ beta + rows.offset)[:, None]
        self.s0 = rows.weight @ self.risk
        self.compensator = self.risk * (rows.weight @ self.dn) / self.s0
        self.dm = self.dn - self.compensator
        self.z = np.stack([self.centred(column) for column in rows.x.T], axis=-1)
        self.information = np.array([self.h(column)[-1] for column in rows.x.T])

    @property
    def clock(self):
        return np.unique(self.times)

    def accumulate(self, steps):
        """From steps (..., event times by stratum) to sums up to each distinct time."""
        return steps @ (self.times[:, None] <= self.clock)

    def centred(self, f):
        """f_i - S1 / S0 at each time."""
        return f[:, None] - (self.rows.weight * f) @ self.risk / self.s0

    def h(self, f):
        """Minus the derivative of the process in beta: (times, p)."""
        return self.accumulate(
            np.einsum("i,ij,ij,ijp->pj", self.rows.weight, self.compensator, self.centred(f), self.z)
        ).T

    def psi(self, f, kind):
        """Each row's term (rows, times) before allowing for beta."""
        rows = self.rows
        centred = self.centred(f)
        psi = self.accumulate(rows.weight[:, None] * centred * (self.dm if kind == "liu" else self.dn))
        censored = ~(rows.event | rows.competing)
        group = censoring_groups(rows)
        if kind == "observed":
            return psi
        for u, g in set(zip(rows.stop[censored], group[censored], strict=True)):
            own = group == g
            q = -self.accumulate((centred * self.dm)[own & (rows.stop < u)].sum(axis=0) * (self.times >= u))
            at_risk = own & (rows.stop >= u)
            counts = 1.0 * (own & censored & (rows.stop == u))
            if kind == "liu":
                counts -= at_risk * counts.sum() / at_risk.sum()
            psi += np.outer(counts, q) / at_risk.sum()
        return psi

    def scores(self, kind):
        return np.column_stack([self.psi(column, kind)[:, -1] for column in self.rows.x.T])

    def terms(self, fs, kind):
        """S_i(t) = Psi_i(t) - H(t) I^-1 Sigma_i for each of `fs`: (rows, processes, times)."""
        influence = self.scores(kind) @ np.linalg.inv(self.information)
        return np.stack([self.psi(1.0 * f, kind) - influence @ self.h(1.0 * f).T for f in fs], axis=1)
