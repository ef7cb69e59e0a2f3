"""What a validation says of its data, and of how it was done."""

import numpy as np

from bayesgof.checks.validation.at_horizon import AtHorizon
from bayesgof.checks.validation.censoring import Censoring
from bayesgof.checks.validation.intervals import LEAST_OUTCOMES
from bayesgof.checks.validation.left_out import has_shared_clusters
from bayesgof.checks.validation.panel import Panel
from bayesgof.data.columns import counted
from bayesgof.models.model import Model

_FEW = 20  # cases, or subjects who last
_NOTABLE_STRETCH = 1.05  # of an interval


def counts(outcomes: AtHorizon) -> str:
    """The numbers of subjects, and of each outcome."""
    rows = outcomes.rows
    kinds = {
        "subjects": np.ones(len(rows), dtype=bool),
        "events by then": outcomes.case,
        "competing events": rows.competing,
        "censored earlier": ~outcomes.known,
    }
    words = [f"{outcomes.count(which):,.0f} {name}" for name, which in kinds.items() if which.any()]
    if has_shared_clusters(outcomes.table):
        words.insert(1, f"{rows.n_clusters:,} clusters")
    if outcomes.table.n_dropped:
        words.append(f"{counted(outcomes.table.n_dropped, 'row')} dropped")
    return ", ".join(words)


def on_own_rows(model: Model) -> list[str]:
    """What leaving out can and cannot show."""
    notes = ["On its own rows a fit has observed over expected near 1; only new data can show that its level carries."]
    if len(model.effect_labels) == 1 and len(model.table.strata) == 1:
        notes.append("With one coefficient, leaving out changes no ranking, so the concordances keep their optimism.")
    if model.table.frailties is not None:
        notes.append(f"Each group of {model.table.parsed.frailty} is left out whole, and predicted as a new one.")
    return notes


def on_censoring(censoring: Censoring, pvalue: float | None) -> list[str]:
    """Where the weights come from. `pvalue` is that of the test of dependence, if there was one."""
    evidence = "" if pvalue is None else " (p < 0.001)" if pvalue < 0.001 else f" (p = {pvalue:.2g})"
    if censoring.is_modelled:
        finding = "is taken to depend" if pvalue is None else "depends"
        return [
            f"Censoring {finding} on {censoring.terms.words}{evidence}, so its weights come from a Cox model; "
            "Harrell's concordance uses none."
        ]
    if pvalue is not None:
        return [
            f"No evidence that censoring depends on the risk or the terms{evidence}; its weights are Kaplan-Meier's."
        ]
    return []


def on_measures(panel: Panel) -> list[str]:
    """How the measures of a panel were estimated, and what could not be."""
    outcomes = panel.outcomes
    notes = list(panel.notes)
    if not panel.suits_cox:
        notes.append("The slope and the curve come from a binomial regression at the horizon, and not from Cox's.")
    if outcomes.start is not None:
        notes.append(f"Risks are for those who have lasted until {outcomes.start:g}.")

    n_cases = outcomes.count(outcomes.case)
    n_lasting = outcomes.count(outcomes.lasted)
    verdict = "there are no intervals" if outcomes.least_count < LEAST_OUTCOMES else "the intervals are rough"
    if n_cases < _FEW:
        notes.append(f"With only {n_cases:.0f} events by then, {verdict}.")
    if n_lasting < _FEW:
        notes.append(
            f"Only {n_lasting:.0f} are followed until {outcomes.horizon:g}, so {verdict}; an earlier time is safer."
        )
    if has_shared_clusters(outcomes.table) and outcomes.least_count >= LEAST_OUTCOMES:
        notes += _on_clusters(panel)
    return notes


def _on_clusters(panel: Panel) -> list[str]:
    intervals = panel.intervals
    if np.isnan(intervals.reach_of_slope):
        return [
            "Only one cluster differs from the others in risk, so the measures of discrimination have no intervals."
        ]
    if intervals.reach_of_slope > _NOTABLE_STRETCH * intervals.normal_reach:
        return ["The intervals are for the population of clusters, and are widened since these are few or uneven."]
    return []
