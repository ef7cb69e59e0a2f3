"""The compiled loops of the multiplier engine. The innermost loop always runs over a block of resamples.

For multipliers `xi`, row i's perturbed residual in slot j is

    xi_i w_i dN_ij - Y_ij r_i (liu xi_i + z_i' theta) dL_j

where `theta = I^-1 (perturbed score)` allows for the estimated coefficients. Every process is a sum of these,
centred within risk sets. A row kept on after a competing event is one more span, over a second copy of the
slots, and also carries `C(slot) - C(exit)`, the perturbed censoring hazard between the two.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bayesgof.core.rows import Array

BLOCK = 16
_compile = njit(cache=True, nogil=True, fastmath={"contract", "nnan", "nsz"})
_inline = njit(cache=True, nogil=True, fastmath={"contract", "nnan", "nsz"}, inline="always")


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


@_compile
def look_up(bits: Array, table: Array, out: Array) -> None:
    for i in range(len(bits)):
        out[i] = table[bits[i]]


@_compile
def _perturb(plan: Plan, xi: Array) -> tuple[Array, Array]:
    """theta (p, block) and the perturbed censoring hazard C (steps, block)."""
    pull, steps = plan.pull, len(plan.censoring_rate)
    theta, censoring = np.zeros((pull.shape[1], BLOCK)), np.zeros((steps, BLOCK))
    for u in range(len(pull)):
        for c in range(pull.shape[1]):
            amount = pull[u, c]
            for b in range(BLOCK):
                theta[c, b] += amount * xi[u, b]
    if steps > 1:
        at_risk = np.zeros((steps + 1, BLOCK))
        for u in range(len(pull)):
            k = plan.censoring_step[u]
            for b in range(BLOCK):
                censoring[k, b] += plan.censoring_jump[u] * xi[u, b]
                at_risk[k, b] += xi[u, b]
        for k in range(steps - 1, 0, -1):
            for b in range(BLOCK):
                at_risk[k, b] += at_risk[k + 1, b]
        for k in range(1, steps):
            for b in range(BLOCK):
                censoring[k, b] += censoring[k - 1, b] - plan.censoring_rate[k] * at_risk[k, b]
    return theta, censoring


@_inline
def _rate(
    s: int, sign: float, risk: Array, z: Array, unit: Array, amplitude: Array, exit_step: Array,
    xi: Array, theta: Array, censoring: Array, out: Array,
) -> None:  # fmt: skip
    """Span s's perturbed risk, times `sign`."""
    own, u, k, r = amplitude[s], unit[s], exit_step[s], sign * risk[s]
    for b in range(BLOCK):
        out[b] = r * (own * xi[u, b] + censoring[k, b])
    for c in range(z.shape[1]):
        amount = r * z[s, c]
        for b in range(BLOCK):
            out[b] += amount * theta[c, b]


@_compile
def score_statistics(plan: Plan, blocks: Array, cvm: Array, ad: Array, record: Array, paths: Array) -> Array:
    """KS, CvM and AD of the score process, as (blocks, 3, p, block). Time k is kept in `paths[..., record[k]]`.

    The sweep runs back in time, so that risk sets mostly grow, from the end, where the process is zero.
    """
    risk, z, unit, amplitude, exit_step = plan.risk, plan.z, plan.unit, plan.amplitude, plan.exit_step
    by_time, times_at, lanes, hazard, mean, drift = (
        plan.by_time,
        plan.times_at,
        plan.lane,
        plan.hazard,
        plan.mean,
        plan.drift,
    )
    entering_at, leaving, leaving_at, slot_step = (plan.entering_at, plan.leaving, plan.leaving_at, plan.slot_step)
    events_at, event_unit, event_amplitude, residual = (
        plan.events_at,
        plan.event_unit,
        plan.event_amplitude,
        plan.event_residual,
    )
    p = z.shape[1]
    result, rate = np.zeros((len(blocks), 3, p, BLOCK)), np.empty(BLOCK)
    for block in range(len(blocks)):
        xi, statistics = blocks[block], result[block]
        theta, censoring = _perturb(plan, xi)
        path, sums = np.zeros((p, BLOCK)), np.zeros((lanes[-1] + 1, p + 1, BLOCK))
        for k in range(len(record) - 1, -1, -1):
            for c in range(p):
                plain, weighted = cvm[k, c], ad[k, c]
                for b in range(BLOCK):
                    square = path[c, b] * path[c, b]
                    statistics[0, c, b] = square if square > statistics[0, c, b] else statistics[0, c, b]
                    statistics[1, c, b] += plain * square
                    statistics[2, c, b] += weighted * square
            if record[k] >= 0:
                for b in range(min(BLOCK, len(paths) - block * BLOCK)):
                    for c in range(p):
                        paths[block * BLOCK + b, c, record[k]] = path[c, b]
            for place in range(times_at[k], times_at[k + 1]):
                j = by_time[place]
                lane, entering = lanes[j], entering_at[j + 1] - entering_at[j]
                for move in range(entering + leaving_at[j + 1] - leaving_at[j]):
                    s = entering_at[j] + move if move < entering else leaving[leaving_at[j] + move - entering]
                    sign = 1.0 if move < entering else -1.0
                    _rate(s, sign, risk, z, unit, amplitude, exit_step, xi, theta, censoring, rate)
                    for b in range(BLOCK):
                        sums[lane, p, b] += rate[b]
                    for c in range(p):
                        amount = z[s, c]
                        for b in range(BLOCK):
                            sums[lane, c, b] += amount * rate[b]
                jump, step = hazard[j], slot_step[j]
                for c in range(p):
                    centre = mean[j, c]
                    for b in range(BLOCK):
                        path[c, b] += jump * (sums[lane, c, b] - centre * sums[lane, p, b])
                    if step:
                        amount = drift[j, c]
                        for b in range(BLOCK):
                            path[c, b] -= amount * censoring[step, b]
                for e in range(events_at[j], events_at[j + 1]):
                    u = event_unit[e]
                    for c in range(p):
                        amount = event_amplitude[e] * residual[e, c]
                        for b in range(BLOCK):
                            path[c, b] -= amount * xi[u, b]
    return result


@_compile
def _compensate(plan: Plan, xi: Array, fitted: bool, rates: Array, baseline: Array) -> None:
    """Fill each span's perturbed risk and the cumulative perturbation of the baseline in each slot.

    Without `fitted`, nothing is allowed for estimation: the result describes the raw martingales.
    """
    risk, z, unit, amplitude, exit_step = plan.risk, plan.z, plan.unit, plan.amplitude, plan.exit_step
    low, high, opens, hazard, twin, slot_step = (
        plan.low,
        plan.high,
        plan.opens,
        plan.hazard,
        plan.twin,
        plan.slot_step,
    )
    events_at, event_unit, event_amplitude = plan.events_at, plan.event_unit, plan.event_amplitude
    slot_risk, share = plan.slot_risk, plan.share
    theta, censoring = _perturb(plan, xi)
    if not fitted:
        theta, censoring = np.zeros(theta.shape), np.zeros(censoring.shape)
    for j in range(len(baseline)):
        for b in range(BLOCK):
            baseline[j, b] = 0.0
    rate, running = np.empty(BLOCK), np.zeros(BLOCK)
    for s in range(len(risk)):
        _rate(s, 1.0, risk, z, unit, amplitude, exit_step, xi, theta, censoring, rate)
        first, last = low[s], high[s] - 1
        for b in range(BLOCK):
            rates[s, b] = rate[b]
        if fitted:
            for b in range(BLOCK):
                baseline[last, b] += rate[b]
            if not opens[first]:
                for b in range(BLOCK):
                    baseline[first - 1, b] -= rate[b]
    if not fitted:
        return
    for j in range(len(hazard) - 1, -1, -1):  # each slot's total residual
        keep, jump, total, step = 0.0 if opens[j + 1] else 1.0, hazard[j], slot_risk[j], slot_step[j]
        for b in range(BLOCK):
            running[b] = keep * running[b] + baseline[j, b]
            baseline[j, b] = jump * (total * censoring[step, b] - running[b])
        for e in range(events_at[j], events_at[j + 1]):
            u, amount = event_unit[e], event_amplitude[e]
            for b in range(BLOCK):
                baseline[j, b] += amount * xi[u, b]
    for j in range(len(hazard)):
        real = twin[j]
        if real != j:
            for b in range(BLOCK):
                baseline[real, b] += baseline[j, b]
                baseline[j, b] = baseline[real, b]
    for j in range(len(hazard)):
        keep, jump, part, step = 0.0 if opens[j] else 1.0, hazard[j], share[j], slot_step[j]
        for b in range(BLOCK):
            running[b] = keep * running[b] + part * baseline[j, b] - jump * censoring[step, b]
            baseline[j, b] = running[b]


@_compile
def ordered_statistics(plan: Plan, blocks: Array, order: Array, record: Array, starts: Array, paths: Array) -> Array:
    """Suprema (blocks, processes, block) of residuals summed along each run `order[starts[q]:starts[q + 1]]`.

    `record` is -2 inside a run of tied values, -1 at its end, or else the place in `paths` to keep the sum.
    """
    row, low, high, risk, opens, cumulative = (plan.row, plan.low, plan.high, plan.risk, plan.opens, plan.cumulative)
    event_row, event_unit, event_amplitude = plan.event_row, plan.event_unit, plan.event_amplitude
    rates, baseline = np.empty((len(row), BLOCK)), np.empty((len(cumulative), BLOCK))
    residual = np.empty((max(order.max(), row.max()) + 1, BLOCK))
    result = np.zeros((len(blocks), len(starts) - 1, BLOCK))
    for block in range(len(blocks)):
        xi = blocks[block]
        _compensate(plan, xi, True, rates, baseline)
        for i in range(len(residual)):
            for b in range(BLOCK):
                residual[i, b] = 0.0
        for s in range(len(row)):
            i, first, last, r = row[s], low[s], high[s] - 1, risk[s]
            late = 0.0 if opens[first] else 1.0
            exposure = cumulative[last] - late * cumulative[first - 1]
            for b in range(BLOCK):
                residual[i, b] -= exposure * rates[s, b] + r * (baseline[last, b] - late * baseline[first - 1, b])
        for e in range(len(event_row)):
            i, u, amount = event_row[e], event_unit[e], event_amplitude[e]
            for b in range(BLOCK):
                residual[i, b] += amount * xi[u, b]
        for q in range(len(starts) - 1):
            path, largest = np.zeros(BLOCK), np.zeros(BLOCK)
            for place in range(starts[q], starts[q + 1]):
                i, mark = order[place], record[place]
                counts = 0.0 if mark == -2 else 1.0
                for b in range(BLOCK):
                    path[b] += residual[i, b]
                    size = counts * abs(path[b])
                    largest[b] = size if size > largest[b] else largest[b]
                if mark >= 0:
                    for b in range(min(BLOCK, len(paths) - block * BLOCK)):
                        paths[block * BLOCK + b, q, mark] = path[b]
            for b in range(BLOCK):
                result[block, q, b] = largest[b]
    return result


@_compile
def grid_processes(
    plan: Plan, blocks: Array, groups: Array, n_groups: int, cell: Array, n_cells: int, fitted: bool
) -> Array:
    """Residuals summed within groups up to each grid time, as (blocks, groupings, groups, cells, block).

    `groups` is (groupings, rows) and `cell[j]` is the first grid time that includes slot j.
    """
    row, low, risk, opens, cumulative = (plan.row, plan.low, plan.risk, plan.opens, plan.cumulative)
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
                end, level = cell[j], cumulative[j]
                for e in range(events_at[j], events_at[j + 1]):
                    g, u, amount = group[event_row[e]], event_unit[e], event_amplitude[e]
                    for b in range(BLOCK):
                        steps[g, end, b] += amount * xi[u, b]
                for s in range(entering_at[j], entering_at[j + 1]):
                    g, first, r = group[row[s]], low[s], risk[s]
                    begin = cell[first]
                    plain[g, begin] += r
                    plain[g, end] -= r
                    for b in range(BLOCK):
                        at_risk[g, begin, b] += rates[s, b]
                    for b in range(BLOCK):
                        at_risk[g, end, b] -= rates[s, b]
                        steps[g, end, b] -= level * rates[s, b] + r * baseline[j, b]
                    if not opens[first]:
                        for b in range(BLOCK):
                            steps[g, begin, b] += cumulative[first - 1] * rates[s, b] + r * baseline[first - 1, b]
                if opens[j + 1]:
                    latest = opened
                    for t in range(cell[opened], end):
                        while cell[latest + 1] <= t:
                            latest += 1
                        for g in range(n_groups):
                            for b in range(BLOCK):
                                out[g, t, b] -= (
                                    cumulative[latest] * at_risk[g, t, b] + plain[g, t] * baseline[latest, b]
                                )
                                at_risk[g, t + 1, b] += at_risk[g, t, b]
                                at_risk[g, t, b] = 0.0
                            plain[g, t + 1] += plain[g, t]
                            plain[g, t] = 0.0
                    opened = j + 1
            for g in range(n_groups):
                for t in range(n_cells):
                    for b in range(BLOCK):
                        out[g, t, b] += steps[g, t, b]
                        steps[g, t + 1, b] += steps[g, t, b]
    return result
