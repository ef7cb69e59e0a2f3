"""What all plots share: colours, panels, text and common marks. Global matplotlib settings are never touched."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import OptionError

# Okabe and Ito's colours, which colour-blind readers can tell apart, and a grey.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
YELLOW = "#E69F00"
GREY = "#777777"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, YELLOW, SKY, "black")

MOST_POINTS = 5000  # A scatter plot shows no more points than this.

_OPPOSITE = {"<": "≥", "<=": ">", ">": "≤", ">=": "<", "==": "≠", "!=": "="}
_SIDE = r"(?:(?!\b(?:and|or|not)\b)[^<>=!&|()]|\([^<>=!&|()]*\))+?"
_NEGATED = re.compile(rf"not \(({_SIDE}) *(<=|>=|==|!=|<|>) *({_SIDE})\)")

_OWN_FIGURE = "bayesgof"  # This id tells a figure made here from one of the user's.
_OFFSCREEN: ContextVar[bool] = ContextVar("offscreen", default=False)


# Figures and panels


@contextmanager
def offscreen() -> Iterator[None]:
    """Within this block, make figures that pyplot never sees, for pages and files."""
    token = _OFFSCREEN.set(True)
    try:
        yield
    finally:
        _OFFSCREEN.reset(token)


def panels(count: int, ax: Any, columns: int | None = None, height: float = 2.9) -> Array:
    """A flat array of `count` axes: the user's if `ax` is given, or else those of a new figure.

    By default a new figure has three columns, but four panels make a square. `height` is each row's, in inches.
    """
    if ax is not None:
        axes = np.asarray(ax, dtype=object).ravel()
        if len(axes) < count:
            raise OptionError(f"this plot has {count} panels, but ax holds {len(axes)}")
        return axes[:count]

    if columns is None:
        columns = 2 if count == 4 else 3
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = _new_figure(rows * height, columns)
    axes = np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], dtype=object)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=6)
    return axes


def _new_figure(panels_height: float, columns: int) -> Any:
    """An empty figure with room for a grid of panels and a legend below them."""
    width = max(4.1 * columns, 6.4)
    height = panels_height + 1.1
    if _OFFSCREEN.get():
        from matplotlib.figure import Figure

        figure = Figure(figsize=(width, height), layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.set_gid(_OWN_FIGURE)
    return figure


# Text


def literal(text: Any, words: str | None = None) -> None:
    """Make a matplotlib Text show `words`, by default its own, exactly as they are and in whatever script.

    Labels come from the user's data, so a dollar sign must not start mathematics.
    """
    if words is None:
        words = text.get_text()
    words = "".join(character if character.isprintable() or character == "\n" else " " for character in words)
    fonts = [*text.get_fontfamily(), *_fallback_fonts(words)]
    text.set(text=words, parse_math=False, usetex=False, fontfamily=fonts)


def _fallback_fonts(words: str) -> list[str]:
    """The installed fonts that supply the characters which matplotlib's own font lacks, each named once."""
    fonts = []
    for character in words:
        font = None if character.isascii() else _font_with(character)
        if font and font not in fonts:
            fonts.append(font)
    return fonts


@cache
def _font_with(character: str) -> str | None:
    """An installed font that has this character, or None if matplotlib's own font has it or no font does."""
    from matplotlib import font_manager

    def has_character(font_file: str) -> bool:
        return bool(font_manager.get_font(font_file).get_char_index(ord(character)))

    if has_character(font_manager.findfont("DejaVu Sans")):
        return None
    sans_serif_first = sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    for font in sans_serif_first:
        is_regular = font.style == "normal" and font.weight == 400
        if not is_regular or "Last Resort" in font.name:  # Last Resort draws a placeholder for every character.
            continue
        try:
            if has_character(font.fname):
                return str(font.name)
        except (OSError, RuntimeError):  # The font's file is missing or damaged.
            continue
    return None


def label(ax: Any, x: str, y: str, title: str | None = None) -> None:
    """Name a panel's two axes, and give it a title if there is one."""
    literal(ax.xaxis.label, x)
    literal(ax.yaxis.label, y)
    if title is not None:
        literal(ax.set_title("", fontsize="medium"), title)


def legend(axes: Array, entries: dict[str, Any], inside: bool = False) -> None:
    """Draw one legend for all the panels, from a dict of artists by label.

    It goes below a figure that was made here. It goes in the first panel if the axes are the user's, or if `inside`
    is true.
    """
    figure = axes[0].figure
    artists = list(entries.values())
    # The real labels are set afterwards, because matplotlib would drop any that starts with an underscore.
    placeholders = ["-"] * len(entries)
    options = {"frameon": False, "fontsize": "small"}
    if figure.get_gid() == _OWN_FIGURE and not inside:
        most_columns = 2 if len(axes) == 1 else 3
        columns = min(len(entries), most_columns)
        box = figure.legend(artists, placeholders, loc="outside lower center", ncols=columns, **options)
    else:
        box = axes[0].legend(artists, placeholders, **options)
    for text, words in zip(box.get_texts(), entries, strict=True):
        literal(text, words)


def stratum_title(name: Any) -> str:
    """A stratum's label, with a negated comparison turned round: `not (load < 150)` reads `load ≥ 150`."""
    return _NEGATED.sub(lambda match: f"{match[1]} {_OPPOSITE[match[2]]} {match[3]}", str(name))


def p_text(p: float) -> str:
    """A p-value as it appears in a title."""
    return "nothing to test" if np.isnan(p) else f"p = {p:.2g}"


# Marks. Those that belong in a legend return an artist for it.


def cycle_colour(index: int) -> str:
    """The colour of the series with this index. The colours repeat after seven."""
    return CYCLE[index % len(CYCLE)]


def zero_line(ax: Any) -> None:
    """Draw a thin horizontal line at zero."""
    ax.axhline(0, color=GREY, linewidth=0.6)


def step_line(ax: Any, x: Any, y: Any, colour: str = BLUE, **options: Any) -> Any:
    """Draw a step function that takes the value `y[i]` from `x[i]` on."""
    return ax.step(x, y, where="post", color=colour, **options)[0]


def band(
    ax: Any, x: Any, lower: Any, upper: Any, alpha: float = 0.25, colour: str = BLUE, step: str | None = "post"
) -> Any:
    """Fill the space between two limits. They are step functions, unless `step` is None."""
    return ax.fill_between(x, lower, upper, step=step, color=colour, alpha=alpha, linewidth=0)


def envelope(ax: Any, half_width: float) -> Any:
    """Draw a reference envelope about zero. It is always a pair of dashed orange lines, and never a fill."""
    zero_line(ax)
    if not np.isfinite(half_width):
        half_width = np.nan  # Nothing is drawn, but the legend still gets its line.
    for sign in (-1, 1):
        line = ax.axhline(sign * half_width, color=ORANGE, linestyle="--", linewidth=1.4)
    return line


def envelope_along(ax: Any, x: Array, half_width: Array | float) -> Any:
    """As `envelope`, for a half-width that may differ from one point of `x` to the next."""
    widths = np.broadcast_to(half_width, x.shape)
    if not np.isfinite(widths).all() or not np.ptp(widths):
        return envelope(ax, widths[0])
    zero_line(ax)
    for sign in (-1, 1):
        line = step_line(ax, x, sign * widths, colour=ORANGE, linestyle="--", linewidth=1.4)
    return line


def spaghetti(ax: Any, x: Array, paths: Array, colour: str = GREY) -> Any:
    """Draw many faint step functions, `paths` (paths, points), over `x` (points,)."""
    lines = ax.plot(x, paths.T, drawstyle="steps-post", color=colour, alpha=0.25, linewidth=0.6, rasterized=True)
    return lines[0]


def points(ax: Any, x: Array, y: Array) -> Any:
    """Draw a scatter plot. Past `MOST_POINTS` it shows evenly spaced ranks of `y`, so that both extremes stay."""
    n_shown = min(len(y), MOST_POINTS)
    ranks = np.unique(np.linspace(0, len(y) - 1, n_shown).astype(int))
    shown = np.argsort(y)[ranks]
    return ax.scatter(x[shown], y[shown], s=9, color=GREY, alpha=0.5, linewidths=0, rasterized=True)
