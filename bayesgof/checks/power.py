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
from bayesgof.arguments import shared_arguments
from bayesgof.checks.simulation import simulate
from bayesgof.core.envelopes import monte_carlo_error
from bayesgof.core.rows import Array
from bayesgof.data.display import Shown
from bayesgof.errors import BayesgofWarning, DataError, FitError, NotApplicableError, OptionError
from bayesgof.figures import estimates
from bayesgof.fits.fit import Fit
from bayesgof.inference.running import Seed, replicate, resolve_seed, stream

Generate = Callable[[int, np.random.Generator], Any]
Test = Callable[[Any, np.random.Generator], Any]


@dataclass(frozen=True, eq=False, repr=False)
class PowerCurve(Shown):
    """The result of `power`.

    Attributes
    ----------
    table : DataFrame
        By sample size `n`: the `power`, its `mc_error`, and the number of replicates that `failed`.
    alpha : float
        The level of the test.
    target : float
        The power that is aimed for.
    n_replicates, random_seed : int
        The number of data sets at each size, and the seed of the simulation.
    """

    table: pd.DataFrame
    alpha: float
    target: float
    n_replicates: int
    random_seed: int

    def n_needed(self, target: float | None = None) -> int | None:
        """Estimate the sample size at which the power reaches a target.

        Power is made to rise with n, and its probit is interpolated in the square root of n.

        Parameters
        ----------
        target : float, optional
            The power to reach. By default it is the `target` that was given to `power`.

        Returns
        -------
        int or None
            The sample size, or None if the sizes that were tried do not bracket it.

        Examples
        --------
        >>> import bayesgof as bg
        >>> from scipy import stats
        >>> def generate(n, rng):
        ...     return rng.normal(0.5, size=n)
        >>> def z_test(data, rng):
        ...     return stats.norm.sf(data.sum() / len(data) ** 0.5)
        >>> curve = bg.power(generate, z_test, [10, 40], random_seed=1)
        >>> 20 < curve.n_needed(0.8) < 30
        True
        """
        from scipy.optimize import isotonic_regression

        target = self.target if target is None else limits.probability("target", target)
        sizes = self.table.index.to_numpy()
        rising_power = isotonic_regression(self.table["power"].to_numpy()).x
        first_enough = int(np.searchsorted(rising_power, target))
        if first_enough in (0, len(sizes)):
            return None
        bracket = slice(first_enough - 1, first_enough + 1)
        margin = 0.5 / self.n_replicates  # keeps the probit of a power of zero or one finite
        probits = ndtri(np.clip(rising_power[bracket], margin, 1 - margin))
        root_n = np.interp(ndtri(target), probits, np.sqrt(sizes[bracket]))
        return int(np.ceil(root_n**2 - 1e-9))

    @shared_arguments
    def plot(self, *, ax: Any = None) -> Array:
        """Draw the power against the sample size.

        Parameters
        ----------
        $ax

        Returns
        -------
        array of Axes
            The one panel.

        Examples
        --------
        >>> import bayesgof as bg
        >>> from scipy import stats
        >>> def generate(n, rng):
        ...     return rng.normal(0.5, size=n)
        >>> def z_test(data, rng):
        ...     return stats.norm.sf(data.sum() / len(data) ** 0.5)
        >>> axes = bg.power(generate, z_test, [10, 20, 40], random_seed=1).plot()
        """
        return estimates.power(self.table, self.target, self.n_needed(), ax)

    def _parts(self) -> tuple[str, list[str], pd.DataFrame | None, list[str]]:
        needed = self.n_needed()
        verdict = "lies outside these sizes" if needed is None else f"needs n = {needed:,}"
        title = f"Power at level {self.alpha:g}"
        lines = [f"{self.target:.0%} power {verdict}"]
        notes = [f"{self.n_replicates:,} replicates at each size, seed {self.random_seed}."]
        return title, lines, self.table, notes


@shared_arguments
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
    """Estimate a test's power at several sample sizes.

    With data from a true model, this is the test's false-alarm rate.

    Parameters
    ----------
    generate : callable or Fit
        `generate(n, rng)` returns data. A fit stands for `simulate(fit, n, random_seed=rng)`.
    test : callable
        `test(data, rng)` fits a model and returns a test result or a p-value. Pass `rng` on as `random_seed`.
        A replicate whose data cannot be fitted or tested counts as failed, and as not rejected.
    sizes : sequence of int
        The sample sizes to try.
    n_replicates : int
        The number of data sets at each size.
    alpha : float
        The level of the test: a p-value at or below it is a rejection.
    target : float
        The power for which the result reports the sample size needed.
    $random_seed
    n_jobs : int, optional
        Processes, through joblib; `joblib.parallel_config` can send them to a Dask cluster. The numbers stay the same.
    $progressbar

    Returns
    -------
    PowerCurve
        A `table` of the power at each size, with `n_needed()` and `plot()`.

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
    seed = resolve_seed(random_seed)
    n_replicates = limits.count("n_replicates", n_replicates, 1, limits.RESAMPLES)
    alpha = limits.probability("alpha", alpha)
    target = limits.probability("target", target)
    sizes = sorted({limits.count("sizes", n, 1, limits.ROWS) for n in np.atleast_1d(sizes).tolist()})
    can_generate = callable(generate) or isinstance(generate, Fit)
    if not (sizes and can_generate and callable(test)):
        raise OptionError("power needs generate(n, rng) or a fit, test(data, rng), and one or more sizes")

    rows = []
    for n in sizes:
        seed_of_size = int(stream(seed, "power", n).integers(2**62))
        work = partial(_generate_and_test, generate, test, n)
        results = replicate(work, n_replicates, seed_of_size, n_jobs, f"n = {n}", progressbar)
        rows.append(_tally(results, n, alpha))
    table = pd.DataFrame(rows, index=pd.Index(sizes, name="n"))
    return PowerCurve(table=table, alpha=alpha, target=target, n_replicates=n_replicates, random_seed=seed)


def _generate_and_test(generate: Generate | Fit, test: Test, n: int, rng: np.random.Generator) -> float | str:
    """One replicate's p-value, or the reason why it has none."""
    data = simulate(generate, n, random_seed=rng) if isinstance(generate, Fit) else generate(n, rng)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayesgofWarning)
            result = test(data, rng)
    except (DataError, FitError, NotApplicableError) as error:
        return str(error)
    pvalue: Any = getattr(result, "pvalue", result)
    is_number = isinstance(pvalue, float | int | np.floating) and not isinstance(pvalue, bool)
    if not is_number or not 0 <= pvalue <= 1:
        raise OptionError(f"test must return a test result or a p-value, not {pvalue!r}")
    return float(pvalue)


def _tally(results: list[float | str], n: int, alpha: float) -> dict[str, float]:
    """The table's row for size `n`, from the results of `_generate_and_test`."""
    failures = [result for result in results if isinstance(result, str)]
    pvalues = [result for result in results if not isinstance(result, str)]
    if not pvalues:
        raise FitError(f"every replicate failed at n = {n}: {failures[0]}")
    share_rejected = sum(pvalue <= alpha for pvalue in pvalues) / len(results)
    mc_error = float(monte_carlo_error(share_rejected, len(results)))
    return {"power": share_rejected, "mc_error": mc_error, "failed": len(failures)}
