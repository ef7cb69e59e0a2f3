"""A survival table as JSON and plain arrays, and back."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import ARRAY_NAMES, Array, Rows
from bayesgof.data.columns import COLUMNS_WITHHELD
from bayesgof.data.table import SurvivalTable
from bayesgof.io.saving import frames
from bayesgof.io.saving.netcdf import require_known

_JSON_FIELDS = (
    "formula", "names", "terms", "sources", "strata", "outcome_columns", "weighting", "n_dropped", "periods",
    "also_read",
)  # fmt: skip
TABLE_PARTS = ("has_entry", "table", "columns", "columns_withheld", "index", "subjects", "clusters", "frailties")


def encode_table(table: SurvivalTable, arrays: dict[str, Array]) -> dict[str, Any]:
    """The table's entries in a file's header. Its arrays go into `arrays`."""
    arrays |= {f"rows_{name}": values for name, values in table.rows.arrays().items()}
    columns = [column for _, column in table.frame.items()]
    return {
        "has_entry": table.rows.has_entry,
        "table": {name: getattr(table, name) for name in _JSON_FIELDS},
        "columns": [frames.encode(column, f"column{j}", arrays) for j, column in enumerate(columns)],
        "columns_withheld": COLUMNS_WITHHELD in table.frame.attrs,
        "index": frames.encode_index(table.frame.index, "index", arrays),
        "subjects": frames.encode_index(table.subjects, "subjects", arrays),
        "clusters": frames.encode_index(table.clusters, "clusters", arrays),
        "frailties": frames.encode_index(table.frailties, "frailties", arrays),
    }


def decode_table(header: dict[str, Any], arrays: dict[str, Array]) -> SurvivalTable:
    """The table that `encode_table` wrote. Entries that earlier formats lack take their defaults."""
    frame = pd.concat([frames.decode(description, arrays) for description in header["columns"]], axis=1)
    frame.index = frames.decode_index(header["index"], arrays)
    if header.get("columns_withheld"):
        frame.attrs[COLUMNS_WITHHELD] = True
    require_known("entries of its table", header["table"], _JSON_FIELDS)
    of_rows = {name.removeprefix("rows_"): values for name, values in arrays.items() if name.startswith("rows_")}
    require_known("properties of rows", of_rows, ARRAY_NAMES)
    table = SurvivalTable(
        frame=frame,
        rows=Rows.of_arrays(of_rows, header["has_entry"]),
        subjects=frames.decode_index(header["subjects"], arrays),
        clusters=frames.decode_index(header.get("clusters"), arrays),
        frailties=frames.decode_index(header.get("frailties"), arrays),
        **header["table"],
    )
    _require_consistent(table)
    return table


def _require_consistent(table: SurvivalTable) -> None:
    """The compiled kernels trust these, so they are checked again."""
    rows = table.rows
    if any(len(values) != len(table.frame) for values in rows.arrays().values()):
        raise ValueError("the arrays differ in length")
    if rows.x.shape[1] != len(table.names):
        raise ValueError("the design does not match its names")
    if rows.stratum.min() < 0 or rows.stratum.max() >= len(table.strata):
        raise ValueError("a stratum is unknown")
    if rows.subject.min() < 0 or rows.subject.max() >= len(rows):
        raise ValueError("a subject is unknown")
    for codes in (rows.censoring_group, rows.clustering, rows.frailty):
        if codes is not None and (codes.max() >= len(rows) or not np.bincount(codes).all()):
            raise ValueError("a group is empty")
