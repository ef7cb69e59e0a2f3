"""Parquet and Stata files, which record their own names, types and number of rows."""

import re
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesgof.data.reading import layout
from bayesgof.data.reading.request import Request
from bayesgof.data.reading.values import Context, convert

_STATA_HEADER = re.compile(rb"<release>(\d+)</release><byteorder>([LM])SF</byteorder><K>.{2,4}</K><N>", re.DOTALL)


def read_parquet(file: Path, request: Request) -> pd.DataFrame:
    """Read a Parquet file."""
    parquet = request.reader("pyarrow.parquet", "parquet")
    # An open file leaves pyarrow no name to take for a remote address.
    with file.open("rb") as handle, request.parsing("a Parquet file"):
        reader = parquet.ParquetFile(handle)
        metadata = reader.metadata
        layout.require_rows(metadata.num_rows, request)
        unpacked = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        request.enforce_bytes(unpacked, "unpacked bytes")
        frame = reader.read().to_pandas()
    # A named index is a variable, such as the subject, that a formula may use.
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return _finish(frame.reset_index(named) if named else frame, request)


def read_stata(file: Path, request: Request) -> pd.DataFrame:
    """Read a Stata file, with codes and dates as the numbers that Stata computes with."""
    with file.open("rb") as handle, request.parsing("a Stata file"):
        rows = _stata_rows(handle.read(200))
        layout.require_rows(rows, request)
        handle.seek(0)
        frame = pd.read_stata(handle, convert_categoricals=False, convert_dates=False)
        if len(frame) != rows:
            raise ValueError(f"it ends after {len(frame):,} of {rows:,} rows")
    return _finish(frame, request)


def _stata_rows(start: bytes) -> int:
    """Take the number of rows from the header; pandas has no public way to ask for it."""
    order: Literal["little", "big"]
    if tagged := _STATA_HEADER.search(start):
        order = "little" if tagged[2] == b"L" else "big"
        return int.from_bytes(start[tagged.end() :][: 4 if tagged[1] == b"117" else 8], order)
    if len(start) < 10 or not 102 <= start[0] <= 115 or start[1] > 2:
        raise ValueError("it has no Stata header")
    order = "big" if start[1] == 1 else "little"
    return int.from_bytes(start[6 : 8 if start[0] == 102 else 10], order)


def _finish(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    names = layout.column_names(list(frame.columns), request)
    context = Context(request, request.decimal or ".", lambda row: f"row {row + 1}")
    values = {name: _values(frame.iloc[:, i], name, context) for i, name in enumerate(names)}
    return pd.DataFrame(values, index=frame.index)


def _values(column: pd.Series, name: str, context: Context) -> Any:
    """Give a column the type that it would have had in a text file."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string":
        return convert(np.where(column.isna(), "", column.to_numpy(object)), name, context)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool).array
    if kind in ("floating", "decimal"):
        return column.to_numpy(float, na_value=np.nan)
    # Stata keeps an age in one byte, where its square would overflow.
    if kind == "integer" and column.dtype.kind in "iu":
        if column.hasnans and column.abs().max() < 2**53:
            return column.to_numpy(float, na_value=np.nan)
        if not column.hasnans and column.max() < 2**63:
            return column.to_numpy(np.int64)
    return column.array
