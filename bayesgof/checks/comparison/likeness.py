"""Whether fits can be ranked against one another, and how their subjects line up."""

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.errors import NotApplicableError
from bayesgof.models.model import Model

# Posteriors can be scored on one scale if the kinds of their likelihoods lie within one of these sets.
FULL_KINDS = {"full", "grouped", "grouped parametric"}
FINE_GRAY_KINDS = {"Fine-Gray", "grouped Fine-Gray"}


def require_comparable(models: dict[str, Model]) -> dict[str, Array]:
    """Refuse unlike fits. For each fit, return the order (subjects,) that lines up its subjects with the first's."""
    first_name, first = next(iter(models.items()))
    orders = {}
    for name, model in models.items():
        _require_likelihood(name, model)
        _require_one_scale(first_name, first, name, model)
        _require_independence_alike(first_name, first, name, model)
        order = _match_subjects(first_name, first, name, model)
        depends_on_risk_sets = model.traits.likelihood not in FULL_KINDS
        if depends_on_risk_sets and not same_strata(first, model, order):
            raise NotApplicableError(
                f"{first_name} and {name} put subjects in different strata, so their risk sets differ"
            )
        orders[name] = order
    _require_same_small_strata(models, orders)
    return orders


def _require_same_small_strata(models: dict[str, Model], orders: dict[str, Array]) -> None:
    """A matched set says nothing of its own baseline once a subject is left out, so it is scored on who fails."""
    matched = [name for name, model in models.items() if model.traits.small_strata]
    if matched and not with_same_risk_sets(models, orders):
        raise NotApplicableError(
            f"the strata of {matched[0]} are too small to predict when their subjects fail, so it can be ranked only "
            "against Cox fits with the same strata"
        )


def with_same_risk_sets(models: dict[str, Model], orders: dict[str, Array]) -> dict[str, Model]:
    """All the models, if all are Cox or Fine-Gray fits with the same strata; otherwise none of them."""
    first = next(iter(models.values()))
    risk_set_models = {}
    for name, model in models.items():
        if not model.traits.partial_likelihood or not same_strata(first, model, orders[name]):
            return {}
        risk_set_models[name] = model
    return risk_set_models


def same_strata(first: Model, model: Model, order: Array) -> bool:
    """Whether two fits divide the subjects alike, whatever they call the strata. `order` lines up those of `model`."""
    first_codes, _ = pd.factorize(_final_stratum(first))
    codes, _ = pd.factorize(_final_stratum(model)[order])
    return np.array_equal(first_codes, codes)


def _require_likelihood(name: str, model: Model) -> None:
    if model.traits.likelihood is None:
        raise NotApplicableError(f"{name} ({model.title}) has no likelihood to rank it by")
    if model.table.weighting == "sampling":
        raise NotApplicableError(f"{name} has sampling weights, so its likelihood is not one that can be ranked")


def _require_one_scale(first_name: str, first: Model, name: str, model: Model) -> None:
    """Refuse two fits unless they were made by one method and their likelihoods can be put on one scale."""
    criterion = model.estimate.criterion
    if criterion != first.estimate.criterion:
        raise NotApplicableError(
            f"one of {first_name} and {name} is Bayesian and the other is not; fit both by one method"
        )
    kinds = {model.traits.likelihood, first.traits.likelihood}
    can_share_a_scale = criterion == "loo" and (kinds <= FULL_KINDS or kinds == FINE_GRAY_KINDS)
    if len(kinds) > 1 and not can_share_a_scale:
        raise NotApplicableError(
            f"{first_name} has a likelihood of kind '{first.traits.likelihood}' and {name} of kind "
            f"'{model.traits.likelihood}', which are on different scales; with method='mcmc', Cox and parametric fits "
            "both have full likelihoods"
        )


def _require_independence_alike(first_name: str, first: Model, name: str, model: Model) -> None:
    """A ranking that takes a cluster's members for independent favours any term that differs between clusters."""
    if model.estimate.criterion == "loo" and model.table.dependent_subjects:
        raise NotApplicableError(
            f"{name} has clusters, and leaving out one subject would favour any term that differs between them; "
            "compare the fits with method='mle', or give them a frailty in place of cluster()"
        )
    if model.estimate.criterion == "aic" and model.estimate.robust != first.estimate.robust:
        raise NotApplicableError(
            f"only one of {first_name} and {name} is robust; give both the same cluster() or robust=, or neither"
        )


def _match_subjects(first_name: str, first: Model, name: str, model: Model) -> Array:
    """The order that gives the subjects of `model` the outcomes of those of `first`. Refuse if there is none."""
    first_outcomes = _outcomes(first)
    outcomes = _outcomes(model)
    if len(first_outcomes) != len(outcomes):
        raise NotApplicableError(
            f"{first_name} and {name} were fitted to different rows ({len(first_outcomes):,} and {len(outcomes):,} "
            "subjects); drop the rows with missing values in any model's columns first"
        )
    candidates = _candidate_orders(first.table.subject_index, model.table.subject_index)
    for order in candidates:
        if np.allclose(outcomes[order], first_outcomes, rtol=1e-9, atol=0):
            return order

    # A change of unit would multiply the three columns of times, and leave the three columns of counts alone.
    ratio = outcomes[:, 0].sum() / first_outcomes[:, 0].sum()
    rescaled = first_outcomes * [ratio, ratio, ratio, 1, 1, 1]
    if np.allclose(outcomes[candidates[0]], rescaled, rtol=1e-6, atol=0):
        raise NotApplicableError(
            f"{first_name} and {name} use different time units (by a factor of {ratio:.6g}); refit in one unit"
        )
    raise NotApplicableError(
        f"{first_name} and {name} were fitted to different rows: their times, events or weights differ"
    )


def _candidate_orders(first_labels: pd.Index, labels: pd.Index) -> list[Array]:
    """The ways to line up subjects, best first: by label if that is possible, and then by position."""
    by_position = np.arange(len(first_labels))
    if labels.is_unique and first_labels.isin(labels).all():
        return [labels.get_indexer(first_labels), by_position]
    return [by_position]


def _outcomes(model: Model) -> Array:
    """Each subject's last exit, time at risk, sum of event times, events, competing events, copies: (subjects, 6).

    A bracket's row is at risk until it opens, and its event is where it closes.
    """
    rows = model.table.as_recorded.rows
    last_exit = np.zeros(rows.n_subjects)
    np.maximum.at(last_exit, rows.subject, rows.last_seen)
    time_at_risk = rows.outcome.exact_part.length
    event_time = rows.last_seen * rows.ended
    sums = rows.by_subject(np.column_stack([time_at_risk, event_time, rows.ended, rows.competing]))
    return np.column_stack([last_exit, sums, model.table.copies])


def _final_stratum(model: Model) -> Array:
    """The stratum in which each subject ends: (subjects,)."""
    rows = model.table.rows
    by_exit = np.argsort(rows.last_seen, kind="stable")
    stratum = np.empty(rows.n_subjects, dtype=int)
    stratum[rows.subject[by_exit]] = rows.stratum[by_exit]  # A subject's later rows overwrite its earlier ones.
    return stratum
