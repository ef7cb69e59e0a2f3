"""`from_lifelines`. Its terms get our own spelling, so that new data, refits and saved fits compute them afresh."""

import ast
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.arguments import shared_arguments
from bayesgof.data.columns import as_frame, as_values, column_of, is_factor, some
from bayesgof.data.syntax import STRING, quote
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import DataError, FormulaError, NotApplicableError, OptionError, unwarned
from bayesgof.fits.cox import fit_cox
from bayesgof.fits.fit import Fit, model_of
from bayesgof.fits.parametric import fit_parametric

_AS_COLUMNS = "compute such a term as a column, and fit lifelines with that"
_RENAMED = {"cs": "cr", "standardize": "scale", "np.absolute": "abs"}
_REWRITTEN = {"np.power": "({0}) ** ({1})", "np.clip": "pmin(pmax({0}, {1}), {2})"}
_SUMMARY_METHODS = {"mean": "mean", "median": "median", "min": "min", "max": "max", "std": "sd"}
_TREATMENT = ("Treatment", "contr.treatment")
_BARE_CALL = re.compile(r"(?:np\.)?\w+")


@shared_arguments
def from_lifelines(fitter: Any, data: Any, *, counts: str | None = None, subject: Any = None) -> Fit:
    """Take in a model that lifelines fitted, so that it can be checked.

    The model is fitted again with lifelines' terms, strata, weights and entry times, and must have the same design and
    likelihood. Interactions, transformations, splines and factors are computed afresh for new data. A fit with
    `robust=True`, a `cluster_col` or sampling weights is robust here.

    Parameters
    ----------
    fitter : CoxPHFitter or WeibullAFTFitter
        Fitted, with no penalty.
    data : DataFrame
        The frame that was fitted.
    counts : str, optional
        The fitter's `weights_col`, if it counts identical subjects. The result is then that of the repeated rows.
        Whole-number weights need this, or else a robust fit, in which they are sampling weights.
    $subject

    Returns
    -------
    Fit
        The same maximum-likelihood fit.

    Examples
    --------
    >>> import bayesgof as bg
    >>> from lifelines import CoxPHFitter, datasets  # doctest: +SKIP
    >>> rossi = datasets.load_rossi()  # doctest: +SKIP
    >>> fit = bg.from_lifelines(CoxPHFitter().fit(rossi, "week", "arrest"), rossi)  # doctest: +SKIP
    """
    _require_convertible(fitter)
    is_cox = type(fitter).__name__ == "CoxPHFitter"
    frame = as_frame(data)
    design = _design(fitter, data if isinstance(data, pd.DataFrame) else frame, is_cox)
    robust = bool(fitter.robust or (is_cox and fitter.cluster_col))
    _require_clear_weights(fitter, frame, counts, robust)

    # Knots at quantiles would move if they were found again from the repeated rows.
    terms = terms_of(fitter.regressors.mappings["beta_" if is_cox else "lambda_"], frame, fixed_knots=bool(counts))
    formula = _formula(fitter, frame, terms, is_cox)
    function = partial(fit_cox, ties="efron") if is_cox else partial(fit_parametric, family="weibull", ties="exact")
    fitted = partial(function, formula, frame, method="mle", subject=subject)
    try:
        fit = fitted(weights=None if counts else fitter.weights_col, counts=counts, robust=robust)
    except FormulaError as error:
        raise NotApplicableError(f"cannot take over the formula {formula} ({error}); {_AS_COLUMNS}") from None
    except DataError as error:
        raise DataError(
            f"{error}. The formula {formula} is taken from lifelines, so in place of changing it, recode or rename "
            "the column and fit lifelines again"
        ) from None

    _require_same_design(model_of(fit).table, design)
    with unwarned():
        # Lifelines does not count the copies of a row as ties.
        as_weighted = fitted(weights=counts, robust=True) if counts else fit
    _require_same_likelihood(as_weighted.log_likelihood, fitter.log_likelihood_)
    return fit


def _require_convertible(fitter: Any) -> None:
    kind = type(fitter).__name__
    if kind not in ("CoxPHFitter", "WeibullAFTFitter"):
        raise NotApplicableError(f"from_lifelines takes a CoxPHFitter or WeibullAFTFitter, not {kind}")
    if not hasattr(fitter, "params_"):
        raise NotApplicableError(f"this {kind} has not been fitted; call its fit method first")
    if np.any(fitter.penalizer):
        raise NotApplicableError("the checks assume no penalty; refit with penalizer=0, or use priors in fit_cox")
    if getattr(fitter, "baseline_estimation_method", "breslow") != "breslow" or fitter._censoring_type.value != "right":
        raise NotApplicableError("only right-censored fits, and for Cox only Breslow's baseline, can be converted")


def _design(fitter: Any, frame: pd.DataFrame, is_cox: bool) -> pd.DataFrame:
    """The columns of lifelines' design matrix, without any intercept."""
    try:
        design = fitter.regressors.transform_df(frame)
    except Exception as error:  # lifelines passes on whatever its formula library raises
        raise DataError(f"data does not have the covariates that were fitted: {str(error).splitlines()[0]}") from None
    if is_cox:
        return design["beta_"]
    if list(design["rho_"]) != ["Intercept"] or "Intercept" not in design["lambda_"]:
        raise NotApplicableError("only Weibull fits with an intercept and a constant shape can be converted")
    return design["lambda_"].drop(columns="Intercept")


def _require_clear_weights(fitter: Any, frame: pd.DataFrame, counts: Any, robust: bool) -> None:
    name = fitter.weights_col
    if counts is not None and not (isinstance(counts, str) and counts == name):
        raise OptionError(f"counts must be the weights_col of the fitter, which is {name!r}")
    if name is None or counts or robust:
        return
    weight = column_of(frame, str(name)).to_numpy(dtype=float)
    if (weight == weight.round()).all() and (weight != 1).any():
        raise DataError(
            f"the weights in {name} are whole numbers; if they count identical subjects, pass counts={name!r} to "
            "from_lifelines, and if they are sampling weights, fit lifelines with robust=True"
        )


def _require_same_design(table: SurvivalTable, design: pd.DataFrame) -> None:
    """Our columns must span lifelines', and be as many. An equal likelihood alone could hide a term with no effect."""
    if len(design) != len(table.rows):
        raise DataError(
            f"lifelines takes {len(design):,} of these rows, but only {len(table.rows):,} can be used here; "
            "remove those with missing values or no length, and fit lifelines again"
        )
    if not design.shape[1] and not table.names:
        return
    theirs = design.to_numpy() - design.to_numpy().mean(axis=0)
    basis, _ = np.linalg.qr(table.rows.x - table.rows.x.mean(axis=0))
    unexplained = np.linalg.norm(theirs - basis @ (basis.T @ theirs), axis=0) > 1e-6 * np.linalg.norm(theirs, axis=0)
    if unexplained.any() or design.shape[1] != len(table.names):
        columns = some(list(map(str, design.columns[unexplained]))) or "its columns"
        raise NotApplicableError(
            f"{table.formula} does not give {columns} as lifelines has them; pass the frame that was fitted, or "
            f"{_AS_COLUMNS}"
        )


def _require_same_likelihood(ours: float, theirs: float) -> None:
    if not abs(ours - theirs) <= 0.01 + 1e-7 * abs(ours):
        raise DataError(
            f"these data give a log-likelihood of {ours:.3f}, but lifelines reached {theirs:.3f}; "
            "pass the frame that was fitted, and check that lifelines converged"
        )


def _formula(fitter: Any, frame: pd.DataFrame, terms: list[str], is_cox: bool) -> str:
    right = list(terms)
    if is_cox and fitter.strata is not None:
        right.append(f"strata({', '.join(quote(str(name)) for name in np.atleast_1d(fitter.strata))})")
    if is_cox and fitter.cluster_col:
        right.append(f"cluster({quote(str(fitter.cluster_col))})")
    times = [quote(str(name)) for name in (fitter.entry_col, fitter.duration_col) if name is not None]
    if fitter.event_col is None:
        event = "TRUE"
    elif column_of(frame, str(fitter.event_col)).isin([0, 1]).all():
        event = quote(str(fitter.event_col))
    else:
        event = f"{quote(str(fitter.event_col))} != 0"
    return f"Surv({', '.join(times)}, {event}) ~ {' + '.join(right) or 1}"


def terms_of(mapping: Any, frame: pd.DataFrame, fixed_knots: bool) -> list[str]:
    """`mapping` is lifelines' list of columns, or formulaic's record of its formula.

    With `fixed_knots`, each spline is written with the knots that it was given.
    """
    if isinstance(mapping, list):
        return [_as_number(str(name), frame) for name in mapping if name != "Intercept"]
    terms = [term for term in mapping.terms if term.degree]
    return [":".join(_factor(factor, mapping, frame, fixed_knots) for factor in term.factors) for term in terms]


def _as_number(name: str, frame: pd.DataFrame) -> str:
    """Without a formula, lifelines takes even a categorical column for its numbers."""
    return f"as.numeric({quote(name)})" if is_factor(as_values(column_of(frame, name))) else quote(name)


def _factor(factor: Any, mapping: Any, frame: pd.DataFrame, fixed_knots: bool) -> str:
    if factor.eval_method.value != "python":
        name = factor.expr
        holds_numbers = name in frame and not is_factor(as_values(column_of(frame, name)))
        return f"C({quote(name)})" if holds_numbers and factor in mapping.factor_contrasts else quote(name)

    speller = _Speller()
    node = speller.visit(speller.parsed(factor.expr))
    knots = mapping.transform_state.get(factor.expr, {}).get("knots")
    if fixed_knots and knots is not None and isinstance(node, ast.Call):
        _fix_knots(node, np.asarray(knots, dtype=float))
    text = speller.written(node)
    stands_alone = isinstance(node, ast.Name) or (isinstance(node, ast.Call) and _BARE_CALL.fullmatch(_called(node)))
    return text if stands_alone else f"I({text})"


def _fix_knots(call: ast.Call, knots: Any) -> None:
    """`knots` are formulaic's, with the two bounds among them."""
    low, high = float(knots.min()), float(knots.max())
    options = {"knots": knots[(low < knots) & (knots < high)].tolist(), "lower_bound": low, "upper_bound": high}
    call.args = call.args[:1]
    call.keywords = [keyword for keyword in call.keywords if keyword.arg not in ("df", *options)]
    call.keywords += [ast.keyword(name, _parsed(repr(value))) for name, value in options.items()]


def _parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _called(node: ast.expr) -> str:
    return ast.unparse(node.func if isinstance(node, ast.Call) else node)


class _Speller(ast.NodeTransformer):
    """Respells what formulaic and we write differently. A name that is not Python's has an alias meanwhile."""

    def __init__(self) -> None:
        self._names: list[str] = []

    def parsed(self, text: str) -> ast.expr:
        aliased = re.sub(
            rf"{STRING}|`(?P<name>[^`]+)`", lambda at: self._alias(at["name"]) if at["name"] else at[0], text
        )
        return _parsed(aliased.strip())

    def written(self, node: ast.expr) -> str:
        pattern = rf"{STRING}|\b__column_(?P<place>\d+)\b"
        return re.sub(
            pattern, lambda at: quote(self._names[int(at["place"])]) if at["place"] else at[0], ast.unparse(node)
        )

    def _alias(self, name: str) -> str:
        self._names.append(name)
        return f"__column_{len(self._names) - 1}"

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = _called(node)
        match node:
            case ast.Call(args=[ast.Constant(value=str() as column)]) if name == "Q":
                return ast.Name(self._alias(column))
            case ast.Call(func=ast.Attribute(value=values, attr=method), args=[]) if method in _SUMMARY_METHODS:
                return _parsed(f"{_SUMMARY_METHODS[method]}({ast.unparse(values)})")
            case ast.Call(func=ast.Attribute(value=ast.Compare() as test, attr="astype"), args=[ast.Name(id="int")]):
                return test
        if name in _REWRITTEN and len(node.args) == _REWRITTEN[name].count("{"):
            return _parsed(_REWRITTEN[name].format(*map(ast.unparse, node.args)))
        if name in _RENAMED:
            node.func = ast.Name(_RENAMED[name])
        if name == "C":
            # Any contrasts give the same model, and we know only those against a reference level.
            contrasts = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "contrasts")]
            references = [one for one in contrasts if _called(one) in _TREATMENT and _has_arguments(one)]
            node.args = [node.args[0], *references]
        node.keywords = [
            one for one in node.keywords if one.arg not in ("contrasts", "constraints") and not _extends(one)
        ]
        return node


def _has_arguments(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and bool(node.args or node.keywords)


def _extends(keyword: ast.keyword) -> bool:
    """Whether it asks a spline to extend past its bounds, as ours always do."""
    return keyword.arg == "extrapolation" and ast.unparse(keyword.value) in ("'extend'", "'raise'")
