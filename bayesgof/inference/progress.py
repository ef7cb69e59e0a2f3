"""Progress bars and notices for terminals and notebooks. They appear only for slow work, and vanish when it is done."""

import html
import multiprocessing
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from numba.core import event

from bayesgof.collector import collector_paused

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_UPDATES = 0.1
_WIPE_LINE = "\r\x1b[K"


def in_notebook() -> bool:
    """Whether this code runs in a Jupyter kernel."""
    if "IPython" not in sys.modules:
        return False
    shell = sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


def watched() -> bool:
    """Whether anybody could see a progress bar."""
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def track(items: Iterable[T], total: int, label: str, show: bool) -> Iterator[T]:
    """Yield the `total` items. If `show` is true, a bar appears once the work has taken half a second."""
    remaining = iter(items)
    began = time.monotonic()
    for done, item in enumerate(remaining, start=1):
        yield item
        is_slow = time.monotonic() - began > _SECONDS_BEFORE_BAR
        if show and is_slow and done < total and watched():
            yield from _track_with_bar(remaining, done, total, label)
            return


def _track_with_bar(remaining: Iterator[T], done: int, total: int, label: str) -> Iterator[T]:
    """Yield the remaining items under a bar that starts at `done` out of `total`."""
    open_bar = _notebook_bar if in_notebook() else _terminal_bar
    with open_bar(label, total) as update:
        update(done)
        next_update = time.monotonic()
        for item in remaining:
            yield item
            done += 1
            if time.monotonic() >= next_update:
                next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
                update(done)


@contextmanager
def _terminal_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error, and give the function that sets how many items are done."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def _notebook_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar in a notebook's cell, and give the function that sets how many items are done.

    The bar is plain HTML, because rich's own would need ipywidgets.
    """
    with _notebook_line() as show:
        yield lambda done: show(f'{html.escape(label)} <progress max="{total}" value="{done}"></progress>')


@contextmanager
def _notebook_line() -> Iterator[Callable[[str], None]]:
    """Give the function that sets the HTML of a line in a notebook's cell. The line is emptied afterwards."""
    from IPython.display import display

    def as_output(markup: str) -> dict[str, str]:
        return {"text/html": markup, "text/plain": ""}

    handle = display(as_output(""), raw=True, display_id=True)
    try:
        yield lambda markup: handle.update(as_output(markup), raw=True)
    finally:
        handle.update(as_output(""), raw=True)


@contextmanager
def status_line(show: bool) -> Iterator[Callable[[str], None]]:
    """Give the function that says what is being done, on one line that is wiped afterwards."""
    if not (show and watched()):
        yield lambda text: None
    elif in_notebook():
        with _notebook_line() as set_markup:
            yield lambda text: set_markup(html.escape(text))
    else:
        try:
            yield _say_in_terminal
        finally:
            _say_in_terminal("")


def _say_in_terminal(text: str) -> None:
    """A line that wrapped could not be wiped."""
    printable = "".join(filter(str.isprintable, text))[: shutil.get_terminal_size().columns - 1]
    print(_WIPE_LINE + printable, end="", file=sys.stderr, flush=True)


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Say what is being compiled, for as long as that takes. A log, which cannot be wiped, is told once."""
    notice = f"bayesgof is compiling {what} ..."
    if not watched():
        _log_once(notice)
    with status_line(show=True) as say:
        say(notice)
        yield


@cache
def _log_once(notice: str) -> None:
    is_worker = multiprocessing.parent_process() is not None
    if sys.stderr is not None and not is_worker:
        print(notice, file=sys.stderr, flush=True)


class _KernelNotices(event.Listener):
    """Numba tells this of each function that it compiles, one thread at a time, and of none that it loads."""

    def __init__(self) -> None:
        self._announced: Any = None
        self._notice = ExitStack()

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"]
        if self._announced is None and str(function.py_func.__module__).startswith("bayesgof."):
            self._announced = function
            is_cached = function.stats.cache_path is not None
            how_often = "once for this installation" if is_cached else "set NUMBA_CACHE_DIR to a folder to keep them"
            self._notice.enter_context(collector_paused())
            self._notice.enter_context(compiling(f"its numerical routines ({how_often})"))

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._announced:
            self._announced = None
            self._notice.close()


event.register("numba:compile", _KernelNotices())
