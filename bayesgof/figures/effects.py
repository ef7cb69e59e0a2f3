"""Plots of hazard ratios."""

from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import GREY

_RUG_MARKS = 300
_WIDEST_RATIO = 30.0  # by which a band may stretch the axis beyond the estimates


class Panel(NamedTuple):
    """Hazard ratios along `x`. Each of the `curves` is an estimate and its limits (3, points).

    The `shape` is "line", "steps" or "points", `rug` holds the values that the data have, and `scale` is any
    `quantile_scale`.
    """

    axis: str
    title: str
    x: Array
    curves: dict[str, Array]
    shape: str
    rug: Array | None = None
    scale: Array | None = None


def hazard_ratios(shown: list[Panel], quantity: str, prob: float, ax: Any) -> Array:
    """Draw each panel on a log scale."""
    axes = style.panels(len(shown), ax, height=3.3)
    entries: dict[str, Any] = {}
    for axis, panel in zip(axes, shown, strict=True):
        axis.axhline(1, color=GREY, linewidth=0.6)
        entries |= _draw_points(axis, panel, prob) if panel.shape == "points" else _draw_curves(axis, panel, prob)
        _log_scale(axis, np.hstack(list(panel.curves.values())))
        style.label(axis, style.scaled_axis(axis, panel.axis, panel.scale), quantity, panel.title)
    style.legend(axes, entries)
    return axes


def _draw_points(ax: Any, panel: Panel, prob: float) -> dict[str, Any]:
    ((estimate, lower, upper),) = panel.curves.values()
    places = np.arange(len(estimate))
    marks = ax.errorbar(places, estimate, np.abs([estimate - lower, upper - estimate]), fmt="o", color="black")
    ax.set_xticks(places, panel.x, parse_math=False, rotation=45 if sum(map(len, panel.x)) > 40 else 0)
    ax.set_xlim(-0.5, len(places) - 0.5)
    for text in ax.get_xticklabels():
        style.literal(text)
    return {f"Estimate and {prob:.0%} interval": marks}


def _draw_curves(ax: Any, panel: Panel, prob: float) -> dict[str, Any]:
    # A period is closed on the right, so a value holds up to its time.
    step = "pre" if panel.shape == "steps" else None
    entries = {}
    bands = []
    for k, (name, (estimate, lower, upper)) in enumerate(panel.curves.items()):
        colour = style.cycle_colour(k)
        entries[name] = ax.plot(panel.x, estimate, color=colour, drawstyle="steps-pre" if step else "default")[0]
        bands.append(style.band(ax, panel.x, lower, upper, alpha=0.2, colour=colour, step=step))
    entries[f"{prob:.0%} pointwise band"] = bands[0]
    if panel.rug is not None:
        marks = np.quantile(panel.rug, np.linspace(0, 1, min(len(panel.rug), _RUG_MARKS)), method="nearest")
        marks = marks[(marks >= panel.x[0]) & (marks <= panel.x[-1])]
        at_foot = {"transform": ax.get_xaxis_transform(), "color": GREY, "alpha": 0.5}
        entries["Values in the data"] = ax.plot(marks, np.full(len(marks), 0.02), "|", **at_foot)[0]
    return entries


def _log_scale(ax: Any, limits: Array) -> None:
    """With plain numbers as ticks."""
    from matplotlib import ticker

    estimate, lower, upper = np.where(np.isfinite(limits) & (limits > 0), limits, 1.0)
    low = min(max(lower.min(), estimate.min() / _WIDEST_RATIO), 1.0) / 1.1
    high = max(min(upper.max(), estimate.max() * _WIDEST_RATIO), 1.0) * 1.1
    ax.set(yscale="log", ylim=(low, high))
    if high / low < 3:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        multiples = (1, 1.5, 2, 3, 5, 7) if high / low < 15 else (1, 2, 5) if high / low < 500 else (1,)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=multiples))
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())
