"""Colours, panels and literal text. Global matplotlib settings are never touched."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import OptionError

# Okabe and Ito's colours.
BLUE, ORANGE, GREEN, SKY, PURPLE, YELLOW, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#56B4E9",
    "#CC79A7",
    "#E69F00",
    "#777777",
)
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, YELLOW, SKY, "black")
MOST_POINTS = 5000
_OFFSCREEN: ContextVar[bool] = ContextVar("offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Make figures that pyplot never sees, for pages and files."""
    token = _OFFSCREEN.set(True)
    try:
        yield
    finally:
        _OFFSCREEN.reset(token)


def panels(count: int, ax: Any, columns: int | None = None) -> Array:
    """A flat array of `count` axes: the user's, or those of a new figure."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if len(axes) < count:
            raise OptionError(f"this plot has {count} panels, but ax holds {len(axes)}")
        return axes[:count]
    columns = min(count, columns or (2 if count == 4 else 3))
    rows = -(-count // columns)
    options: dict[str, Any] = {"figsize": (max(4.1 * columns, 6.4), 2.9 * rows + 1.1), "layout": "constrained"}
    if _OFFSCREEN.get():
        from matplotlib.figure import Figure

        figure = Figure(**options)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    figure.set_gid("bayesgof")
    axes = np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], dtype=object)
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.locator_params(nbins=6)
    return axes


@cache
def _font_with(character: str) -> str | None:
    """An installed font that has a character which matplotlib's own lacks."""
    from matplotlib import font_manager

    if font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_char_index(ord(character)):
        return None
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: ("Sans" not in entry.name, entry.name)):
        if entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            try:
                if font_manager.get_font(entry.fname).get_char_index(ord(character)):
                    return str(entry.name)
            except (OSError, RuntimeError):
                continue
    return None


def literal(text: Any, words: str | None = None) -> None:
    """Make a matplotlib Text show its words as they are, in whatever script."""
    words = "".join(c if c.isprintable() or c == "\n" else " " for c in (text.get_text() if words is None else words))
    fonts = [font for font in dict.fromkeys(_font_with(c) for c in words if not c.isascii()) if font]
    text.set(text=words, parse_math=False, usetex=False, fontfamily=[*text.get_fontfamily(), *fonts])


def label(ax: Any, x: str, y: str, title: str | None = None) -> None:
    literal(ax.xaxis.label, x)
    literal(ax.yaxis.label, y)
    if title is not None:
        literal(ax.set_title("", fontsize="medium"), title)


def legend(axes: Array, entries: dict[str, Any], inside: bool = False) -> None:
    """One legend: under a figure of ours, or in the first of the user's axes."""
    figure, options = axes[0].figure, {"frameon": False, "fontsize": "small"}
    if figure.get_gid() == "bayesgof" and not inside:
        options |= {"loc": "outside lower center", "ncols": min(len(entries), 2 if len(axes) == 1 else 3)}
        box = figure.legend(list(entries.values()), ["-"] * len(entries), **options)
    else:
        box = axes[0].legend(list(entries.values()), ["-"] * len(entries), **options)
    for text, words in zip(box.get_texts(), entries, strict=True):
        literal(text, words)


def band(
    ax: Any, x: Any, lower: Any, upper: Any, alpha: float = 0.25, colour: str = BLUE, step: str | None = "post"
) -> Any:
    return ax.fill_between(x, lower, upper, step=step, color=colour, alpha=alpha, linewidth=0)


def envelope(ax: Any, half_width: float) -> Any:
    """The reference envelope: always a pair of dashed orange lines, never a fill."""
    ax.axhline(0, color=GREY, linewidth=0.6)
    reach = half_width if np.isfinite(half_width) else np.nan
    for sign in (-1, 1):
        line = ax.axhline(sign * reach, color=ORANGE, linestyle="--", linewidth=1.4)
    return line


def spaghetti(ax: Any, x: Array, paths: Array, colour: str = GREY) -> Any:
    return ax.plot(x, paths.T, drawstyle="steps-post", color=colour, alpha=0.25, linewidth=0.6, rasterized=True)[0]


def points(ax: Any, x: Array, y: Array) -> Any:
    """A scatter; past 5,000 points it shows evenly spaced ranks of y, so both extremes stay."""
    shown = np.argsort(y)[np.unique(np.linspace(0, len(y) - 1, min(len(y), MOST_POINTS)).astype(int))]
    return ax.scatter(x[shown], y[shown], s=9, color=GREY, alpha=0.5, linewidths=0, rasterized=True)


def p_text(p: float) -> str:
    return "nothing to test" if np.isnan(p) else f"p = {p:.2g}"
