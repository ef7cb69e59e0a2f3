"""Read a table from a file as people save it.

`sources` gets the bytes. `delimited`, `excel` and `parquet_stata` each read one family of formats. Text files and
workbooks are first cut into cells. `layout` then finds the table among them, and `values` gives each column its type.
"""

import os
from collections.abc import Iterable

import pandas as pd

from bayesgof import limits
from bayesgof.errors import FileFormatError, OptionError
from bayesgof.io.reading.delimited import read_delimited
from bayesgof.io.reading.excel import read_workbook
from bayesgof.io.reading.parquet_stata import read_parquet, read_stata
from bayesgof.io.reading.request import Request
from bayesgof.io.reading.sources import Source, read_source

__all__ = ["read_table"]

# The first bytes decide before the extension does, since many systems export plain text under the name .xls.
_SIGNATURES = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls", b"<stata_dta>": "stata"}
_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx", ".xlsm": "xlsx", ".dta": "stata"}
_ARCHIVES = {".zst", ".7z", ".rar", ".tar", ".tgz"}
_OTHER_FORMATS = {".rds", ".rda", ".rdata", ".sav", ".sas7bdat", ".xpt", ".ods", ".xlsb", ".json", ".jsonl"}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or Stata file.

    The encoding, separator, decimal mark and header line are found from the file. Where two readings
    would give different numbers, the error names the cell and the option that settles it.

    Parameters
    ----------
    path : str or path-like
        A local file, or `"-"` for standard input. It may be compressed by gzip, bzip2 or xz, or be alone in a zip.
    columns : iterable of str, optional
        The names that the caller needs. A header that differs from one of them only in letter case or
        spaces takes that spelling, and only these columns can raise an error about their values. The
        other columns are still returned, as text if they cannot be parsed. An absent name is ignored.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``. A byte-order mark overrides it.
    sep : str, optional
        The character between the fields of a text file, or ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark of numbers stored as text. The other mark may then group thousands.
    sheet : str, optional
        The name of the sheet, needed if several sheets of a workbook hold data.

    Returns
    -------
    pandas.DataFrame
        The rows in file order, without the empty ones. R's row names are the index. Stata variables
        hold their numeric codes, not their value labels. Text in a Parquet or Stata file stays text.

    Raises
    ------
    FileFormatError
        If the file is missing, damaged, ambiguous or of another kind, or its reader is not installed.
    DataError
        If there are no data rows, or a column of numbers holds a word.
    LimitError
        If the file has too many bytes or rows.
    OptionError
        If an option has a value that is not allowed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("Trial export\\n\\nTime; DIED\\n12,5; true\\n.; False\\n", encoding="utf-16")
    ...     read_table(path, columns=["time", "died"])
       time   died
    0  12.5   True
    1   NaN  False
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}")
    if decimal is not None:
        limits.choice("decimal", decimal, (".", ","))
    request = Request(source=os.fspath(path), columns=_needed_names(columns), decimal=decimal)
    try:
        source = read_source(request)
    except OSError as error:
        raise FileFormatError(f"{request.source} cannot be opened: {error.strerror}") from None
    file_format = _format_of(source, request)
    if sheet is not None and file_format not in ("xlsx", "xls"):
        raise OptionError(f"{request.source} is not an Excel workbook, so it has no sheet {sheet!r}")
    if file_format == "text":
        return read_delimited(source.content, request, encoding, sep)
    if file_format == "parquet":
        return read_parquet(source.content, request)
    if file_format == "stata":
        return read_stata(source.content, request)
    return read_workbook(source.content, request, sheet, legacy=file_format == "xls")


def _needed_names(columns: Iterable[str] | None) -> tuple[str, ...] | None:
    """Return the `columns` argument as distinct names. A lone string is one name."""
    if columns is None:
        return None
    is_collection = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = list(columns) if is_collection else [columns]
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"columns must be a list of names, not {columns!r}")
    return tuple(dict.fromkeys(map(str, names)))


def _format_of(source: Source, request: Request) -> str:
    """Return "text", "xlsx", "xls", "parquet" or "stata", from the first bytes and the extension."""
    first_bytes = source.content[:16]
    if not first_bytes:
        raise FileFormatError(f"{request.source} is empty")
    suffix = source.suffix
    if suffix in _ARCHIVES:
        raise FileFormatError(f"{request.source} is an archive of a kind that is not read; unpack it first")
    if suffix in _OTHER_FORMATS:
        raise FileFormatError(f"{request.source}: {suffix} files are not read; save the table as CSV")
    for signature, file_format in _SIGNATURES.items():
        if not first_bytes.startswith(signature):
            continue
        # A CSV header may begin with the gene name PAR1, but goes on in printable characters.
        if file_format == "parquet" and first_bytes[4:5] not in (b"", b"\x15", b"\x00"):
            continue
        return file_format
    return _SUFFIXES.get(suffix, "text")
