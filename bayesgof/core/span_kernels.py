"""The compiled loops behind `spans`. The arguments from `row` to `opens` are the fields of `Spans`.

A late entrant is added to a running sum and later taken out again. If its risk is huge, the rounding error would swamp
the small sums of earlier cells. So each such sum carries its rounding errors beside it.

Large working arrays come from the caller, since NumPy asks for huge pages of memory and Numba does not.
"""

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.rows import Array
from bayesgof.core.vector_math import exponentiate

_SMALL_LOAD = 1e-4  # below it, three terms of the series for a chance are more exact than a subtraction
_MOST_FACTORS = 10
_LEAST_CHANCE = 1e-30  # so that a product of that many does not underflow


@kernel
def search(values: Array, edges: Array, stratum: Array, times: Array, inclusive: bool) -> Array:
    """A binary search for each time among the `values` of its stratum; see `search_strata`."""
    found = np.empty(len(times), np.int64)
    for i in range(len(times)):
        low, high = edges[stratum[i]], edges[stratum[i] + 1]
        while low < high:
            middle = (low + high) // 2
            if values[middle] < times[i] or (inclusive and values[middle] == times[i]):
                low = middle + 1
            else:
                high = middle
        found[i] = low
    return found


@kernel(allocates=False)
def add_totals(
    row: Array, low: Array, high: Array, before: Array, after: Array, factor: Array, width: Array, opens: Array,
    values: Array, total: Array, changes: Array,
) -> None:  # fmt: skip
    """Add `Y' values` to `total` (cells, k), for `values` (rows, k). `changes` (cells, k, 2) comes full of zeros."""
    n_cells, n_columns = total.shape
    # Going back in time, a span joins the sum at its last whole cell and leaves it just before its first.
    for s in range(len(row)):
        first, end = low[s], high[s]
        for j in range(n_columns):
            value = values[row[s], j] * factor[s]
            if end > first:
                _carry(changes, end - 1, j, value, 0.0)
                if not opens[first]:
                    _carry(changes, first - 1, j, -value, 0.0)
            if before[s] != 0:
                total[first, j] -= before[s] * value
            if after[s] != 0:
                total[end, j] += after[s] * value
    # Summed from the end of its run, the changes give the total over the spans that cover a cell.
    for c in range(n_cells - 1, -1, -1):
        for j in range(n_columns):
            if not opens[c + 1]:
                _carry(changes, c, j, changes[c + 1, j, 0], changes[c + 1, j, 1])
            total[c, j] += width[c] * (changes[c, j, 0] + changes[c, j, 1])


@kernel(allocates=False)
def add_integrals(
    row: Array, low: Array, high: Array, before: Array, after: Array, factor: Array, width: Array, opens: Array,
    levels: Array, total: Array, running: Array,
) -> None:  # fmt: skip
    """Add `Y levels` to `total` (rows, k), for `levels` (cells, k). `running` (cells, k, 2) comes full of zeros."""
    n_cells, n_columns = levels.shape
    for c in range(n_cells):  # the integral from the start of the run to the end of each cell
        for j in range(n_columns):
            running[c, j, 0] = width[c] * levels[c, j]
            if not opens[c]:
                _carry(running, c, j, running[c - 1, j, 0], running[c - 1, j, 1])
    # A span's integral is a difference of two running integrals, corrected for the parts of cells at its ends.
    for s in range(len(row)):
        first, end = low[s], high[s]
        for j in range(n_columns):
            value = 0.0
            if end > first:
                value = running[end - 1, j, 0]
                if not opens[first]:
                    error = running[end - 1, j, 1] - running[first - 1, j, 1]
                    value = (value - running[first - 1, j, 0]) + error
            if before[s] != 0:
                value -= before[s] * levels[first, j]
            if after[s] != 0:
                value += after[s] * levels[end, j]
            total[row[s], j] += factor[s] * value


@kernel
def scatter_risks(
    row: Array, low: Array, high: Array, before: Array, after: Array, factor: Array, width: Array, opens: Array,
    x: Array, log_weight: Array, index: Array, amount: Array, coefficients: Array,
    changes: Array, errors: Array, total: Array,
) -> None:  # fmt: skip
    """The first loop of `add_totals` for the values `exp(x @ coefficients + log_weight)`, which are never stored.

    `coefficients` has a row (draws,) for each column of `x`, and then those that a row takes by `index` and multiplies
    by `amount`. `changes`, `errors` and `total` are (cells, draws), but `errors` may be empty if every span starts at
    the beginning of its run.
    """
    risk = np.empty(coefficients.shape[1])
    powers = np.empty(coefficients.shape[1], np.int64)
    scales = powers.view(np.float64)
    for s in range(len(low)):
        _relative_risks(x, index, amount, row[s], log_weight[row[s]], coefficients, risk, powers, scales)
        first, end = low[s], high[s]
        if end > first and not len(errors):
            _add(changes[end - 1], factor[s], risk)
        elif end > first:
            _add_exactly(changes[end - 1], errors[end - 1], factor[s], risk)
            if not opens[first]:
                _add_exactly(changes[first - 1], errors[first - 1], -factor[s], risk)
        if before[s] != 0:
            _add(total[first], -before[s] * factor[s], risk)
        if after[s] != 0:
            _add(total[end], after[s] * factor[s], risk)


@kernel(allocates=False)
def accumulate_risks(width: Array, opens: Array, changes: Array, errors: Array, total: Array) -> None:
    """The second loop of `add_totals`, to follow `scatter_risks`."""
    for c in range(len(width) - 1, -1, -1):
        if not opens[c + 1] and not len(errors):
            _add(changes[c], 1.0, changes[c + 1])
        elif not opens[c + 1]:
            _add_exactly(changes[c], errors[c], 1.0, changes[c + 1])
            _add(errors[c], 1.0, errors[c + 1])
        _add(total[c], width[c], changes[c])
        if len(errors):
            _add(total[c], width[c], errors[c])


@kernel(fastmath={"contract", "nsz"})
def add_log_chances(
    row: Array, low: Array, high: Array, before: Array, after: Array, weight: Array, closes: Array,
    x: Array, offset: Array, index: Array, amount: Array, coefficients: Array,
    levels: Array, so_far: Array, total: Array,
) -> None:  # fmt: skip
    """Add `weight log(1 - exp(-load))` of each bracket to `total` (draws,), with risks as in `scatter_risks`.

    A bracket is some spans, the last of which `closes` it. `levels` and their integrals up to each cell, `so_far`, are
    (cells, draws). Logs are slow, so a few chances of the same weight are multiplied first.
    """
    n_draws = len(total)
    risk, load, product = np.empty(n_draws), np.zeros(n_draws), np.ones(n_draws)
    powers = np.empty(n_draws, np.int64)
    scales = powers.view(np.float64)
    n_factors = 0
    for s in range(len(row)):
        _relative_risks(x, index, amount, row[s], offset[row[s]], coefficients, risk, powers, scales)
        at_first, at_end = levels[low[s]], levels[high[s]]
        to_first, to_end = so_far[low[s]], so_far[high[s]]
        head, tail = before[s], after[s]
        for d in range(n_draws):
            load[d] += risk[d] * ((to_end[d] - to_first[d]) + (tail * at_end[d] - head * at_first[d]))
        if not closes[s]:
            continue

        for d in range(n_draws):
            risk[d] = -load[d]
        exponentiate(risk, powers, scales)
        for d in range(n_draws):
            if_small = max(load[d] * (1 - load[d] * (0.5 - load[d] * (1 / 6))), _LEAST_CHANCE)
            product[d] *= if_small if load[d] < _SMALL_LOAD else 1 - risk[d]
            load[d] = 0.0

        n_factors += 1
        if n_factors == _MOST_FACTORS or s + 1 == len(row) or weight[s + 1] != weight[s]:
            for d in range(n_draws):
                total[d] += weight[s] * np.log(product[d])
                product[d] = 1.0
            n_factors = 0


@step(fastmath={"contract", "nnan", "nsz"})
def _relative_risks(
    x: Array, index: Array, amount: Array, i: int, log_weight: float, coefficients: Array,
    out: Array, powers: Array, scales: Array,
) -> None:  # fmt: skip
    """Fill `out` (draws,) with the risks of row i. The last two arguments are working space."""
    for d in range(len(out)):
        out[d] = log_weight
    n_in_fours = x.shape[1] // 4 * 4  # four columns in one pass read and write `out` only once
    for j in range(0, n_in_fours, 4):
        x0, x1, x2, x3 = x[i, j], x[i, j + 1], x[i, j + 2], x[i, j + 3]
        for d in range(len(out)):
            out[d] += (x0 * coefficients[j, d] + x1 * coefficients[j + 1, d]) + (
                x2 * coefficients[j + 2, d] + x3 * coefficients[j + 3, d]
            )
    for j in range(n_in_fours, x.shape[1]):
        value = x[i, j]
        for d in range(len(out)):
            out[d] += value * coefficients[j, d]
    for j in range(index.shape[1]):
        value = amount[i, j]
        looked_up = coefficients[index[i, j]]
        for d in range(len(out)):
            out[d] += value * looked_up[d]
    exponentiate(out, powers, scales)


@step(forceinline=True)
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """A sum and its rounding error (Knuth)."""
    total = a + b
    b_as_added = total - a
    a_as_added = total - b_as_added
    return total, (a - a_as_added) + (b - b_as_added)


@step(forceinline=True)
def _carry(sums: Array, c: int, j: int, value: float, error: float) -> None:
    """Add a value and its rounding error to `sums[c, j]`, which is a sum and its rounding error."""
    sums[c, j, 0], own_error = _two_sum(sums[c, j, 0], value)
    sums[c, j, 1] += own_error + error


@step(forceinline=True)
def _add_exactly(target: Array, errors: Array, amount: float, source: Array) -> None:
    """`target += amount * source`, with the rounding errors of the sums added to `errors`."""
    for j in range(len(target)):
        target[j], error = _two_sum(target[j], amount * source[j])
        errors[j] += error


@step(forceinline=True)
def _add(target: Array, amount: float, source: Array) -> None:
    """`target += amount * source`, without a temporary array."""
    for j in range(len(target)):
        target[j] += amount * source[j]
