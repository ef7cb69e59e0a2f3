"""Progress bars for terminals and notebooks. They appear only for slow work, and vanish when it is done."""

import html
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_UPDATES = 0.1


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
    from IPython.display import display

    def as_output(markup: str) -> dict[str, str]:
        return {"text/html": markup, "text/plain": ""}

    handle = display(as_output(""), raw=True, display_id=True)

    def update(done: int) -> None:
        markup = f'{html.escape(label)} <progress max="{total}" value="{done}"></progress>'
        handle.update(as_output(markup), raw=True)

    try:
        yield update
    finally:
        handle.update(as_output(""), raw=True)
