"""`bayesgof check`: fit a model to a file, and check or repair it."""

from __future__ import annotations

import argparse
import contextlib
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayesgof as bg
from bayesgof.cli.printing import show
from bayesgof.data.writing import REPORT, as_path, require_replaceable
from bayesgof.errors import BayesgofError, FileFormatError, OptionError

if TYPE_CHECKING:
    import pandas as pd

_SEMIPARAMETRIC = ("cox", "fine-gray", "aalen", "multistate")
_OF_FAMILIES = ("knots", "scale", "shape", "cure", "background", "age")
_OF_STATES = ("initial", "absorbing", "restart", "family")


def add_arguments(check: argparse.ArgumentParser) -> None:
    """Give the subcommand's parser its flags."""
    check.add_argument("file", metavar="FILE", help="a CSV, TSV, Excel, Parquet or Stata file, or - for standard input")
    check.add_argument("--formula", required=True, help="such as 'Surv(time, status == 2) ~ age + log(bili)'")
    check.add_argument(
        "--model", default="cox", help="cox (default), fine-gray, aalen, multistate or a family such as weibull"
    )
    check.add_argument("--cause", metavar="CODE", help="for fine-gray: the status of the event of interest")
    check.add_argument(
        "--censored", metavar="CODE", help="for fine-gray or multistate: that status, or none; default: 0"
    )
    check.add_argument("--repair", action="store_true", help="apply the remedies, checking again after each")
    check.add_argument("--exposure", metavar="COL", help="the column whose effect the study is about")
    check.add_argument("--tolerance", type=float, metavar="RISK", help="a change too small to matter; default: 0.03")
    check.add_argument("--candidate", action="append", metavar="COL", help="test this left-out column; may be repeated")
    check.add_argument("--groups", metavar="COL", help="test whether this column's groups need a frailty")
    check.add_argument("--by", metavar="COL", help="also draw residual bands by this column or expression")
    check.add_argument("--method", choices=["mcmc", "mle"], default="mcmc", help="default: mcmc")
    check.add_argument("--ties", metavar="HOW", help="as the model's ties=, such as exact or grouped; default: auto")
    check.add_argument("--subject", metavar="COL", help="the column that joins one subject's start/stop rows")
    check.add_argument("--weights", metavar="COL", help="a column of sampling weights")
    check.add_argument("--counts", metavar="COL", help="a column that says how many subjects each row stands for")
    check.add_argument("--robust", action="store_true", help="robust errors; needed with whole-number --weights")
    check.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable")
    check.add_argument("--out", type=Path, metavar="report.html", help="write the report as one HTML file")
    check.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")

    family = check.add_argument_group("for a parametric family")
    family.add_argument("--knots", type=int, metavar="N", help="a spline's inner knots; default: 2")
    family.add_argument("--scale", choices=["hazard", "odds", "normal"], help="a spline's scale; default: hazard")
    family.add_argument("--shape", metavar="TERMS", help="terms for the second parameter, such as '~ arm'")
    family.add_argument("--cure", nargs="?", const=True, metavar="TERMS", help="a cured share, perhaps with terms")
    family.add_argument("--background", metavar="FILE", help="a life table, with the columns age and rate")
    family.add_argument("--age", metavar="COL", help="with --background: the ages at time zero, or 0")

    states = check.add_argument_group("for multistate")
    states.add_argument("--initial", metavar="STATE", help="the state that all start in, or a column of first states")
    states.add_argument("--absorbing", action="append", metavar="STATE", help="a final state; may be repeated")
    states.add_argument("--restart", action="store_true", default=None, help="count time from entry into each state")
    states.add_argument("--family", help="a parametric family for every transition; default: Cox models")

    reading = check.add_argument_group("where the file is ambiguous")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--sep", help="one character, or tab or space")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    reading.add_argument("--sheet", help="the name of a workbook's sheet")


def run(options: argparse.Namespace) -> None:
    """Read the file, fit the model, check or repair it, and print the report."""
    _require_consistent(options)
    if options.out is not None:
        _require_report_path(options.out)
    if options.background is not None:
        options.background = bg.read_table(options.background)
    data = bg.read_table(
        options.file,
        columns=_columns_needed(options),
        encoding=options.encoding,
        sep=options.sep,
        decimal=options.decimal,
        sheet=options.sheet,
    )
    if options.method == "mcmc" and options.model != "multistate":
        _require_valid_columns(options, data)

    fit = _fit(options, data)
    questions = {
        "by": options.by,
        "candidates": options.candidate,
        "groups": options.groups,
        "exposure": options.exposure,
    }
    if options.tolerance is not None:
        questions["tolerance"] = options.tolerance
    report: Any
    if options.repair:
        report = bg.repair(fit, random_seed=options.seed, **questions)
        fit = report.fit
    else:
        report = bg.check(fit, random_seed=options.seed, **questions)
    try:
        if options.out is not None:
            report.to_html(options.out)
            show(f"Wrote {options.out}", sys.stderr)
    finally:  # Neither output is lost if the other cannot be written.
        show(report.to_json() if options.json else f"{fit}\n\n{report}")


def _require_consistent(options: argparse.Namespace) -> None:
    """Refuse an unknown model, and flags that the model would ignore."""
    from bayesgof import limits
    from bayesgof.models.parametric.families import FAMILIES

    limits.choice("--model", options.model, [*_SEMIPARAMETRIC, *FAMILIES])
    is_fine_gray = options.model == "fine-gray"
    if is_fine_gray and options.cause is None:
        raise OptionError("--model fine-gray needs --cause, the status of the event of interest")
    ignored = [*(_by_row(options) if is_fine_gray else ("cause", "censored")), *_OF_STATES]
    if options.model == "multistate":
        ignored = ["cause"]
    for name in [*ignored, *_OF_FAMILIES] if options.model in _SEMIPARAMETRIC and not options.family else ignored:
        if getattr(options, name) is not None:
            raise OptionError(f"--{name} does not go with --model {options.model}")


def _fit(options: argparse.Namespace, data: pd.DataFrame) -> bg.Fit | bg.MultiStateFit:
    shared = {"method": options.method, "robust": options.robust, "random_seed": options.seed}
    if options.ties is not None:
        shared["ties"] = options.ties
    if options.model == "fine-gray":
        return bg.fit_fine_gray(options.formula, data, **_causes(options, data), **shared)
    shared |= _by_row(options)
    if options.model == "cox":
        return bg.fit_cox(options.formula, data, **shared)
    if options.model == "aalen":
        return bg.fit_aalen(options.formula, data, **shared)
    shared |= {name: value for name in _OF_FAMILIES if (value := getattr(options, name)) is not None}
    if options.model == "multistate":
        shared |= {name: value for name in _OF_STATES if (value := getattr(options, name)) is not None}
        return bg.fit_multistate(options.formula, data, censored=_causes(options, data)["censored"], **shared)
    if options.age == "0":
        shared["age"] = 0
    return bg.fit_parametric(options.formula, data, family=options.model, **shared)


def _by_row(options: argparse.Namespace) -> dict[str, Any]:
    """The flags that name a column with something for each row, as arguments of a fitting function."""
    return {"subject": options.subject, "weights": options.weights, "counts": options.counts}


def _causes(options: argparse.Namespace, data: pd.DataFrame) -> dict[str, Any]:
    """`--cause` and `--censored`, as numbers if the status is numeric."""
    from pandas.api.types import is_numeric_dtype

    from bayesgof.data.columns import column_of, int_if_whole
    from bayesgof.data.formula import SurvivalFormula

    formula = SurvivalFormula(options.formula)
    status_columns = formula.response.columns(formula.arguments[-1])
    codes = {"cause": options.cause, "censored": options.censored or "0"}
    if options.censored == "none" and not any(column_of(data, name).eq("none").any() for name in status_columns):
        codes["censored"] = None
    if all(is_numeric_dtype(column_of(data, name)) for name in status_columns):
        for name, text in codes.items():
            with contextlib.suppress(ValueError, TypeError):  # The fit will say which codes there are.
                codes[name] = int_if_whole(float(text))
    return codes


def _require_report_path(given: Path) -> None:
    """Refuse a path that the report cannot or must not be written to, before any work is done."""
    path = as_path(given)
    if path.is_dir() or not path.parent.is_dir():
        raise FileFormatError(f"cannot write {given}: name a file in a folder that exists")
    require_replaceable(given, REPORT)


def _columns_needed(options: argparse.Namespace) -> list[str]:
    """The names of the columns that the formula and the other options may refer to."""
    from bayesgof.data import side_terms
    from bayesgof.data.expressions import Expression
    from bayesgof.data.formula import SurvivalFormula

    columns = list(SurvivalFormula(options.formula).columns)
    columns += [name for name in (*_by_row(options).values(), options.initial) if name]
    for name in ("shape", "cure"):
        if isinstance(terms := getattr(options, name), str):
            columns += side_terms.parsed(options.formula, name, terms).columns
    if options.background is not None:
        columns += [options.age or "age", *options.background.columns]
    for text in _variables_to_test(options):
        columns.append(text)
        with contextlib.suppress(BayesgofError):  # It may be a column whose name is not a valid expression.
            columns += Expression(text).columns()
    return columns


def _variables_to_test(options: argparse.Namespace) -> list[str]:
    return [text for text in (options.by, options.groups, *(options.candidate or ())) if text]


def _require_valid_columns(options: argparse.Namespace, data: pd.DataFrame) -> None:
    """Evaluate the variables to test, so that a mistake in one is reported before the wait for sampling."""
    from bayesgof.data.grouping import RISK_SCORE, covariate
    from bayesgof.data.table import build_table

    variables = [text for text in _variables_to_test(options) if text != RISK_SCORE]
    if not variables:
        return
    given = _causes(options, data) if options.model == "fine-gray" else None
    causes = None if given is None else (given["cause"], given["censored"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit and the check will give the same warnings.
        table = build_table(options.formula, data, robust=options.robust, causes=causes, **_by_row(options))
        for text in variables:
            covariate(table, text)
