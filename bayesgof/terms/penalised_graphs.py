"""`Effects` in PyTensor."""

from typing import Any

from bayesgof.core.rows import Array, Rows
from bayesgof.terms.penalised import Terms


def data(terms: Terms, rows: Rows) -> dict[str, Array]:
    """The arrays that the functions here read. Those of terms that the model lacks are left out."""
    arrays = {}
    if terms.smooths:
        arrays["bend_design"] = terms.bend_design(rows)
    if terms.changes:
        arrays["to_changes"] = terms.to_changes
    index, factor = terms.lookups(rows)
    for j in range(index.shape[1]):
        arrays |= {f"lookup_index{j}": index[:, j], f"lookup_factor{j}": factor[:, j]}
    return arrays


def of_smooths(pt: Any, terms: Terms, data: dict[str, Any], weights: Any) -> Any:
    """What the smooths add to each row's linear predictor."""
    return pt.dot(data["bend_design"], weights[terms.bends]) if terms.smooths else 0.0


def looked_up(pt: Any, terms: Terms, data: dict[str, Any], weights: Any) -> Any:
    """What changing coefficients and frailties add to the log of each row's hazard."""
    entries = weights[terms.waves.stop :]
    if terms.changes:
        entries = pt.concatenate([pt.dot(data["to_changes"], weights[terms.waves]), entries])
    n_lookups = sum(name.startswith("lookup_index") for name in data)
    return sum(entries[data[f"lookup_index{j}"]] * data[f"lookup_factor{j}"] for j in range(n_lookups))
