"""What all plots share: colours, panels, text and common marks. Global matplotlib settings are never touched."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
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
AXES = ("auto", "value", "quantile")

_N_QUANTILES = 21
_SQUEEZED = 0.1  # the share of a linear axis below which the middle half of the rows is hard to read
_FEW_VALUES = 10
_N_TICKS = 6
_LEEWAY = 0.06  # the share of the axis by which a tick may move to be round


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


def quantile_scale(values: Array, axis: str) -> Array | None:
    """If the axis is to spread the rows evenly, some values and the share of the rows below each: (2, knots)."""
    values = np.sort(values[~np.isnan(values)])
    knots = np.unique(np.quantile(values, np.linspace(0, 1, _N_QUANTILES), method="inverted_cdf"))
    if axis == "value" or len(knots) < 2:
        return None
    shares = (np.searchsorted(values, knots, "left") + np.searchsorted(values, knots, "right")) / (2 * len(values))
    scale = np.array([knots, shares])
    first, third = np.interp([0.25, 0.75], shares, knots)
    is_needed = len(knots) >= _FEW_VALUES and third - first < _SQUEEZED * np.ptp(knots)
    return scale if axis == "quantile" or is_needed else None


def scaled_axis(ax: Any, name: str, scale: Array | None) -> str:
    """Give a panel any `quantile_scale`, and return the label of its axis. What is drawn keeps the user's values."""
    if scale is None:
        return name
    knots, shares = scale
    ax.set_xscale("function", functions=(partial(_along, knots, shares), partial(_along, shares, knots)))
    ax.set_xlim(_along(shares, knots, shares[[0, -1]] + [-0.02, 0.02]))
    ticks = round_ticks(knots, shares)
    ax.set_xticks(ticks, tick_labels(ticks))
    return f"{name} (quantile scale)"


def _along(x: Array, y: Array, at: Any) -> Array:
    """The broken line through some points, carried on straight at both ends."""
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return y[piece] + (at - x[piece]) * (np.diff(y) / np.diff(x))[piece]


def round_ticks(values: Array, positions: Array) -> Array:
    """Round numbers that fall about evenly along an axis on which increasing `values` lie at these `positions`."""
    leeway = _LEEWAY * np.ptp(positions)
    targets = np.linspace(positions[0], positions[-1], _N_TICKS)
    ends = np.interp([targets - leeway, targets + leeway], positions, values)
    return np.unique([_roundest(low, high) for low, high in ends.T])


def _roundest(low: float, high: float) -> float:
    """The number between two others that has the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    largest = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent in range(largest, largest - 15, -1):
        for step in (10.0**exponent, 10.0**exponent / 2):
            multiple = round((low + high) / 2 / step) * step
            if low <= multiple <= high:
                return float(f"{multiple:.15g}")
    return low


def tick_labels(ticks: Array) -> list[str]:
    """Without the noise of floats."""
    return [f"{tick:.10g}" for tick in ticks]
