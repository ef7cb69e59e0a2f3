"""Excel workbooks: choose the sheet, then treat its cells like those of a text file."""

import datetime
import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.data.reading import layout
from bayesgof.data.reading.request import Request
from bayesgof.data.reading.values import Cell, Context, tidy, usual_mark
from bayesgof.errors import FileFormatError

# The non-empty rows of a sheet, by the row number that Excel shows.
Rows = dict[int, list[Cell]]


def read_workbook(file: Path, request: Request, sheet: str | None, *, legacy: bool) -> pd.DataFrame:
    """Read one sheet of an .xlsx workbook or, if `legacy`, of an .xls workbook."""
    with request.parsing("an Excel workbook without a password"):
        found = (_xls_rows if legacy else _xlsx_rows)(file, request, sheet)
    numbers, rows = list(found), list(found.values())
    start = layout.find_header(rows[: layout.SAMPLE_ROWS], request) + 1
    layout.require_rows(len(rows) - start, request)
    shape = len(rows) - start + 1, max(map(len, rows[start - 1 :]))
    limits.enforce(f"cells in {request.source}", shape[0] * shape[1], limits.ARRAY_CELLS, "delete stray cells")
    grid = np.full(shape, "", dtype=object)
    for line, row in zip(grid, rows[start - 1 :], strict=True):
        line[: len(row)] = row
    mark = usual_mark(rows[start : layout.SAMPLE_ROWS], request, default=".")
    context = Context(request, mark, lambda row: f"row {numbers[start + row]}")
    return layout.assemble(list(grid[0]), list(grid[1:].T), context)


def _choose(names: Sequence[str], filled: Iterator[str], sheet: str | None, request: Request) -> str:
    """Return the sheet asked for, or else the only one among those with content."""
    if sheet is not None:
        # Excel does not allow two sheet names that differ only in case.
        for name in names:
            if name.strip().casefold() == str(sheet).strip().casefold():
                return name
        listed = ", ".join(map(repr, names))
        raise FileFormatError(f"{request.source} has no sheet named {sheet!r}; its sheets are {listed}")
    choices = list(filled)
    if not choices:
        raise FileFormatError(f"{request.source} is empty")
    if len(choices) > 1:
        listed = ", ".join(map(repr, choices))
        raise FileFormatError(f"{request.source} has several sheets ({listed}); name one with the option sheet")
    return choices[0]


def _cell(value: Any) -> Cell:
    """Write a value as a CSV file would hold it, except that a fraction stays a float."""
    if value is None:
        return ""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return tidy(str(value))


def _keep(rows: Rows, number: int, values: Sequence[Any], request: Request) -> None:
    cells = list(map(_cell, values))
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        rows[number] = cells
        # The title and header are not data rows, and the exact count is checked once they are known.
        if len(rows) > limits.ROWS + layout.SAMPLE_ROWS:
            request.enforce_rows(len(rows))


def _xlsx_rows(file: Path, request: Request, sheet: str | None) -> Rows:
    openpyxl = request.reader("openpyxl", "excel")
    with zipfile.ZipFile(file) as archive:
        request.enforce_bytes(sum(member.file_size for member in archive.infolist()), "unpacked bytes")
    # Given a path, openpyxl would go by its extension.
    content = file.read_bytes()

    def load(results: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results))

    def cells(page: Any) -> Iterator[Any]:
        # Some writers record a wrong size, and the reader would stop there.
        page.reset_dimensions()
        return iter(page.iter_rows())

    def has_content(page: Any) -> bool:
        return any(_cell(cell.value) != "" for row in cells(page) for cell in row)

    rows: Rows = {}
    formulas: set[tuple[int, int]] = set()
    with load(results=False) as book:
        filled = (page.title for page in book.worksheets if has_content(page))
        name = _choose([page.title for page in book.worksheets], filled, sheet, request)
        for number, row in enumerate(cells(book[name]), 1):
            formulas.update((number, cell.column) for cell in row if cell.data_type == "f")
            _keep(rows, number, [cell.value for cell in row], request)
    if not formulas:
        return rows
    rows = {}
    with load(results=True) as book:
        for number, row in enumerate(cells(book[name]), 1):
            for column, cell in enumerate(row, 1):
                # A formula that a script wrote has no stored result, and would pass for a missing value.
                if cell.value is None and cell.data_type == "n" and (number, column) in formulas:
                    raise FileFormatError(
                        f"{request.source}: the formula in cell {cell.coordinate} has no stored result; "
                        "open the workbook in a spreadsheet program and save it"
                    )
            _keep(rows, number, [cell.value for cell in row], request)
    return rows


def _xls_rows(file: Path, request: Request, sheet: str | None) -> Rows:
    xlrd = request.reader("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=file.read_bytes(), logfile=io.StringIO())

    def value(cell: Any) -> Any:
        # The format stores truth values, error codes and dates as plain numbers.
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    filled = (page.name for page in book.sheets() if page.nrows)
    page = book.sheet_by_name(_choose(book.sheet_names(), filled, sheet, request))
    rows: Rows = {}
    for number, row in enumerate(page.get_rows(), 1):
        _keep(rows, number, list(map(value, row)), request)
    return rows
