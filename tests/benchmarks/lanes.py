"""What the vector instructions of `bayesgof/core/lanes.py` gain over plain Numba: `python -m tests.benchmarks.lanes`.

Each figure is the least CPU time of several whole calls on one thread. The kernels take turns, so that other work on
the machine affects them alike. The plain kernels are also tried on wider blocks of resamples, which suit their loops
better, and the gain is measured against the quickest of them.
"""

import os
import time
from functools import partial
from unittest.mock import patch

from threadpoolctl import threadpool_limits

import bayesgof as bg
from bayesgof.core.multipliers import engine
from tests.benchmarks.work import QUIET, cohort

N_ROWS = 10_000
N_RESAMPLES = 1024  # a whole number of blocks at every width
N_REPEATS = 15
PLAIN_WIDTHS = (16, 32, 64)
TESTS = (bg.proportionality_test, bg.functional_form_test, bg.link_test, bg.omnibus_test)


def cpu_milliseconds(call, plain, width):
    with patch.dict(os.environ, BAYESGOF_PLAIN_KERNELS="1" if plain else "0"), patch.object(engine, "BLOCK", width):
        began = time.process_time()
        call()
        return 1000 * (time.process_time() - began)


def least_times(call):
    """The least time with the vector kernels, and then with the plain ones at each width."""
    variants = [(False, engine.BLOCK), *((True, width) for width in PLAIN_WIDTHS)]
    rounds = [[cpu_milliseconds(call, plain, width) for plain, width in variants] for _ in range(N_REPEATS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def main():
    data, formula = cohort(N_ROWS)
    fit = bg.fit_cox(formula, data, method="mle")
    headings = ["Call", "Vector (ms)", *(f"Plain, blocks of {width}" for width in PLAIN_WIDTHS), "Gain"]
    print(f"| {' | '.join(headings)} |")
    print("|---" * len(headings) + "|")
    for test in TESTS:
        with threadpool_limits(1):
            vector, *plain = least_times(partial(test, fit, n_resamples=N_RESAMPLES, n_jobs=1, **QUIET))
        times = " | ".join(f"{milliseconds:.0f}" for milliseconds in (vector, *plain))
        print(f"| `{test.__name__}` | {times} | {min(plain) / vector:.1f} |", flush=True)


if __name__ == "__main__":
    main()
