"""Tests of proportionality, functional form and link by multiplier resampling, for Cox and Fine-Gray fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.checks.result import Result
from bayesgof.core import envelopes
from bayesgof.core.estimators import time_grid
from bayesgof.core.multipliers import Process, Task, ordered_process, score_process, surface_process
from bayesgof.core.rows import Array
from bayesgof.data.columns import is_factor, levels_of
from bayesgof.data.grouping import RISK_SCORE, covariate
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, NotApplicableError, OptionError
from bayesgof.inference.running import Resampling, Seed, in_threads, stream
from bayesgof.models.cox_tested import as_tested, notes_on
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.risk_sets import RiskSetModel
from bayesgof.plots import processes

SHOWN_PATHS = 50
OMNIBUS_GRID = 20


@dataclass(frozen=True, eq=False, repr=False)
class MultiplierTest(Result):
    """The result of a multiplier-resampling test.

    Attributes
    ----------
    table : DataFrame
        Each statistic with its p-value, and `mc_error`, the largest Monte Carlo error among the row's p-values.
    multipliers : str
        The kind that was used.
    """

    multipliers: str
    _panels: list[processes.Panel]
    _quantity: str
    _adjusted: pd.Series

    def plot(self, terms: Sequence[str] | str | None = None, *, ax: Any = None) -> Array:
        """The observed process over 50 simulated ones, with a simultaneous band; a panel for each of `terms`."""
        known = {panel.name: panel for panel in self._panels}
        return processes.resampled([known[name] for name in chosen(terms, list(known))], self._quantity, ax)


def chosen(terms: Sequence[str] | str | None, known: list[str]) -> list[str]:
    """The names that a `terms` argument picks from `known`; a factor or spline picks all its columns."""
    names = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names:
        raise OptionError("there is nothing to show: terms is empty, or the model has none")
    columns = {name: [one for one in known if one.startswith(f"{name}[")] for name in names if name not in known}
    return [one for name in names for one in columns.get(name) or [limits.choice("terms", name, known)]]


class _Question(NamedTuple):
    title: str
    quantity: str
    process: Process
    names: list[str]
    axes: list[Array]
    axis_names: list[str]
    scales: Array  # the size of a process that is not zero by construction
    notes: list[str]


def _resample(fitted: RiskSetModel, question: _Question, multipliers: str, options: Resampling) -> MultiplierTest:
    model = as_tested(fitted)
    limits.enforce("resamples x terms", options.size * len(question.names), limits.ARRAY_CELLS // 10, "ask for fewer")
    data, engine = model.engines(multipliers)
    observed, path = (part[0] for part in question.process(data, data.ones(), 1))

    def work(task: Task) -> tuple[Array, Array]:
        xi = task.multipliers()
        return question.process(engine, xi, max(SHOWN_PATHS - task.first * xi.shape[2], 0))

    tasks = list(engine.tasks(options.size, int(stream(options.seed, "multipliers").integers(2**62))))
    parts = in_threads(work, tasks, options.n_jobs, question.title, options.progressbar)
    simulated, paths = (np.concatenate(part)[: options.size] for part in zip(*parts, strict=True))
    alive = simulated[:, 0].max(axis=0) > 1e-6 * question.scales * model.table.rows.weight.mean()
    notes = question.notes + [
        f"{name} has nothing to test: its process is zero by construction."
        for name, live in zip(question.names, alive, strict=True)
        if not live
    ]
    if not alive.any():
        raise NotApplicableError(" ".join(notes))
    notes += notes_on(fitted, model)
    observed, simulated, kept = observed[:, alive], simulated[:, :, alive], np.flatnonzero(alive)
    p, index = envelopes.pvalues(observed, simulated), pd.Index(question.names, name="term")[alive]
    table = pd.DataFrame(index=index)
    for k, kind in enumerate(("ks", "cvm", "ad")[: len(observed)]):
        table[kind], table[f"p_{kind}"] = observed[k], p[k]
    table["mc_error"] = envelopes.monte_carlo_error(p, options.size).max(axis=0)
    adjusted, reach = (
        envelopes.adjusted_pvalues(observed, simulated).min(axis=0),
        envelopes.critical_value(simulated[:, 0], 0.95),
    )
    panels = [
        processes.Panel(
            question.names[j], question.axis_names[j], x, path[j, : len(x)], paths[:, j, : len(x)], reach[k], p[0, k]
        )
        for k, j in enumerate(kept)
        for x in [question.axes[j]]
    ]
    return MultiplierTest(
        f"{question.title}, {multipliers.title()} multipliers",
        table,
        float(adjusted.min()),
        tuple(notes),
        options.size,
        options.seed,
        multipliers,
        panels,
        question.quantity,
        pd.Series(adjusted, index=index),
    )


def _prepare(
    fit: Fit, multipliers: str | None, proportionality: bool = False, terms_needed: bool = True
) -> tuple[RiskSetModel, str]:
    model = model_of(fit).risk_sets()
    if terms_needed and not model.names:
        raise NotApplicableError("the model has no terms to test")
    if multipliers is None:
        return model, as_tested(model).default_multipliers(proportionality)
    return model, limits.choice("multipliers", multipliers, ("lin", "liu"))


def proportionality_test(
    fit: Fit,
    *,
    n_resamples: int = 1000,
    multipliers: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> MultiplierTest:
    """Test whether each coefficient is constant over time, from its score process.

    The table has Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling statistics for each design column.
    A Bayesian or Efron fit is tested after one Newton step from its coefficients. If ties are heavy, the terms are
    tested under the likelihood of grouped times.

    Parameters
    ----------
    n_resamples : int
        Simulated processes. The smallest possible p-value is `1 / (1 + n_resamples)`.
    multipliers : {"lin", "liu"}, optional
        Lin's multiply the events, and Liu's each subject's martingale residual. The default is Lin's, but Liu's for
        Fine-Gray proportionality, recurrent events, sampling weights and tied times that are not taken as grouped.

    References
    ----------
    Lin, Wei and Ying (1993); Li, Scheike and Zhang (2015); Sfumato et al. (2019).

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> list(bg.proportionality_test(fit, random_seed=1).table)
    ['ks', 'p_ks', 'cvm', 'p_cvm', 'ad', 'p_ad', 'mc_error']
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    model, multipliers = _prepare(fit, multipliers, proportionality=True)
    model.require_finite()
    process, axes = score_process(as_tested(model).breslow)
    scale = model.breslow.likelihood.scale
    return _resample(
        model,
        _Question("Proportionality test", "Score process", process, model.names, axes, ["Time"] * len(axes), scale, []),
        multipliers,
        options,
    )


def ordering(table: SurvivalTable, name: str) -> Array:
    """A column or expression as numbers, with NaN where it is missing."""
    values, known = covariate(table, name)
    if is_factor(values):
        ordered, (values, levels) = getattr(values, "ordered", False), levels_of(values)
        if len(levels) > 2 and not ordered:
            raise DataError(f"{name} holds labels, which have no order to sum along; use residual_bands(fit, {name!r})")
    full = np.full(len(known), np.nan)
    full[known] = values.astype("M8[s]").astype(float) if values.dtype.kind == "M" else values
    return full


def _two_valued(values: Array) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())


def model_orderings(table: SurvivalTable) -> dict[str, Array]:
    """What to sum residuals along: each design column, but the underlying column for a spline or polynomial."""
    found = {}
    for term, columns in table.terms.items():
        x, sources = table.rows.x[:, columns], table.sources[term]
        if (
            len(columns) > 1
            and len(sources) == 1
            and not _two_valued(x[:, 0])
            and sources[0] not in table.outcome_columns
        ):
            found[sources[0]] = ordering(table, sources[0])
        else:
            found |= {table.names[j]: table.rows.x[:, j] for j in columns}
    return found


def _ordered(title: str, columns: dict[str, Array], notes: list[str]) -> _Question:
    if not columns:
        raise NotApplicableError(" ".join(notes))
    process, axes = ordered_process(list(columns.values()))
    return _Question(
        title, "Cumulative residual", process, list(columns), axes, list(columns), np.ones(len(columns)), notes
    )


def functional_form_test(
    fit: Fit,
    terms: Sequence[str] | str | None = None,
    *,
    n_resamples: int = 1000,
    multipliers: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> MultiplierTest:
    """Test the form of each covariate's effect, from martingale residuals summed along it, at every distinct value.

    The options are those of `proportionality_test`.

    Parameters
    ----------
    terms : str or list of str, optional
        Design columns, or columns and expressions that the model leaves out. By default, every design column; a
        spline is tested along its own column. Terms with two values have no form, and are named in `.notes`.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bool(bg.functional_form_test(fit, random_seed=1).table.loc["bili", "p_ks"] < 0.01)
    True
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    model, multipliers = _prepare(fit, multipliers, terms_needed=terms is None)
    table = model.table
    if terms is None:
        columns = model_orderings(table)
    else:
        names = [terms] if isinstance(terms, str) else list(terms)
        if not names or not all(isinstance(name, str) for name in names):
            raise OptionError(f"terms must name one or more columns or expressions, not {terms!r}")
        columns = {name: ordering(table, name) for name in names}
    binary = [
        name for name, values in columns.items() if (name in table.names or name in table.terms) and _two_valued(values)
    ]
    notes = [f"{name} has two values, so it has no form to test." for name in binary]
    notes += [
        f"{name} is missing in {gaps:,} rows, which take no part."
        for name, values in columns.items()
        if (gaps := np.isnan(values).sum())
    ]
    columns = {name: values for name, values in columns.items() if name not in binary}
    return _resample(model, _ordered("Functional form test", columns, notes), multipliers, options)


def link_test(
    fit: Fit,
    *,
    n_resamples: int = 1000,
    multipliers: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> MultiplierTest:
    """Test the exponential link, from martingale residuals summed along the linear predictor.

    The parameters are those of `proportionality_test`.
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    model, multipliers = _prepare(fit, multipliers)
    return _resample(model, _ordered("Link test", {RISK_SCORE: model.risk_score()}, []), multipliers, options)


def omnibus_test(
    fit: Fit,
    *,
    n_resamples: int = 1000,
    multipliers: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> MultiplierTest:
    """Test martingale residuals summed over time and a covariate at once, for each covariate and the risk score.

    The grid has 20 quantiles of the event times and 20 of each covariate. The plot shows, at each time, the largest
    absolute sum over the covariate. The parameters are those of `proportionality_test`.
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    model, multipliers = _prepare(fit, multipliers)
    rows, columns = model.table.rows, model_orderings(model.table)
    if len(columns) > 1:
        columns[RISK_SCORE] = model.risk_score()
    bins = np.array([np.searchsorted(time_grid(values, OMNIBUS_GRID), values) for values in columns.values()])
    grid, count = time_grid(rows.stop[rows.event], OMNIBUS_GRID), len(columns)
    question = _Question(
        "Omnibus test",
        "Largest cumulative residual",
        surface_process(bins, grid),
        list(columns),
        [grid] * count,
        ["Time"] * count,
        np.ones(count),
        [],
    )
    return _resample(model, question, multipliers, options)
