"""Residuals as points, with a smooth or with their outliers named."""

from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.plots import style
from bayesgof.plots.style import BLUE, ORANGE


class Cloud(NamedTuple):
    """`smooth` holds x, the curve and its two limits; `named` maps places in `y` to their labels."""

    title: str | None
    axes: tuple[str, str]
    x: Array
    y: Array
    reference: float = 0.0
    smooth: Array | None = None
    named: dict[int, str] | None = None
    ticks: tuple[Array, list[str]] | None = None


def clouds(shown: list[Cloud], reference: str, ax: Any) -> Array:
    axes, entries = style.panels(len(shown), ax), {}
    for one, cloud in zip(axes, shown, strict=True):
        entries["Residuals"] = style.points(one, cloud.x, cloud.y)
        entries[reference] = one.axhline(cloud.reference, color=ORANGE, linestyle="--", linewidth=1.2)
        if cloud.smooth is not None:
            x, curve, lower, upper = cloud.smooth
            entries["Smooth"] = one.plot(x, curve, color=BLUE)[0]
            entries["95% pointwise band"] = style.band(one, x, lower, upper, step=None)
            # A few wild residuals would otherwise flatten the curve.
            low, high = np.quantile(cloud.y, [0.02, 0.98])
            low, high = min(low, lower.min(), cloud.reference), max(high, upper.max(), cloud.reference)
            if 0 < 2 * (high - low) < np.ptp(cloud.y):
                one.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))
        for place, name in (cloud.named or {}).items():
            at = cloud.x[place], cloud.y[place]
            entries["Largest, by row label"] = one.plot(*at, "o", color=BLUE, markersize=4)[0]
            style.literal(one.annotate("", at, xytext=(4, 2), textcoords="offset points", fontsize="small"), name)
        if cloud.ticks is not None:
            one.set_xticks(*cloud.ticks)
        style.label(one, *cloud.axes, cloud.title)
    style.legend(axes, entries)
    return axes
