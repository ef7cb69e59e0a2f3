"""The draws of penalised terms as a reader wants them: labelled, and on the scale of the coefficients."""

from dataclasses import replace

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.design import smooth_name
from bayesgof.data.grouping import distinct_roundings
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.hierarchical import WeightDraws
from bayesgof.inference.posterior import Posterior
from bayesgof.terms.penalised import Smooth, Terms
from bayesgof.terms.periods import period_labels

_SHOWN_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_SHOWN_PERIODS = 4


def with_penalised(plain: Posterior, terms: Terms, table: SurvivalTable, draws: WeightDraws) -> Posterior:
    """The posterior of the linear terms and the baseline, with the variables of the penalised terms."""
    first_slope = len(plain.coords["term"]) - len(table.names)
    slopes = plain.variables["beta"][:, :, first_slope:]
    labelled: dict[str, tuple[Array, dict[str, list[str]]]] = {}

    effects: dict[str, Array] = {}
    bends = np.split(draws.weights, np.cumsum(terms.sizes), axis=2)
    for smooth, weights in zip(terms.smooths, bends, strict=False):
        effects |= _contrasts(smooth, table.users, slopes[:, :, smooth.columns].mean(axis=2), weights)
    if terms.changes:
        columns = np.concatenate([change.columns for change in terms.changes])
        names = [table.names[j] for j in columns]
        periods = period_labels(terms.cuts)
        changes = draws.weights[:, :, terms.waves] @ terms.to_changes.T
        by_period = slopes[:, :, columns, None] + changes.reshape(*plain.shape, len(names), len(periods))
        labelled["beta_by_period"] = by_period, {"changing_term": names, "period": periods}
        shown = np.unique(np.linspace(0, len(periods) - 1, _SHOWN_PERIODS).round().astype(int))
        effects |= {f"{name}[{periods[k]}]": by_period[:, :, j, k] for j, name in enumerate(names) for k in shown}

    if effects:
        labelled["effect"] = np.stack(list(effects.values()), axis=2), {"effect_of": list(effects)}
        labelled["basis_weight"] = draws.weights[:, :, : terms.waves.stop], {"basis": _basis_labels(terms)}
    labelled["sd"] = draws.sd, {"sd_of": list(terms.scales)}
    if table.frailties is not None:
        labelled["log_frailty"] = draws.weights[:, :, terms.frailties], {"group": list(map(str, table.frailties))}

    return replace(
        plain,
        variables=plain.variables | {name: values for name, (values, _) in labelled.items()},
        dims=plain.dims | {name: list(coords) for name, (_, coords) in labelled.items()},
        coords=plain.coords | {dim: labels for _, coords in labelled.values() for dim, labels in coords.items()},
        monitored=(*plain.monitored, *(name for name in ("effect", "sd") if name in labelled)),
    )


def weights_in(posterior: Posterior) -> Array:
    """The draws (draws, weights) that `with_penalised` was given."""
    return np.hstack([posterior.flat(name) for name in ("basis_weight", "log_frailty") if name in posterior.variables])


def _contrasts(smooth: Smooth, table: SurvivalTable, slope: Array, weights: Array) -> dict[str, Array]:
    """The whole effect of a smooth at a few quantiles of its variable, against that at the median."""
    x = table.rows.x[:, table.terms[smooth.term][0]]
    values = np.quantile(table.rows.repeated(x), _SHOWN_QUANTILES, method="inverted_cdf")
    reference = values[len(values) // 2]
    values = np.unique(values) if len(np.unique(values)) > 2 else np.union1d(values, smooth.basis.knots[[0, 1, -1]])
    curve = slope[:, :, None] * values + weights @ smooth.basis.at(values).T
    shown = distinct_roundings(values)
    middle = int(np.searchsorted(values, reference))
    others = [j for j in range(len(values)) if j != middle]
    return {f"{smooth.term}[{shown[j]} vs {shown[middle]}]": curve[:, :, j] - curve[:, :, middle] for j in others}


def _basis_labels(terms: Terms) -> list[str]:
    names = [smooth_name(smooth.term) for smooth in terms.smooths] + [f"tv({change.term})" for change in terms.changes]
    return [f"{name}[{j + 1}]" for name, size in zip(names, terms.sizes, strict=False) for j in range(size)]


def remarks_on(terms: Terms) -> list[str]:
    """How to read the rows of a summary."""
    remarks = []
    if terms.smooths:
        remarks.append(
            "A smooth's own row is its average slope, [a vs b] its effect between two values, "
            "and its sd how far it typically bends from a line."
        )
    if terms.changes:
        remarks.append(
            f"A changing coefficient's own row is its average over {len(terms.cuts) + 1} periods, some of which are "
            "shown; its sd is how far it typically strays, per standard deviation of the term."
        )
    if terms.n_groups:
        remarks.append(f"Coefficients compare subjects of the same frailty; there are {terms.n_groups:,} groups.")
    return remarks
