"""The `bayesgof` command."""

import argparse
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import bayesgof as bg
from bayesgof.data.writing import write_atomically
from bayesgof.errors import BayesgofError, FileFormatError, OptionError

DEMO_FORMULA = "Surv(time, status == 2) ~ age + edema + {} + log(albumin) + log(protime)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bayesgof: error: {message}; see {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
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
    check.set_defaults(run=_check)
    demo = commands.add_parser("demo", help="fit the Mayo PBC data and draw its residual bands", allow_abbrev=False)
    demo.add_argument("--out", type=Path, default=Path("demo-output"), metavar="FOLDER", help="default: demo-output")
    demo.set_defaults(run=_demo)
    return parser


def _show(value: Any, stream: Any = None) -> None:
    """Print without letting the data's control characters reach the terminal."""
    stream = stream or sys.stdout
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(value))
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _check(options: argparse.Namespace) -> None:
    from bayesgof.data.expressions import Expression
    from bayesgof.data.formula import SurvivalFormula
    from bayesgof.data.grouping import RISK_SCORE, covariate
    from bayesgof.data.table import build_table

    if options.out is not None:
        if options.out.is_dir() or not options.out.expanduser().parent.is_dir():
            raise FileFormatError(f"cannot write {options.out}: name a file in a folder that exists")
        if options.out.exists() and os.path.exists(options.file) and options.out.samefile(options.file):
            raise OptionError("--out names the data file itself, which would be overwritten")
    columns = [*SurvivalFormula(options.formula).columns, *filter(None, (options.subject, options.weights, options.by))]
    with contextlib.suppress(BayesgofError):  # a column's name need not be an expression
        columns += Expression(options.by).columns() if options.by else []
    data = bg.read_table(
        options.file,
        columns=columns,
        encoding=options.encoding,
        sep=options.sep,
        decimal=options.decimal,
        sheet=options.sheet,
    )
    rows = {"subject": options.subject, "weights": options.weights}
    if options.by not in (None, RISK_SCORE) and options.method == "mcmc":  # find a mistake before the wait
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            covariate(build_table(options.formula, data, **rows), options.by)
    fit = bg.fit_cox(options.formula, data, method=options.method, random_seed=options.seed, **rows)
    report = bg.check(fit, options.by, random_seed=options.seed)
    _show(report.to_json() if options.json else f"{fit}\n\n{report}")
    if options.out is not None:
        report.to_html(options.out)
        _show(f"Wrote {options.out}", sys.stderr)


def _demo(options: argparse.Namespace) -> None:
    from bayesgof.plots.style import offscreen

    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileFormatError(f"cannot make the folder {options.out}: {error.strerror}") from None
    _show("Fitting the Mayo PBC data. The first run compiles some code, which can take a minute.", sys.stderr)
    pbc = bg.datasets.load_pbc().dropna(subset=["protime"])
    for term, name in (("bili", "bands"), ("log(bili)", "bands-log")):
        fit = bg.fit_cox(DEMO_FORMULA.format(term), pbc, random_seed=1)
        bands = bg.residual_bands(fit, "bili", random_seed=1)
        _show(f"\n{fit}\n\n{bands}")
        with offscreen():
            image = io.BytesIO()
            bands.plot()[0].figure.savefig(image, dpi=100)
        write_atomically(options.out / f"{name}.png", image.getvalue())
        if term == "bili":
            report = bg.check(fit, random_seed=1)
            report.to_html(options.out / "report.html")
            _show(f"\n{report}")
    _show(f"\nWrote bands.png, bands-log.png and report.html in {options.out}")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _show(f"bayesgof: warning: {message}", sys.stderr)
        try:
            options.run(options)
        except BayesgofError as error:
            _show(f"bayesgof: error: {' '.join(str(error).splitlines())}", sys.stderr)
            return 2
        except KeyboardInterrupt:
            _show("bayesgof: interrupted", sys.stderr)
            return 130
        except BrokenPipeError:  # the reader left, as `head` does; Python would complain again on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0
