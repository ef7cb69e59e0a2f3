"""Run every test that applies to a fit, and share the false-alarm rate among them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.checks import departures
from bayesgof.checks.bands import ResidualBands, residual_bands
from bayesgof.checks.multipliers import (
    functional_form_test,
    link_test,
    model_orderings,
    omnibus_test,
    proportionality_test,
)
from bayesgof.checks.result import Result
from bayesgof.checks.schoenfeld import schoenfeld_test
from bayesgof.checks.survival_test import martingale_survival_test
from bayesgof.core.partial import RiskSets
from bayesgof.data.grouping import RISK_SCORE, group_rows
from bayesgof.errors import BayesgofWarning, FitError, LimitError, NotApplicableError
from bayesgof.inference.running import Resampling
from bayesgof.models import designs
from bayesgof.models.cox_tested import as_tested, notes_on
from bayesgof.models.fit import Fit, model_of
from bayesgof.models.risk_sets import RiskSetModel

# Each check's share of the false-alarm rate. Most goes to the checks that name a cause. Tests of one fault are
# strongly correlated, so its share is best spent mostly on one of them; the spline test is sharp enough to need less.
SHARES = {
    "functional_form": 6,
    "spline_score": 16,
    "proportionality": 38,
    "schoenfeld": 10,
    "baseline": 24,
    "covariate_bands": 40,
    "chosen_bands": 12,
    "bands": 3,
    "link": 2,
    "omnibus": 2,
    "martingale_survival": 4,
}
LARGE, HUGE = 20_000, 200_000


@dataclass
class Battery:
    """`rows` holds (check, term, p-value, p-value adjusted within its check)."""

    fit: Fit
    options: Resampling
    censoring: Any = "censored"
    closing: Any = "auto"
    results: dict[str, Result] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rows: list[tuple[str, str, float, float]] = field(default_factory=list)
    bends: dict[str, departures.Departure] = field(default_factory=dict)
    drifts: dict[str, departures.Departure] = field(default_factory=dict)
    bands: dict[tuple[str, str], ResidualBands] = field(default_factory=dict)
    _simulated: Fit | None = None

    def run(self, by: Any) -> pd.DataFrame:
        """A row for each test, with `adjusted`, its weighted Bonferroni p-value among them all."""
        model = model_of(self.fit)
        if by is not None:
            group_rows(model.table, by, 4, None, model.risk_score)  # a mistake in `by` should not wait for the rest
        self.notes += [f"The fit: {message}." for message in model.cautions()]
        twin = self._attempt("functional_form, proportionality, schoenfeld, link, omnibus", self._twin)
        if twin is not None:
            self._terms(Fit(twin), twin.risk_sets())
            if model.table.names:
                self._bands("bands", RISK_SCORE, RISK_SCORE)
        else:
            columns = list(dict.fromkeys(name for names in model.table.sources.values() for name in names))
            for name in columns:
                if name not in model.table.outcome_columns:
                    self._bands("covariate_bands", name, name, len(columns))
        if not model.free_baseline:
            self._bands("baseline", "all", None)
        if by is not None:
            self._bands("chosen_bands", by if isinstance(by, str) else "the chosen strata", by)
        self._survival()
        table = pd.DataFrame(self.rows, columns=["check", "term", "pvalue", "within"])
        total = sum(SHARES[name] for name in set(table["check"]))
        table["adjusted"] = np.minimum(table["within"] * total / table["check"].map(SHARES), 1.0)
        return table

    @property
    def takes_grouped_for_exact(self) -> bool:
        model = model_of(self.fit)
        return model.step_times is None and designs.has_coarse_times(model.table, RiskSets(model.table.rows))

    def _twin(self) -> RiskSetModel:
        """The model in which the terms are checked."""
        model = model_of(self.fit)
        cox = model.proportional_twin().risk_sets()
        tested = as_tested(cox).risk_sets()
        if cox is not model:
            self.notes.append(
                "The terms are checked in a Cox model, so that a wrong baseline cannot be blamed on them."
            )
        self.notes += notes_on(cox, tested)
        if model.free_baseline and not cox.fine_gray and model.step_times is None and tested.step_times is not None:
            self._simulated = Fit(tested)
        return tested

    def _attempt(self, name: str, work: Callable[[], Any]) -> Any:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesgofWarning)
            try:
                result = work()
            except (NotApplicableError, FitError, LimitError) as error:
                self.skipped[name], result = str(error), None
        for one in caught:
            if not issubclass(one.category, BayesgofWarning):
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
            elif (note := f"{name}: {one.message}") not in self.notes:
                self.notes.append(note)
        return result

    def _shared(self, n_resamples: int) -> dict[str, Any]:
        options = self.options
        return {
            "n_resamples": n_resamples,
            "random_seed": options.seed,
            "n_jobs": options.n_jobs,
            "progressbar": options.progressbar,
        }

    @property
    def _size(self) -> int:
        return len(model_of(self.fit).table.rows)

    def _trimmed(self, wanted: int) -> int:
        size = wanted if self._size <= LARGE else min(wanted, 500 if self._size <= HUGE else 250)
        note = f"With {self._size:,} rows, resampling was cut to {size} resamples; call a test itself for more."
        if size < wanted and note not in self.notes:
            self.notes.append(note)
        return size

    def _terms(self, fit: Fit, model: RiskSetModel) -> None:
        shared = self._shared(self._trimmed(self.options.size))
        tests = {
            "functional_form": functional_form_test,
            "proportionality": proportionality_test,
            "link": link_test,
            "omnibus": omnibus_test,
        }
        for name, test in tests.items():
            if name == "omnibus" and self._size > LARGE:
                self.skipped[name] = f"it is slow past {LARGE:,} rows; call omnibus_test to run it"
            elif (result := self._attempt(name, partial(test, fit, **shared))) is not None:
                self.results[name], least = result, result.table.filter(like="p_").min(axis=1)
                self.rows += [(name, term, least[term], adjusted) for term, adjusted in result._adjusted.items()]
        if result := self._attempt("schoenfeld", lambda: schoenfeld_test(fit, robust=model.table.robust)):
            self.results["schoenfeld"] = result
            self.rows += [("schoenfeld", term, p, p * len(result.table)) for term, p in result.table["pvalue"].items()]
            self.drifts = dict(zip(model.names, departures.drifts(model), strict=True))
        if "functional_form" in self.results:
            columns = model_orderings(model.table)
            self.bends = {
                name: departures.bend(model, columns[name]) for name in self.results["functional_form"].table.index
            }
            # In these cases their variance is wrong, or ties look like a bend, so they only rank the findings.
            if not (model.table.robust or model.fine_gray or model.ignores_grouping):
                live = {name: one.pvalue for name, one in self.bends.items() if one.df}
                self.rows += [("spline_score", name, p, p * len(live)) for name, p in live.items()]

    def _bands(self, check: str, term: str, by: Any, among: int = 1) -> None:
        wanted = max(2 * self.options.size, 250 * among)
        # The jackknife's simulation costs the same at any number of rows; the multipliers' does not.
        size = self._trimmed(wanted) if check == "bands" else wanted
        name = "bands, all rows" if by is None else f"bands by {term}"
        draws = 1000 if self._size <= LARGE else 200
        if (
            result := self._attempt(name, lambda: residual_bands(self.fit, by, n_draws=draws, **self._shared(size)))
        ) is not None:
            self.results[name] = self.bands[check, term] = result
            self.rows.append((check, term, result.pvalue, result.pvalue * among))
            if draws < 1000 and (note := f"The bands are drawn from {draws} draws.") not in self.notes:
                self.notes.append(note)

    def _survival(self) -> None:
        name, fit = "martingale_survival", self._simulated or self.fit
        if model_of(fit).table.copies.sum() > LARGE:
            self.skipped[name] = f"it is slow past {LARGE:,} subjects; call martingale_survival_test to run it"
            return
        # A p-value that is plainly large after 99 refits could never become a finding.
        for size in sorted({99, max(self.options.size - 1, 99)}):
            shared = self._shared(size)
            shared |= {"censoring": self.censoring, "closing": self.closing}
            shared["n_jobs"] = None  # threads would not help, and processes are slow to start
            result = self._attempt(name, partial(martingale_survival_test, fit, **shared))
            if result is None:
                return
            if result.pvalue > 0.02:
                break
        self.results[name] = result
        self.rows.append((name, "all", result.pvalue, result.pvalue))
