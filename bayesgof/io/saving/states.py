"""A multi-state model in a file: the table of its histories, with the file of each transition inside it."""

import io
from typing import Any

import numpy as np

from bayesgof.core.aalen_johansen import STAYS
from bayesgof.core.rows import Array
from bayesgof.data.histories import TIME_ENTERED, Histories
from bayesgof.io.saving import netcdf, values
from bayesgof.io.saving.files import FORMAT_VERSION, contents_of, model_in
from bayesgof.io.saving.tables import TABLE_PARTS, decode_table, encode_table
from bayesgof.io.saving.withholding import as_saved, kept_columns, table_as_saved
from bayesgof.models.multistate.model import MultiStateModel, Transition

PART = "multistate"
_ENTRIES = ("formula", "seed", "reading", "states", "origin", "target", "transitions")


def write_states(model: MultiStateModel, keep: Any, path: Any) -> None:
    """`keep` is the argument of `MultiStateFit.save`."""
    histories = model.histories
    table = histories.table
    models = model.models
    if not (isinstance(keep, str) and keep == "all"):
        kept = kept_columns(table.frame, keep)
        models = {move: as_saved(own, [*kept, TIME_ENTERED]) for move, own in models.items()}
        named = [model.reading[name] for name in ("initial", "weights", "counts")]
        read = {*table.parsed.response.columns(), *model.covariate_columns, *named, *kept}
        table = table_as_saved(table, read, model.reading["subject"])

    transitions = [
        {"places": model.transitions[move].places, "file": np.frombuffer(netcdf.as_bytes(contents_of(own)), np.uint8)}
        for move, own in models.items()
    ]
    entries = (
        model.formula,
        model.seed,
        model.reading,
        histories.states,
        histories.origin,
        histories.target,
        transitions,
    )
    arrays: dict[str, Array] = {}
    header = encode_table(table, arrays)
    header[PART] = {name: values.encode(value, name, arrays) for name, value in zip(_ENTRIES, entries, strict=True)}
    netcdf.write(netcdf.Contents(FORMAT_VERSION, header, arrays, None), path)


def states_in(contents: netcdf.Contents) -> MultiStateModel:
    """The model that `write_states` wrote."""
    header, arrays = contents.header, contents.arrays
    netcdf.require_known("parts", header, [PART, *TABLE_PARTS])
    netcdf.require_known("entries of its states", header[PART], _ENTRIES)
    formula, seed, reading, states, origin, target, saved = (
        values.decode(header[PART][name], arrays) for name in _ENTRIES
    )
    if origin.min() < 0 or target.min() < STAYS or max(origin.max(), target.max()) >= len(states):
        raise ValueError("a state is unknown")  # the compiled kernel trusts these

    histories = Histories(decode_table(header, arrays), states, origin, target)
    transitions = {}
    for move, own in zip(histories.moves, saved, strict=True):
        content = own["file"].tobytes()
        inner = netcdf.read(io.BytesIO(content), "a transition", len(content), FORMAT_VERSION)
        transitions[move] = Transition(model_in(inner), own["places"])
    return MultiStateModel(formula, seed, reading, histories, transitions)
