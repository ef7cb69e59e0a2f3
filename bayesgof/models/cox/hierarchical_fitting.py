"""Sample a Cox or Fine-Gray posterior that has penalised terms."""

from dataclasses import replace

import numpy as np

from bayesgof import limits
from bayesgof.errors import OptionError
from bayesgof.inference.running import stream
from bayesgof.models.cox.baselines import Draws
from bayesgof.models.cox.hierarchical import (
    HierarchicalCox,
    HierarchicalGrouped,
    HierarchicalPiecewise,
    integrated_target,
)
from bayesgof.models.cox.planner import Planner
from bayesgof.models.cox.posteriors import grouped_posterior, grouped_record, with_posterior
from bayesgof.models.cox.step_posterior import StepPosterior
from bayesgof.models.cox.targets import GroupedTarget, cell_totals
from bayesgof.models.hierarchical import sample_hierarchy
from bayesgof.models.terms.penalised import Effects, Penalised

_MOST_STEPS = 1000
_PLANNED_BENDS = 2


def sample_penalised(planner: Planner, terms: Penalised) -> HierarchicalCox:
    """The baseline and the likelihood are chosen as for a fit without penalised terms."""
    spec = planner.spec
    if not spec.takes_smooths:
        raise OptionError(f"baseline={spec.baseline!r} cannot go with {', '.join(terms.scales)}; use the default")
    return _sample_grouped(planner, terms) if planner.takes_steps else _sample_piecewise(planner, terms)


def _sample_piecewise(planner: Planner, terms: Penalised) -> HierarchicalPiecewise:
    table = planner.table
    plan = planner.like(_with_main_bends(planner, terms).plan()) if terms.smooths else planner.plan()
    if table.varying:
        plan = planner.stepping_with_terms(plan)
    options = planner.spec.sampling
    options.require_room(len(plan.intervals))
    draws = sample_hierarchy(integrated_target(plan, terms), terms, planner.spec)

    size = options.chains * options.draws
    marginal = plan.density.marginal
    effects = Effects(terms, draws.weights.reshape(size, -1))
    totals = cell_totals(marginal, table.rows, draws.fixed.reshape(size, len(table.names)), effects, options)
    levels = marginal.draw_levels(totals, stream(options.seed, "levels")).reshape(options.chains, options.draws, -1)
    # A user's own baseline is measured in the model without these terms, which has a yardstick.
    point = plan.density.mode.x if planner.spec.shapes_baseline else None
    plan = replace(plan, record=planner.with_trouble(plan.record, point))
    plain = with_posterior(plan, Draws(beta=draws.fixed, levels=levels, extras={}, stats=draws.stats, sampler="nuts"))
    return HierarchicalPiecewise.around(plain, terms, draws)


def _with_main_bends(planner: Planner, terms: Penalised) -> Planner:
    """A planner that also has the widest bends of each smooth as columns, since a strong one needs a finer baseline."""
    table = planner.table
    columns = [table.rows.x]
    for smooth in terms.smooths:
        bends = smooth.design(table.rows)
        _, directions = np.linalg.eigh(bends.T @ bends)
        columns.append(bends @ directions[:, -_PLANNED_BENDS:])
    x = np.hstack(columns)
    names = [*table.names, *(f"bend {j}" for j in range(len(table.names), x.shape[1]))]
    wider = replace(table, rows=replace(table.rows, x=x), names=names)
    return Planner(replace(planner.spec, priors=None), wider, planner.record).taking_steps_as(planner)


def _sample_grouped(planner: Planner, terms: Penalised) -> HierarchicalGrouped:
    table = planner.table
    remedy = "pass ties='efron', or use fewer strata"
    limits.enforce("steps of grouped times with these terms", len(planner.partial.sets.times), _MOST_STEPS, remedy)
    record = grouped_record(planner)
    steps = StepPosterior.of(table, planner.scaling, planner.prior)
    draws = sample_hierarchy(GroupedTarget(steps, terms), terms, planner.spec)

    beta, log_jumps = np.split(draws.fixed, [len(table.names)], axis=2)
    effects = [Effects(terms, weights) for weights in draws.weights]
    jumps = steps.all_jumps(beta, log_jumps, planner.spec.sampling, effects)
    plain = grouped_posterior(planner, record, Draws(beta, jumps, extras={}, stats=draws.stats, sampler="nuts"))
    return HierarchicalGrouped.around(plain, terms, draws)
