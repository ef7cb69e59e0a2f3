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
from bayesgof.core.rows import Array, sum_by
from bayesgof.data.columns import cross, is_factor, levels_of, name_rows, some
from bayesgof.data.expressions import FACTORS, SPLINES, Expression
from bayesgof.data.follow_up import FollowUp
from bayesgof.data.formula import SurvivalFormula
from bayesgof.errors import DataError, FormulaError, LimitError

_SPLINE_OPTIONS = ("df", "degree", "knots", "lower_bound", "upper_bound", "raw")


class Design:
    """Learns levels, knots and centres from one frame, and applies them to any frame."""

    def __init__(self, formula: SurvivalFormula, periods: Sequence[str] = ()) -> None:
        self.formula = formula
        self.periods = list(periods)
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.sources: dict[str, list[str]] = {}
        self._levels: dict[str, list[Any]] = {}
        self._code: dict[str, str] = {}
        self._width: dict[str, int] = {}
        self._spec: Any = None
        self._kept: list[int] = []

    def matrix(self, frame: pd.DataFrame, follow_up: FollowUp | None = None) -> Array:
        """The (rows, columns) design without an intercept. The first call is the one that learns.

        With the rows' `follow_up`, it also learns which factors are `periods`.
        """
        terms = self.formula.terms
        if not terms:
            return np.empty((len(frame), 0))
        keys = dict.fromkeys(key for term in terms for key in term)
        values = {key: self._atom(key, frame) for key in keys}
        if self._spec is None:
            width = sum(math.prod(self._width[key] for key in term) for term in terms)
            limits.enforce("design columns", width, limits.DESIGN_COLUMNS, "use fewer terms or levels")
            limits.enforce("rows x design columns", width * len(frame), limits.ARRAY_CELLS, "use fewer terms")
        if not self._levels and all(len(term) == 1 and self._code[term[0]] == term[0] for term in terms):
            return self._plain(values)
        if follow_up is not None:
            self.periods = [
                key for key in self._levels if (key,) not in terms and follow_up.same_for_all_at_risk(values[key].codes)
            ]
        # The baseline spans the effects of strata and periods. Formulaic must know that, to code their interactions.
        spanned = dict.fromkeys(tuple(key for key in term if key in self._in_baseline) for term in terms)
        coded = [*filter(None, spanned), *terms]
        source = self._spec or " + ".join(":".join(self._code[key] for key in term) for term in coded)
        try:
            matrix = formulaic.model_matrix(source, pd.DataFrame(values), context={}, output="numpy", na_action="raise")
        except (formulaic.errors.FormulaicError, ValueError, np.linalg.LinAlgError) as error:
            reason = self._translate(str(error).splitlines()[0])
            raise FormulaError(f"cannot build the terms of {self.formula.text!r}: {reason}") from None
        if self._spec is None:
            self._spec = matrix.model_spec
            self._name_columns()
        return np.ascontiguousarray(np.asarray(matrix, dtype=float)[:, self._kept])

    @property
    def _in_baseline(self) -> set[str]:
        return {*self.formula.strata, *self.periods}

    def _plain(self, values: dict[str, Array]) -> Array:
        """Terms that are each one numeric column need no coding, and formulaic would take longer than a small fit."""
        if self._spec is None:
            self._spec, self.names = "plain", [self.formula.label(key) for key in values]
            self.terms = {name: [j] for j, name in enumerate(self.names)}
            self.sources = {self.formula.label(key): self.formula.atoms[key].columns() for key in values}
        return np.column_stack(list(values.values()))

    def offset(self, frame: pd.DataFrame) -> Array:
        total = np.zeros(len(frame))
        for key in self.formula.offsets:
            atom = self.formula.atoms[key]
            total += atom.numbers(frame, _arguments(atom, most=1)[0])
        return total

    def strata(self, frame: pd.DataFrame) -> tuple[Array, list[str]]:
        """Codes and labels of the baseline strata that occur in `frame`."""
        parts = [_stratify(self.formula.atoms[key], frame) for key in self.formula.strata]
        return cross(parts) if parts else (np.zeros(len(frame), dtype=np.int64), ["all"])

    def _atom(self, key: str, frame: pd.DataFrame) -> Any:
        atom = self.formula.atoms[key]
        kind = atom.function()
        self._code.setdefault(key, key)
        self._width.setdefault(key, 1)
        if kind in SPLINES:
            values = atom.numbers(frame, _arguments(atom, most=2)[0])
            if self._spec is None:
                self._code[key], self._width[key] = _spline_call(key, atom, frame, values)
            return values
        if kind == "strata":
            codes, labels = _stratify(atom, frame)
            return self._factor(key, pd.Categorical.from_codes(codes, labels), frame)
        values = _labels(atom, frame, _arguments(atom, most=2)[0]) if kind in FACTORS else atom.values(frame)
        if kind in FACTORS or key in self._levels or (self._spec is None and is_factor(values)):
            return self._factor(key, values, frame)
        return atom.numbers(frame)

    def _factor(self, key: str, values: Any, frame: pd.DataFrame) -> pd.Categorical:
        codes, present = levels_of(values)
        label = self.formula.label(key)
        if key not in self._levels:
            atom = self.formula.atoms[key]
            if atom.function() not in FACTORS and not isinstance(values, pd.Categorical):
                _refuse_stray_words(label, codes, present, frame.index)
            if len(present) < 2:
                raise DataError(f"{label} is constant (always {present[0]!r}), so it has no effect; remove it")
            if len(present) > min(limits.DESIGN_COLUMNS, max(30, len(frame) / 2)):
                raise LimitError(
                    f"{label} has {len(present):,} levels in {len(frame):,} rows, past the limit for a factor; "
                    "if it is an ID, remove it or pass it as subject="
                )
            self._levels[key] = _order_levels(atom, present, frame)
            self._width[key] = len(present) - 1
        place = {level: i for i, level in enumerate(self._levels[key])}
        unseen = [level for level in present if level not in place]
        if unseen:
            raise DataError(f"{label} has new levels ({some(unseen)}); the fit knows {some(list(place), 8)}")
        return pd.Categorical.from_codes(np.array([place[level] for level in present])[codes], range(len(place)))

    def _translate(self, text: str) -> str:
        """Put the user's words back into one of formulaic's names or messages."""

        def restore(match: re.Match[str]) -> str:
            key = match["call"] or match["key"]
            if match["level"] is None or key not in self._levels:
                return self.formula.label(key) + (match["suffix"] or "")
            return f"{self.formula.label(key)}[{match['contrast'] or ''}{self._levels[key][int(match['level'])]}]"

        atom = r"(?:\b(?:bs|cr|cc|poly)\((?P<call>v\d+)[^)]*\)|\b(?P<key>v\d+)\b)"
        return re.sub(atom + r"(?P<suffix>\[(?P<contrast>T\.)?(?P<level>\d+)\])?", restore, text)

    def _name_columns(self) -> None:
        for term, columns in self._spec.term_indices.items():
            keys = re.findall(r"\bv\d+\b", str(term))
            if columns and not set(keys) <= self._in_baseline:
                label = self._translate(str(term))
                self.terms[label] = list(range(len(self._kept), len(self._kept) + len(columns)))
                self._kept += columns
                atoms = [self.formula.atoms[key] for key in keys]
                self.sources[label] = list(dict.fromkeys(name for atom in atoms for name in atom.columns()))
        self.names = [self._translate(self._spec.column_names[column]) for column in self._kept]


def _arguments(atom: Expression, most: int) -> list[ast.expr]:
    assert isinstance(atom.node, ast.Call)
    if not 1 <= len(atom.node.args) <= most:
        raise FormulaError(f"{atom.text} has the wrong number of arguments")
    return atom.node.args


def _labels(atom: Expression, frame: pd.DataFrame, node: ast.expr) -> Any:
    """The values of an argument that is taken as a factor anyway, as in `relevel(factor(stage), ref=4)`."""
    if isinstance(node, ast.Call) and atom.function(node) in FACTORS and len(node.args) == 1 and not node.keywords:
        node = node.args[0]
    values = atom.values(frame, node)
    # An undefined number has no level, and must not pass for the last one.
    return atom.numbers(frame, node) if isinstance(values, np.ndarray) and values.dtype.kind == "f" else values


def _options(atom: Expression, second: str, allowed: tuple[str, ...]) -> dict[str, ast.expr]:
    """The keyword arguments of a call; a second positional argument stands for `second`."""
    assert isinstance(atom.node, ast.Call)
    options = {str(keyword.arg): keyword.value for keyword in atom.node.keywords}
    options.update(zip([second], atom.node.args[1:], strict=False))
    if unknown := [name for name in options if name not in allowed]:
        raise FormulaError(f"{atom.text} does not take {unknown[0]}=; it takes {', '.join(allowed)}")
    return options


def _stratify(atom: Expression, frame: pd.DataFrame) -> tuple[Array, list[str]]:
    parts = []
    for node in _arguments(atom, most=20):
        codes, levels = levels_of(_labels(atom, frame, node))
        limits.enforce(f"levels of {atom.text}", len(levels), limits.BASELINE_STRATA, "group them")
        # 1 and 1.0 must name the same stratum in new data.
        whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
        name = atom.source(node)
        parts.append((codes, [f"{name}={level}" for level in whole]))
    return cross(parts)


def _order_levels(atom: Expression, present: list[Any], frame: pd.DataFrame) -> list[Any]:
    if atom.function() not in FACTORS:
        return present
    options = _options(atom, "ref", ("ref", "levels"))
    if "levels" in options:
        order = list(np.atleast_1d(atom.evaluate(frame, options["levels"])))
        if unlisted := [level for level in present if level not in order]:
            raise DataError(f"{atom.text} leaves out the levels {some(unlisted)}")
        present = sorted(present, key=order.index)
    if "ref" in options:
        node = options["ref"]
        if isinstance(node, ast.Call) and atom.function(node) in ("Treatment", "contr.treatment"):
            node = [*node.args, *(keyword.value for keyword in node.keywords), node][0]
        reference = atom.evaluate(frame, node)
        if np.ndim(reference) or reference not in present:
            raise DataError(f"the reference in {atom.text} is not one of the levels {some(present, 8)}")
        present = sorted(present, key=lambda level: level != reference)
    return present


def _spline_call(key: str, atom: Expression, frame: pd.DataFrame, values: Array) -> tuple[str, int]:
    """The call for formulaic, rebuilt from numbers alone, and a bound on its number of columns."""
    kind = atom.function()
    options: dict[str, Any] = {}
    for name, node in _options(atom, "degree" if kind == "poly" else "df", _SPLINE_OPTIONS).items():
        value = np.asarray(atom.evaluate(frame, node))
        if value.dtype.kind not in "biuf" or (value.ndim and name != "knots") or not np.isfinite(value).all():
            raise FormulaError(f"{name}= in {atom.text} must be a number")
        options[name] = np.atleast_1d(value).tolist() if name == "knots" else value.item()
    width = int(abs(options.get("df", 0)) + abs(options.get("degree", 0)) + len(options.get("knots", ())))
    limits.enforce(f"columns of {atom.text}", width, limits.DESIGN_COLUMNS, "use fewer")
    if len(np.unique(values)) <= max(options.get("df", 1), options.get("degree", 1)):
        raise DataError(f"{atom.text} needs more distinct values than it has columns; lower df or degree")
    if kind == "ns":  # R's natural spline: knots at quantiles of the rows, not of the distinct values
        kind = "cr"
        if "knots" not in options:
            options["knots"] = _inner_knots(values, int(options.pop("df", 1)) - 1).tolist()
        if not options["knots"]:  # with no inner knot it is a straight line
            return key, 1
    if kind in ("cr", "cc"):
        options["constraints"] = "center"  # the baseline hazard holds the constant
    if kind == "bs":
        count = int(options.get("df", 0) - options.get("degree", 3))
        if count > 0 and "knots" not in options and not _apart(_quantiles(values, count), values):
            del options["df"]
            options["knots"] = _inner_knots(values, count).tolist()
        options["extrapolation"] = "extend"
    return (f"{kind}({', '.join([key, *(f'{name}={value!r}' for name, value in options.items())])})", width or 3)


def _quantiles(values: Array, count: int) -> Array:
    return np.quantile(values, np.linspace(0, 1, count + 2)[1:-1])


def _apart(knots: Array, values: Array) -> bool:
    """Whether the knots differ from one another and from both ends of the values."""
    return bool((np.diff([values.min(), *knots, values.max()]) > 0).all())


def _inner_knots(values: Array, count: int) -> Array:
    """Knots at quantiles of the rows. If those tie, at quantiles of the rows off the ends, or of distinct values."""
    inside = values[(values > values.min()) & (values < values.max())]
    for source in (values, inside):
        if len(source) and _apart(knots := _quantiles(source, count), values):
            return knots
    return _quantiles(np.unique(values), count)


def _refuse_stray_words(label: str, codes: Array, levels: list[Any], index: pd.Index) -> None:
    numeric = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if numeric.sum() > 10 and numeric.mean() > 0.5:
        remedy = f"convert it with pandas.to_numeric, or write C({label}) if it is a factor"
        if numeric.all():
            raise DataError(f"{label} holds numbers stored as text; {remedy}")
        word, where = levels[int(np.argmin(numeric))], name_rows(index, ~numeric[codes], "word")
        raise DataError(f"{label} is numeric but for {where}, such as {word!r}; correct that and {remedy}")


def require_full_rank(x: Array, names: list[str], stratum: Array) -> None:
    """Refuse a column that the baseline and the columns before it already explain."""
    if not names:
        return
    size = np.abs(x).max(axis=0)
    for name, spread, largest in zip(names, np.ptp(x, axis=0), size, strict=True):
        if spread <= 1e-13 * largest:
            raise DataError(f"{name} is constant, so its effect cannot be estimated; remove it")
        if not 1 / limits.SCALE < spread < limits.SCALE:
            raise DataError(f"{name} varies by {spread:.3g}, too extreme a scale to compute with; rescale it")
    centred = x - x.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    if stratum.any():
        counts = np.bincount(stratum)
        centred -= (sum_by(stratum, centred, len(counts)) / counts[:, None])[stratum]
    gram = centred.T @ centred
    for j, name in enumerate(names):
        if gram[j, j] < 1e-12:
            raise DataError(f"{name} is constant within every stratum, so it has no effect there; remove it")
        share = np.linalg.solve(gram[:j, :j], gram[:j, j])
        if gram[j, j] - share @ gram[:j, j] < 1e-11:
            partners = [names[k] for k in np.flatnonzero(np.abs(share) > 1e-6)]
            raise DataError(f"{name} is collinear with {some(partners, 6)}; remove one of them")
