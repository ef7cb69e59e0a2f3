"""What the caller asked for, and the checks that every format shares."""

import importlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType

from bayesgof import limits
from bayesgof.errors import BayesgofError, DataError, FileFormatError

# The separator, the header and the decimal mark are found from this many of the first non-empty rows.
SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Request:
    """The file's name as messages give it, the columns needed and the decimal mark, if stated."""

    source: str
    columns: tuple[str, ...] | None
    decimal: str | None

    def needs(self, name: str) -> bool:
        """Say whether a fault in this column is an error."""
        return self.columns is None or name in self.columns

    def enforce_bytes(self, size: int, what: str = "bytes") -> None:
        """Refuse a file that is too large."""
        limits.enforce(f"{what} in {self.source}", size, limits.FILE_BYTES, "save only the columns needed")

    def enforce_rows(self, rows: int) -> None:
        """Refuse a table that is too long."""
        limits.enforce(f"rows in {self.source}", rows, limits.ROWS, "save a subset of the rows")

    def require_rows(self, rows: int) -> None:
        """Refuse a table with no data rows, or too many."""
        if not rows:
            raise DataError(f"{self.source} has a header but no data rows")
        self.enforce_rows(rows)

    def reader(self, module: str, extra: str) -> ModuleType:
        """Import an optional reader. If it is missing, the error names the `extra` that installs it."""
        try:
            return importlib.import_module(module)
        except ImportError as error:
            package = module.partition(".")[0]
            raise FileFormatError(
                f"reading {self.source} needs {package}; install it with: pip install 'bayesgof[{extra}]'"
            ) from error

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn a library's failure, which for a damaged file can be of any class, into one line."""
        try:
            with warnings.catch_warnings():
                # openpyxl remarks on styles and extensions that it skips; none of them holds data.
                warnings.filterwarnings("ignore", module="openpyxl")
                yield
        except (BayesgofError, MemoryError):
            raise
        except Exception as error:
            one_line = " ".join(str(error).split())
            cause = one_line[:120] or type(error).__name__
            raise FileFormatError(f"{self.source} cannot be read as {kind} ({cause}); save it again") from error


@dataclass(frozen=True)
class Context:
    """What the reading of a column needs to know about its file.

    `mark` is the decimal mark of the file at large, if that is known. `name_row` turns the place of a data row into
    the words that a message uses for it, such as "line 12". With `mark_is_assumed`, no number in the file bears the
    mark out. A cell `in_workbook` keeps its spelling only if it was stored as text. With `na_marks_gaps`, the workbook
    has NA among numbers.
    """

    request: Request
    mark: str | None
    name_row: Callable[[int], str]
    mark_is_assumed: bool = False
    in_workbook: bool = False
    na_marks_gaps: bool = False


def quoted(cell: object) -> str:
    """Show a cell on one short line."""
    text = str(cell)
    if len(text) > 40:
        text = text[:37] + "..."
    return repr(text)
