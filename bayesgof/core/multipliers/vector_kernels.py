"""The compiled loops of the multiplier engine, on a block of resamples at once. `plan` defines the symbols.

`get`, `put` and `add` read and write the whole last axis of an array as one vector (see `lanes`), with a lane for each
resample. `blocks` holds the multipliers as (blocks, units, BLOCK), and `xi` is one of its blocks.
`deferred_kernels` runs this same code without compiling it.
`plain_kernels` has the same functions in ordinary Numba, so a change here must be made there too.
"""

from typing import Any

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.lanes import add, get, put, zero
from bayesgof.core.multipliers.plan import BLOCK, INSIDE_TIE, Plan, PlanCensoring, PlanSlots, PlanSpans
from bayesgof.core.rows import Array


@kernel
def score_statistics(
    plan: Plan, blocks: Array, cvm_weight: Array, ad_weight: Array, record: Array, paths: Array
) -> Array:
    """The squared KS, the CvM and the AD statistics of the score process, as (blocks, 3, p, BLOCK).

    The weights are (times, p). The process at time k is kept in `paths[..., record[k]]` unless that is negative.
    """
    statistics = np.zeros((len(blocks), 3, plan.influence.shape[1], BLOCK))
    for block in range(len(blocks)):
        _sweep_score(plan, blocks[block], cvm_weight, ad_weight, record, statistics[block], paths[block * BLOCK :])
    return statistics


@kernel
def ordered_statistics(plan: Plan, blocks: Array, order: Array, record: Array, starts: Array, paths: Array) -> Array:
    """Suprema (blocks, processes, BLOCK) of residuals summed over the rows `order[starts[q]:starts[q + 1]]`.

    `record` has an entry for each of `order`: the place in `paths` to keep the sum, `NOT_SHOWN` or `INSIDE_TIE`.
    """
    risks = np.empty((len(plan.spans.row), BLOCK))
    baseline = np.empty((len(plan.slots.hazard), BLOCK))
    residuals = np.empty((max(order.max(), plan.spans.row.max()) + 1, BLOCK))
    squares = np.zeros((len(blocks), len(starts) - 1, BLOCK))
    for block in range(len(blocks)):
        _perturb_compensator(plan, blocks[block], True, risks, baseline)
        _row_residuals(plan, blocks[block], risks, baseline, residuals)
        _largest_squares(residuals, order, record, starts, squares[block], paths[block * BLOCK :])
    return np.sqrt(squares)


@kernel
def grid_processes(
    plan: Plan, blocks: Array, groups: Array, n_groups: int, cell: Array, n_cells: int, fitted: bool
) -> Array:
    """Residuals summed within groups up to each grid time, as (blocks, groupings, groups, cells + 1, BLOCK).

    `groups` is (groupings, rows), and `cell[j]` is the first grid time that includes slot j.
    """
    risks = np.empty((len(plan.spans.row), BLOCK))
    baseline = np.empty((len(plan.slots.hazard), BLOCK))
    sums = np.zeros((len(blocks), len(groups), n_groups, n_cells + 1, BLOCK))
    for block in range(len(blocks)):
        _perturb_compensator(plan, blocks[block], fitted, risks, baseline)
        for q in range(len(groups)):
            _sum_on_grid(plan, blocks[block], risks, baseline, groups[q], cell, sums[block, q])
    return sums


@step(allocates=True)
def _perturb_estimates(plan: Plan, xi: Array, fitted: bool) -> tuple[Array, Array]:
    """theta (p, BLOCK) and the censoring hazard C (steps, BLOCK). Both are zero unless `fitted`."""
    influence = plan.influence
    theta = np.zeros((influence.shape[1], BLOCK))
    censoring = np.zeros((len(plan.censoring.rate), BLOCK))
    if fitted:
        for u in range(len(influence)):
            multiplier = get(xi, u)
            for c in range(influence.shape[1]):
                add(theta, c, influence[u, c] * multiplier)
        if len(censoring) > 1:
            _perturb_censoring(plan.censoring, xi, censoring)
    return theta, censoring


@step(allocates=True)
def _perturb_censoring(curves: PlanCensoring, xi: Array, censoring: Array) -> None:
    """Fill C, whose step is the sum of `jump xi` over those censored, less `rate xi` over those at risk."""
    unit, step, jump, rate, edges = curves
    at_risk = np.zeros((len(rate), BLOCK))
    for i in range(len(step)):
        add(censoring, step[i], jump[i] * get(xi, unit[i]))
        add(at_risk, step[i], get(xi, unit[i]))
    for group in range(len(edges) - 1):
        for k in range(edges[group + 1] - 2, edges[group], -1):
            add(at_risk, k, get(at_risk, k + 1))
        for k in range(edges[group] + 1, edges[group + 1]):
            add(censoring, k, get(censoring, k - 1) - rate[k] * get(at_risk, k))


@step(forceinline=True)
def _perturbation(spans: PlanSpans, s: int, xi: Array, theta: Array, censoring: Array) -> Any:
    """`a xi + C(exit) + z' theta` for span s. Multiplied by r, it is the perturbed risk."""
    total = spans.amplitude[s] * get(xi, spans.unit[s]) + get(censoring, spans.exit_step[s])
    for c in range(len(theta)):
        total = total + spans.z[s, c] * get(theta, c)
    return total


@step(allocates=True)
def _sweep_score(
    plan: Plan, xi: Array, cvm_weight: Array, ad_weight: Array, record: Array, statistics: Array, paths: Array
) -> None:
    """Walk the score process back from the end, where it is zero. In that direction risk sets mostly grow."""
    _, spans, slots, sweep, events, _ = plan
    theta, censoring = _perturb_estimates(plan, xi, True)
    p = len(theta)
    score = np.zeros((p, BLOCK))
    sums = np.zeros((slots.run[-1] + 1, p + 1, BLOCK))  # by run: z times the perturbed risk, then that risk alone
    for k in range(len(record) - 1, -1, -1):
        for c in range(p):
            square = get(score, c) * get(score, c)
            put(statistics, (0, c), max(square, get(statistics, (0, c))))
            add(statistics, (1, c), cvm_weight[k, c] * square)
            add(statistics, (2, c), ad_weight[k, c] * square)
        if record[k] >= 0:
            for c in range(p):
                _keep(paths, c, record[k], score[c])

        for place in range(sweep.times_at[k], sweep.times_at[k + 1]):
            j = sweep.by_time[place]
            run = slots.run[j]
            # Spans that end at this slot join the sums, and those that begin just after it are taken out.
            for s in range(sweep.entering_at[j], sweep.entering_at[j + 1]):
                _add_moments(sums, run, spans.z, s, _perturbation(spans, s, xi, theta, censoring) * spans.risk[s])
            for i in range(sweep.leaving_at[j], sweep.leaving_at[j + 1]):
                s = sweep.leaving[i]
                _add_moments(sums, run, spans.z, s, _perturbation(spans, s, xi, theta, censoring) * -spans.risk[s])

            # Undo the slot's compensator, `dL sum (z - mean) (perturbed risk)`, and the tails' `drift C(slot)`.
            total = get(sums, (run, p))
            for c in range(p):
                add(score, c, slots.hazard[j] * (get(sums, (run, c)) - slots.mean[j, c] * total))
            if slots.censoring_step[j]:
                for c in range(p):
                    add(score, c, -slots.drift[j, c] * get(censoring, slots.censoring_step[j]))

            # Undo its events, `xi w dN (z - mean)`.
            for e in range(events.at[j], events.at[j + 1]):
                count = -events.amplitude[e] * get(xi, events.unit[e])
                for c in range(p):
                    add(score, c, events.deviation[e, c] * count)


@step(forceinline=True)
def _keep(paths: Array, panel: int, point: int, values: Array) -> None:
    """Copy a point of each lane's path, for as many lanes as there are `paths`."""
    for lane in range(min(BLOCK, len(paths))):
        paths[lane, panel, point] = values[lane]


@step(forceinline=True)
def _add_moments(sums: Array, run: int, z: Array, s: int, risk: Any) -> None:
    p = z.shape[1]
    add(sums, (run, p), risk)
    for c in range(p):
        add(sums, (run, c), z[s, c] * risk)


@step(allocates=True)
def _perturb_compensator(plan: Plan, xi: Array, fitted: bool, risks: Array, baseline: Array) -> None:
    """Fill the perturbed `risks` (spans, BLOCK) and the cumulative perturbation of the `baseline` (slots, BLOCK)."""
    spans, opens = plan.spans, plan.slots.opens
    theta, censoring = _perturb_estimates(plan, xi, fitted)
    for j in range(len(baseline)):
        put(baseline, j, zero())
    for s in range(len(risks)):
        risk = _perturbation(spans, s, xi, theta, censoring) * spans.risk[s]
        put(risks, s, risk)
        if fitted:
            # For now, `baseline` holds how the total perturbed risk changes at each slot, going back in time.
            add(baseline, spans.high[s] - 1, risk)
            if not opens[spans.low[s]]:
                add(baseline, spans.low[s] - 1, -1.0 * risk)
    if fitted:
        _perturb_baseline(plan, xi, censoring, baseline)


@step
def _perturb_baseline(plan: Plan, xi: Array, censoring: Array, baseline: Array) -> None:
    """Turn the changes of total risk in `baseline` into the perturbation that makes each slot's residuals sum to 0."""
    slots, events = plan.slots, plan.events
    n_slots = len(baseline)

    # A slot's total residual is `sum xi w dN + dL (tail_risk C(slot) - total perturbed risk)`.
    running = zero()
    for j in range(n_slots - 1, -1, -1):
        carried = 0.0 if slots.opens[j + 1] else 1.0
        running = carried * running + get(baseline, j)
        total = slots.hazard[j] * (slots.tail_risk[j] * get(censoring, slots.censoring_step[j]) - running)
        for e in range(events.at[j], events.at[j + 1]):
            total = total + events.amplitude[e] * get(xi, events.unit[e])
        put(baseline, j, total)

    # A slot and its copies are one risk set, so they pool their totals.
    for j in range(n_slots):
        if slots.original[j] != j:
            add(baseline, slots.original[j], get(baseline, j))
    for j in range(n_slots):
        if slots.original[j] != j:
            put(baseline, j, get(baseline, slots.original[j]))

    # The baseline's jump moves by `total residual / total risk - dL C(slot)`, which is summed along each run.
    for j in range(n_slots):
        carried = 0.0 if slots.opens[j] else 1.0
        running = carried * running + slots.share[j] * get(baseline, j)
        running = running - slots.hazard[j] * get(censoring, slots.censoring_step[j])
        put(baseline, j, running)


@step
def _row_residuals(plan: Plan, xi: Array, risks: Array, baseline: Array, residuals: Array) -> None:
    """Fill `residuals` (rows, BLOCK) with `xi w dN - (perturbed risk) L - r (perturbation of L)` over each row."""
    spans, slots, events = plan.spans, plan.slots, plan.events
    for i in range(len(residuals)):
        put(residuals, i, zero())
    for s in range(len(risks)):
        first = spans.low[s]
        last = spans.high[s] - 1
        hazard = slots.cumulative[last]
        perturbation = get(baseline, last)
        if not slots.opens[first]:
            hazard = hazard - slots.cumulative[first - 1]
            perturbation = perturbation - get(baseline, first - 1)
        add(residuals, spans.row[s], -hazard * get(risks, s) - spans.risk[s] * perturbation)
    for e in range(len(events.row)):
        add(residuals, events.row[e], events.amplitude[e] * get(xi, events.unit[e]))


@step(allocates=True)
def _largest_squares(residuals: Array, order: Array, record: Array, starts: Array, out: Array, paths: Array) -> None:
    """Fill `out` (processes, BLOCK) with the largest square of each running sum of `residuals`."""
    unpacked = np.empty((1, BLOCK))
    for q in range(len(out)):
        running = zero()
        largest = zero()
        for place in range(starts[q], starts[q + 1]):
            running = running + get(residuals, order[place])
            if record[place] != INSIDE_TIE:
                largest = max(running * running, largest)
            if record[place] >= 0:
                put(unpacked, 0, running)
                _keep(paths, q, record[place], unpacked[0])
        put(out, q, largest)


@step(allocates=True)
def _sum_on_grid(plan: Plan, xi: Array, risks: Array, baseline: Array, group: Array, cell: Array, out: Array) -> None:
    """Add to `out` (groups, cells + 1, BLOCK) the residuals of each group up to each grid time.

    Write `A(j) = (perturbed risk) L_j + r (perturbation of L_j)`. A span's compensator is A at its last slot, or at the
    grid time if that comes sooner, less A before its first slot. The terms at fixed slots are steps in time.
    """
    _, spans, slots, sweep, events, _ = plan
    steps = np.zeros(out.shape)
    perturbed_at_risk = np.zeros(out.shape)  # these two hold the changes from one grid time to the next
    at_risk = np.zeros(out.shape[:2])
    run_start = 0
    for j in range(len(cell)):
        end = cell[j]
        for e in range(events.at[j], events.at[j + 1]):
            add(steps, (group[events.row[e]], end), events.amplitude[e] * get(xi, events.unit[e]))
        for s in range(sweep.entering_at[j], sweep.entering_at[j + 1]):
            g = group[spans.row[s]]
            first = spans.low[s]
            begin = cell[first]
            risk = spans.risk[s]
            perturbed = get(risks, s)
            at_risk[g, begin] += risk
            at_risk[g, end] -= risk
            add(perturbed_at_risk, (g, begin), perturbed)
            add(perturbed_at_risk, (g, end), -1.0 * perturbed)
            add(steps, (g, end), -slots.cumulative[j] * perturbed - risk * get(baseline, j))
            if not slots.opens[first]:
                add(steps, (g, begin), slots.cumulative[first - 1] * perturbed + risk * get(baseline, first - 1))
        if slots.opens[j + 1]:
            _close_run(slots, baseline, cell, run_start, end, at_risk, perturbed_at_risk, out)
            run_start = j + 1

    for g in range(len(out)):
        for t in range(out.shape[1] - 1):
            add(out, (g, t), get(steps, (g, t)))
            add(steps, (g, t + 1), get(steps, (g, t)))


@step(forceinline=True)
def _close_run(
    slots: PlanSlots, baseline: Array, cell: Array, run_start: int, end: int,
    at_risk: Array, perturbed_at_risk: Array, out: Array,
) -> None:  # fmt: skip
    """At each grid time inside a run, subtract A for the spans then at risk. Their sums are cleared for the next."""
    j = run_start  # the last slot that grid time t includes
    for t in range(cell[run_start], end):
        while cell[j + 1] <= t:
            j += 1
        for g in range(len(out)):
            add(out, (g, t), -slots.cumulative[j] * get(perturbed_at_risk, (g, t)) - at_risk[g, t] * get(baseline, j))
            add(perturbed_at_risk, (g, t + 1), get(perturbed_at_risk, (g, t)))
            put(perturbed_at_risk, (g, t), zero())
            at_risk[g, t + 1] += at_risk[g, t]
            at_risk[g, t] = 0.0
