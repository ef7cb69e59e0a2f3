"""Seeds, progress bars, threads and replicate loops."""

from __future__ import annotations

import html
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from bayesgof import limits
from bayesgof.errors import OptionError

T = TypeVar("T")
Seed = int | np.random.Generator | None


def resolve_seed(random_seed: Seed) -> int:
    """A whole-number seed, drawn afresh if none is given, so that every result can record the one it used."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**32))
    if not isinstance(random_seed, Integral) or random_seed < 0:
        raise OptionError(f"random_seed must be a whole number from 0, a Generator or None, not {random_seed!r}")
    return int(random_seed)


@dataclass(frozen=True)
class Resampling:
    """The user's options for a Monte Carlo test, checked."""

    size: int
    seed: int
    n_jobs: int | None = None
    progressbar: bool = False
    n_draws: int = 1000  # behind a band

    @classmethod
    def checked(cls, n_resamples: int, random_seed: Seed, n_jobs: int | None, progressbar: bool) -> Resampling:
        size = limits.count("n_resamples", n_resamples, 19, limits.RESAMPLES)
        return cls(size, resolve_seed(random_seed), _checked_jobs(n_jobs), progressbar)


def stream(seed: int, purpose: str, *place: int) -> np.random.Generator:
    """A generator of its own for each purpose.

    Users pass one seed to their simulation, the fit and the checks; those must not share random numbers.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int.from_bytes(purpose.encode()), *place)))


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def watched() -> bool:
    """Whether anybody could see a progress bar."""
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def track(items: Iterable[T], total: int, label: str, show: bool) -> Iterator[T]:
    """Pass `items` through, with a bar that appears once the work has taken half a second and then vanishes."""
    iterator, began, done = iter(items), time.monotonic(), 0
    for item in iterator:
        yield item
        done += 1
        if show and time.monotonic() - began > 0.5 and done < total and watched():
            break
    else:
        return
    with (_notebook_bar if in_notebook() else _terminal_bar)(label, total) as update:
        update(done)
        for finished, item in enumerate(iterator, done + 1):
            yield item
            if time.monotonic() - began > 0.1:
                began = time.monotonic()
                update(finished)


@contextmanager
def _terminal_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def _notebook_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    from IPython.display import display  # rich's own bar would need ipywidgets

    def draw(markup: str) -> dict[str, str]:
        return {"text/html": markup, "text/plain": ""}

    handle, bar = (display(draw(""), raw=True, display_id=True), f'{html.escape(label)} <progress max="{total}"')
    try:
        yield lambda done: handle.update(draw(f'{bar} value="{done}"></progress>'), raw=True)
    finally:
        handle.update(draw(""), raw=True)


def _checked_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a whole number other than 0 (-1 for all cores) or None, not {n_jobs!r}")
    return n_jobs


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: its pool would fight ours, and it is slower on many small matrices."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_threads(work: Callable[[Any], T], tasks: Sequence[Any], n_jobs: int | None, label: str, show: bool) -> list[T]:
    """Run work that releases the GIL, in order, on `n_jobs` threads (by default up to eight)."""
    jobs = _checked_jobs(n_jobs)
    if len(tasks) > 1 and jobs != 1:
        from joblib import cpu_count

        jobs = min(cpu_count(), 8) if jobs is None else max(1, jobs if jobs > 0 else cpu_count() + 1 + jobs)
    if len(tasks) <= 1 or jobs == 1:
        return list(track(map(work, tasks), len(tasks), label, show))
    pool = ThreadPoolExecutor(jobs)
    try:
        with one_blas_thread():
            return list(track(pool.map(work, tasks), len(tasks), label, show))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits only for the tasks under way


def replicate(
    work: Callable[[np.random.Generator], T], count: int, seed: int, n_jobs: int | None, label: str, show: bool
) -> list[T]:
    """Run `work` on `count` independent streams through joblib. The results do not depend on the back end."""
    from joblib import Parallel, delayed

    size = max(1, min(20, count // 16))
    runs = [range(low, min(low + size, count)) for low in range(0, count, size)]
    parallel = Parallel(n_jobs=_checked_jobs(n_jobs), return_as="generator", batch_size=1)
    with one_blas_thread():
        results = parallel(delayed(_run)(work, seed, run) for run in runs)
        return list(track((result for run in results for result in run), count, label, show))


def _run(work: Callable[[np.random.Generator], T], seed: int, places: range) -> list[T]:
    return [work(stream(seed, "replicate", place)) for place in places]
