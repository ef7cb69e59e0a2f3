"""From a model's statement to its PyMC model, which observes each subject."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array, Rows
from bayesgof.data.cohort import imputed_censoring
from bayesgof.data.table import SurvivalTable
from bayesgof.data.visits import Visits
from bayesgof.inference import bridge
from bayesgof.inference.hierarchical import WeightDraws
from bayesgof.inference.posterior import Posterior
from bayesgof.inference.running import stream
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, vector_block
from bayesgof.models.model import Model
from bayesgof.terms import labelled_draws, penalised_graphs
from bayesgof.terms.penalised import Terms
from bayesgof.terms.priors import Distribution

_MOST_COPIES = 5_000_000
_WEIGHTS = "weights_standardised"
_DERIVED = ("beta_by_period", "effect")  # linear in the coefficients and the weights of smooths and changes


class Observations(NamedTuple):
    """For each one, the code of its `subject` and its label. `weight` (rows,) is the power on a row's likelihood in it.

    Without `apart`, there are too many copies to list, and so an observation cannot be left out by itself.
    """

    subject: Array
    labels: Array
    weight: Array
    apart: bool = True

    @classmethod
    def of(cls, table: SurvivalTable, tempering: float) -> "Observations":
        rows = table.rows
        n_copies = int(table.copies.sum())
        if n_copies == rows.n_subjects or n_copies > _MOST_COPIES:
            labels = labels_of(table.subject_index)
            return cls(np.arange(rows.n_subjects), labels, rows.weight * tempering, apart=n_copies == rows.n_subjects)
        subject = np.repeat(np.arange(rows.n_subjects), table.copies.astype(int))
        return cls(subject, labels=np.arange(n_copies), weight=rows.weight / table.copies[rows.subject])


def labels_of(index: pd.Index) -> Any:
    """The index as coordinates, if it can serve; else numbers from zero."""
    return index.to_numpy() if index.is_unique and index.nlevels == 1 else np.arange(len(index))


def statement_of(model: Model) -> Statement:
    """The model's statement, or a refusal."""
    if model.posterior is None:
        raise model.refusal("PyMC model", "fit it with method='mcmc'")
    statement = model.statement(model.estimate.effects(most=model.posterior.size))
    if model.terms.penalised:
        return with_terms(statement, model.terms, model.episodes, model.posterior)
    return statement


def pymc_model(model: Model, held: Mapping[str, Array] | None = None) -> Any:
    """The model in PyMC, with any free variables that are `held` at these values as constants."""
    statement = statement_of(model)
    assert model.posterior is not None
    pm, pt = bridge.pymc()
    table = model.table
    rows = table.rows
    observations = Observations.of(table, model.tempering)
    coords: dict[str, Any] = model.posterior.coords | statement.coords
    coords |= {"row": labels_of(table.frame.index), "subject": observations.labels}

    with pm.Model(coords={dim: labels for dim, labels in coords.items() if len(labels)}) as built:
        free = {name: pt.as_tensor(value) for name, value in (held or {}).items()}
        for one in statement.variables:
            if one.name not in free:
                free[one.name] = one.prior.declare(pm, one.name, tuple(one.coords))
        offset = pm.Data("log_hazard_offset", np.zeros(len(rows)), dims="row")
        _, fitted_owner = model.terms.split(rows.as_found)
        row_likelihood = statement.declare(Scope(pm, pt, free, offset[fitted_owner]))

        def by_row(own: Rows, places: Array) -> Any:
            """The log-likelihoods (rows,) of some of the rows, which have exact times."""
            episodes, owner = model.terms.split(own)
            return pt.zeros(len(own))[owner].inc(row_likelihood(episodes, offset[places[owner]]))

        def by_observation(own: Rows, weight: Array) -> Any:
            values = by_row(own.exact_part, np.arange(len(own)))
            if len(bracketed := np.flatnonzero(own.outcome.bracketed)):
                values = values[bracketed].inc(pt.log1mexp(by_row(own.brackets, bracketed)))
            return pt.zeros(rows.n_subjects)[rows.subject].inc(weight * values)[observations.subject]

        last = _last_rows(rows)
        ends_follow_up = not (rows.ended & ~last).any()
        without_events = _had_they_lasted(model, last if ends_follow_up else None)
        pm.CustomDist(
            "events",
            by_observation(rows, observations.weight),
            -by_observation(without_events, np.ones(len(rows))),
            logp=_given_log_likelihood,
            dist=_first_event if ends_follow_up else _counted_events,
            observed=rows.by_subject(rows.ended).astype(int)[observations.subject],
            dims="subject",
        )
    return built


def _last_rows(rows: Rows) -> Array:
    """Marks each subject's last row."""
    order, counts = rows.of_subjects(np.arange(rows.n_subjects))
    last = np.zeros(len(rows), dtype=bool)
    last[order[np.cumsum(counts) - 1]] = True
    return last


def _had_they_lasted(model: Model, last: Array | None) -> Rows:
    """The rows without their events. If those end follow-up, the `last` rows run on to an imputed time of censoring."""
    rows = model.table.rows
    stop = rows.last_seen.copy()
    rng = stream(0, "follow-up")
    if last is not None and rows.has_brackets:
        never = np.full(rows.n_subjects, np.inf)
        stop[last], _ = Visits.of(rows.take(last), model.point).around(never, np.arange(len(never)), rng)
    elif last is not None:
        stop[last] = imputed_censoring(rows.observed(event=~rows.outcome.censored), last, rng)

    none = np.zeros(len(rows), dtype=bool)
    return rows.as_found.observed(stop=stop, event=none, competing=none)


def _given_log_likelihood(value: Any, log_likelihood: Any, accumulated: Any) -> Any:
    """It is that of the events at their times, which their number alone does not give."""
    return log_likelihood


def _first_event(log_likelihood: Any, accumulated: Any, size: Any) -> Any:
    pm, pt = bridge.pymc()
    return pm.Bernoulli.dist(p=pt.clip(-pt.expm1(-accumulated), 0, 1), size=size)


def _counted_events(log_likelihood: Any, accumulated: Any, size: Any) -> Any:
    pm, pt = bridge.pymc()
    return pm.Poisson.dist(mu=pt.clip(accumulated, 0, 1e9), size=size)


def with_terms(plain: Statement, terms: Terms, table: SurvivalTable, posterior: Posterior) -> Statement:
    """The statement of the linear terms and the baseline, with the penalised terms added."""
    scales = terms.half_normal_scales
    sd = posterior.flat("sd")
    deviations = vector_block(
        "sd_standardised",
        coords={"sd_of": list(terms.scales)},
        prior_of=lambda _: Distribution.of("HalfNormal", sigma=1.0),
        chosen=dict(enumerate(terms.scales.values())),
        draws=lambda: sd / scales,
        to_user=(np.zeros(len(scales)), scales),
    )
    labels = [*posterior.coords.get("basis", []), *(f"frailty[{name}]" for name in posterior.coords.get("group", []))]
    standardised = Free(
        _WEIGHTS,
        prior=Distribution.of("Normal", mu=0.0, sigma=1.0),
        coords={"weight": labels},
        draws=lambda: labelled_draws.weights_in(posterior) / sd[:, terms.term_of_weight],
    )

    def declare(scope: Scope) -> RowLikelihood:
        pm, pt = scope.pm, scope.pt
        own_sd = pm.Deterministic("sd", scales * deviations.declare(scope), dims="sd_of")
        weights = own_sd[terms.term_of_weight] * scope.free[_WEIGHTS]
        likelihood = plain.declare(
            scope._replace(
                smooths=lambda rows: penalised_graphs.of_smooths(
                    pt, terms, penalised_graphs.data(terms, rows), weights
                ),
                looked_up=lambda rows: penalised_graphs.looked_up(
                    pt, terms, penalised_graphs.data(terms, rows), weights
                ),
            )
        )
        if terms.n_groups:
            pm.Deterministic("log_frailty", weights[terms.frailties], dims="group")
        if terms.waves.stop:
            basis_weight = pm.Deterministic("basis_weight", weights[: terms.waves.stop], dims="basis")
            together = pt.concatenate([pm.modelcontext(None)["beta"], basis_weight])
            for name, slopes in _derived_slopes(terms, table, posterior).items():
                pm.Deterministic(name, pt.tensordot(together, slopes, axes=1), dims=posterior.dims[name])
        return likelihood

    return replace(plain, variables=[*plain.variables, *deviations.variables, standardised], declare=declare)


def _derived_slopes(terms: Terms, table: SurvivalTable, posterior: Posterior) -> dict[str, Array]:
    """What each coefficient and each weight adds to the derived variables: their values at draws of unit vectors."""
    n_coefficients = len(posterior.coords["term"])
    beta, weights = np.split(np.eye(n_coefficients + terms.waves.stop)[None], [n_coefficients], axis=2)
    unused: Any = np.empty(0)
    draws = WeightDraws(fixed=unused, weights=weights, sd=unused, stats={}, sampler="")
    found = labelled_draws.with_penalised(replace(posterior, variables={"beta": beta}), terms, table, draws).variables
    return {name: found[name][0] for name in _DERIVED if name in found}
