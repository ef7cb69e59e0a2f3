"""The compiled loops of the multiplier engine, on a block of resamples at once. `plan` defines the symbols.

`blocks` holds the multipliers as (blocks, units, BLOCK), and `xi` is one of its blocks. Each innermost loop is over the
resamples `b` of a block, and is written so that the compiler can vectorise it:

- Its length is read from an array, because a loop of known length is unrolled into scalar code instead.
- Numbers that do not depend on `b` are read before it, and no array is sliced for it.

`baseline` (slots, BLOCK) is working space. It comes from NumPy, which asks for huge pages of memory as Numba does not.
"""

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.multipliers.plan import Plan, PlanCensoring, PlanSlots, PlanSpans
from bayesgof.core.rows import Array

_FAST_MATH = {"nnan", "nsz"}  # with no fused operations, the interpreter gives the same result to the last bit
resamples = range  # `engine.run` has it give one slice, so that in the interpreter each such loop is a line of NumPy


@kernel(fastmath=_FAST_MATH)
def score_statistics(
    plan: Plan, blocks: Array, _: Array, cvm_weight: Array, ad_weight: Array, record: Array, paths: Array
) -> Array:
    """The squared KS, the CvM and the AD statistics of the score process, as (blocks, 3, p, BLOCK).

    The weights are (times, p). The process at time k is kept in `paths[..., record[k]]` unless that is negative.
    """
    width = blocks.shape[2]
    statistics = np.zeros((len(blocks), 3, plan.influence.shape[1], width))
    for block in range(len(blocks)):
        _sweep_score(plan, blocks[block], cvm_weight, ad_weight, record, statistics[block], paths[block * width :])
    return statistics


@kernel(fastmath=_FAST_MATH)
def ordered_statistics(
    plan: Plan, blocks: Array, baseline: Array, bins: Array, starts: Array, record: Array, paths: Array
) -> Array:
    """Suprema (blocks, processes, BLOCK) of residuals summed over the bins from `starts[q]` up to `starts[q + 1]`.

    Span s goes into each of `bins[s]`. The sum up to bin k is kept in `paths[..., record[k]]` unless that is negative.
    """
    width = blocks.shape[2]
    risk = np.empty((1, width))
    sums = np.empty((len(record), width))
    squares = np.zeros((len(blocks), len(starts) - 1, width))
    for block in range(len(blocks)):
        theta, censoring = _perturb_estimates(plan, blocks[block], True)
        _perturb_compensator(plan, blocks[block], theta, censoring, True, risk, baseline)
        _sum_in_bins(plan, blocks[block], theta, censoring, baseline, bins, risk, sums)
        _largest_squares(sums, starts, record, squares[block], paths[block * width :])
    return np.sqrt(squares)


@kernel(fastmath=_FAST_MATH)
def grid_processes(
    plan: Plan, blocks: Array, baseline: Array, groups: Array, n_groups: int, cell: Array, n_cells: int, fitted: bool
) -> Array:
    """Residuals summed within groups up to each grid time, as (blocks, groupings, groups, cells + 1, BLOCK).

    `groups` is (groupings, rows), and `cell[j]` is the first grid time that includes slot j.
    """
    width = blocks.shape[2]
    risks = np.empty((len(plan.spans.row), width))
    sums = np.zeros((len(blocks), len(groups), n_groups, n_cells + 1, width))
    for block in range(len(blocks)):
        theta, censoring = _perturb_estimates(plan, blocks[block], fitted)
        _perturb_compensator(plan, blocks[block], theta, censoring, fitted, risks, baseline)
        for q in range(len(groups)):
            _sum_on_grid(plan, blocks[block], risks, baseline, groups[q], cell, sums[block, q])
    return sums


@step(forceinline=True, fastmath=_FAST_MATH)
def _add(target: Array, i: int, amount: float, source: Array, j: int) -> None:
    """`target[i] += amount * source[j]`."""
    for b in resamples(target.shape[1]):
        target[i, b] += amount * source[j, b]


@step(allocates=True, fastmath=_FAST_MATH)
def _perturb_estimates(plan: Plan, xi: Array, fitted: bool) -> tuple[Array, Array]:
    """theta (p, BLOCK) and the censoring hazard C (steps, BLOCK). Both are zero unless `fitted`."""
    influence = plan.influence
    theta = np.zeros((influence.shape[1], xi.shape[1]))
    censoring = np.zeros((len(plan.censoring.rate), xi.shape[1]))
    if fitted:
        for u in range(len(influence)):
            for c in range(influence.shape[1]):
                _add(theta, c, influence[u, c], xi, u)
        if len(censoring) > 1:
            _perturb_censoring(plan.censoring, xi, censoring)
    return theta, censoring


@step(allocates=True, fastmath=_FAST_MATH)
def _perturb_censoring(curves: PlanCensoring, xi: Array, censoring: Array) -> None:
    """Fill C, whose step is the sum of `jump xi` over those censored, less `rate xi` over those at risk."""
    unit, step, jump, rate, edges = curves
    at_risk = np.zeros(censoring.shape)
    for i in range(len(step)):
        _add(censoring, step[i], jump[i], xi, unit[i])
        _add(at_risk, step[i], 1.0, xi, unit[i])
    for group in range(len(edges) - 1):
        for k in range(edges[group + 1] - 2, edges[group], -1):
            _add(at_risk, k, 1.0, at_risk, k + 1)
        for k in range(edges[group] + 1, edges[group + 1]):
            _add(censoring, k, 1.0, censoring, k - 1)
            _add(censoring, k, -rate[k], at_risk, k)


@step(forceinline=True, fastmath=_FAST_MATH)
def _perturbed_risk(
    spans: PlanSpans, s: int, risk: float, xi: Array, theta: Array, censoring: Array, out: Array, i: int
) -> None:
    """Set `out[i]` to `risk (a xi + C(exit) + z' theta)` for span s."""
    amplitude = spans.amplitude[s]
    unit = spans.unit[s]
    exit_step = spans.exit_step[s]
    for b in resamples(out.shape[1]):
        out[i, b] = risk * (amplitude * xi[unit, b] + censoring[exit_step, b])
    for c in range(len(theta)):
        _add(out, i, risk * spans.z[s, c], theta, c)


@step(allocates=True, fastmath=_FAST_MATH)
def _sweep_score(
    plan: Plan, xi: Array, cvm_weight: Array, ad_weight: Array, record: Array, statistics: Array, paths: Array
) -> None:
    """Walk the score process back from the end, where it is zero. In that direction risk sets mostly grow."""
    _, spans, slots, sweep, events, _ = plan
    theta, censoring = _perturb_estimates(plan, xi, True)
    p, width = theta.shape
    score = np.zeros((p, width))
    risk = np.empty((1, width))
    sums = np.zeros(((slots.run[-1] + 1) * (p + 1), width))  # by run: z times the perturbed risk, then that risk
    for k in range(len(record) - 1, -1, -1):
        for c in range(p):
            _update_statistics(statistics, score, c, cvm_weight[k, c], ad_weight[k, c])
        if record[k] >= 0:
            for b in resamples(min(width, len(paths))):
                for c in range(p):
                    paths[b, c, record[k]] = score[c, b]

        for place in range(sweep.times_at[k], sweep.times_at[k + 1]):
            j = sweep.by_time[place]
            first = slots.run[j] * (p + 1)
            # Spans that end at this slot join the sums, and those that begin just after it are taken out.
            for s in range(sweep.entering_at[j], sweep.entering_at[j + 1]):
                _perturbed_risk(spans, s, spans.risk[s], xi, theta, censoring, risk, 0)
                _add_moments(sums, first, spans.z, s, risk)
            for i in range(sweep.leaving_at[j], sweep.leaving_at[j + 1]):
                s = sweep.leaving[i]
                _perturbed_risk(spans, s, -spans.risk[s], xi, theta, censoring, risk, 0)
                _add_moments(sums, first, spans.z, s, risk)

            # Undo the slot's compensator, `dL sum (z - mean) (perturbed risk)`, and the tails' `drift C(slot)`.
            hazard = slots.hazard[j]
            for c in range(p):
                mean = slots.mean[j, c]
                for b in resamples(width):
                    score[c, b] += hazard * (sums[first + c, b] - mean * sums[first + p, b])
            if slots.censoring_step[j]:
                for c in range(p):
                    _add(score, c, -slots.drift[j, c], censoring, slots.censoring_step[j])

            # Undo its events, `xi w dN (z - mean)`.
            for e in range(events.at[j], events.at[j + 1]):
                for c in range(p):
                    _add(score, c, -events.amplitude[e] * events.deviation[e, c], xi, events.unit[e])


@step(forceinline=True, fastmath=_FAST_MATH)
def _update_statistics(statistics: Array, score: Array, c: int, cvm_weight: float, ad_weight: float) -> None:
    for b in resamples(score.shape[1]):
        square = score[c, b] * score[c, b]
        statistics[0, c, b] = max(square, statistics[0, c, b])
        statistics[1, c, b] += cvm_weight * square
        statistics[2, c, b] += ad_weight * square


@step(forceinline=True, fastmath=_FAST_MATH)
def _add_moments(sums: Array, first: int, z: Array, s: int, risk: Array) -> None:
    p = z.shape[1]
    _add(sums, first + p, 1.0, risk, 0)
    for c in range(p):
        _add(sums, first + c, z[s, c], risk, 0)


@step(fastmath=_FAST_MATH)
def _perturb_compensator(
    plan: Plan, xi: Array, theta: Array, censoring: Array, fitted: bool, risks: Array, baseline: Array
) -> None:
    """Fill the cumulative perturbation of the `baseline` (slots, BLOCK), and the perturbed `risks` (spans, BLOCK).

    If `risks` has room for only one span, they are not kept.
    """
    spans, opens = plan.spans, plan.slots.opens
    baseline.fill(0.0)
    for s in range(len(spans.risk)):
        i = s if len(risks) > 1 else 0
        _perturbed_risk(spans, s, spans.risk[s], xi, theta, censoring, risks, i)
        if fitted:
            # For now, `baseline` holds how the total perturbed risk changes at each slot, going back in time.
            _add(baseline, spans.high[s] - 1, 1.0, risks, i)
            if not opens[spans.low[s]]:
                _add(baseline, spans.low[s] - 1, -1.0, risks, i)
    if fitted:
        _perturb_baseline(plan, xi, censoring, baseline)


@step(allocates=True, fastmath=_FAST_MATH)
def _perturb_baseline(plan: Plan, xi: Array, censoring: Array, baseline: Array) -> None:
    """Turn the changes of total risk in `baseline` into the perturbation that makes each slot's residuals sum to 0."""
    slots, events = plan.slots, plan.events
    n_slots, width = baseline.shape

    # A slot's total residual is `sum xi w dN + dL (tail_risk C(slot) - total perturbed risk)`.
    running = np.zeros(width)
    for j in range(n_slots - 1, -1, -1):
        carried = 0.0 if slots.opens[j + 1] else 1.0
        hazard = slots.hazard[j]
        tail_risk = slots.tail_risk[j]
        step = slots.censoring_step[j]
        for b in resamples(width):
            running[b] = carried * running[b] + baseline[j, b]
            baseline[j, b] = hazard * (tail_risk * censoring[step, b] - running[b])
        for e in range(events.at[j], events.at[j + 1]):
            _add(baseline, j, events.amplitude[e], xi, events.unit[e])

    _pool_copies(slots.original, baseline)

    # The baseline's jump moves by `total residual / total risk - dL C(slot)`, which is summed along each run.
    for j in range(n_slots):
        carried = 0.0 if slots.opens[j] else 1.0
        hazard = slots.hazard[j]
        share = slots.share[j]
        step = slots.censoring_step[j]
        for b in resamples(width):
            running[b] = carried * running[b] + share * baseline[j, b] - hazard * censoring[step, b]
            baseline[j, b] = running[b]


@step(fastmath=_FAST_MATH)
def _pool_copies(originals: Array, totals: Array) -> None:
    """A slot and its copies are one risk set, so they pool their totals."""
    for j, original in enumerate(originals):
        if original != j:
            _add(totals, original, 1.0, totals, j)
    for j, original in enumerate(originals):
        if original != j:
            for b in resamples(totals.shape[1]):
                totals[j, b] = totals[original, b]


@step(fastmath=_FAST_MATH)
def _sum_in_bins(
    plan: Plan, xi: Array, theta: Array, censoring: Array, baseline: Array, bins: Array, residual: Array, out: Array
) -> None:
    """Fill `out` (bins, BLOCK) with the sums of its spans' `xi w dN - (perturbed risk) L - r (perturbation of L)`."""
    spans, slots, events = plan.spans, plan.slots, plan.events
    out.fill(0.0)
    for s in range(len(bins)):
        risk = spans.risk[s]
        first = spans.low[s]
        last = spans.high[s] - 1
        is_late = not slots.opens[first]
        hazard = slots.cumulative[last] - (slots.cumulative[first - 1] if is_late else 0.0)
        _perturbed_risk(spans, s, -risk * hazard, xi, theta, censoring, residual, 0)
        _add(residual, 0, -risk, baseline, last)
        if is_late:
            _add(residual, 0, risk, baseline, first - 1)
        e = spans.event[s]
        if e >= 0:
            _add(residual, 0, events.amplitude[e], xi, events.unit[e])
        for q in range(bins.shape[1]):
            _add(out, bins[s, q], 1.0, residual, 0)


@step(forceinline=True, fastmath=_FAST_MATH)
def _add_compensator(
    target: Array, i: int, hazard: float, risks: Array, s: int, risk: float, baseline: Array, j: int
) -> None:
    """`target[i] += hazard * risks[s] + risk * baseline[j]`."""
    for b in resamples(target.shape[1]):
        target[i, b] += hazard * risks[s, b] + risk * baseline[j, b]


@step(allocates=True, fastmath=_FAST_MATH)
def _largest_squares(sums: Array, starts: Array, record: Array, out: Array, paths: Array) -> None:
    """Fill `out` (processes, BLOCK) with the largest square of each running total of `sums`."""
    width = out.shape[1]
    for q in range(len(out)):
        running = np.zeros(width)
        for k in range(starts[q], starts[q + 1]):
            for b in resamples(width):
                running[b] += sums[k, b]
                out[q, b] = max(out[q, b], running[b] ** 2)
            if record[k] >= 0:
                for b in resamples(min(width, len(paths))):
                    paths[b, q, record[k]] = running[b]


@step(allocates=True, fastmath=_FAST_MATH)
def _sum_on_grid(plan: Plan, xi: Array, risks: Array, baseline: Array, group: Array, cell: Array, out: Array) -> None:
    """Add to `out` (groups, cells + 1, BLOCK) the residuals of each group up to each grid time.

    Write `A(j) = (perturbed risk) L_j + r (perturbation of L_j)`. A span's compensator is A at its last slot, or at the
    grid time if that comes sooner, less A before its first slot. The terms at fixed slots are steps in time.
    """
    _, spans, slots, sweep, events, _ = plan
    n_groups, n_times, width = out.shape
    # Group g at grid time t is row `g * n_times + t` of these.
    sums = out.reshape(n_groups * n_times, width)
    steps = np.zeros(sums.shape)
    perturbed_at_risk = np.zeros(sums.shape)  # these two hold the changes from one grid time to the next
    at_risk = np.zeros(len(sums))
    run_start = 0
    for j in range(len(cell)):
        for e in range(events.at[j], events.at[j + 1]):
            _add(steps, group[events.row[e]] * n_times + cell[j], events.amplitude[e], xi, events.unit[e])
        for s in range(sweep.entering_at[j], sweep.entering_at[j + 1]):
            first = spans.low[s]
            begin = group[spans.row[s]] * n_times + cell[first]
            end = group[spans.row[s]] * n_times + cell[j]
            risk = spans.risk[s]
            at_risk[begin] += risk
            at_risk[end] -= risk
            _add(perturbed_at_risk, begin, 1.0, risks, s)
            _add(perturbed_at_risk, end, -1.0, risks, s)
            _add_compensator(steps, end, -slots.cumulative[j], risks, s, -risk, baseline, j)
            if not slots.opens[first]:
                _add_compensator(steps, begin, slots.cumulative[first - 1], risks, s, risk, baseline, first - 1)
        if slots.opens[j + 1]:
            _close_run(slots, baseline, cell, run_start, cell[j], n_times, at_risk, perturbed_at_risk, sums)
            run_start = j + 1

    for g in range(n_groups):
        for i in range(g * n_times, (g + 1) * n_times - 1):
            _add(sums, i, 1.0, steps, i)
            _add(steps, i + 1, 1.0, steps, i)


@step(forceinline=True, fastmath=_FAST_MATH)
def _close_run(
    slots: PlanSlots, baseline: Array, cell: Array, run_start: int, end: int, n_times: int,
    at_risk: Array, perturbed_at_risk: Array, sums: Array,
) -> None:  # fmt: skip
    """At each grid time inside a run, subtract A for the spans then at risk. Their sums are cleared for the next."""
    j = run_start  # the last slot that grid time t includes
    for t in range(cell[run_start], end):
        while cell[j + 1] <= t:
            j += 1
        for i in range(t, len(sums), n_times):
            _add_compensator(sums, i, -slots.cumulative[j], perturbed_at_risk, i, -at_risk[i], baseline, j)
            _add(perturbed_at_risk, i + 1, 1.0, perturbed_at_risk, i)
            for b in resamples(sums.shape[1]):
                perturbed_at_risk[i, b] = 0.0
            at_risk[i + 1] += at_risk[i]
            at_risk[i] = 0.0
