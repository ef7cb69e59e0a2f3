"""Power against sample size, by simulation."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesgof import limits
from bayesgof.checks.simulation import simulate
from bayesgof.core.envelopes import monte_carlo_error
from bayesgof.core.rows import Array
from bayesgof.data.display import Shown
from bayesgof.errors import BayesgofWarning, DataError, FitError, NotApplicableError, OptionError
from bayesgof.inference.running import Seed, replicate, resolve_seed, stream
from bayesgof.models.fit import Fit
from bayesgof.plots import estimates

Generate = Callable[[int, np.random.Generator], Any]
Test = Callable[[Any, np.random.Generator], Any]


@dataclass(frozen=True, eq=False, repr=False)
class PowerCurve(Shown):
    """The result of `power`. Its `table` has, by `n`, the `power`, its `mc_error`, and replicates that `failed`."""

    table: pd.DataFrame
    alpha: float
    target: float
    n_replicates: int
    random_seed: int

    def n_needed(self, target: float | None = None) -> int | None:
        """The sample size at which power reaches `target`, or None if the sizes tried do not bracket it.

        Power is made to rise with n, and its probit is interpolated in the square root of n.
        """
        from scipy.optimize import isotonic_regression

        goal = self.target if target is None else limits.probability("target", target)
        rising, sizes = isotonic_regression(self.table["power"].to_numpy()).x, self.table.index.to_numpy()
        k = int(np.searchsorted(rising, goal))
        if k in (0, len(sizes)):
            return None
        margin = 0.5 / self.n_replicates
        root = np.interp(
            ndtri(goal), ndtri(np.clip(rising[k - 1 : k + 1], margin, 1 - margin)), np.sqrt(sizes[k - 1 : k + 1])
        )
        return int(np.ceil(root**2 - 1e-9))

    def plot(self, *, ax: Any = None) -> Array:
        """Power against sample size."""
        return estimates.power(self.table, self.target, self.n_needed(), ax)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        needed = self.n_needed()
        line = f"{self.target:.0%} power " + ("lies outside these sizes" if needed is None else f"needs n = {needed:,}")
        return (
            f"Power at level {self.alpha:g}",
            [line],
            self.table,
            [f"{self.n_replicates:,} replicates at each size, seed {self.random_seed}."],
        )


def power(
    generate: Generate | Fit,
    test: Test,
    sizes: Sequence[int],
    *,
    n_replicates: int = 200,
    alpha: float = 0.05,
    target: float = 0.8,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> PowerCurve:
    """Estimate a test's power at several sample sizes. With data from a true model, this is its false-alarm rate.

    Parameters
    ----------
    generate : callable or Fit
        `generate(n, rng)` returns data. A fit stands for `simulate(fit, n, random_seed=rng)`.
    test : callable
        `test(data, rng)` fits a model and returns a test result or a p-value. Pass `rng` on as `random_seed`.
        A replicate whose data cannot be fitted or tested counts as failed, and as not rejected.
    n_jobs : int, optional
        Processes, through joblib; `joblib.parallel_config` can send them to a Dask cluster. The numbers stay the same.

    Examples
    --------
    >>> import bayesgof as bg
    >>> def generate(n, rng):
    ...     return bg.simulate(lambda t, d: 1.0 + d["arm"], n, data={"arm": [0, 1]}, random_seed=rng)
    >>> def test(data, rng):
    ...     return bg.homogeneity_test("Surv(time, event) ~ 1", data, "arm", n_resamples=99, random_seed=rng)
    >>> bg.power(generate, test, [20, 200], n_replicates=20, random_seed=1).table["power"].is_monotonic_increasing
    True
    """
    seed, count = resolve_seed(random_seed), limits.count("n_replicates", n_replicates, 1, limits.RESAMPLES)
    alpha, target = limits.probability("alpha", alpha), limits.probability("target", target)
    ns = sorted({limits.count("sizes", n, 1, limits.ROWS) for n in np.atleast_1d(sizes).tolist()})
    if not ns or not callable(test) or not (callable(generate) or isinstance(generate, Fit)):
        raise OptionError("power needs generate(n, rng) or a fit, test(data, rng), and one or more sizes")
    rows = []
    for n in ns:
        own_seed = int(stream(seed, "power", n).integers(2**62))
        results = replicate(partial(_one, generate, test, n), count, own_seed, n_jobs, f"n = {n}", progressbar)
        failures = [result for result in results if isinstance(result, str)]
        if len(failures) == count:
            raise FitError(f"every replicate failed at n = {n}: {failures[0]}")
        share = sum(not isinstance(result, str) and result <= alpha for result in results) / count
        rows.append((share, float(monte_carlo_error(share, count)), len(failures)))
    return PowerCurve(
        pd.DataFrame(rows, index=pd.Index(ns, name="n"), columns=["power", "mc_error", "failed"]),
        alpha,
        target,
        count,
        seed,
    )


def _one(generate: Generate | Fit, test: Test, n: int, rng: np.random.Generator) -> float | str:
    """A p-value, or the reason for having none."""
    data = simulate(generate, n, random_seed=rng) if isinstance(generate, Fit) else generate(n, rng)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesgofWarning)
            result = test(data, rng)
    except (DataError, FitError, NotApplicableError) as error:
        return str(error)
    pvalue = getattr(result, "pvalue", result)
    if isinstance(pvalue, bool | np.bool_) or not isinstance(pvalue, float | int | np.floating) or not 0 <= pvalue <= 1:
        raise OptionError(f"test must return a test result or a p-value, not {pvalue!r}")
    return float(pvalue)
