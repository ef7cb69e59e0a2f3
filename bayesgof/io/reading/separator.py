"""The character between the fields of a text file: as the caller states it, or as the file shows it."""

import re
from contextlib import suppress
from itertools import groupby, islice

from bayesgof.errors import FileFormatError, OptionError
from bayesgof.io.reading import records
from bayesgof.io.reading.request import SAMPLE_ROWS, Request

# These are in order of preference: commas also turn up inside the numbers and names of the other kinds of file.
_CANDIDATES = "\t;|,"
_BY_NAME = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_BYTES = 2**18
# R's write.table separates by spaces. A single column of phrases has them too, but not between quotes or numbers.
_SPACE_BETWEEN_FIELDS = re.compile(rb'" "|\n.*(?:\d +[-\d"]|\w +-?\d)')


def stated_separator(sep: str | None) -> str | None:
    """Return the caller's `sep` as one character."""
    if sep is None:
        return None
    character = _BY_NAME.get(sep, sep) if isinstance(sep, str) else ""
    if len(character) != 1 or not character.isascii() or character.isalnum() or character in '".\r\n\0':
        raise OptionError(f"sep must be one character such as ',' or ';', or 'tab' or 'space', not {sep!r}")
    return character


def find_separator(data: bytes, request: Request) -> str:
    """Choose the separator that gives the longest run of rows with equally many fields."""
    line_end = data.find(b"\n", _SAMPLE_BYTES)
    sample = data if line_end < 0 else data[: line_end + 1]
    runs = {sep: _longest_run(sample, sep, request) for sep in _CANDIDATES}
    best = max(runs, key=lambda sep: runs[sep])
    if runs[best]:
        return best
    if _longest_run(sample, " ", request) and _SPACE_BETWEEN_FIELDS.search(sample):
        return " "
    return ","  # the file has a single column


def _longest_run(sample: bytes, sep: str, request: Request) -> int:
    """Count the most consecutive rows that `sep` cuts into the same number of fields, two or more."""
    rows = records.read(records.trim(sample, sep), sep, request)
    widths = []
    with suppress(FileFormatError):  # the wrong separator can make good quotes look broken
        for _, _, fields in islice(rows, SAMPLE_ROWS):
            widths.append(len(fields))
    run_lengths = [len(list(run)) for width, run in groupby(widths) if width > 1]
    return max(run_lengths, default=0)
