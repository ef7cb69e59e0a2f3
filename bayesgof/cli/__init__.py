"""The `bayesgof` command.

Heavy modules are imported inside the functions that need them, so that `--help` and `--version` answer at once.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import bayesgof as bg
from bayesgof.cli import check, demo
from bayesgof.cli.printing import in_flags, show, show_warning
from bayesgof.errors import BayesgofError

# Exit statuses. The last two follow the shell's convention of 128 plus the number of the signal.
_SUCCESS = 0
_BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status."""
    options = _build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            options.run(options)
        except BayesgofError as error:
            one_line = in_flags(" ".join(str(error).splitlines()))
            show(f"bayesgof: error: {one_line}", sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            show("bayesgof: interrupted", sys.stderr)
            return _INTERRUPTED
        except BrokenPipeError:
            _discard_output()  # The reader has left, as `head` does.
            return _BROKEN_PIPE
        except OSError as error:
            show(f"bayesgof: error: {error.filename or 'the output'}: {error.strerror or error}", sys.stderr)
            if error.filename is None:
                _discard_output()
            return _BAD_INPUT
    return _SUCCESS


def _discard_output() -> None:
    """Or Python would fail again, with a traceback, when it flushes standard output on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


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

    check_parser = commands.add_parser(
        "check",
        help="fit a model to a data file, check it, and if asked repair it",
        allow_abbrev=False,
        epilog="The exit status is 0 when the check ran, whatever it found, and 2 after an error in the input.",
    )
    check.add_arguments(check_parser)
    check_parser.set_defaults(run=check.run)

    demo_parser = commands.add_parser(
        "demo", help="fit, check and repair a model of the Mayo PBC data", allow_abbrev=False
    )
    demo_parser.add_argument(
        "--out", type=Path, default=Path("demo-output"), metavar="FOLDER", help="default: demo-output"
    )
    demo_parser.set_defaults(run=demo.run)
    return parser
