"""New data from a fit or from a stated hazard."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.survival_test import causes as setup
from bayesgof.checks.survival_test.censoring import after_grouped_events, default_censoring
from bayesgof.core.rows import Array, batches
from bayesgof.data.columns import as_frame
from bayesgof.data.expressions import expression_for
from bayesgof.errors import DataError, OptionError
from bayesgof.inference.running import Seed, resolve_seed, stream
from bayesgof.models.base import Model
from bayesgof.models.cohort import Cohort
from bayesgof.models.fit import Fit, model_of

StatedHazard = float | Callable[[Array, pd.DataFrame], Any]
_PANELS = 16  # in each doubling of time


def simulate(
    source: Fit | StatedHazard,
    n: int | None = None,
    *,
    data: Any = None,
    censoring: StatedHazard | None = None,
    closing: Any = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate survival data, with columns `time` and `event` beside the covariates.

    Parameters
    ----------
    source : Fit, float or callable
        A fit, at its estimate or posterior mean; a constant hazard; or `hazard(t, data)`, which gets one time for
        each row of `data`. A fit's subjects keep their covariates and entry times; start/stop data come back with
        `subject` and `start` too, and with covariates that keep their last values.
    n : int, optional
        The number of subjects, drawn with replacement from those of the fit or of `data`. By default each one once.
    data : DataFrame, optional
        The covariates, for a stated hazard.
    censoring : float or callable, optional
        A hazard of censoring. By default there is none for a stated hazard, and a fit's is estimated from its data,
        closing date included. Zero turns it off.
    closing : float or str, optional
        A time, or a column of times, at which everybody left is censored.

    Examples
    --------
    >>> data = simulate(lambda t, data: 0.05 + 0.005 * t, 200, censoring=0.0125, random_seed=1)
    >>> list(data), len(data)
    (['time', 'event'], 200)
    """
    rng = stream(resolve_seed(random_seed), "simulate")
    n = None if n is None else limits.count("n", n, 1, limits.ROWS)
    if isinstance(source, Fit):
        if data is not None:
            raise OptionError("a fit is simulated on its own subjects, so data has no effect; remove it")
        return _from_fit(model_of(source), n, censoring, closing, rng)
    if data is None and n is None:
        raise OptionError("give n or data, to say how many subjects to simulate")
    frame = pd.DataFrame(index=range(n or 0)) if data is None else as_frame(data)
    if data is not None and n is not None:
        frame = frame.take(rng.integers(len(frame), size=n)).reset_index(drop=True)
    life = _first_passage(source, frame, rng, "hazard")
    end = _censoring_times(censoring, closing, frame, rng)
    if np.isinf(time := np.minimum(life, end)).any():
        raise DataError("the hazard dies away, so some subjects never exit; give closing or censoring")
    return _with_outcome(frame, {"time": time, "event": (life <= end).astype(int)})


def _with_outcome(frame: pd.DataFrame, outcome: dict[str, Array]) -> pd.DataFrame:
    if taken := [name for name in outcome if name in frame.columns]:
        raise DataError(
            f"the covariates already have a column {taken[0]!r}, which the simulation needs; rename or drop it"
        )
    return frame.assign(**outcome)


def _censoring_times(
    censoring: StatedHazard | None, closing: Any, frame: pd.DataFrame, rng: np.random.Generator
) -> Array:
    end = _first_passage(censoring or 0.0, frame, rng, "censoring")
    if closing is None:
        return end
    times = (
        expression_for(closing, frame).numbers(frame)
        if isinstance(closing, str)
        else limits.positive("closing", closing)
    )
    if np.any(times <= 0):
        raise DataError(f"closing times must be positive, but {closing} is not")
    return np.minimum(end, times)


def _from_fit(
    model: Model, n: int | None, censoring: StatedHazard | None, closing: Any, rng: np.random.Generator
) -> pd.DataFrame:
    table, purpose = model.table, "simulation"
    model.require_event_times(purpose)
    model.require_finite()
    everyone = Cohort.of(table, purpose)
    rows = everyone.followed(table.rows, purpose)
    cohort = everyone if n is None else Cohort.of(table, purpose, rng.choice(everyone.origin, n))
    own = cohort.rows(table.rows)
    causes = [(own, model.point)]
    end = _censoring_times(censoring, closing, table.frame.take(cohort.order[cohort.last]), rng)
    if censoring is None:
        exits, censored = rows.stop[everyone.last], ~rows.event[everyone.last]
        closes = setup.closing_times(model, everyone, "auto", exits, censored)[0]
        if closing is None:
            end = np.minimum(end, closes[np.searchsorted(everyone.origin, cohort.origin)])
        lost = everyone.last & ~rows.event & (rows.stop < closes[rows.subject])
        if model.step_times is not None:
            others = after_grouped_events(model, rows, lost)
        else:
            others = [default_censoring(model, replace(rows, event=lost))[0]] if lost.any() else []
        causes += [(replace(own, offset=0 * own.offset), other.hazard) for other in others]
    reached, stop, cause = cohort.exits(causes, np.full(len(end), np.inf) if own.has_entry else end, rng)
    limit = end[cohort.subject[reached]]
    seen = limit > own.start[reached]  # subjects censored before they enter are never observed
    reached, stop, event = (reached[seen], np.minimum(stop, limit)[seen], ((cause == 0) & (stop <= limit))[seen])
    outcome = {"subject": cohort.subject[reached], "start": own.start[reached]} if own.has_entry else {}
    outcome |= {"time": stop, "event": event.astype(int)}
    frame = (
        table.frame[table.design.formula.covariate_columns]
        if table.names or model.kind
        else table.frame.drop(columns=table.outcome_columns)
    )
    return _with_outcome(frame.take(cohort.order[reached]).reset_index(drop=True), outcome)


def _first_passage(hazard: StatedHazard, frame: pd.DataFrame, rng: np.random.Generator, name: str) -> Array:
    """Times at which the integral of a stated hazard reaches unit exponential draws."""
    target = rng.exponential(size=len(frame))
    if isinstance(hazard, Real):
        return np.full(len(frame), np.inf) if hazard == 0 else target / limits.positive(name, hazard)
    if not callable(hazard):
        raise OptionError(f"{name} must be a number or a function of (t, data), not {type(hazard).__name__}")

    def rates(rows: Array, times: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(hazard(np.tile(times, len(rows)), frame.take(np.repeat(rows, len(times)))), dtype=float)
        if values.shape not in ((), (len(rows) * len(times),)):
            raise DataError(f"{name}(t, data) must return one number for each row of data")
        return np.broadcast_to(values, len(rows) * len(times)).reshape(len(rows), -1)

    # The scale of time is unknown, so start where some rows' hazards first amount to anything.
    octaves = 2.0 ** np.arange(-100, 101)
    some = np.unique(np.linspace(0, len(frame) - 1, 10).astype(int))
    reached = ~(rates(some, octaves) * octaves < 1e-4).all(axis=0)
    low = max(int(reached.argmax()) - 1, 0) if reached.any() else 100
    result = np.full(len(frame), np.inf)
    for chunk in batches(len(frame), 4 * 2 * _PANELS):
        rows, left = np.arange(len(frame))[chunk], target[chunk]
        for first in range(low, len(octaves) - 4, 4):
            edges = octaves[first] * 2.0 ** (np.arange(4 * _PANELS + 1) / _PANELS)
            edges = np.append(0.0, edges) if first == low else edges
            widths = np.diff(edges)
            nodes = edges[:-1, None] + widths[:, None] * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
            areas = rates(rows, nodes.ravel()).reshape(len(rows), -1, 2).mean(axis=2) * widths
            totals = np.cumsum(areas, axis=1)
            panel = (~(totals < left[:, None])).argmax(axis=1)
            done = ~(totals < left[:, None]).all(axis=1)
            needed = np.arange(len(widths)) <= np.where(done, panel, len(widths))[:, None]
            if not (areas[needed] >= 0).all():
                raise DataError(f"{name}(t, data) returned a negative or undefined value")
            at, panel = np.flatnonzero(done), panel[done]
            before = np.where(panel > 0, totals[at, panel - 1], 0.0)
            result[rows[at]] = edges[panel] + widths[panel] * (left[at] - before) / areas[at, panel]
            rows, left = rows[~done], (left - totals[:, -1])[~done]
            if not len(rows):
                break
    return result
