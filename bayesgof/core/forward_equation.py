"""One step of Kolmogorov's forward equation, for many sets of hazards at once."""

import numpy as np

from bayesgof.core.compiling import kernel
from bayesgof.core.rows import Array

_MOST_LOAD = 100.0  # of a state in one step: any more empties it no further, and would take longer
_MOST_TERMS = 30
_NEGLIGIBLE = 1e-17


@kernel
def advance(chances: Array, inflow: Array, loads: Array, origin: Array, target: Array) -> None:
    """Move `chances` (n, states) through a step in which each transition has the cumulative hazard `loads` (n, k).

    The hazards are taken as constant within the step, and any `inflow` (n or 0, states) arrives evenly. So this solves
    `p' = p Q + inflow` by Taylor's series, in parts in which no state has a load above one.
    """
    n_states, n_moves = chances.shape[1], len(origin)
    exits, term, following = np.empty(n_states), np.empty(n_states), np.empty(n_states)
    rate = np.empty(n_moves)
    for i in range(len(chances)):
        exits[:] = 0.0
        for k in range(n_moves):
            exits[origin[k]] += loads[i, k]
        n_parts = int(min(exits.max(), _MOST_LOAD)) + 1
        for k in range(n_moves):
            rate[k] = loads[i, k] / max(exits[origin[k]] / _MOST_LOAD, 1.0) / n_parts

        for _ in range(n_parts):
            for s in range(n_states):
                term[s] = chances[i, s]
            for order in range(1, _MOST_TERMS):
                for s in range(n_states):
                    following[s] = inflow[i, s] / n_parts if order == 1 and len(inflow) else 0.0
                for k in range(n_moves):
                    flow = term[origin[k]] * rate[k]
                    following[origin[k]] -= flow
                    following[target[k]] += flow
                size, inverse = 0.0, 1.0 / order
                for s in range(n_states):
                    term[s] = following[s] * inverse
                    chances[i, s] += term[s]
                    size += abs(term[s])
                if size < _NEGLIGIBLE:
                    break
