"""Multiplier resampling of cumulative residual processes (Lin, Wei and Ying; Li, Scheike and Zhang).

`plan` states the formula and lays out the arrays of one fit. `engine` draws the multipliers, and `processes` defines
what the tests measure. The loops are in `kernels`.
"""

from bayesgof.core.multipliers.engine import Engine, Multipliers, Task
from bayesgof.core.multipliers.processes import (
    Process,
    bridge_shapes,
    group_sums,
    integration_weights,
    ordered_process,
    score_process,
    shaped_score_process,
    surface_process,
)

__all__ = [
    "Engine",
    "Multipliers",
    "Process",
    "Task",
    "bridge_shapes",
    "group_sums",
    "integration_weights",
    "ordered_process",
    "score_process",
    "shaped_score_process",
    "surface_process",
]
