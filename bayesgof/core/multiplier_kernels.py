"""The compiled loops of the multiplier engine. Each step works on a block of resamples at once (see `lanes`).

For multipliers `xi`, row i's perturbed residual in slot j is

    xi_i w_i dN_ij - Y_ij r_i (liu xi_i + z_i' theta) dL_j

where `theta = I^-1 (perturbed score)` allows for the estimated coefficients. Every process is a sum of these,
centred within risk sets. A row kept on after a competing event is one more span, over its censoring group's copy
of the slots, and also carries `C(slot) - C(exit)`, the perturbed censoring hazard between the two.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from bayesgof.core.lanes import BLOCK, add, get, put, zero
from bayesgof.core.rows import Array

_compile = njit(cache=True, nogil=True)


class Plan(NamedTuple):
    """The fixed arrays of one fit. Spans are sorted by their last slot; `*_at` are offsets into a sorted list."""

    pull: Array  # (units, p): each multiplier's part in theta
    row: Array
    low: Array
    high: Array
    risk: Array
    z: Array
    unit: Array
    amplitude: Array
    exit_step: Array  # the step of C at the span's start; 0 outside Fine-Gray tails
    entering_at: Array
    leaving: Array
    leaving_at: Array
    hazard: Array
    cumulative: Array
    opens: Array
    lane: Array
    mean: Array
    drift: Array
    slot_step: Array
    twin: Array  # the real slot behind each slot
    share: Array  # the slot's width over its real slot's total risk
    slot_risk: Array
    events_at: Array
    event_row: Array
    event_unit: Array
    event_amplitude: Array
    event_residual: Array
    by_time: Array
    times_at: Array
    censoring_step: Array  # per unit: the steps of C it has passed
    censoring_jump: Array  # per unit: its own jump in C
    censoring_rate: Array  # per step: the compensator for each unit at risk
    censoring_edges: Array  # where each censoring group's steps begin


@_compile
def look_up(bits: Array, table: Array, out: Array) -> None:
    for i in range(len(bits)):
        out[i] = table[bits[i]]


@_compile
def _perturb(plan: Plan, xi: Array, theta: Array, censoring: Array) -> None:
    """Fill theta (p, block) and the perturbed censoring hazard C (steps, block), which start at zero."""
    pull, step, jump, rate = plan.pull, plan.censoring_step, plan.censoring_jump, plan.censoring_rate
    for u in range(len(pull)):
        own = get(xi, u)
        for c in range(pull.shape[1]):
            add(theta, c, pull[u, c] * own)
    if len(rate) > 1:
        at_risk = np.zeros((len(rate), BLOCK))
        for u in range(len(pull)):
            add(censoring, step[u], jump[u] * get(xi, u))
            add(at_risk, step[u], get(xi, u))
        edges = plan.censoring_edges
        for group in range(len(edges) - 1):
            for k in range(edges[group + 1] - 2, edges[group], -1):
                add(at_risk, k, get(at_risk, k + 1))
            for k in range(edges[group] + 1, edges[group + 1]):
                add(censoring, k, get(censoring, k - 1) - rate[k] * get(at_risk, k))


@njit(inline="always")
def _keep(paths: Array, block: int, panel: int, point: int, values: Any, spare: Array) -> None:
    """Copy a block's values into as many of `paths` as it covers."""
    put(spare, 0, values)
    for b in range(min(BLOCK, len(paths) - block * BLOCK)):
        paths[block * BLOCK + b, panel, point] = spare[0, b]


@_compile
def score_statistics(plan: Plan, blocks: Array, cvm: Array, ad: Array, record: Array, paths: Array) -> Array:
    """KS, CvM and AD of the score process, as (blocks, 3, p, block). Time k is kept in `paths[..., record[k]]`.

    The sweep runs back in time, so that risk sets mostly grow, from the end, where the process is zero.
    """
    risk, z, unit, amplitude, exit_step = plan.risk, plan.z, plan.unit, plan.amplitude, plan.exit_step
    by_time, times_at, lanes, hazard, mean = plan.by_time, plan.times_at, plan.lane, plan.hazard, plan.mean
    entering_at, leaving, leaving_at, slot_step = plan.entering_at, plan.leaving, plan.leaving_at, plan.slot_step
    events_at, event_unit, event_amplitude = plan.events_at, plan.event_unit, plan.event_amplitude
    residual, drift, p = plan.event_residual, plan.drift, z.shape[1]
    result, spare = np.zeros((len(blocks), 3, p, BLOCK)), np.empty((1, BLOCK))
    for block in range(len(blocks)):
        xi, statistics = blocks[block], result[block]
        theta, censoring = np.zeros((p, BLOCK)), np.zeros((len(plan.censoring_rate), BLOCK))
        _perturb(plan, xi, theta, censoring)
        path, sums = np.zeros((p, BLOCK)), np.zeros((lanes[-1] + 1, p + 1, BLOCK))
        for k in range(len(record) - 1, -1, -1):
            for c in range(p):
                square = get(path, c) * get(path, c)
                put(statistics, (0, c), max(square, get(statistics, (0, c))))
                add(statistics, (1, c), cvm[k, c] * square)
                add(statistics, (2, c), ad[k, c] * square)
            if record[k] >= 0 and len(paths) > block * BLOCK:
                for c in range(p):
                    _keep(paths, block, c, record[k], get(path, c), spare)
            for place in range(times_at[k], times_at[k + 1]):
                j = by_time[place]
                lane, entering = lanes[j], entering_at[j + 1] - entering_at[j]
                for move in range(entering + leaving_at[j + 1] - leaving_at[j]):
                    s = entering_at[j] + move if move < entering else leaving[leaving_at[j] + move - entering]
                    rate = amplitude[s] * get(xi, unit[s]) + get(censoring, exit_step[s])
                    for c in range(p):
                        rate = rate + z[s, c] * get(theta, c)
                    rate = rate * (risk[s] if move < entering else -risk[s])
                    add(sums, (lane, p), rate)
                    for c in range(p):
                        add(sums, (lane, c), z[s, c] * rate)
                total = get(sums, (lane, p))
                for c in range(p):
                    add(path, c, hazard[j] * (get(sums, (lane, c)) - mean[j, c] * total))
                if slot_step[j]:
                    for c in range(p):
                        add(path, c, -drift[j, c] * get(censoring, slot_step[j]))
                for e in range(events_at[j], events_at[j + 1]):
                    own = -event_amplitude[e] * get(xi, event_unit[e])
                    for c in range(p):
                        add(path, c, residual[e, c] * own)
    return result


@_compile
def _compensate(plan: Plan, xi: Array, fitted: bool, rates: Array, baseline: Array) -> None:
    """Fill each span's perturbed risk and the cumulative perturbation of the baseline in each slot.

    Without `fitted`, nothing is allowed for estimation: the result describes the raw martingales.
    """
    risk, z, unit, amplitude, exit_step = plan.risk, plan.z, plan.unit, plan.amplitude, plan.exit_step
    low, high, opens, hazard, twin, slot_step = plan.low, plan.high, plan.opens, plan.hazard, plan.twin, plan.slot_step
    events_at, event_unit, event_amplitude = plan.events_at, plan.event_unit, plan.event_amplitude
    slot_risk, share = plan.slot_risk, plan.share
    theta, censoring = np.zeros((z.shape[1], BLOCK)), np.zeros((len(plan.censoring_rate), BLOCK))
    if fitted:
        _perturb(plan, xi, theta, censoring)
    for j in range(len(baseline)):
        put(baseline, j, zero())
    for s in range(len(risk)):
        rate = amplitude[s] * get(xi, unit[s]) + get(censoring, exit_step[s])
        for c in range(z.shape[1]):
            rate = rate + z[s, c] * get(theta, c)
        rate = rate * risk[s]
        put(rates, s, rate)
        if fitted:
            add(baseline, high[s] - 1, rate)
            if not opens[low[s]]:
                add(baseline, low[s] - 1, -1.0 * rate)
    if not fitted:
        return
    running = zero()
    for j in range(len(hazard) - 1, -1, -1):  # each slot's total residual
        running = (0.0 if opens[j + 1] else 1.0) * running + get(baseline, j)
        total = hazard[j] * (slot_risk[j] * get(censoring, slot_step[j]) - running)
        for e in range(events_at[j], events_at[j + 1]):
            total = total + event_amplitude[e] * get(xi, event_unit[e])
        put(baseline, j, total)
    for j in range(len(hazard)):
        if twin[j] != j:
            add(baseline, twin[j], get(baseline, j))
    for j in range(len(hazard)):
        if twin[j] != j:
            put(baseline, j, get(baseline, twin[j]))
    for j in range(len(hazard)):
        running = (
            (0.0 if opens[j] else 1.0) * running
            + share[j] * get(baseline, j)
            - hazard[j] * get(censoring, slot_step[j])
        )
        put(baseline, j, running)


@_compile
def ordered_statistics(plan: Plan, blocks: Array, order: Array, record: Array, starts: Array, paths: Array) -> Array:
    """Suprema (blocks, processes, block) of residuals summed along each run `order[starts[q]:starts[q + 1]]`.

    `record` is -2 inside a run of tied values, -1 at its end, or else the place in `paths` to keep the sum.
    """
    row, low, high, risk, opens, cumulative = plan.row, plan.low, plan.high, plan.risk, plan.opens, plan.cumulative
    event_row, event_unit, event_amplitude = plan.event_row, plan.event_unit, plan.event_amplitude
    rates, baseline = np.empty((len(row), BLOCK)), np.empty((len(cumulative), BLOCK))
    residual, spare = np.empty((max(order.max(), row.max()) + 1, BLOCK)), np.empty((1, BLOCK))
    result = np.zeros((len(blocks), len(starts) - 1, BLOCK))
    for block in range(len(blocks)):
        xi = blocks[block]
        _compensate(plan, xi, True, rates, baseline)
        for i in range(len(residual)):
            put(residual, i, zero())
        for s in range(len(row)):
            first, last = low[s], high[s] - 1
            exposure, rise = cumulative[last], get(baseline, last)
            if not opens[first]:
                exposure, rise = exposure - cumulative[first - 1], rise - get(baseline, first - 1)
            add(residual, row[s], -exposure * get(rates, s) - risk[s] * rise)
        for e in range(len(event_row)):
            add(residual, event_row[e], event_amplitude[e] * get(xi, event_unit[e]))
        for q in range(len(starts) - 1):
            path, largest = zero(), zero()
            for place in range(starts[q], starts[q + 1]):
                path = path + get(residual, order[place])
                if record[place] != -2:
                    largest = max(path * path, largest)
                if record[place] >= 0:
                    _keep(paths, block, q, record[place], path, spare)
            put(result, (block, q), largest)
    return np.sqrt(result)


@_compile
def grid_processes(
    plan: Plan, blocks: Array, groups: Array, n_groups: int, cell: Array, n_cells: int, fitted: bool
) -> Array:
    """Residuals summed within groups up to each grid time, as (blocks, groupings, groups, cells, block).

    `groups` is (groupings, rows) and `cell[j]` is the first grid time that includes slot j.
    """
    row, low, risk, opens, cumulative = plan.row, plan.low, plan.risk, plan.opens, plan.cumulative
    event_row, event_unit, event_amplitude = plan.event_row, plan.event_unit, plan.event_amplitude
    events_at, entering_at = plan.events_at, plan.entering_at
    rates, baseline = np.empty((len(row), BLOCK)), np.empty((len(cumulative), BLOCK))
    result = np.zeros((len(blocks), len(groups), n_groups, n_cells + 1, BLOCK))
    for block in range(len(blocks)):
        xi = blocks[block]
        _compensate(plan, xi, fitted, rates, baseline)
        for q in range(len(groups)):
            out, group = result[block, q], groups[q]
            # The part of a span's compensator that ends at a fixed slot enters `out` as a step. The part that
            # ends at the grid time needs the sums over spans then at risk.
            steps, at_risk = np.zeros(out.shape), np.zeros(out.shape)
            plain, opened = np.zeros((n_groups, n_cells + 1)), 0
            for j in range(len(cumulative)):
                end = cell[j]
                for e in range(events_at[j], events_at[j + 1]):
                    add(steps, (group[event_row[e]], end), event_amplitude[e] * get(xi, event_unit[e]))
                for s in range(entering_at[j], entering_at[j + 1]):
                    g, first, r, rate = group[row[s]], low[s], risk[s], get(rates, s)
                    begin = cell[first]
                    plain[g, begin] += r
                    plain[g, end] -= r
                    add(at_risk, (g, begin), rate)
                    add(at_risk, (g, end), -1.0 * rate)
                    add(steps, (g, end), -cumulative[j] * rate - r * get(baseline, j))
                    if not opens[first]:
                        add(steps, (g, begin), cumulative[first - 1] * rate + r * get(baseline, first - 1))
                if opens[j + 1]:
                    latest = opened
                    for t in range(cell[opened], end):
                        while cell[latest + 1] <= t:
                            latest += 1
                        for g in range(n_groups):
                            add(
                                out,
                                (g, t),
                                -cumulative[latest] * get(at_risk, (g, t)) - plain[g, t] * get(baseline, latest),
                            )
                            add(at_risk, (g, t + 1), get(at_risk, (g, t)))
                            put(at_risk, (g, t), zero())
                            plain[g, t + 1] += plain[g, t]
                            plain[g, t] = 0.0
                    opened = j + 1
            for g in range(n_groups):
                for t in range(n_cells):
                    add(out, (g, t), get(steps, (g, t)))
                    add(steps, (g, t + 1), get(steps, (g, t)))
    return result
