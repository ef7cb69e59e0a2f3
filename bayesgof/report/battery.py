"""What the checks of one report share: the fit, the user's questions, and what has been found so far."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from bayesgof.checks.bands import residual_bands
from bayesgof.checks.survival_test.causes import require_known
from bayesgof.core.multipliers import Multipliers
from bayesgof.core.rows import Array
from bayesgof.data.columns import column_of
from bayesgof.data.grouping import covariate, group_rows
from bayesgof.errors import BayesgofWarning, FitError, LimitError, NotApplicableError, OptionError
from bayesgof.fits.fit import Fit, model_of
from bayesgof.inference.running import Resampling
from bayesgof.martingales.weighted import Martingales
from bayesgof.models.model import Model
from bayesgof.report.stakes import Stakes
from bayesgof.report.trials import LARGE, Trials

Value = TypeVar("Value")

HUGE = 200_000  # Past this number of rows, the costliest work is skipped.
_MOST_COEFFICIENTS = 5  # that are examined for influence
_OF_TERMS = "functional_form, proportionality, schoenfeld, link, omnibus, interaction"


@dataclass(frozen=True, kw_only=True)
class Questions:
    """The arguments of `check` that say what to test, and what matters. A fit `of_states` is one transition."""

    by: Any = None
    candidates: tuple[str, ...] = ()
    groups: str | None = None
    censoring: Any = "censored"
    closing: Any = "auto"
    stakes: Stakes = field(default_factory=Stakes)
    of_states: bool = False

    @classmethod
    def checked(
        cls, model: Model, *, by: Any, candidates: Any, groups: Any, censoring: Any, closing: Any, **stakes: Any
    ) -> Self:
        """Refuse a mistake at once, so that it does not wait for the tests."""
        table = model.table
        model.require_testable()
        require_known(censoring)
        if by is not None:
            group_rows(table, by, 4, None, model.risk_score)
        names = _names_in(candidates)
        for name in names:
            group_rows(table, name, 4, None)
        if groups is not None:
            if not isinstance(groups, str):
                raise OptionError(f"groups must be the name of one column, not {groups!r}")
            column_of(table.frame, groups)
            covariate(table, groups)
        at_stake = Stakes.checked(model, **stakes)
        return cls(by=by, candidates=names, groups=groups, censoring=censoring, closing=closing, stakes=at_stake)


def _names_in(candidates: Any) -> tuple[str, ...]:
    if candidates is None:
        return ()
    names = list(candidates) if is_list_like(candidates) and np.ndim(candidates) < 2 else [candidates]
    if not all(isinstance(name, str) for name in names):
        raise OptionError("candidates must be the names of columns, or expressions such as 'log(x)'")
    return tuple(dict.fromkeys(names))


@dataclass
class Battery:
    """One run of `check`.

    Attributes
    ----------
    adjusts
        Whether p-values are to be adjusted for each other, and so need joint resamples.
    held_out
        As in `Trials`.
    raised
        The number of resamples of each check that was given more.
    tested
        The `TermTest`s of each check that has been run.
    """

    fit: Fit
    options: Resampling
    questions: Questions
    adjusts: bool = True
    held_out: pd.DataFrame | None = None
    raised: dict[str, int] = field(default_factory=dict)
    tested: dict[str, list[Any]] = field(default_factory=dict)
    results: dict[str, Any] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def model(self) -> Model:
        return model_of(self.fit)

    @property
    def n_rows(self) -> int:
        return len(self.model.table.rows)

    @cached_property
    def martingales(self) -> Martingales | None:
        """The residuals in which the terms are checked, unless they cannot be."""
        return self.attempt(_OF_TERMS, self._martingales)

    def _martingales(self) -> Martingales:
        own = self.model.martingales(self.options.progressbar)
        for note in own.notes_on_ties:
            self.note(note)
        return own.tested

    @cached_property
    def tested_fit(self) -> Fit:
        """The fit, under the likelihood of those residuals."""
        return Fit(self.model.as_tested())

    @cached_property
    def trials(self) -> Trials:
        return Trials(self.model, self.held_out)

    @cached_property
    def moves(self) -> dict[str, Array]:
        """For the few coefficients that one subject moves most, each subject's dfbeta in standard errors."""
        model = self.model
        table = model.table
        if model.record.separated:
            return {}
        try:
            _, influence = model.score_residuals()
        except NotApplicableError:
            return {}
        errors = model.estimate.se[: len(model.names)]
        moves = table.rows.by_subject(influence[:, : len(errors)]) / table.copies[:, None] / errors
        # The columns of a factor move together, so the one that moves most speaks for its term.
        by_term: dict[str, int] = {}
        for j in np.argsort(-np.abs(moves).max(axis=0)):
            name = model.names[j]
            if name in model.effect_labels and errors[j] > 0:
                by_term.setdefault(table.term_of(name) or name, j)
        return {model.names[j]: moves[:, j].copy() for j in list(by_term.values())[:_MOST_COEFFICIENTS]}

    @cached_property
    def n_joint(self) -> int:
        """The number of resamples that the multiplier tests share."""
        return self.trimmed(self.options.size)

    @property
    def resamples_scores(self) -> bool:
        """Whether the score tests take part in those resamples."""
        return self.adjusts and self.martingales is not None and len(self.martingales.table.rows) <= LARGE

    def engine(self, multipliers: str) -> Multipliers:
        """The engine for one kind of multipliers."""
        assert self.martingales is not None
        return self.martingales.shared_engines(multipliers, self.options)[1]

    def bands_plot(self, by: Any, bins: int = 4) -> Callable[..., Array]:
        """A plot of residual bands, which are computed only if it is drawn."""
        return partial(_plot_bands, self.fit, by, bins, self.options.seed)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def attempt(self, name: str, work: Callable[[], Value]) -> Value | None:
        """Do some work. A refusal is kept as the reason for skipping `name`, and our warnings become notes."""
        result = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesgofWarning)
            try:
                result = work()
            except (NotApplicableError, FitError, LimitError) as error:
                self.skipped[name] = str(error)
        for warning in caught:
            if issubclass(warning.category, BayesgofWarning):
                self.note(f"{name}: {warning.message}")
            else:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        return result

    def run(self, name: str, test: Callable[[], Value]) -> Value | None:
        """As `attempt`, and keep the result for the report."""
        result = self.attempt(name, test)
        if result is not None:
            self.results[name] = result
        return result

    def n_resamples(self, check: str, at_first: int) -> int:
        """The number of resamples for this run of a check."""
        return self.raised.get(check, at_first)

    def resampling(self, n_resamples: int) -> dict[str, Any]:
        """The arguments that every resampling test takes."""
        return {
            "n_resamples": n_resamples,
            "random_seed": self.options.seed,
            "n_jobs": self.options.n_jobs,
            "progressbar": self.options.progressbar,
        }

    def trimmed(self, wanted: int) -> int:
        """A number of resamples that these data can afford, with a note if it is fewer than `wanted`."""
        n_rows = len(self.model.episodes.rows)
        if self.n_rows <= LARGE and n_rows <= HUGE:
            return wanted
        size = min(wanted, 500 if n_rows <= HUGE else 128)
        if size < wanted:
            rows = f"{n_rows:,} {'rows' if n_rows == self.n_rows else 'subject-periods'}"
            self.note(f"With {rows}, resampling was cut to {size} resamples, except in close calls.")
        return size


def _plot_bands(fit: Fit, by: Any, bins: int, seed: int, *, ax: Any = None) -> Array:
    return residual_bands(fit, by, bins=bins, random_seed=seed, progressbar=False).plot(ax=ax)
