"""Smooths, changing coefficients and frailties in PyMC: each weight is its term's sd times a standard normal."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.data.table import SurvivalTable
from bayesgof.inference.hierarchical import WeightDraws
from bayesgof.inference.posterior import Posterior
from bayesgof.models.in_pymc.statement import Free, RowLikelihood, Scope, Statement, vector_block
from bayesgof.terms import labelled_draws, penalised_graphs
from bayesgof.terms.distributions import Distribution
from bayesgof.terms.penalised import Terms

_WEIGHTS = "weights_standardised"
_DERIVED = ("beta_by_period", "effect")  # linear in the coefficients and the weights of smooths and changes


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
    draws = WeightDraws(fixed=unused, weights=weights, sd=unused, stats={})
    found = labelled_draws.with_penalised(replace(posterior, variables={"beta": beta}), terms, table, draws).variables
    return {name: found[name][0] for name in _DERIVED if name in found}
