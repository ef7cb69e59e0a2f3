"""New data from a fit or from a stated hazard."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.stated_hazards import StatedHazard, draw_times
from bayesgof.checks.survival_test.censoring import closing_times, default_censoring, grouped_censoring
from bayesgof.core.hazard import Hazard
from bayesgof.core.rows import Array, Rows
from bayesgof.data.cohort import Cohort
from bayesgof.data.columns import as_frame
from bayesgof.data.expressions import expression_for
from bayesgof.data.visits import Visits
from bayesgof.errors import DataError, OptionError
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Seed, resolve_seed, stream
from bayesgof.models.in_pymc.drawing import under_prior
from bayesgof.models.model import Model

_PURPOSE = "simulation"
_N_DRAWS = 100


def simulate(
    source: Fit | StatedHazard,
    n: int | None = None,
    *,
    data: Any = None,
    censoring: StatedHazard | None = None,
    closing: Any = None,
    parameters: str = "estimate",
    n_draws: int | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate survival data from a fit or from a hazard that you state.

    Parameters
    ----------
    source : Fit, float or callable
        A fit; a constant hazard; or `hazard(t, data)`, which gets one time for each row of `data`.
        A fit's subjects keep their covariates and entry times, and their visits if events lie in intervals.
    n : int, optional
        The number of subjects, drawn with replacement from those of the fit or of `data`. By default each one once.
    data : DataFrame, optional
        The covariates, for a stated hazard.
    censoring : float or callable, optional
        A hazard of censoring. By default there is none for a stated hazard, and a fit's is estimated from its data,
        closing date included. Zero turns it off. One that you give replaces any visits, so times are exact.
    closing : float or str, optional
        A time, or a column of times, at which everybody left is censored.
    parameters : {"estimate", "posterior", "prior"}
        Where a fit's parameters come from. By default they are its estimate or posterior mean. The others give the
        posterior or the prior predictive distribution: a data set for each draw, numbered in a column `draw`.
    n_draws : int, optional
        The number of those draws, by default 100.
    random_seed : int or Generator, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        The covariates, with columns `time` and `event`. Start/stop data come back with `subject` and `start` too, and
        with covariates that keep their last values. If the fit's formula has intervals, `lower` and `upper` stand in
        place of `time` and `event`, and `upper` is infinite where no event was found.

    Examples
    --------
    >>> import bayesgof as bg
    >>> data = bg.simulate(lambda t, data: 0.05 + 0.005 * t, 200, censoring=0.0125, random_seed=1)
    >>> list(data), len(data)
    (['time', 'event'], 200)
    """
    rng = stream(resolve_seed(random_seed), "simulate")
    if n is not None:
        n = limits.count("n", n, 1, limits.ROWS)
    limits.choice("parameters", parameters, ("estimate", "posterior", "prior"))
    if parameters == "estimate" and n_draws is not None:
        raise OptionError("n_draws is for parameters='posterior' or 'prior'; remove it, or choose one of those")
    if isinstance(source, Fit):
        if data is not None:
            raise OptionError("a fit is simulated on its own subjects, so data has no effect; remove it")
        model = model_of(source)
        at = _simulator(model, n, censoring, closing, rng)
        if parameters == "estimate":
            return at(model.point)
        hazards = _drawn_hazards(model, parameters, _N_DRAWS if n_draws is None else n_draws, n, rng)
        sets = [_with_outcome(at(hazards.take(slice(k, k + 1))), {"draw": k}) for k in range(hazards.size)]
        return pd.concat(sets, ignore_index=True)
    if parameters != "estimate":
        raise OptionError(f"a stated hazard has no {parameters}; remove parameters, or pass a Bayesian fit")

    frame = _chosen_subjects(data, n, rng)
    life = draw_times(source, frame, rng, "hazard")
    end = _stated_ends(censoring, closing, frame, rng)
    time = np.minimum(life, end)
    if np.isinf(time).any():
        raise DataError("the hazard dies away, so some subjects never exit; give closing or censoring")
    return _with_outcome(frame, {"time": time, "event": (life <= end).astype(int)})


def _chosen_subjects(data: Any, n: int | None, rng: np.random.Generator) -> pd.DataFrame:
    """The covariates to which a stated hazard is applied, with one row for each subject."""
    if data is None:
        if n is None:
            raise OptionError("give n or data, to say how many subjects to simulate")
        return pd.DataFrame(index=range(n))
    frame = as_frame(data)
    if n is None:
        return frame
    return frame.take(rng.integers(len(frame), size=n)).reset_index(drop=True)


def _stated_ends(censoring: StatedHazard | None, closing: Any, frame: pd.DataFrame, rng: np.random.Generator) -> Array:
    """When the user's `censoring` or `closing` ends the follow-up of each row of `frame`; infinite if neither does."""
    censored_at = draw_times(censoring or 0.0, frame, rng, "censoring")
    if closing is None:
        return censored_at
    closes_at: Array | float
    if isinstance(closing, str):
        closes_at = expression_for(closing, frame).numbers(frame)
    else:
        closes_at = limits.positive("closing", closing)
    if np.any(closes_at <= 0):
        raise DataError(f"closing times must be positive, but {closing} is not")
    return np.minimum(censored_at, closes_at)


def _drawn_hazards(model: Model, source: str, n_draws: int, n: int | None, rng: np.random.Generator) -> Hazard:
    """Draws from the "posterior" or the "prior"."""
    if model.posterior is None:
        raise model.refusal(source, "fit it with method='mcmc'")
    n_draws = limits.count("n_draws", n_draws, 1, limits.DRAWS)
    limits.enforce("draws x subjects", n_draws * (n or model.table.copies.sum()), limits.ROWS, "ask for fewer draws")
    if source == "prior":
        return under_prior(model, n_draws, rng).draws(n_draws)
    size = model.posterior.size
    return model.draws(size).take(rng.choice(size, n_draws, replace=n_draws > size))


def _simulator(
    model: Model, n: int | None, censoring: StatedHazard | None, closing: Any, rng: np.random.Generator
) -> Callable[[Hazard], pd.DataFrame]:
    """A function from one draw of the hazard to new exits for the model's subjects, or for `n` drawn from them."""
    table = model.table
    model.require_event_times(_PURPOSE)
    model.require_finite()
    everyone = Cohort.of(table, _PURPOSE)
    fitted_rows = everyone.followed(table.rows, _PURPOSE)
    visits = None
    closes_at, censoring_hazard = (None, None)
    if censoring is None and table.rows.has_brackets:
        visits = Visits.of(fitted_rows.take(everyone.last), model.point)
    elif censoring is None:
        closes_at, censoring_hazard = _estimate_censoring(model, everyone, fitted_rows)

    def at(hazard: Hazard) -> pd.DataFrame:
        cohort = everyone if n is None else Cohort.of(table, _PURPOSE, rng.choice(everyone.origin, n))
        rows = cohort.rows(table.rows)
        subjects = np.searchsorted(everyone.origin, cohort.origin)
        end = _stated_ends(censoring, closing, table.frame.take(cohort.order[cohort.last]), rng)
        if closes_at is not None and closing is None:
            end = np.minimum(end, closes_at[subjects])

        if visits is not None:
            reached, new_rows = visits.found(cohort, rows, subjects, hazard, end, rng)
        else:
            causes = [(rows.as_found, hazard)]
            if censoring_hazard is not None:
                causes.append((replace(rows, offset=np.zeros(len(rows))), censoring_hazard))
            reached, new_rows = _follow(cohort, causes, end, rng)

        outcome = _columns_of(new_rows, as_intervals=table.parsed.censoring != "right")
        covariates = _covariates(model).take(cohort.order[reached]).reset_index(drop=True)
        return _with_outcome(covariates, outcome)

    return at


def _estimate_censoring(model: Model, cohort: Cohort, rows: Rows) -> tuple[Array, Hazard | None]:
    """The closing times (subjects,) that the data show, and the hazard of being lost before them, if there is one."""
    closes_at, _ = closing_times(model, cohort, "auto", rows.stop[cohort.last], ~rows.event[cohort.last])
    lost = cohort.last & ~rows.event & (rows.stop < closes_at[rows.subject])
    if not lost.any():
        return closes_at, None
    if model.traits.step_times is None:
        cause, _ = default_censoring(model, rows.observed(event=lost))
        return closes_at, cause.hazard
    causes = grouped_censoring(model, rows, lost)
    return closes_at, causes[0].hazard if causes else None


def _follow(
    cohort: Cohort, causes: list[tuple[Rows, Hazard]], end: Array, rng: np.random.Generator
) -> tuple[Array, Rows]:
    """Follow each subject to its first exit or to its `end` (subjects,). The first of the `causes` is the event.

    The result is the numbers of the cohort's rows that were reached, and those rows with their outcomes.
    """
    rows = causes[0][0]
    # With delayed entry an end may come before a row starts, so the ends are applied after the exits are drawn.
    closes_at = np.full(len(end), np.inf) if rows.has_entry else end
    reached, stop, exit_cause = cohort.exits(causes, closes_at, rng)
    row_end = end[cohort.subject[reached]]
    event = (exit_cause == 0) & (stop <= row_end)
    time = np.minimum(stop, row_end)

    seen = row_end > rows.start[reached]  # subjects censored before they enter are never observed
    return reached[seen], rows.take(reached[seen]).observed(stop=time[seen], event=event[seen])


def _columns_of(rows: Rows, as_intervals: bool) -> dict[str, Array]:
    """Those of the rows' outcomes."""
    columns = {"subject": rows.subject, "start": rows.start} if rows.has_entry else {}
    if as_intervals:
        return columns | {"lower": rows.outcome.lower, "upper": rows.outcome.ended_by}
    return columns | {"time": rows.last_seen, "event": rows.ended.astype(int)}


def _covariates(model: Model) -> pd.DataFrame:
    """The columns of the model's data that a simulation keeps."""
    table = model.table
    if table.names or not model.traits.reads_frame:
        formula = table.parsed
        return table.frame[list(dict.fromkeys([*formula.covariate_columns, *formula.grouping_columns]))]
    # The hazard of an outside posterior with no terms may read any column.
    return table.frame.drop(columns=table.outcome_columns)


def _with_outcome(frame: pd.DataFrame, outcome: dict[str, Any]) -> pd.DataFrame:
    for name in outcome:
        if name in frame.columns:
            raise DataError(
                f"the covariates already have a column {name!r}, which the simulation needs; rename or drop it"
            )
    return frame.assign(**outcome)
