"""Repeatable runs: seeds, and parallel loops whose results do not depend on the number of workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from bayesgof import limits
from bayesgof.errors import OptionError
from bayesgof.inference.progress import track

T = TypeVar("T")
Seed = int | np.random.Generator | None

_LEAST_RESAMPLES = 19  # With fewer, a Monte Carlo p-value could never be as low as 0.05.
_MOST_DEFAULT_THREADS = 8


def resolve_seed(random_seed: Seed) -> int:
    """A whole-number seed, drawn afresh if none is given, so that every result can record the one it used."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**32))
    if not isinstance(random_seed, Integral) or random_seed < 0:
        raise OptionError(f"random_seed must be a whole number from 0, a Generator or None, not {random_seed!r}")
    return int(random_seed)


def stream(seed: int, purpose: str, *place: int) -> np.random.Generator:
    """An independent generator for each purpose, and for each `place` within it, such as a chain's number.

    Users pass one seed to their simulation, the fit and the checks, and those must not share random numbers.
    """
    purpose_number = int.from_bytes(purpose.encode())
    sequence = np.random.SeedSequence(seed, spawn_key=(purpose_number, *place))
    return np.random.default_rng(sequence)


@dataclass(frozen=True)
class Resampling:
    """The user's options for a Monte Carlo test.

    Attributes
    ----------
    size : int
        The number of resamples behind a p-value.
    seed : int
        The seed, from `resolve_seed`.
    n_jobs : int, optional
        The number of workers.
    progressbar : bool
        Whether long work shows a bar.
    n_draws : int
        The number of draws behind a band.
    shaped_for : float, optional
        For an envelope that follows the residual's spread, the weight of one event. Without it, envelopes are flat.
    engines : dict
        The multiplier engines that have been built under these options, so that the tests of a report share them.
    """

    size: int
    seed: int
    n_jobs: int | None = None
    progressbar: bool = False
    n_draws: int = 1000
    shaped_for: float | None = None
    engines: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def checked(cls, n_resamples: int, random_seed: Seed, n_jobs: int | None, progressbar: bool) -> Resampling:
        """Build the options from a public function's arguments, refusing any that is not allowed."""
        return cls(
            size=limits.count("n_resamples", n_resamples, _LEAST_RESAMPLES, limits.RESAMPLES),
            seed=resolve_seed(random_seed),
            n_jobs=_checked_jobs(n_jobs),
            progressbar=progressbar,
        )


def in_threads(work: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None, label: str, show: bool) -> list[T]:
    """Return `work(task)` for each task, in order. The work should release the GIL, or threads will not help.

    It runs on `n_jobs` threads, by default up to eight. If `show` is true, slow work gets a bar named `label`.
    """
    n_threads = _count_threads(_checked_jobs(n_jobs), len(tasks))
    if n_threads == 1:
        results = map(work, tasks)
        return list(track(results, len(tasks), label, show))
    pool = ThreadPoolExecutor(n_threads)
    try:
        with one_blas_thread():
            pooled_results = pool.map(work, tasks)
            return list(track(pooled_results, len(tasks), label, show))
    finally:
        pool.shutdown(cancel_futures=True)  # After Ctrl-C, only the tasks under way are waited for.


def replicate(
    work: Callable[[np.random.Generator], T], count: int, seed: int, n_jobs: int | None, label: str, show: bool
) -> list[T]:
    """Return `work(rng)` for `count` independent generators, in order.

    It runs through joblib, and the results do not depend on joblib's back end or on `n_jobs`. If `show` is true,
    slow work gets a bar named `label`.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    # Batches of up to 20 replicates spread the cost of sending `work` to a worker, yet keep every worker busy.
    batch_size = max(1, min(20, count // 16))
    batches = [range(first, min(first + batch_size, count)) for first in range(0, count, batch_size)]
    backend, _ = get_active_backend()
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = Parallel(n_jobs=_checked_jobs(n_jobs), return_as=return_as, batch_size=1)
    with one_blas_thread():
        results_by_batch = parallel(delayed(_run_replicates)(work, seed, batch) for batch in batches)
        results = chain.from_iterable(results_by_batch)
        return list(track(results, count, label, show))


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread. Its threads would compete with ours, and they slow down work on small matrices."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    """The controller of native thread pools. It is made once, since finding the loaded libraries is slow."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _run_replicates(work: Callable[[np.random.Generator], T], seed: int, numbers: range) -> list[T]:
    return [work(stream(seed, "replicate", number)) for number in numbers]


def _checked_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a whole number other than 0 (-1 for all cores) or None, not {n_jobs!r}")
    return n_jobs


def _count_threads(n_jobs: int | None, n_tasks: int) -> int:
    """The threads that `n_jobs` asks for. As in joblib, -1 means all cores, -2 all but one, and so on."""
    if n_tasks <= 1:
        return 1
    if n_jobs is not None and n_jobs > 0:
        return n_jobs

    from joblib import cpu_count

    if n_jobs is None:
        return min(cpu_count(), _MOST_DEFAULT_THREADS)
    return max(1, cpu_count() + 1 + n_jobs)
