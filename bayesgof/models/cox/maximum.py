"""The maximum of the partial likelihood, or of that of grouped times where ties would bias it."""

from dataclasses import replace

import numpy as np

from bayesgof.core.grouped_likelihood import GroupedLikelihood
from bayesgof.core.partial_likelihood import PartialState
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.newton import Optimum, invert
from bayesgof.models.cautions import Displacement
from bayesgof.models.cox.model import CoxModel, model_at
from bayesgof.models.cox.spec import CoxSpec
from bayesgof.models.record import Record
from bayesgof.proportional import risk_set_sizes
from bayesgof.proportional.partial_fit import PartialFit, separation_of
from bayesgof.terms.penalised import Terms

_MOST_BIAS_STEPS = 30


def maximum_of(spec: CoxSpec, table: SurvivalTable, terms: Terms, record: Record) -> CoxModel:
    """`record` holds what is known of the fit so far."""
    episodes = terms.episodes(table)
    fit, optimum = PartialFit.maximised(episodes, "grouped" if spec.ties == "grouped" else spec.approximation)
    if spec.ties == "auto" and fit.ignores_grouping:
        record = record.with_reasons(risk_set_sizes.why_grouped(episodes, fit.sets))
        fit, optimum = PartialFit.maximised(episodes, "grouped")

    record = record.with_separation(separation_of(optimum, fit.names))
    if not fit.grouped:
        record = replace(record, log_likelihood=fit.state.log_likelihood, n_parameters=len(fit.names))
        return model_at(fit, spec, table=table, terms=terms, record=record)

    log_likelihood, _, _ = fit.likelihood(optimum.x)
    record = replace(record, log_likelihood=log_likelihood, n_parameters=len(fit.names) + len(fit.sets.times))
    is_biased = len(table.strata) > 1 and fit.names and not fit.separated
    if is_biased and spec.ties == "auto":
        fit = fit.moved(_without_bias_of_many_steps(fit.likelihood, fit.state).beta)
        record = record.with_reasons("The estimate is corrected for the bias of fitting steps in each stratum.")
    elif is_biased:
        record = record.with_cautions(*_bias_of_many_steps(fit, optimum))
    return model_at(fit, spec, table=table, terms=terms, record=record)


def _without_bias_of_many_steps(likelihood: GroupedLikelihood, state: PartialState) -> PartialState:
    """The state at which the score of the modified profile likelihood is zero."""
    for _ in range(_MOST_BIAS_STEPS):
        score = state.score + likelihood.corrections(state).score
        step = invert(state.information) @ score
        state = likelihood.at(state.beta + step)
        if score @ step < 1e-10:
            break
    return state


def _bias_of_many_steps(fit: PartialFit, optimum: Optimum) -> list[str]:
    correction = invert(fit.state.information) @ fit.likelihood.corrections(fit.state).score
    corrected = optimum._replace(x=optimum.x + correction)
    displacement = Displacement.between(optimum.x, corrected, np.diag(1 / fit.likelihood.scale), fit.names)
    return displacement.cautions("estimating so many steps from so few rows moves", "ties='auto'")
