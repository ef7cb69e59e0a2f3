"""The design matrix, offset and strata of a formula, for the fitted rows and for new ones."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.outcome import Outcome
from bayesgof.core.rows import Array, repeats_of, sum_by
from bayesgof.core.smooth import SmoothBasis
from bayesgof.data import factors
from bayesgof.data.columns import Grouping, cross, is_factor, levels_of, some
from bayesgof.data.follow_up import same_for_all_at_risk
from bayesgof.data.formula import SurvivalFormula
from bayesgof.data.functions import FACTORS, SPLINES, SUMMARIES
from bayesgof.data.splines import spline_call
from bayesgof.errors import DataError, FormulaError

# This matches an atom as formulaic names it: `v0`, `v1[T.2]` or `bs(v2, df=4)[3]`.
_FORMULAIC_NAME = re.compile(
    r"(?:\b(?:bs|cr|cc|poly)\((?P<spline_key>v\d+)[^)]*\)|\b(?P<key>v\d+)\b)"
    r"(?P<suffix>\[(?P<contrast>T\.)?(?P<level>\d+)\])?"
)
_SPLINE_DF = 4  # of a smooth that has no penalty


class Design:
    """Learns levels, knots and centres from one frame, and applies them to any frame.

    Atoms and their keys are explained in `SurvivalFormula`. The first call of `matrix` fills in the attributes.

    Attributes
    ----------
    names : list of str
        The name of each column of the matrix.
    terms : dict
        The places of each term's columns in the matrix.
    sources : dict
        The data columns that each term reads.
    periods : list of str
        The keys of the factors that are functions of time alone and occur only in interactions.
    splines : bool
        Whether each `s(x)` adds a natural spline's columns. If not, the model that penalises it holds them.
    as_saved : bool
        Whether the frame is that of a saved fit, whose factors were accepted when it was made.
    """

    def __init__(
        self, formula: SurvivalFormula, periods: Sequence[str] = (), splines: bool = False, as_saved: bool = False
    ) -> None:
        self.formula = formula
        self.periods = list(periods)
        self.splines = splines
        self.as_saved = as_saved
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.sources: dict[str, list[str]] = {}
        self._learned = False
        self._levels: dict[str, list[Any]] = {}  # by key: a factor's levels, with the reference first
        self._spline_calls: dict[str, str] = {}  # by key: what formulaic is given in place of the bare key
        self._widths: dict[str, int] = {}  # by key: about how many columns a factor or spline takes
        self._model_spec: Any = None  # formulaic's record of how it coded the first frame
        self._kept_columns: list[int] = []  # the columns of formulaic's matrix that the baseline does not span
        self._bases: dict[str, SmoothBasis] = {}  # by key: the spline of a smooth

    def matrix(self, frame: pd.DataFrame, outcome: Outcome | None = None) -> Array:
        """The (rows, columns) design without an intercept. The first call is the one that learns.

        With the rows' `outcome`, it also learns which factors are `periods`.
        """
        if not self.formula.terms:
            return np.empty((len(frame), 0))
        keys = dict.fromkeys(key for term in self.formula.terms for key in term)
        values = {key: self._atom_values(key, frame) for key in keys}
        if not self._learned:
            self._enforce_size(len(frame))
            self._require_smoothable(values)
        if self._is_plain():
            return self._with_splines(self._plain_matrix(values), values)
        if outcome is not None:
            self.periods = self._find_periods(values, outcome)
        return self._with_splines(self._coded_matrix(values), values)

    def learn_from_counts(self, frame: pd.DataFrame, counts: Array | None, outcome: Outcome | None = None) -> None:
        """If the rows were counted, learn knots, centres and other summaries from the rows that they stand for."""
        if counts is None or not self._learns_from_rows():
            return
        places = np.repeat(np.arange(len(frame)), repeats_of(counts))
        repeated = frame[self.formula.covariate_columns].take(places)
        self.matrix(repeated, None if outcome is None else outcome.take(places))
        self.offset(repeated)
        self.strata(repeated)

    def _learns_from_rows(self) -> bool:
        learning = {*SPLINES, *SUMMARIES, "center", "scale"}
        called = {atom.function(node) for atom in self.formula.atoms.values() for node in ast.walk(atom.node)}
        return bool(learning & called) or bool(self.splines and self.formula.smooth)

    def offset(self, frame: pd.DataFrame) -> Array:
        """The sum (rows,) of the `offset()` terms."""
        total = np.zeros(len(frame))
        for key in self.formula.offsets:
            atom = self.formula.atoms[key]
            (argument,) = atom.call_arguments(most=1)
            total += atom.numbers(frame, argument)
        return total

    def strata(self, frame: pd.DataFrame) -> Grouping:
        """The codes (rows,) and labels of the baseline strata that occur in `frame`."""
        if not self.formula.strata:
            return np.zeros(len(frame), dtype=np.int64), ["all"]
        return cross([factors.strata_of(self.formula.atoms[key], frame) for key in self.formula.strata])

    def _atom_values(self, key: str, frame: pd.DataFrame) -> Any:
        """What formulaic gets for one atom: floats (rows,), or a Categorical if the atom is a factor."""
        atom = self.formula.atoms[key]
        function = atom.function()
        if function in SPLINES:
            return self._spline_variable(key, frame)
        if function == "strata":
            codes, labels = factors.strata_of(atom, frame)
            return self._factor(key, pd.Categorical.from_codes(codes, labels), frame)
        if function in FACTORS:
            variable = atom.call_arguments(most=2)[0]
            return self._factor(key, factors.factor_values(atom, frame, variable), frame)
        values = atom.values(frame)
        # The first frame decides whether an atom is a factor.
        if key in self._levels or (not self._learned and is_factor(values)):
            return self._factor(key, values, frame)
        return atom.as_numbers(values, frame)

    def _spline_variable(self, key: str, frame: pd.DataFrame) -> Array:
        """The values (rows,) at which formulaic is to evaluate a spline's basis."""
        atom = self.formula.atoms[key]
        variable = atom.call_arguments(most=2)[0]
        values = atom.numbers(frame, variable)
        if not self._learned:
            self._spline_calls[key], self._widths[key] = spline_call(key, atom, frame, values)
        return values

    def _factor(self, key: str, values: Any, frame: pd.DataFrame) -> pd.Categorical:
        """A factor with each level replaced by its place among the learned levels, so that the reference is 0."""
        atom = self.formula.atoms[key]
        label = self.formula.label(key)
        codes, present = levels_of(values)
        if key not in self._levels:
            is_declared = atom.function() in FACTORS or isinstance(values, pd.Categorical)
            if not is_declared and not self.as_saved:
                factors.refuse_numbers_as_text(atom.text, codes, present, frame.index)
            factors.require_usable_levels(label, present, len(frame))
            self._levels[key] = factors.order_levels(atom, present, frame)
            self._widths[key] = len(present) - 1

        place_of = {level: place for place, level in enumerate(self._levels[key])}
        unseen = [level for level in present if level not in place_of]
        if unseen:
            raise DataError(f"{label} has new levels ({some(unseen)}); the fit knows {some(list(place_of), 8)}")
        places = np.array([place_of[level] for level in present])
        return pd.Categorical.from_codes(places[codes], range(len(place_of)))

    def _enforce_size(self, n_rows: int) -> None:
        """Refuse a matrix that would be too large, before it is built."""
        width = 0
        for term in self.formula.terms:
            width += math.prod(self._widths.get(key, 1) for key in term)
        limits.enforce("design columns", width, limits.DESIGN_COLUMNS, "use fewer terms or levels")
        limits.enforce("rows x design columns", width * n_rows, limits.ARRAY_CELLS, "use fewer terms")

    def _require_smoothable(self, values: dict[str, Any]) -> None:
        for key in self.formula.smooth:
            label = self.formula.label(key)
            if key in self._levels:
                raise DataError(f"s({label}) needs numbers, but {label} is a factor; write it without s()")
            if len(np.unique(values[key])) < 3:
                raise DataError(f"{label} has under three values, so it has no curve to fit; write it without s()")

    def _with_splines(self, x: Array, values: dict[str, Any]) -> Array:
        """The matrix, followed by the nonlinear columns of each smooth if those are wanted."""
        if not (self.splines and self.formula.smooth):
            return x
        for key, df in self.formula.smooth.items():
            if key not in self._bases:
                self._bases[key] = SmoothBasis.of(values[key], df or _SPLINE_DF)
                term = smooth_name(self.formula.label(key))
                size = self._bases[key].size
                self.terms[term] = list(range(len(self.names), len(self.names) + size))
                self.names += [f"{term}[{j + 1}]" for j in range(size)]
                self.sources[term] = self.formula.atoms[key].columns()
        return np.hstack([x, *(basis.at(values[key]) for key, basis in self._bases.items())])

    def _formulaic_text(self, key: str) -> str:
        return self._spline_calls.get(key, key)

    def _is_plain(self) -> bool:
        """Whether each term is one numeric column, with no factor, basis or interaction to code."""
        if self._levels:
            return False
        return all(len(term) == 1 and self._formulaic_text(term[0]) == term[0] for term in self.formula.terms)

    def _plain_matrix(self, values: dict[str, Array]) -> Array:
        """The columns side by side. Formulaic would take longer over this than a small fit does."""
        if not self._learned:
            for place, key in enumerate(values):
                name = self.formula.label(key)
                self.names.append(name)
                self.terms[name] = [place]
                self.sources[name] = self.formula.atoms[key].columns()
            self._learned = True
        return np.column_stack(list(values.values()))

    def _find_periods(self, values: dict[str, Any], outcome: Outcome) -> list[str]:
        periods = []
        for key in self._levels:
            has_main_effect = (key,) in self.formula.terms
            if not has_main_effect and same_for_all_at_risk(outcome.as_found, values[key].codes):
                periods.append(key)
        return periods

    @property
    def _baseline_keys(self) -> set[str]:
        """The keys of the atoms whose own effects the baseline hazard spans."""
        return {*self.formula.strata, *self.periods}

    def _coded_matrix(self, values: dict[str, Any]) -> Array:
        """The matrix from formulaic, without the intercept and the other columns that the baseline spans."""
        spec = self._model_spec if self._learned else self._formulaic_formula()
        try:
            matrix = formulaic.model_matrix(spec, pd.DataFrame(values), context={}, output="numpy", na_action="raise")
        except (formulaic.errors.FormulaicError, ValueError, np.linalg.LinAlgError) as error:
            reason = self._in_users_words(str(error).splitlines()[0])
            raise FormulaError(f"cannot build the terms of {self.formula.text!r}: {reason}") from None
        if not self._learned:
            self._model_spec = matrix.model_spec
            self._learn_columns()
            self._learned = True
        return np.ascontiguousarray(np.asarray(matrix, dtype=float)[:, self._kept_columns])

    def _formulaic_formula(self) -> str:
        """The terms for formulaic, led by the effects that the baseline spans.

        Formulaic must know of those effects to code their interactions without a redundant column.
        """
        baseline_terms = []
        for term in self.formula.terms:
            baseline_part = tuple(key for key in term if key in self._baseline_keys)
            if baseline_part and baseline_part not in baseline_terms:
                baseline_terms.append(baseline_part)
        texts = [":".join(map(self._formulaic_text, term)) for term in [*baseline_terms, *self.formula.terms]]
        return " + ".join(texts)

    def _learn_columns(self) -> None:
        """Record which of formulaic's columns to keep, with their names, terms and sources."""
        for term, columns in self._model_spec.term_indices.items():
            keys = re.findall(r"\bv\d+\b", str(term))
            if not columns or self._baseline_keys.issuperset(keys):  # the intercept has no keys, so it goes too
                continue
            label = self._in_users_words(str(term))
            first_place = len(self._kept_columns)
            self.terms[label] = list(range(first_place, first_place + len(columns)))
            self._kept_columns += columns
            sources = [name for key in keys for name in self.formula.atoms[key].columns()]
            self.sources[label] = list(dict.fromkeys(sources))
        column_names = self._model_spec.column_names
        self.names = [self._in_users_words(column_names[column]) for column in self._kept_columns]

    def _in_users_words(self, text: str) -> str:
        """One of formulaic's names or messages with the keys and levels put back: `v1[T.1]` becomes `sex[T.m]`."""

        def restore(match: re.Match[str]) -> str:
            key = match["spline_key"] or match["key"]
            label = self.formula.label(key)
            if match["level"] is None or key not in self._levels:
                return label + (match["suffix"] or "")
            contrast = match["contrast"] or ""
            level = self._levels[key][int(match["level"])]
            return f"{label}[{contrast}{level}]"

        return _FORMULAIC_NAME.sub(restore, text)


def smooth_name(term: str) -> str:
    """What the nonlinear part of a term's smooth is called."""
    return f"s({term})"


def require_full_rank(x: Array, names: list[str], stratum: Array) -> None:
    """Refuse a column of `x` (rows, columns) that the baseline and the columns before it already explain."""
    if not names:
        return
    _require_variation(x, names)

    # Each column is scaled to length one, and then loses what the baseline explains: its mean in each stratum.
    centred = x - x.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    if stratum.any():
        counts = np.bincount(stratum)
        stratum_means = sum_by(stratum, centred, len(counts)) / counts[:, None]
        centred -= stratum_means[stratum]

    gram = centred.T @ centred
    for j, name in enumerate(names):
        if gram[j, j] < 1e-12:
            raise DataError(f"{name} is constant within every stratum, so it has no effect there; remove it")
        # This is the least-squares regression of column j on the columns before it.
        slopes = np.linalg.solve(gram[:j, :j], gram[:j, j])
        residual_sum_of_squares = gram[j, j] - slopes @ gram[:j, j]
        if residual_sum_of_squares < 1e-11:
            partners = [names[k] for k in np.flatnonzero(np.abs(slopes) > 1e-6)]
            raise DataError(f"{name} is collinear with {some(partners, 6)}; remove one of them")


def _require_variation(x: Array, names: list[str]) -> None:
    """Refuse a column that is constant but for rounding, or whose range is too extreme to compute with."""
    spreads = np.ptp(x, axis=0)
    magnitudes = np.abs(x).max(axis=0)
    for name, spread, magnitude in zip(names, spreads, magnitudes, strict=True):
        if spread <= 1e-13 * magnitude:
            raise DataError(f"{name} is constant, so its effect cannot be estimated; remove it")
        if not 1 / limits.SCALE < spread < limits.SCALE:
            raise DataError(f"{name} varies by {spread:.3g}, too extreme a scale to compute with; rescale it")
