"""The `bayesgof` command.

Heavy modules are imported inside the functions that need them, so that `--help` and `--version` answer at once.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

import bayesgof as bg
from bayesgof.data.writing import write_atomically
from bayesgof.errors import BayesgofError, FileFormatError, OptionError

if TYPE_CHECKING:
    import pandas as pd

DEMO_FORMULA = "Surv(time, status == 2) ~ age + edema + {} + log(albumin) + log(protime)"

# Exit statuses. The last two follow the shell's convention of 128 plus the number of the signal.
_SUCCESS = 0
_BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status."""
    options = _build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            options.run(options)
        except BayesgofError as error:
            one_line = " ".join(str(error).splitlines())
            _show(f"bayesgof: error: {one_line}", sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            _show("bayesgof: interrupted", sys.stderr)
            return _INTERRUPTED
        except BrokenPipeError:
            # The reader has left, as `head` does. Discard what remains, or Python would complain again on exit.
            null_device = os.open(os.devnull, os.O_WRONLY)
            os.dup2(null_device, sys.stdout.fileno())
            return _BROKEN_PIPE
    return _SUCCESS


# Arguments


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"bayesgof: error: {message}; see {self.prog} --help\n")


def _build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command. Each subcommand sets `run` to the function that carries it out."""
    parser = _Parser(
        prog="bayesgof",
        description="Does a survival model fit, where does it fail, and what should change?",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"bayesgof {bg.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    check = commands.add_parser(
        "check",
        help="fit a Cox model to a data file and check it",
        allow_abbrev=False,
        epilog="The exit status is 0 when the check ran, whatever it found, and 2 after an error in the input.",
    )
    _add_check_arguments(check)
    check.set_defaults(run=_run_check)

    demo = commands.add_parser("demo", help="fit the Mayo PBC data and draw its residual bands", allow_abbrev=False)
    demo.add_argument("--out", type=Path, default=Path("demo-output"), metavar="FOLDER", help="default: demo-output")
    demo.set_defaults(run=_run_demo)
    return parser


def _add_check_arguments(check: argparse.ArgumentParser) -> None:
    check.add_argument("file", metavar="FILE", help="a CSV, TSV, Excel, Parquet or Stata file")
    check.add_argument("--formula", required=True, help="such as 'Surv(time, status == 2) ~ age + log(bili)'")
    check.add_argument("--by", metavar="COL", help="also draw residual bands by this column or expression")
    check.add_argument("--method", choices=["mcmc", "mle"], default="mcmc", help="default: mcmc")
    check.add_argument("--subject", metavar="COL", help="the column that joins one subject's start/stop rows")
    check.add_argument("--weights", metavar="COL", help="a column of case weights")
    check.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable")
    check.add_argument("--out", type=Path, metavar="report.html", help="write the report as one HTML file")
    check.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")

    reading = check.add_argument_group("where the file is ambiguous")
    reading.add_argument("--encoding", help="such as cp1250")
    reading.add_argument("--sep", help="one character, or tab or space")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    reading.add_argument("--sheet", help="the name of a workbook's sheet")


# bayesgof check


def _run_check(options: argparse.Namespace) -> None:
    """Read the file, fit a Cox model, check it, and print the report."""
    if options.out is not None:
        _require_report_path(options.out, options.file)
    data = bg.read_table(
        options.file,
        columns=_columns_needed(options),
        encoding=options.encoding,
        sep=options.sep,
        decimal=options.decimal,
        sheet=options.sheet,
    )
    if options.method == "mcmc":
        _require_valid_by(options, data)

    fit = bg.fit_cox(
        options.formula,
        data,
        method=options.method,
        subject=options.subject,
        weights=options.weights,
        random_seed=options.seed,
    )
    report = bg.check(fit, options.by, random_seed=options.seed)
    _show(report.to_json() if options.json else f"{fit}\n\n{report}")
    if options.out is not None:
        report.to_html(options.out)
        _show(f"Wrote {options.out}", sys.stderr)


def _require_report_path(path: Path, data_file: str) -> None:
    """Refuse a path that the report cannot or must not be written to, before any work is done."""
    folder = path.expanduser().parent
    if path.is_dir() or not folder.is_dir():
        raise FileFormatError(f"cannot write {path}: name a file in a folder that exists")
    if path.exists() and os.path.exists(data_file) and path.samefile(data_file):
        raise OptionError("--out names the data file itself, which would be overwritten")


def _columns_needed(options: argparse.Namespace) -> list[str]:
    """The names of the columns that the formula and the other options may refer to."""
    from bayesgof.data.expressions import Expression
    from bayesgof.data.formula import SurvivalFormula

    columns = list(SurvivalFormula(options.formula).columns)
    columns += [name for name in (options.subject, options.weights, options.by) if name]
    if options.by:
        with contextlib.suppress(BayesgofError):  # `--by` may be a column whose name is not a valid expression.
            columns += Expression(options.by).columns()
    return columns


def _require_valid_by(options: argparse.Namespace, data: pd.DataFrame) -> None:
    """Evaluate `--by`, so that a mistake in it is reported before the wait for sampling."""
    from bayesgof.data.grouping import RISK_SCORE, covariate
    from bayesgof.data.table import build_table

    if options.by in (None, RISK_SCORE):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit and the check will give the same warnings.
        table = build_table(options.formula, data, subject=options.subject, weights=options.weights)
        covariate(table, options.by)


# bayesgof demo


def _run_demo(options: argparse.Namespace) -> None:
    """Show that bilirubin misfits the Mayo PBC data as a linear term, and then fit its logarithm."""
    folder = options.out
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(f"cannot make the folder {folder}: {error.strerror}") from None
    _show("Fitting the Mayo PBC data. The first run compiles some code, which can take a minute.", sys.stderr)
    pbc = bg.datasets.load_pbc().dropna(subset=["protime"])

    linear_fit = bg.fit_cox(DEMO_FORMULA.format("bili"), pbc, random_seed=1)
    _show_bilirubin_bands(linear_fit, folder / "bands.png")
    report = bg.check(linear_fit, random_seed=1)
    report.to_html(folder / "report.html")
    _show(f"\n{report}")

    log_fit = bg.fit_cox(DEMO_FORMULA.format("log(bili)"), pbc, random_seed=1)
    _show_bilirubin_bands(log_fit, folder / "bands-log.png")
    _show(f"\nWrote bands.png, bands-log.png and report.html in {folder}")


def _show_bilirubin_bands(fit: bg.Fit, image_path: Path) -> None:
    """Print a fit and its residual bands by bilirubin, and save their plot."""
    from bayesgof.plots.style import offscreen

    bands = bg.residual_bands(fit, "bili", random_seed=1)
    _show(f"\n{fit}\n\n{bands}")
    image = io.BytesIO()
    with offscreen():
        figure = bands.plot()[0].figure
        figure.savefig(image, dpi=100)
    write_atomically(image_path, image.getvalue())


# Printing


def _show(text: str, stream: TextIO | None = None) -> None:
    """Print to `stream`, by default standard output.

    Text can come from the data, so control characters are escaped before they reach the terminal. So are the
    characters that the stream cannot encode.
    """
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = "".join(_escape_control(character) for character in text)
    encodable = printable.encode(encoding, "backslashreplace").decode(encoding)
    print(encodable, file=stream, flush=True)


def _escape_control(character: str) -> str:
    """The character itself if it is printable or a newline, and otherwise its backslash escape."""
    if character.isprintable() or character == "\n":
        return character
    return ascii(character).strip("'")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stand in for `warnings.showwarning`, leaving out the category, the file and the line."""
    _show(f"bayesgof: warning: {message}", sys.stderr)
