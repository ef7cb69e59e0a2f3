"""Plots of residuals as points, with a smooth curve or with their outliers named."""

from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import BLUE, ORANGE


class Cloud(NamedTuple):
    """The points of one panel.

    Attributes
    ----------
    title : str or None
        The panel's title.
    axes : (str, str)
        The names of the x axis and the y axis.
    x, y : array (points,)
        The points.
    reference : float
        The height of the dashed line about which the points lie if the model fits.
    smooth : array (4, grid), optional
        Its rows are a grid of x, a smooth curve on that grid, and the curve's lower and upper 95% limits.
    named : dict, optional
        The labels of the points to name, by their position in `x` and `y`.
    ticks : (array, list of str), optional
        The positions and labels of the ticks on the x axis.
    scale : array (2, knots), optional
        The `quantile_scale` of the x axis.
    """

    title: str | None
    axes: tuple[str, str]
    x: Array
    y: Array
    reference: float = 0.0
    smooth: Array | None = None
    named: dict[int, str] | None = None
    ticks: tuple[Array, list[str]] | None = None
    scale: Array | None = None


def clouds(shown: list[Cloud], reference: str, ax: Any) -> Array:
    """Draw each cloud in a panel of its own. `reference` is the legend's label for the dashed line."""
    axes = style.panels(len(shown), ax)
    entries = {}
    for panel, cloud in zip(axes, shown, strict=True):
        entries["Residuals"] = style.points(panel, cloud.x, cloud.y)
        entries[reference] = panel.axhline(cloud.reference, color=ORANGE, linestyle="--", linewidth=1.2)
        if cloud.smooth is not None:
            grid, curve, lower, upper = cloud.smooth
            entries["Smooth"] = panel.plot(grid, curve, color=BLUE)[0]
            entries["95% pointwise band"] = style.band(panel, grid, lower, upper, step=None)
            _zoom_to_band(panel, cloud, lower, upper)
        if cloud.named is not None:
            for position, name in cloud.named.items():
                entries["Largest, by row label"] = _name_point(panel, cloud.x[position], cloud.y[position], name)
        if cloud.ticks is not None:
            positions, labels = cloud.ticks
            panel.set_xticks(positions, labels)
        x_name, y_name = cloud.axes
        style.label(panel, style.scaled_axis(panel, x_name, cloud.scale), y_name, cloud.title)
    style.legend(axes, entries)
    return axes


def _zoom_to_band(ax: Any, cloud: Cloud, lower: Array, upper: Array) -> None:
    """Leave a few wild residuals out of view if they would flatten the smooth curve.

    The band, the reference line and the middle 96% of the points always stay in view.
    """
    low_quantile, high_quantile = np.quantile(cloud.y, [0.02, 0.98])
    bottom = min(low_quantile, lower.min(), cloud.reference)
    top = max(high_quantile, upper.max(), cloud.reference)
    height = top - bottom
    if 0 < 2 * height < np.ptp(cloud.y):
        margin = 0.3 * height
        ax.set_ylim(bottom - margin, top + margin)


def _name_point(ax: Any, x: float, y: float, name: str) -> Any:
    """Mark a point and write its name beside it. Return the marker."""
    marker = ax.plot(x, y, "o", color=BLUE, markersize=4)[0]
    text = ax.annotate("", (x, y), xytext=(4, 2), textcoords="offset points", fontsize="small")
    style.literal(text, name)
    return marker


def funnel(expected: Array, residual: Array, title: str, ax: Any) -> Array:
    """Draw observed minus expected events against expected events, a point for each group, with Poisson limits."""
    axes = style.panels(1, ax)
    panel = axes[0]
    entries = {"A group": panel.plot(expected, residual, ".", color=BLUE, alpha=0.6, rasterized=True)[0]}
    grid = np.linspace(0, expected.max(), 200)
    style.zero_line(panel)
    for sign in (-1, 1):
        line = panel.plot(grid, sign * 1.96 * np.sqrt(grid), color=ORANGE, linestyle="--", linewidth=1.4)[0]
    entries["1.96 standard deviations of a Poisson count"] = line
    style.label(panel, "Expected events", "Observed - expected events", title)
    style.legend(axes, entries)
    return axes
