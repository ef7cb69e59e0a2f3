"""The one validated survival table that every model shares."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array, Rows
from bayesgof.data import follow_up, pitfalls
from bayesgof.data.background import Background
from bayesgof.data.columns import as_frame, column_of, missing_in, name_rows, some
from bayesgof.data.design import Design, require_full_rank, smooth_name
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.grouped_times import as_brackets
from bayesgof.data.response import read_times
from bayesgof.data.usable_rows import Causes, read_rows
from bayesgof.errors import DataError, FormulaError, NotApplicableError, ValidityWarning, warn

MANY_STRATA = 10
SMALL_STRATUM = 10  # the harmonic mean of the number in a stratum, where strata count as small


@dataclass(frozen=True, eq=False)
class SurvivalTable:
    """The rows in use, in the user's order, with the labels that results need.

    `frame` keeps all the user's columns, so checks can group by ones outside the model. `terms` maps each term
    to its design columns and `sources` to the data columns it reads. `weighting` is "none", "frequency" (for
    counts) or "sampling". `periods` are the formula's factors that are functions of time alone, whose own effects a
    free baseline holds.

    `subjects` labels whose rows these are, and is None when each row is its own subject. `clusters` labels what is
    independent, and is None when that is each subject. Leave-one-out and simulation go by subject; sandwich errors,
    the jackknife and Liu's multipliers go by cluster. `frailties` labels the groups of `(1 | g)`.

    A table of *episodes* has the rows of the user's table, `whole`, cut at the ends of periods. It shares that
    table's `frame`, in which `rows.position` finds each episode. So does a table in which penalised terms are tested.

    With `subdistribution`, rows that another cause ends stay at risk, under Fine and Gray's weights.

    `sides` has the design of each other parameter with terms, by its argument's name, and `background` any life table.
    `also_read` lists the columns that those read. Unless it `varies_by_period`, `tv()` is left to the model's family.
    """

    formula: str
    frame: pd.DataFrame
    rows: Rows
    names: list[str]
    terms: dict[str, list[int]]
    sources: dict[str, list[str]]
    strata: list[str]
    outcome_columns: list[str]
    weighting: str
    n_dropped: int
    subjects: pd.Index | None
    periods: list[str] = field(default_factory=list)
    clusters: pd.Index | None = None
    frailties: pd.Index | None = None
    whole: SurvivalTable | None = field(default=None, repr=False)
    subdistribution: bool = False
    also_read: list[str] = field(default_factory=list)
    sides: dict[str, Design] = field(default_factory=dict, repr=False)
    background: Background | None = field(default=None, repr=False)
    varies_by_period: bool = True
    _design: Design | None = field(default=None, repr=False)

    @cached_property
    def parsed(self) -> SurvivalFormula:
        return SurvivalFormula(self.formula, self.also_read) if self._design is None else self._design.formula

    @property
    def time_name(self) -> str:
        """The exit time as the formula has it, to name an axis."""
        if self.parsed.censoring in ("interval", "interval2"):
            return "time"
        response = self.parsed.response
        node = self.parsed.arguments[-2]
        return response.columns(node)[0] if isinstance(node, ast.Name) else response.source(node)

    @property
    def takes_visits(self) -> bool:
        """Whether each recorded time of an event was taken for the end of a bracket."""
        return self.rows.has_brackets and self.parsed.censoring == "right"

    def with_visits(self) -> SurvivalTable:
        """The table that takes them so."""
        rows = self.rows
        if (at_zero := rows.event & (rows.stop == 0)).any():
            where = name_rows(self.frame.index, at_zero, "event")
            raise DataError(
                f"times are grouped, so each is taken for the end of its interval, but there is none for {where} "
                "at time zero; if times were rounded down, add one step to the time of each event; if some had the "
                "event before the start, remove them; or pass ties='exact' if the times really are exact"
            )
        return replace(self, rows=as_brackets(rows))

    @cached_property
    def as_recorded(self) -> SurvivalTable:
        """The table with the times that its formula gives, which differ if it `takes_visits`."""
        if not self.takes_visits:
            return self
        start, stop = read_times(self.parsed, self.frame)
        return replace(self, rows=self.rows.as_found.observed(start=start, stop=stop))

    def require_exact_times(self, purpose: str, instead: str) -> None:
        """Refuse brackets, and say what to use `instead`."""
        if self.rows.has_brackets:
            raise NotApplicableError(
                f"{purpose} needs the exact time of each event, and some are known only to an interval; {instead}"
            )

    @property
    def users(self) -> SurvivalTable:
        """The table of the user's own rows and columns."""
        return self.whole or self

    @cached_property
    def varying(self) -> dict[str, tuple[float, ...] | None]:
        """The terms in `tv()`, each with its cuts or None."""
        return {self.parsed.label(key): cuts for key, cuts in self.parsed.varying.items()}

    @property
    def by_period(self) -> dict[str, tuple[float, ...] | None]:
        """Those of them that have a coefficient for each period."""
        return self.varying if self.varies_by_period else {}

    @cached_property
    def in_smooths(self) -> dict[str, int | None]:
        """The terms in `s()`, each with its `df` or None."""
        return {self.parsed.label(key): df for key, df in self.parsed.smooth.items()}

    @cached_property
    def smooth(self) -> dict[str, int | None]:
        """The terms in `s()` whose curve is not among the columns, but left to a prior; each with its `df` or None."""
        return {term: df for term, df in self.in_smooths.items() if smooth_name(term) not in self.terms}

    @property
    def constant_terms(self) -> dict[str, list[int]]:
        """The terms whose effects are taken to be the same at all times."""
        return {term: columns for term, columns in self.terms.items() if term not in self.varying}

    @property
    def subject_index(self) -> pd.Index:
        return self.frame.index if self.subjects is None else self.subjects

    @cached_property
    def copies(self) -> Array:
        """How many identical subjects each subject stands for: its count."""
        copies = np.ones(self.rows.n_subjects)
        if self.weighting == "frequency":
            copies[self.rows.subject] = self.rows.weight
        return copies

    @property
    def n_events(self) -> float:
        """The number of events, with each subject's counted once for each of its `copies`."""
        return float(self.copies[self.rows.subject[self.rows.ended]].sum())

    @property
    def weight_of_one_event(self) -> float:
        """The mean sampling weight of the events."""
        return float(self.rows.weight[self.rows.ended].sum() / self.n_events)

    @cached_property
    def cluster_copies(self) -> Array:
        """How many independent clusters each cluster stands for. Copies of a subject in a cluster all stay in it."""
        by_subject = self.clusters is None or not (self.dependent_subjects or self.parsed.grouping_columns)
        return self.copies if by_subject else np.ones(self.rows.n_clusters)

    def independent_terms(self, values: Array) -> Array:
        """Terms (clusters, k) whose squares add up to the sandwich variance of the sum of `values` (rows, k)."""
        return self.rows.by_cluster(values) / np.sqrt(self.cluster_copies)[:, None]

    def independent_units(self, places: Array, weight: Array) -> tuple[Array, Array]:
        """For points that come from the rows at some `places`: the unit of each, and how many alike each unit is."""
        rows = self.rows
        if self.robust:
            return rows.cluster[places], self.cluster_copies
        return np.arange(len(places)), weight

    @cached_property
    def recurrent(self) -> bool:
        """Whether any subject has several events."""
        return bool(self.rows.by_subject(self.rows.ended).max() > 1)

    @cached_property
    def unjoined(self) -> str | None:
        """If rows seem to continue one another though no `subject` joins them, the advice to give."""
        if self.subjects is not None:
            return None
        return follow_up.unjoined_rows(self.frame, self.rows.outcome.as_found, self.parsed.columns)

    @property
    def tempering(self) -> float:
        """The power for a likelihood with sampling weights: it then counts as Kish's effective sample size."""
        weight = self.rows.weight
        return float(weight.sum() / (weight @ weight)) if self.weighting == "sampling" else 1.0

    @property
    def dependent_subjects(self) -> bool:
        """Whether a cluster holds several subjects."""
        return self.rows.n_clusters < self.rows.n_subjects

    @property
    def robust(self) -> bool:
        """Whether model-based variances would be wrong or fragile, so that sandwich ones are used."""
        if self.weighting == "sampling" or self.clusters is not None:
            return True
        has_frailty_of_each_subject = self.frailties is not None and len(self.frailties) == self.rows.n_subjects
        return self.recurrent and not has_frailty_of_each_subject

    @cached_property
    def design(self) -> Design:
        """A saved fit learns its design again from its own frame, when new data first need it."""
        if self._design is not None:
            return self._design
        design = Design(self.parsed, self.periods, splines=not self.smooth, as_saved=True)
        design.learn_from_counts(self.frame, self.rows.count)
        x = design.matrix(self.frame)
        design.offset(self.frame)
        design.strata(self.frame)
        scale = np.abs(self.rows.x).max(axis=0)
        if x.shape != self.rows.x.shape or (np.abs(x - self.rows.x) > 1e-8 * scale).any():
            raise FormulaError(f"{self.formula!r} no longer gives the saved design; fit the model again")
        return design

    @property
    def formulas(self) -> list[SurvivalFormula]:
        """The model's own, and those of its `sides`."""
        return [design.formula for design in (self.design, *self.sides.values())]

    @property
    def side_names(self) -> list[str]:
        """Those of the columns of `Rows.side_x`."""
        return [name for design in self.sides.values() for name in design.names]

    def side_columns(self, side: str) -> list[int]:
        """The places of one side's columns among those."""
        owners = [name for name, design in self.sides.items() for _ in design.names]
        return [j for j, owner in enumerate(owners) if owner == side]

    def with_side_values(self) -> SurvivalTable:
        """With rows that carry what its `sides` and its `background` read."""
        return replace(self, rows=self._with_side_values(self.rows, self.frame))

    def _with_side_values(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        if self.sides:
            rows = replace(rows, side_x=np.hstack([design.matrix(frame) for design in self.sides.values()]))
        return self.background.matched(rows, frame) if self.background else rows

    def term_of(self, name: str) -> str | None:
        """The term that has this name, or a design column of this name."""
        for term, columns in self.terms.items():
            if name == term or any(self.names[j] == name for j in columns):
                return term
        return None

    def sources_of(self, name: str) -> set[str]:
        """The data columns that a term or a design column reads. Any other name is taken for a data column."""
        term = self.term_of(name) or next((own for own in self.smooth if smooth_name(own) == name), None)
        return {name} if term is None else set(self.sources[term])

    def has_empty_level(self, term: str) -> bool:
        """Whether a term is made of indicators, and the rows with some one pattern of them have no event."""
        columns = self.rows.x[:, self.terms[term]]
        is_high = columns == columns.max(axis=0)
        if not (is_high | (columns == columns.min(axis=0))).all():
            return False
        _, level = np.unique(is_high, axis=0, return_inverse=True)
        return not np.bincount(level.ravel(), self.rows.ended).all()

    def are_of_empty_levels(self, separated: Collection[str]) -> bool:
        """Whether each of some parameters is that of a term with a level that has no events.

        Such a level's rows drop out of the likelihood, and leave the tests of all else as they would be without them.
        """
        table = self.users
        terms = {table.term_of(name) or table.term_of(name.rpartition("[")[0]) for name in separated}
        return all(term is not None and table.has_empty_level(term) for term in terms)

    def notes_on_empty_levels(self, separated: Collection[str]) -> list[str]:
        """What a test must say if it leaves out these unbounded coefficients."""
        if not separated or not self.are_of_empty_levels(separated):
            return []
        return [f"A level has no events, so {some(list(separated), 6)} cannot be tested; the rest is."]

    def partners_of(self, columns: set[str]) -> set[str]:
        """The other data columns that any term reads together with some of these."""
        return {name for own in self.sources.values() if columns.intersection(own) for name in own} - columns

    @property
    def baseline_columns(self) -> set[str]:
        """The columns of periods and strata. They only say when, or for whom, a term acts."""
        formula = self.parsed
        return {name for key in [*self.periods, *formula.strata] for name in formula.atoms[key].columns()}

    def require_intercept(self) -> None:
        if not self.design.formula.has_intercept:
            raise FormulaError(f"this model needs its intercept; remove the - 1 or + 0 from {self.formula!r}")

    def new_rows(self, frame: pd.DataFrame) -> Rows:
        """Rows that carry the covariates of new data, with no follow-up."""
        design = self.design
        for name, where in missing_in(frame, design.formula.covariate_columns).items():
            raise DataError(f"{name} has {name_rows(frame.index, where, 'missing value')} in the new data")
        codes, labels = design.strata(frame)
        known = {label: code for code, label in enumerate(self.strata)}
        if unseen := [label for label in labels if label not in known]:
            raise DataError(f"the fit has no baseline for {some(unseen)}; its strata are {some(self.strata, 8)}")
        stratum = np.array([known[label] for label in labels])[codes]
        rows = self._with_side_values(blank_rows(design.matrix(frame), design.offset(frame), stratum), frame)
        return rows if self.frailties is None else replace(rows, frailty=self._frailty_codes(frame))

    def _frailty_codes(self, frame: pd.DataFrame) -> Array:
        """Each row's group among those that were fitted, or -1 if it is new, missing or not given."""
        assert self.frailties is not None
        name = self.parsed.frailty
        if name is None or name not in frame.columns:
            return np.full(len(frame), -1)
        labels = pd.Index(column_of(frame, name).to_numpy(dtype=object), dtype=object)
        codes = pd.Index(self.frailties.to_numpy(dtype=object), dtype=object).get_indexer(labels)
        retyped = (codes < 0) & labels.map(_as_text).isin(self.frailties.map(_as_text))
        if retyped.any():
            raise DataError(f"{name} holds {labels[retyped][0]!r}, which the fit knows as another type; convert it")
        if (codes < 0).any() and re.fullmatch(r"#1-[0-9a-f]{6}", str(self.frailties[0])):
            warn(
                f"this fit was saved with codes for {name}, so it knows none of these labels and takes them all for "
                f"new groups; to predict with the fitted frailties, save it with keep=[{name!r}]",
                ValidityWarning,
            )
        return codes

    def for_new_data(
        self,
        data: Any,
        *,
        weights: Any = None,
        counts: Any = None,
        subject: Any = None,
        robust: bool = False,
        causes: Causes | None = None,
    ) -> SurvivalTable:
        """The table of other subjects and their outcomes, in this table's design: its knots, levels and strata."""
        frame = as_frame(data)
        formula = self.design.formula.clustered_by(self._clusters_in(frame))
        usable = read_rows(
            formula,
            frame,
            weights=weights,
            counts=counts,
            subject=subject,
            robust=robust,
            causes=causes,
            is_subset=True,
        )
        covariates = self.new_rows(usable.frame)
        rows = usable.rows(covariates.x, covariates.offset, covariates.stratum)
        return replace(
            self,
            frame=usable.frame,
            rows=self._with_side_values(replace(rows, frailty=covariates.frailty), usable.frame),
            weighting=usable.weighting,
            n_dropped=usable.n_dropped,
            subjects=usable.subjects,
            clusters=usable.clusters,
            _design=self.design,
        )

    def _clusters_in(self, frame: pd.DataFrame) -> str | None:
        """The column that groups new data into clusters, if it does. Groups whose frailties were fitted are none."""
        for name in self.parsed.grouping_columns:
            if name not in frame.columns or column_of(frame, name).nunique() < 2:
                return None
            if self.frailties is None or (self._frailty_codes(frame) < 0).any():
                return name
        return None


def _as_text(label: Any) -> str:
    """The same for a label as text, as a number, as a date and as a time stamp."""
    return str(label).strip().removesuffix(" 00:00:00").removesuffix(".0")


def blank_rows(x: Array, offset: Array, stratum: Array) -> Rows:
    """One subject for each row of covariates, with no follow-up."""
    place = np.arange(len(x))
    return Rows(
        Outcome.blank(len(x)), x, offset, weight=np.ones(len(x)), stratum=stratum, subject=place, position=place
    )


def build_table(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    counts: Any = None,
    subject: Any = None,
    robust: bool = False,
    causes: Causes | None = None,
    free_strata: bool = True,
    splines: bool = False,
    is_subset: bool = False,
    also_read: Sequence[str] = (),
) -> SurvivalTable:
    """Validate `data` against `formula`.

    `weights`, `counts` and `subject` are each a column's name or one value a row. With `robust`, each subject is a
    cluster unless the formula names others. With `free_strata`, each stratum has a baseline of its own, which absorbs
    any term that is constant within strata. With `splines`, each `s(x)` becomes the columns of a natural spline.
    With `is_subset`, the rows are some of those on which the formula was accepted. Columns that are `also_read`
    are covariates as the formula's are.
    """
    parsed = SurvivalFormula(formula, also_read)
    usable = read_rows(
        parsed, data, weights=weights, counts=counts, subject=subject, robust=robust, causes=causes, is_subset=is_subset
    )
    frame = usable.frame

    if not is_subset:
        pitfalls.refuse_spellings(parsed, frame)

    design = Design(parsed, splines=splines)
    outcome = usable.outcome if free_strata else None
    design.learn_from_counts(frame, usable.count, outcome)
    x = design.matrix(frame, outcome)
    stratum, strata = design.strata(frame)
    limits.enforce("baseline strata", len(strata), limits.BASELINE_STRATA, "group them")
    require_full_rank(x, design.names, stratum if free_strata else np.zeros_like(stratum))

    table = SurvivalTable(
        formula=formula,
        frame=frame,
        rows=usable.rows(x, design.offset(frame), stratum),
        names=design.names,
        terms=design.terms,
        sources=design.sources,
        strata=strata,
        outcome_columns=_outcome_columns(parsed, usable.outcome.has_entry),
        weighting=usable.weighting,
        n_dropped=usable.n_dropped,
        subjects=usable.subjects,
        periods=design.periods,
        clusters=usable.clusters,
        frailties=usable.frailties,
        subdistribution=causes is not None,
        also_read=parsed.also_read,
        _design=design,
    )
    if not is_subset and table.unjoined:
        raise DataError(
            "rows seem to continue one another, but each would be taken for a subject of its own, which gives wrong "
            f"errors and tests; {table.unjoined}, or subject=range(len(data)) if each row really is another subject"
        )
    return _clustered_by_small_strata(table) if free_strata and table.robust else table


def _clustered_by_small_strata(table: SurvivalTable) -> SurvivalTable:
    """If each of many strata holds a few whole clusters, the strata are the clusters.

    A shared baseline ties their scores together: in matched pairs, the sandwich by subject is half the true variance.
    """
    rows = table.rows
    stratum_of_cluster = np.empty(rows.n_clusters, dtype=int)
    stratum_of_cluster[rows.cluster] = rows.stratum
    are_nested = (stratum_of_cluster[rows.cluster] == rows.stratum).all()
    n_strata = len(table.strata)
    if not are_nested or n_strata < MANY_STRATA or n_strata == table.cluster_copies.sum():
        return table
    clusters_in_stratum = np.bincount(stratum_of_cluster, table.cluster_copies)
    if np.mean(1 / clusters_in_stratum[rows.stratum]) <= 1 / SMALL_STRATUM:
        return table
    clusters = pd.RangeIndex(n_strata, name=table.parsed.strata_text)
    return replace(table, rows=replace(rows, clustering=rows.stratum), clusters=clusters)


def _outcome_columns(formula: SurvivalFormula, has_entry: bool) -> list[str]:
    """The columns that give the outcome away. The time of entry does not, nor a date from which time is counted."""
    harmless = [*formula.covariate_columns, *pitfalls.starting_points(formula)]
    if has_entry:
        harmless += formula.response.columns(formula.arguments[0])
    return [name for name in formula.response.columns() if name not in harmless]
