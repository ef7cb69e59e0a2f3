"""The size of a fault in words, from point estimates before and after its remedy.

Each sentence gives the two numbers of which its factor is the ratio.
"""

from dataclasses import replace

import numpy as np

from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import is_factor
from bayesgof.data.display import number
from bayesgof.data.grouping import covariate
from bayesgof.models.model import Model

_LARGEST_LOG = 50.0
_POINTS = 39  # quantiles from 2.5% to 97.5%


def of_curve(column: str, before: Model, after: Model) -> str:
    """Where, in the middle 95% of a column, the two differ most in its hazard ratio against its median."""
    table = before.table
    values, _ = covariate(table, column)
    if is_factor(values) or values.dtype.kind not in "iuf":
        return of_added_columns(before, after)
    order = np.argsort(values, kind="stable")
    order = np.repeat(order, table.rows.repeats[order])
    places = order[np.round(np.linspace(0.025, 0.975, _POINTS) * (len(order) - 1)).astype(int)]
    middle = _POINTS // 2
    # One row, with each of these values in turn.
    frame = table.frame.iloc[np.full(_POINTS, places[middle])].reset_index(drop=True)
    frame[column] = table.frame[column].iloc[places].to_numpy()

    old, new = (_log_hazards(model, model.table.new_rows(frame)) for model in (before, after))
    if not np.isfinite(old + new).all():
        return ""
    old -= old[middle]
    new -= new[middle]
    worst = np.abs(new - old).argmax()
    partners = " and ".join(f"{name} = {number(frame[name].iloc[0])}" for name in sorted(table.partners_of({column})))
    where = f"where {partners}, " if partners else ""
    ratio = "hazard ratio" if _is_proportional(before) else f"ratio of cumulative hazards by time {_time(before):.4g}"
    compared = f"{column} = {_value(values[places[worst]])} against {_value(values[places[middle]])}"
    return (
        f"{where}the {ratio} for {compared} is "
        f"{_ratio(new[worst])} with the remedy and {_ratio(old[worst])} without, {_factor(new[worst] - old[worst])}"
    )


def of_periods(term: str, before: Model, after: Model) -> str:
    """The highest and lowest of a term's hazard ratios by period, for whichever of its columns changes most."""
    table = after.table
    old = dict(zip(before.names, before.coef, strict=True))
    sizes = []
    for j in table.terms.get(term, []):
        name = table.names[j]
        periods = [k for k, label in enumerate(after.names) if label.startswith(f"{name}[")]
        if not periods:
            continue
        low, high = _contrast(table.rows.repeated(table.rows.x[:, j]))
        new = after.coef[periods] * (high - low)
        constant = old.get(name, 0.0) * (high - low)
        labels = [after.names[k].removeprefix(f"{name}[").removesuffix("]") for k in periods]
        first, last = (f"{_ratio(new[k])} {_during(labels[k])}" for k in sorted([new.argmin(), new.argmax()]))
        compared = name if (low, high) == (0, 1) else f"{name} = {_value(high)} against {_value(low)}"
        words = f"the hazard ratio for {compared} is {first} and {last}, {_factor(np.ptp(new))}"
        if name in old:
            words += f"; the model has {_ratio(constant)} throughout"
        spread = np.ptp(new) / np.sqrt(np.mean(after.estimate.plain_se[periods] ** 2)) / (high - low)
        sizes.append((spread, words))
    if not sizes:
        return ""
    partners = " and ".join(sorted(table.partners_of(table.sources_of(term))))
    where = f"with {partners} at zero or the reference level, " if partners else ""
    return where + max(sizes)[1]


def of_added_columns(before: Model, after: Model) -> str:
    """How far the remedy moves the rows' hazards, and its coefficient if it has just one."""
    if len(after.table.rows) != len(before.table.rows):
        return ""
    change = _log_hazards(after, after.table.rows) - _log_hazards(before, before.table.rows)
    if not np.isfinite(change).all():
        return ""
    change = before.table.rows.repeated(change)
    gap = np.quantile(np.abs(change - change.mean()), 0.95)
    hazard = "hazard" if _is_proportional(before) else "cumulative hazard"
    words = f"the remedy changes the {hazard} of one row in twenty by {_factor(gap, ' or more')}"
    added = [j for j, name in enumerate(after.names) if name not in before.names]
    if len(added) != 1:
        return words
    (j,) = added
    error = after.estimate.se[j]
    if np.isnan(error):
        return words
    return f"{after.names[j]} has the coefficient {after.coef[j]:.3g} (error {error:.2g}); {words}"


def _log_hazards(model: Model, rows: Rows) -> Array:
    """The log cumulative hazards of some rows at one time; NaN where an additive model's is not positive."""
    fitted = model.table.rows
    if model.traits.semiparametric and len(model.table.strata) > 1:
        # A small stratum may have no hazard by then. Any one baseline gives the ratios.
        first_to_fail = np.flatnonzero(fitted.ended)[fitted.last_seen[fitted.ended].argmin()]
        rows = replace(rows, stratum=np.full(len(rows), fitted.stratum[first_to_fail]))
    cumulative = model.point.cumulative(rows, np.full(len(rows), _time(model)))[0]
    return np.log(np.where(cumulative > 0, cumulative, np.nan))


def _time(model: Model) -> float:
    """The median event time."""
    rows = model.table.rows
    return float(np.median(rows.event_times) or rows.end)


def _is_proportional(model: Model) -> bool:
    return model.traits.proportional and not model.table.varying


def _during(label: str) -> str:
    """A period's label, "0 to 90" or "after 90", in words that nobody would take for a ratio's interval."""
    return label.replace("after", "after time") if label.startswith("after") else f"from time {label}"


def _contrast(x: Array) -> tuple[float, float]:
    """A column's quartiles, or its extremes if those are equal."""
    low, high = np.quantile(x, [0.25, 0.75], method="inverted_cdf")
    return (low, high) if low < high else (x.min(), x.max())


def _value(value: float) -> str:
    """A column's value in four digits, or whole if it is large, as a date's number is."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _ratio(log_ratio: float) -> str:
    return f"{np.exp(np.clip(log_ratio, -_LARGEST_LOG, _LARGEST_LOG)):.3g}"


def _factor(log_ratio: float, qualifier: str = "") -> str:
    return f"a factor of {_ratio(abs(log_ratio))}{qualifier}"
