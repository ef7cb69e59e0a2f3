"""Cut the text of a delimited file into records.

A record is a row that is not empty. It covers several lines if a quoted field holds a line break. The `data` are
always UTF-8 that ends in a line feed, and lines count from one.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import compress

import numpy as np

from bayesgof.errors import FileFormatError
from bayesgof.io.reading.request import Request

_SHAPE = np.dtype([("first_line", np.int64), ("last_line", np.int64), ("n_fields", np.int64)])
_QUOTE = ord('"')


def trim(data: bytes, sep: str) -> bytes:
    """Remove the spaces that would be taken for a broken quote or for one more field."""
    if sep == " ":
        return b"\n".join(line.rstrip() for line in data.split(b"\n"))
    # These are the spaces between a closing quote and the end of its field. The look-behind spares an opening quote.
    escaped = re.escape(sep.encode())
    spaces_after_quote = rb'" (?<![%b"\n]" ) *(?=[%b\n])' % (escaped, escaped)
    return re.sub(spaces_after_quote, b'"', data)


def read(data: bytes, sep: str, request: Request) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, the last line and the fields of each record."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    # Without strict, two stray quotes would merge all the rows between them into one cell.
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    first_line = 1
    try:
        for fields in reader:
            # The first field usually settles whether the row is empty, which saves joining them all.
            if fields and (fields[0].strip() or "".join(fields).strip()):
                yield first_line, reader.line_num, fields
            first_line = reader.line_num + 1
    except csv.Error:
        raise FileFormatError(
            f"{request.source}: line {first_line} has a quotation mark that is not closed at the end of its "
            'field; remove it, or write it as "" inside a quoted field'
        ) from None


def shapes(data: bytes, sep: str, request: Request) -> np.ndarray:
    """Return a structured array (records,) with each record's `first_line`, `last_line` and `n_fields`."""
    counted = _shapes_by_counting(data, sep)
    if counted is not None:
        return counted
    return _shapes_by_reading(data, sep, request)


def lines_of(data: bytes, wanted: np.ndarray) -> bytes:
    """Return only the lines of the records whose shapes are `wanted`, so that row i of their parse is record i."""
    first = wanted["first_line"]
    last = wanted["last_line"]
    n_lines = data.count(b"\n")
    unbroken_to_the_end = last[-1] == n_lines and (first[1:] == last[:-1] + 1).all()
    if unbroken_to_the_end:
        return data.split(b"\n", first[0] - 1)[-1]
    # A line is wanted if, by then, more records have begun than have ended.
    n_beginning = np.bincount(first - 1, minlength=n_lines + 1)
    n_ended = np.bincount(last, minlength=n_lines + 1)
    is_wanted = (n_beginning - n_ended).cumsum()
    return b"\n".join(compress(data.split(b"\n"), is_wanted.tolist())) + b"\n"


def _shapes_by_reading(data: bytes, sep: str, request: Request) -> np.ndarray:
    """Find the shapes with the csv module, which is slow but reads any file."""
    found = ((first_line, last_line, len(fields)) for first_line, last_line, fields in read(data, sep, request))
    return np.fromiter(found, _SHAPE)


def _shapes_by_counting(data: bytes, sep: str) -> np.ndarray | None:
    """Find the shapes quickly by counting bytes. Return None unless the rows are single, neatly quoted lines."""
    if sep == " ":
        return None
    text = np.frombuffer(data, np.uint8)
    line_ends = np.flatnonzero(text == ord("\n"))
    quotes = np.flatnonzero(text == _QUOTE)
    separators = np.flatnonzero(text == ord(sep))
    if len(quotes):
        if _between_quotes(line_ends, quotes).any() or not _quotes_wrap_fields(text, quotes, sep):
            return None
        separators = separators[~_between_quotes(separators, quotes)]

    line_numbers = np.arange(1, len(line_ends) + 1)
    separators_so_far = np.searchsorted(separators, line_ends)
    lines = np.empty(len(line_ends), _SHAPE)
    lines["first_line"] = line_numbers
    lines["last_line"] = line_numbers
    lines["n_fields"] = np.diff(separators_so_far, prepend=0) + 1
    try:
        return lines[_has_content(data, line_ends, sep)]
    except csv.Error:
        return None


def _between_quotes(positions: np.ndarray, quotes: np.ndarray) -> np.ndarray:
    """Mark the positions that come after an odd number of quotes."""
    return np.searchsorted(quotes, positions) % 2 == 1


def _quotes_wrap_fields(text: np.ndarray, quotes: np.ndarray, sep: str) -> bool:
    """Say whether each pair of quotes has a separator, a line end or another quote on both sides."""
    before_opening = text[quotes[::2] - 1]
    after_closing = text[quotes[1::2] + 1]
    neighbours = np.concatenate([before_opening, after_closing])
    return bool(np.isin(neighbours, list(f'\n"{sep}'.encode())).all())


def _has_content(data: bytes, line_ends: np.ndarray, sep: str) -> np.ndarray:
    """Mark the lines that hold more than separators, quotes and spaces."""
    text = np.frombuffer(data, np.uint8)
    line_starts = np.append(0, line_ends[:-1] + 1)
    opens_with_quote = text[line_starts] == _QUOTE
    first_byte = text[line_starts + opens_with_quote]
    # A visible ASCII character at the start settles it. The few other lines are left to the csv module.
    has_content = (first_byte > _QUOTE) & (first_byte < 127) & (first_byte != ord(sep))
    doubtful = np.flatnonzero(~has_content)
    lines = (data[line_starts[i] : line_ends[i]].decode() for i in doubtful)
    rows = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    has_content[doubtful] = [bool("".join(fields).strip()) for fields in rows]
    return has_content
