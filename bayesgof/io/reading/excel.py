"""Excel workbooks: choose the sheet, then treat its cells like those of a text file."""

import datetime
import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.errors import FileFormatError
from bayesgof.io.reading import layout
from bayesgof.io.reading.request import SAMPLE_ROWS, Context, Request
from bayesgof.io.reading.values import MISSING, Cell, is_number, tidy, usual_mark

# The non-empty rows of a sheet, by the row number that Excel shows.
SheetRows = dict[int, list[Cell]]
# The row and column numbers of cells, counted from one.
Positions = set[tuple[int, int]]


def read_workbook(content: bytes, request: Request, sheet: str | None, *, legacy: bool) -> pd.DataFrame:
    """Read one sheet of an .xlsx workbook or, if `legacy`, of an .xls workbook."""
    read_sheet = _read_xls if legacy else _read_xlsx
    with request.parsing("an Excel workbook without a password"):
        rows_by_number = read_sheet(content, request, sheet)
    rows = list(rows_by_number.values())
    header_row = layout.find_header(rows[:SAMPLE_ROWS], request)
    data_row_numbers = list(rows_by_number)[header_row + 1 :]
    request.require_rows(len(data_row_numbers))

    grid = _as_grid(rows[header_row:], request)
    header = list(grid[0])
    columns = list(grid[1:].T)
    sample = rows[header_row + 1 : SAMPLE_ROWS]
    mark, assumed = usual_mark(sample, request, default=".")
    context = Context(
        request=request,
        mark=mark,
        mark_is_assumed=assumed,
        name_row=lambda row: f"row {data_row_numbers[row]}",
        in_workbook=True,
        na_marks_gaps=any(map(_has_na_among_numbers, columns)),
    )
    return layout.assemble(header, columns, context)


def _has_na_among_numbers(column: np.ndarray) -> bool:
    cells = set(column)
    filled = cells - MISSING
    return "NA" in cells and bool(filled) and all(map(is_number, filled))


def _as_grid(rows: list[list[Cell]], request: Request) -> np.ndarray:
    """Return an object array (rows, columns), in which short rows are padded with empty cells."""
    width = max(map(len, rows))
    limits.enforce(f"cells in {request.source}", len(rows) * width, limits.ARRAY_CELLS, "delete stray cells")
    grid = np.full((len(rows), width), "", dtype=object)
    for i, row in enumerate(rows):
        grid[i, : len(row)] = row
    return grid


def _choose_sheet(names: Sequence[str], with_content: Iterator[str], sheet: str | None, request: Request) -> str:
    """Return the sheet asked for, or else the only one with content. `with_content` is read only in that case."""
    if sheet is not None:
        # Excel does not allow two sheet names that differ only in case.
        for name in names:
            if name.strip().casefold() == str(sheet).strip().casefold():
                return name
        listed = ", ".join(map(repr, names))
        raise FileFormatError(f"{request.source} has no sheet named {sheet!r}; its sheets are {listed}")
    choices = list(with_content)
    if not choices:
        raise FileFormatError(f"{request.source} is empty")
    if len(choices) > 1:
        listed = ", ".join(map(repr, choices))
        raise FileFormatError(f"{request.source} has several sheets ({listed}); name one with the option sheet")
    return choices[0]


def _as_cell(value: Any) -> Cell:
    """Write a value as a CSV file would hold it, except that a fraction stays a float."""
    if value is None:
        return ""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():  # a date with no time of day
        return value.date().isoformat()
    return tidy(str(value))


def _add_row(rows: SheetRows, row_number: int, values: Sequence[Any], request: Request) -> None:
    """Add a row to `rows` without the empty cells at its end, unless it has no others."""
    cells = list(map(_as_cell, values))
    while cells and cells[-1] == "":
        cells.pop()
    if cells:
        rows[row_number] = cells
        # The title and header are not data rows, and the exact count is checked once they are known.
        if len(rows) > limits.ROWS + SAMPLE_ROWS:
            request.enforce_rows(len(rows))


def _read_xlsx(content: bytes, request: Request, sheet: str | None) -> SheetRows:
    """Read a sheet with openpyxl, which gives either formulas or their results. One with formulas is read twice."""
    openpyxl = request.reader("openpyxl", "excel")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    request.enforce_bytes(unpacked_bytes, "unpacked bytes")

    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)) as book:
        names = [worksheet.title for worksheet in book.worksheets]
        with_content = (worksheet.title for worksheet in book.worksheets if _has_content(worksheet))
        name = _choose_sheet(names, with_content, sheet, request)
        rows, formulas = _rows_and_formulas(book[name], request)
    if formulas:
        rows.clear()  # so that a large sheet is not held twice
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            rows = _rows_with_results(book[name], formulas, request)
    return rows


def _all_rows(worksheet: Any) -> Iterator[Any]:
    # Some writers record a wrong size, and the reader would stop there.
    worksheet.reset_dimensions()
    return iter(worksheet.iter_rows())


def _has_content(worksheet: Any) -> bool:
    return any(_as_cell(cell.value) != "" for row in _all_rows(worksheet) for cell in row)


def _rows_and_formulas(worksheet: Any, request: Request) -> tuple[SheetRows, Positions]:
    """Return the rows as they were typed, and the positions of the formulas among them."""
    rows: SheetRows = {}
    formulas: Positions = set()
    for row_number, row in enumerate(_all_rows(worksheet), 1):
        formulas.update((row_number, cell.column) for cell in row if cell.data_type == "f")
        _add_row(rows, row_number, [cell.value for cell in row], request)
    return rows, formulas


def _rows_with_results(worksheet: Any, formulas: Positions, request: Request) -> SheetRows:
    """Return the rows with the stored result of each formula."""
    rows: SheetRows = {}
    for row_number, row in enumerate(_all_rows(worksheet), 1):
        for column_number, cell in enumerate(row, 1):
            # A formula that a script wrote has no stored result, and would pass for a missing value.
            if cell.value is None and cell.data_type == "n" and (row_number, column_number) in formulas:
                raise FileFormatError(
                    f"{request.source}: the formula in cell {cell.coordinate} has no stored result; "
                    "open the workbook in a spreadsheet program and save it"
                )
        _add_row(rows, row_number, [cell.value for cell in row], request)
    return rows


def _read_xls(content: bytes, request: Request, sheet: str | None) -> SheetRows:
    """Read a sheet of the old binary format with xlrd."""
    xlrd = request.reader("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    with_content = (worksheet.name for worksheet in book.sheets() if worksheet.nrows)
    name = _choose_sheet(book.sheet_names(), with_content, sheet, request)
    rows: SheetRows = {}
    for row_number, row in enumerate(book.sheet_by_name(name).get_rows(), 1):
        values = [_xls_value(cell, xlrd, book.datemode) for cell in row]
        _add_row(rows, row_number, values, request)
    return rows


def _xls_value(cell: Any, xlrd: ModuleType, date_mode: int) -> Any:
    """Return a cell's value. The format stores truth values, error codes and dates as plain numbers."""
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(cell.value, date_mode)
    return cell.value
