"""The *working fit* of a model with penalised terms: a plain Cox model in which its terms can be tested.

Its columns are the linear ones, all the bends of each smooth, and the slowest waves of each changing coefficient. Tests
allow for these as if they had no prior, so that what a prior shrinks is not taken for misfit. The faster waves and the
frailties go into the offsets, and tests allow for the frailties through `FittedFrailties`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesgof.core.hazard import TINY, Hazard
from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.rows import Array, Rows
from bayesgof.data.design import smooth_name
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.models.model import Model
from bayesgof.proportional.modes import posterior_mode, risk_set_covariance
from bayesgof.proportional.partial_fit import PartialFit
from bayesgof.terms.linear import PriorSet
from bayesgof.terms.penalised import Terms
from bayesgof.terms.scaling import Scaling
from bayesgof.uncertainty.posterior_estimate import PosteriorEstimate

_MOST_ADJUSTMENTS = 20


def working_fit(model: Model, ties: str, whole_curves: bool = True) -> PartialFit:
    """For a Cox fit its coefficients are the posterior means, and for any other they are fitted to the same data.

    With `whole_curves`, a smooth's term is one column that holds its fitted curve, line and all. The linear column
    then has a coefficient of zero, and is not tested.
    """
    if not model.has_only_empty_levels:
        raise NotApplicableError(
            f"the data do not bound {', '.join(model.record.separated)}, so checks built on the partial likelihood "
            "are not valid; simplify the model"
        )
    table, coef = _working_table(model, whole_curves)
    if not model.traits.partial_likelihood:
        likelihood = PartialLikelihood(table.rows)
        scaling = Scaling.of(table.rows).whitened(risk_set_covariance(likelihood))
        coef = scaling.user(posterior_mode(likelihood, scaling, PriorSet.default(len(table.names))).x)

    frailty_variance = None
    if model.terms.n_groups:
        estimate = model.posterior_estimate
        table = _with_matched_frailties(table, coef, estimate.group_expected, ties)
        frailty_variance = float(estimate.sd[-1] ** 2)
    separated = model.record.separated
    return PartialFit(table=table, coef=coef, ties=ties, separated=separated, frailty_variance=frailty_variance)


def _working_table(model: Model, whole_curves: bool) -> tuple[SurvivalTable, Array]:
    """The table, and the model's own coefficients of its columns. Added columns belong to no term, but for curves."""
    table = model.episodes
    rows = table.rows
    effects = model.posterior_estimate.point_effects
    leading = model.terms.leading_design(rows)
    leading_coef = effects.weights[0, model.terms.leading]
    offset = rows.offset + effects.log_risk(rows)[0] - leading @ leading_coef

    x = np.hstack([rows.x, leading])
    coef = np.append(model.coef[len(model.names) - len(table.names) :], leading_coef)
    names = [*table.names, *(f"weight {j}" for j in range(len(leading_coef)))]
    terms = dict(table.terms)
    sources = dict(table.sources)
    first = len(table.names)
    for smooth in model.terms.smooths:
        own = slice(first, first + smooth.basis.size)
        x[:, own], coef[own] = _led_by_fit(x[:, own], coef[own])
        if whole_curves and smooth.term not in table.varying:
            (column,) = smooth.columns
            line = x[:, column] - x[:, column].mean()
            x[:, first] = coef[first] * x[:, first] + coef[column] * line
            coef[[first, column]] = 1.0, 0.0
            names[first] = smooth_name(smooth.term)
            terms[names[first]] = [first]
            sources[names[first]] = sources[smooth.term]
            del terms[smooth.term]
        first = own.stop

    rows = replace(rows, x=x, offset=offset)
    return replace(table, rows=rows, names=names, terms=terms, sources=sources, whole=table.users), coef


def _led_by_fit(columns: Array, coef: Array) -> tuple[Array, Array]:
    """Uncorrelated columns with the same span, of which the first is the fitted bend, and their coefficients."""
    orthonormal, triangle = np.linalg.qr(columns)
    fitted = triangle @ coef
    rotation, _ = np.linalg.qr(np.column_stack([fitted, np.eye(len(coef))]))
    rotation[:, 0] *= np.sign(fitted @ rotation[:, 0]) or 1.0
    root_n = np.sqrt(len(columns))
    return orthonormal @ rotation * root_n, fitted @ rotation / root_n


def _with_matched_frailties(table: SurvivalTable, coef: Array, expected: Array, ties: str) -> SurvivalTable:
    """With the offsets adjusted so that a free baseline gives each group the events that the posterior `expected`."""
    rows = table.rows
    assert rows.frailty is not None
    if ties == "grouped":  # the jumps are the posterior's own
        return table
    sets = PartialLikelihood(rows).sets
    linear = rows.x @ coef
    offset = rows.offset
    for _ in range(_MOST_ADJUSTMENTS):
        risk = rows.weight * np.exp(linear + offset - (linear + offset).max())
        jumps = sets.events / sets.exposure.totals(risk)
        so_far = np.bincount(rows.frailty, risk * sets.exposure.integrate(jumps))
        change = np.where(so_far > 0, np.log((expected + TINY) / (so_far + TINY)), 0.0)
        # A group that is alone in its risk sets can be given no other number, so the steps are bounded.
        change = np.clip(change - np.average(change, weights=so_far), -0.1, 0.1)
        offset = offset + change[rows.frailty]
        if change**2 @ so_far < 1e-3:
            break
    return replace(table, rows=replace(rows, offset=offset))


@dataclass(frozen=True)
class LeadingRefit:
    """A `quick` fit of the linear columns followed by those of the leading weights."""

    quick: Any
    terms: Terms

    @classmethod
    def around(cls, quick: Any, estimate: PosteriorEstimate) -> LeadingRefit:
        """From a quick fit of the linear terms. The weights' priors have their terms' posterior standard deviations."""
        terms = estimate.model.terms
        assert not terms.n_groups  # the test that refits refuses a frailty
        scaling = quick.scaling.with_unit_columns(len(terms.leading))
        prior = quick.prior.with_normal(estimate.sd[terms.term_of_weight[terms.leading]])
        start = np.append(quick.start, estimate.point_effects.weights[0, terms.leading])
        return cls(replace(quick, scaling=scaling, prior=prior, start=start), terms)

    def __call__(self, rows: Rows) -> Hazard:
        p = rows.x.shape[1]
        hazard = self.quick(replace(rows, x=np.hstack([rows.x, self.terms.leading_design(rows)])))
        effects = self.terms.with_leading(hazard.beta[0, p:])
        return replace(hazard, beta=hazard.beta[:, :p], centre=hazard.centre[:p], effects=effects)
