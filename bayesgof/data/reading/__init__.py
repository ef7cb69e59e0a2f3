"""Read a table from a file as people save it."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from bayesgof import limits
from bayesgof.data.reading.delimited import read_delimited
from bayesgof.data.reading.excel import read_workbook
from bayesgof.data.reading.request import Request
from bayesgof.data.reading.typed import read_parquet, read_stata
from bayesgof.errors import FileFormatError, OptionError

__all__ = ["read_table"]

# First bytes outrank the extension: many systems export plain text under the name .xls.
_SIGNATURES = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls", b"<stata_dta>": "stata"}
_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx", ".xlsm": "xlsx", ".dta": "stata"}
_ARCHIVES = {".gz", ".bz2", ".xz", ".zst", ".zip", ".7z"}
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
        A local file.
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
        hold their numeric codes, not their value labels.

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
    request = Request(os.fspath(path), _names(columns), decimal)
    file = Path(os.path.expanduser(path))
    try:
        kind = _kind(file, request)
        if sheet is not None and kind not in ("xlsx", "xls"):
            raise OptionError(f"{request.source} is not an Excel workbook, so it has no sheet {sheet!r}")
        if kind == "text":
            return read_delimited(file.read_bytes(), request, encoding, sep)
        if kind == "parquet":
            return read_parquet(file, request)
        if kind == "stata":
            return read_stata(file, request)
        return read_workbook(file, request, sheet, legacy=kind == "xls")
    except OSError as error:
        raise FileFormatError(f"{request.source} cannot be opened: {error.strerror}") from None


def _names(columns: Iterable[str] | None) -> tuple[str, ...] | None:
    if columns is None:
        return None
    names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"columns must be a list of names, not {columns!r}")
    return tuple(dict.fromkeys(map(str, names)))


def _kind(file: Path, request: Request) -> str:
    """Name the format, after the checks that need no more than the first bytes."""
    source, suffix = request.source, file.suffix.lower()
    if not file.exists():
        hint = "only local files are read, so download it first" if "://" in source else "check the path"
        raise FileFormatError(f"{source} does not exist; {hint}")
    if not file.is_file():
        raise FileFormatError(f"{source} is a {'directory' if file.is_dir() else 'pipe or device'}, not a file")
    request.enforce_bytes(file.stat().st_size)
    with file.open("rb") as handle:
        start = handle.read(16)
    if not start:
        raise FileFormatError(f"{source} is empty")
    if suffix in _ARCHIVES:
        raise FileFormatError(f"{source} is compressed; unpack it first")
    if suffix in _OTHER_FORMATS:
        raise FileFormatError(f"{source}: {suffix} files are not read; save the table as CSV")
    for signature, kind in _SIGNATURES.items():
        # A CSV header may begin with the gene name PAR1, but goes on in printable characters.
        if start.startswith(signature) and not (kind == "parquet" and start[4:5] not in b"\x15\x00"):
            return kind
    return _SUFFIXES.get(suffix, "text")
