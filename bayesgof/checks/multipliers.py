"""Tests of proportionality, functional form and link by multiplier resampling, for any fit.

Each test sums residuals along an axis, such as time or a covariate. It then compares that process with simulated
ones, in which the residuals are multiplied by independent normal deviates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.arguments import shared_arguments
from bayesgof.checks.result import Result
from bayesgof.checks.terms import Terms, as_names, chosen, constant_columns, has_two_values, model_orderings, ordering
from bayesgof.core import envelopes
from bayesgof.core.life_tables import time_grid
from bayesgof.core.multipliers import Process, Task, surface_process
from bayesgof.core.rows import Array
from bayesgof.data.grouping import RISK_SCORE
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError, OptionError
from bayesgof.figures import processes, style
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.posterior import thinned
from bayesgof.inference.running import Resampling, Seed, in_threads
from bayesgof.martingales.weighted import Martingales, shared_tasks

SHOWN_PATHS = 50
OMNIBUS_GRID = 20
_SCALE_ROWS = 5000
# Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling. Only the score process has the last two.
STATISTICS = ("ks", "cvm", "ad")
_KS = STATISTICS.index("ks")


@dataclass(frozen=True, eq=False, repr=False)
class MultiplierTest(Result):
    """The result of a multiplier-resampling test.

    Attributes
    ----------
    table : DataFrame
        Each statistic with its p-value, and `mc_error`, the largest Monte Carlo error among the row's p-values.
    multipliers : {"lin", "liu"}
        The kind that was used.
    """

    multipliers: str
    _panels: list[processes.Panel]
    _quantity: str  # the label of the vertical axes
    _simulated: Array  # (resamples, statistics, terms)

    @shared_arguments
    def plot(self, terms: Sequence[str] | str | None = None, *, axis: str = "auto", ax: Any = None) -> Array:
        """Draw the observed process over 50 simulated ones, with a simultaneous band.

        Parameters
        ----------
        terms : str or list of str, optional
            The rows of the table to draw, by default all. The name of a factor picks all its columns.
        $axis
        $ax

        Returns
        -------
        ndarray of Axes
            One for each term.

        Examples
        --------
        >>> import bayesgof as bg
        >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
        >>> axes = bg.proportionality_test(fit, random_seed=1).plot("sex")
        >>> axes[0].get_ylabel()
        'Score process'
        """
        by_name = {panel.name: panel for panel in self._panels}
        shown = [by_name[name] for name in chosen(terms, list(by_name))]
        return processes.resampled(shown, self._quantity, ax, limits.choice("axis", axis, style.AXES))

    def _panel_of(self, term: str) -> processes.Panel:
        return next(panel for panel in self._panels if panel.name == term)


@shared_arguments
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

    In a model of accelerated time, this asks whether each effect keeps the model's own form at all times. An Aalen
    fit, whose coefficients all change, has nothing to test.

    A Bayesian or Efron Cox fit is tested after one Newton step from its coefficients. If ties are heavy, its terms are
    tested under the likelihood of grouped times. For a Fine-Gray fit, this test uses Liu's multipliers by default.

    Parameters
    ----------
    $fit
    $n_resamples
    $multipliers
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    MultiplierTest
        Its table has Kolmogorov-Smirnov, Cramer-von Mises and Anderson-Darling statistics for each design column.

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
    return over_time(model_of(fit).martingales(progressbar), options, multipliers)


def over_time(
    model: Martingales, options: Resampling, multipliers: str | None = None, shaped: bool = False
) -> MultiplierTest:
    """The test of proportionality. A `shaped` envelope sees a change in the first or the last events."""
    _require_terms(model)
    multipliers = _choose_multipliers(model, multipliers, proportionality=True)
    process, axes, scales, shapes = model.tested.over_time(shaped)
    columns, notes = constant_columns(model)
    question = _Question(
        title="Shaped proportionality test" if shaped else "Proportionality test",
        quantity="Score process",
        process=process,
        names=model.names,
        axes=axes,
        axis_names=[model.table.time_name] * len(axes),
        scales=scales if shapes is None else scales / shapes.max(axis=1),
        notes=notes,
        asked=columns,
        shapes=shapes,
    )
    return _run_test(model, question, multipliers, options)


@shared_arguments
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
    """Test the form of each covariate's effect, from martingale residuals summed along the covariate.

    Parameters
    ----------
    $fit
    terms : str or list of str, optional
        Design columns, or columns and expressions that the model leaves out. By default, every design column; a
        spline is tested along its own column. Terms with two values have no form, and are named in `.notes`.
    $n_resamples
    $multipliers
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    MultiplierTest
        Its table has, for each covariate, the largest absolute sum (`ks`) and its p-value.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + bili", bg.datasets.load_pbc(), method="mle")
    >>> bool(bg.functional_form_test(fit, random_seed=1).table.loc["bili", "p_ks"] < 0.01)
    True
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    return along_terms(model_of(fit).martingales(progressbar), options, multipliers, terms)


def along_terms(
    model: Martingales, options: Resampling, multipliers: str | None = None, terms: Terms = None
) -> MultiplierTest:
    """The test of functional form. Columns that the user names can be tested even against a model with no terms."""
    if terms is None:
        _require_terms(model)
    multipliers = _choose_multipliers(model, multipliers)
    columns = _requested_columns(model.table, terms)
    columns, notes = _columns_with_a_form(model.table, columns)
    if not columns:
        raise NotApplicableError(" ".join(notes))
    question = _question_along(model, "Functional form test", columns, notes)
    return _run_test(model, question, multipliers, options)


@shared_arguments
def link_test(
    fit: Fit,
    *,
    n_resamples: int = 1000,
    multipliers: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> MultiplierTest:
    """Test how the risk follows from the terms, from martingale residuals summed along the risk score.

    Parameters
    ----------
    $fit
    $n_resamples
    $multipliers
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    MultiplierTest
        Its table has one row, with the largest absolute sum (`ks`) and its p-value.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> bg.link_test(fit, random_seed=1).pvalue > 0.05
    True
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    return along_risk_score(model_of(fit).martingales(progressbar), options, multipliers)


def along_risk_score(model: Martingales, options: Resampling, multipliers: str | None = None) -> MultiplierTest:
    """The test of the link."""
    _require_terms(model)
    multipliers = _choose_multipliers(model, multipliers)
    question = _question_along(model, "Link test", {RISK_SCORE: model.risk_score()}, notes=[])
    return _run_test(model, question, multipliers, options)


@shared_arguments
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

    It is for Cox and Fine-Gray fits. The grid has 20 quantiles of the event times and 20 of each covariate.

    Parameters
    ----------
    $fit
    $n_resamples
    $multipliers
    $random_seed
    $n_jobs
    $progressbar

    Returns
    -------
    MultiplierTest
        Its table has the largest absolute sum on each grid (`ks`) and its p-value. Its plot shows, at each time, the
        largest absolute sum over the covariate.

    Examples
    --------
    >>> import bayesgof as bg
    >>> fit = bg.fit_cox("Surv(time, status == 2) ~ age + sex", bg.datasets.load_lung(), method="mle")
    >>> list(bg.omnibus_test(fit, random_seed=1).table.index)
    ['age', 'sex', 'risk_score']
    """
    options = Resampling.checked(n_resamples, random_seed, n_jobs, progressbar)
    model = model_of(fit).partial_fit()
    _require_terms(model)
    multipliers = _choose_multipliers(model, multipliers)
    rows = model.table.rows
    columns = model_orderings(model.table)
    if len(columns) > 1:
        columns[RISK_SCORE] = model.risk_score()
    bins = np.array([np.searchsorted(time_grid(rows.repeated(x), OMNIBUS_GRID), x) for x in columns.values()])
    grid = time_grid(rows.event_times, OMNIBUS_GRID)
    question = _Question(
        title="Omnibus test",
        quantity="Largest cumulative residual",
        process=surface_process(bins, grid),
        names=list(columns),
        axes=[grid] * len(columns),
        axis_names=[model.table.time_name] * len(columns),
        scales=np.ones(len(columns)),
        notes=[],
    )
    return _run_test(model, question, multipliers, options)


class _Question(NamedTuple):
    """What one test asks. `names`, `axes`, `axis_names` and `scales` have an entry for each term."""

    title: str
    quantity: str  # what the process is called in a plot
    process: Process
    names: list[str]
    axes: list[Array]  # the points at which each path is recorded
    axis_names: list[str]
    scales: Array  # the size of a process that is not zero by construction
    notes: list[str]
    asked: list[int] | None = None  # the places of the terms to test, if not all
    shapes: Array | None = None  # (terms, points): what the statistic divides the paths by
    columns: list[Array] | None = None  # (rows,) each: the covariates along which the paths run


class _Resamples(NamedTuple):
    """The observed and the simulated processes of every term."""

    observed: Array  # (statistics, terms)
    observed_path: Array  # (terms, points)
    simulated: Array  # (resamples, statistics, terms)
    simulated_paths: Array  # (shown paths, terms, points)


def _require_terms(model: Martingales) -> None:
    if not model.names:
        raise NotApplicableError("the model has no terms to test")


def _choose_multipliers(model: Martingales, multipliers: str | None, proportionality: bool = False) -> str:
    if multipliers is None:
        return model.tested.default_multipliers(proportionality)
    if multipliers == "lin" and model.has_sandwich and not model.table.subdistribution:
        raise NotApplicableError(
            "Lin's multipliers trust the model's own variance, which a robust fit does not; leave out multipliers="
        )
    return limits.choice("multipliers", multipliers, ("lin", "liu"))


def _requested_columns(table: SurvivalTable, terms: Sequence[str] | str | None) -> dict[str, Array]:
    """The values (rows,) of each covariate whose form is to be tested."""
    if terms is None:
        return model_orderings(table)
    names = as_names(terms)
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError(f"terms must name one or more columns or expressions, not {terms!r}")
    return {name: ordering(table, name) for name in names}


def _columns_with_a_form(table: SurvivalTable, columns: dict[str, Array]) -> tuple[dict[str, Array], list[str]]:
    """Leave out the model's own two-valued columns. The notes name those, and any missing values."""
    kept = {}
    two_valued = []
    for name, values in columns.items():
        in_model = name in table.users.names or name in table.terms
        if in_model and has_two_values(values):
            two_valued.append(name)
        else:
            kept[name] = values
    notes = [f"A column with two values has no form to test: {', '.join(two_valued)}."] if two_valued else []
    for name, values in columns.items():
        n_missing = np.isnan(values).sum()
        if n_missing:
            notes.append(f"{name} is missing in {n_missing:,} rows, which take no part.")
    return kept, notes


def _question_along(model: Martingales, title: str, columns: dict[str, Array], notes: list[str]) -> _Question:
    """A test of martingale residuals summed along each of the columns."""
    process, axes = model.tested.along(list(columns.values()))
    return _Question(
        title=title,
        quantity="Cumulative residual",
        process=process,
        names=list(columns),
        axes=axes,
        axis_names=list(columns),
        columns=list(columns.values()),
        scales=np.ones(len(columns)),
        notes=notes,
    )


def _run_test(fitted: Martingales, question: _Question, multipliers: str, options: Resampling) -> MultiplierTest:
    """Resample the question's process, and gather the p-values of the terms that can be tested."""
    tested = fitted.tested
    limits.enforce("resamples x terms", options.size * len(question.names), limits.ARRAY_CELLS // 10, "ask for fewer")
    resamples = _resample(tested, question, multipliers, options)
    testable, notes = _testable_terms(tested, question, resamples)
    notes += fitted.notes_on_ties

    index = pd.Index(question.names, name="term")[testable]
    observed = resamples.observed[:, testable]
    simulated = resamples.simulated[:, :, testable]
    pvalues = envelopes.pvalues(observed, simulated)
    adjusted = envelopes.adjusted_pvalues(observed, simulated)
    half_widths = envelopes.critical_value(simulated[:, _KS], 0.95)
    panels = [
        _panel(question, resamples, int(term), half_width, pvalue)
        for term, half_width, pvalue in zip(np.flatnonzero(testable), half_widths, pvalues[_KS], strict=True)
    ]
    return MultiplierTest(
        _title=f"{question.title}, {multipliers.title()} multipliers",
        table=_table(index, observed, pvalues, options.size),
        pvalue=float(adjusted.min()),
        notes=tuple(notes),
        n_resamples=options.size,
        random_seed=options.seed,
        multipliers=multipliers,
        _panels=panels,
        _quantity=question.quantity,
        _simulated=simulated,
    )


def _resample(model: Martingales, question: _Question, multipliers: str, options: Resampling) -> _Resamples:
    observed_engine, engine = model.shared_engines(multipliers, options)
    # Multipliers of one give the data's own process.
    observed, observed_paths = question.process(observed_engine, observed_engine.ones(), 1)

    def run_task(task: Task) -> tuple[Array, Array]:
        deviates = engine.multipliers(task)
        block_size = deviates.shape[2]
        n_earlier = task.first * block_size
        n_paths = max(SHOWN_PATHS - n_earlier, 0)  # Only the first resamples keep their paths.
        return question.process(engine, deviates, n_paths)

    tasks = shared_tasks(engine, options)
    parts = in_threads(run_task, tasks, options.n_jobs, question.title, options.progressbar)
    simulated, simulated_paths = zip(*parts, strict=True)
    # Resamples come in whole blocks, so there may be a few too many.
    return _Resamples(
        observed=observed[0],
        observed_path=observed_paths[0],
        simulated=np.concatenate(simulated)[: options.size],
        simulated_paths=np.concatenate(simulated_paths)[: options.size],
    )


def _testable_terms(model: Martingales, question: _Question, resamples: _Resamples) -> tuple[Array, list[str]]:
    """Which terms have a process larger than rounding error, and the question's notes with one for each other term."""
    rounding_error = 1e-6 * question.scales * model.table.rows.weight.mean()
    testable = resamples.simulated[:, _KS].max(axis=0) > rounding_error
    notes = list(question.notes)
    asked = np.isin(np.arange(len(testable)), range(len(testable)) if question.asked is None else question.asked)
    for j in np.flatnonzero(asked & ~testable):
        notes.append(f"{question.names[j]} has nothing to test: its process is zero by construction.")
    testable &= asked
    if not testable.any():
        raise NotApplicableError(" ".join(notes))
    return testable, notes


def _table(index: pd.Index, observed: Array, pvalues: Array, n_resamples: int) -> pd.DataFrame:
    """A row for each term, from `observed` and `pvalues` (statistics, terms)."""
    columns = {}
    for k, statistic in enumerate(STATISTICS[: len(observed)]):
        columns[statistic] = observed[k]
        columns[f"p_{statistic}"] = pvalues[k]
    columns["mc_error"] = envelopes.monte_carlo_error(pvalues, n_resamples).max(axis=0)
    return pd.DataFrame(columns, index=index)


def _panel(question: _Question, resamples: _Resamples, term: int, half_width: float, pvalue: float) -> processes.Panel:
    """What to draw for one term. Paths are padded to the longest axis, so they are cut to the term's own."""
    x = question.axes[term]
    observed = resamples.observed_path[term, : len(x)]
    simulated = resamples.simulated_paths[:, term, : len(x)]
    return processes.Panel(
        name=question.names[term],
        axis=question.axis_names[term],
        x=x,
        observed=observed,
        simulated=simulated,
        half_width=half_width,
        pvalue=pvalue,
        shape=1.0 if question.shapes is None else question.shapes[term],
        values=None if question.columns is None else _sample_of(question.columns[term]),
    )


def _sample_of(column: Array) -> Array:
    """Enough of a column to know its quantiles. A large one is sampled, with both its extremes."""
    known = column[~np.isnan(column)]
    return np.append(known[thinned(len(known), _SCALE_ROWS)], [known.min(), known.max()])
