"""Parquet and Stata files, which record their own names, types and number of rows."""

import io
import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesgof.io.reading.layout import column_names
from bayesgof.io.reading.request import Request
from bayesgof.io.reading.values import labels

# From format 117 on, a Stata header is made of tags, and the number of rows follows <N>.
_TAGGED_STATA_HEADER = re.compile(
    rb"<release>(?P<release>\d+)</release><byteorder>(?P<order>[LM])SF</byteorder><K>.{2,4}</K><N>", re.DOTALL
)


def read_parquet(content: bytes, request: Request) -> pd.DataFrame:
    """Read a Parquet file."""
    parquet = request.reader("pyarrow.parquet", "parquet")
    with io.BytesIO(content) as handle, request.parsing("a Parquet file"):
        reader = parquet.ParquetFile(handle)
        metadata = reader.metadata
        request.require_rows(metadata.num_rows)
        unpacked_bytes = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        request.enforce_bytes(unpacked_bytes, "unpacked bytes")
        frame = reader.read().to_pandas()
    # A named index is a variable, such as the subject, that a formula may use.
    index_names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if index_names:
        frame = frame.reset_index(index_names)
    return _standardise(frame, request)


def read_stata(content: bytes, request: Request) -> pd.DataFrame:
    """Read a Stata file, with codes and dates as the numbers that Stata computes with."""
    with io.BytesIO(content) as handle, request.parsing("a Stata file"):
        n_rows = _count_stata_rows(handle.read(200))
        request.require_rows(n_rows)
        handle.seek(0)
        frame = pd.read_stata(handle, convert_categoricals=False, convert_dates=False)
        if len(frame) != n_rows:
            raise ValueError(f"it ends after {len(frame):,} of {n_rows:,} rows")
    return _standardise(frame, request)


def _count_stata_rows(header: bytes) -> int:
    """Take the number of rows from the header; pandas has no public way to ask for it."""
    byte_order: Literal["little", "big"]
    tagged = _TAGGED_STATA_HEADER.search(header)
    if tagged:
        byte_order = "little" if tagged["order"] == b"L" else "big"
        start = tagged.end()
        size = 4 if tagged["release"] == b"117" else 8
    else:
        # An older header gives its format in byte 0, its byte order in byte 1 and its rows from byte 6.
        if len(header) < 10 or not 102 <= header[0] <= 115 or header[1] > 2:
            raise ValueError("it has no Stata header")
        byte_order = "big" if header[1] == 1 else "little"
        start = 6
        size = 2 if header[0] == 102 else 4
    return int.from_bytes(header[start : start + size], byte_order)


def _standardise(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Tidy the names of the columns, and give each kind of value one type."""
    names = column_names(list(frame.columns), request)
    values = {name: _standard_values(frame.iloc[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(values, index=frame.index)


def _standard_values(column: pd.Series) -> Any:
    """Return a column with its numbers widened to 64 bits. Text, categories and dates stay what they are."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string":
        cells = np.where(column.isna(), "", column.to_numpy(object))
        return labels(cells)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool).array
    if kind in ("floating", "decimal"):
        return column.to_numpy(float, na_value=np.nan)
    # Stata keeps an age in one byte, where its square would overflow. Integers are widened if no digit is lost.
    if kind == "integer" and column.dtype.kind in "iu":
        if column.hasnans and column.abs().max() < 2**53:
            return column.to_numpy(float, na_value=np.nan)
        if not column.hasnans and column.max() < 2**63:
            return column.to_numpy(np.int64)
    return column.array
