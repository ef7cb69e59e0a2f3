"""The figure of a validation: calibration beside discrimination."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import BLUE, GREY, ORANGE

_HISTOGRAM_HEIGHT = 0.1  # of the panel


def panel(
    table: pd.DataFrame,
    curve: pd.DataFrame,
    groups: pd.DataFrame,
    risk: Array,
    roc: Array,
    time: float,
    prob: float,
    ax: Any,
) -> Array:
    """Draw two panels. `curve` and `groups` have the observed risk and its limits at each `predicted` one."""
    axes = style.panels(2, ax, height=3.6)
    entries = _draw_calibration(axes[0], curve, groups, risk, prob)
    title = f"Observed / expected {_limits(table, 'observed_expected')}\nSlope {_limits(table, 'slope')}"
    style.label(axes[0], f"Predicted risk by time {time:g}", "Observed risk", title)

    axes[1].plot([0, 1], [0, 1], color=GREY, linestyle=":")
    axes[1].plot(*roc, color=BLUE)
    axes[1].set(xlim=(0, 1), ylim=(0, 1))
    title = f"AUC {_limits(table, 'auc')}\nUno's C {_limits(table, 'uno_c')}"
    style.label(axes[1], "Share of controls above a threshold", "Share of cases above it", title)
    style.legend(axes, entries)
    return axes


def _draw_calibration(ax: Any, curve: pd.DataFrame, groups: pd.DataFrame, risk: Array, prob: float) -> dict[str, Any]:
    shown = np.concatenate(
        [curve["predicted"], curve["estimate"], groups["predicted"], groups["estimate"], groups["upper"]]
    )
    top = min(1.0, 1.05 * np.nanmax(shown))
    entries = {"Perfect calibration": ax.plot([0, top], [0, top], color=ORANGE, linestyle="--")[0]}
    if len(curve):
        entries["Smooth curve"] = ax.plot(curve["predicted"], curve["estimate"], color=BLUE)[0]
        band = style.band(ax, curve["predicted"], curve["lower"], curve["upper"], step=None)
        entries[f"{prob:.0%} pointwise band"] = band
    errors = np.abs(groups[["lower", "upper"]].to_numpy().T - groups["estimate"].to_numpy())
    entries["Groups of like risk"] = ax.errorbar(
        groups["predicted"], groups["estimate"], errors, fmt="o", color="black", markersize=3, linewidth=0.7
    )
    counts, edges = np.histogram(np.minimum(risk, top), bins=50, range=(0, top))
    heights = _HISTOGRAM_HEIGHT * top * counts / counts.max()
    entries["Spread of the predictions"] = ax.stairs(heights, edges, fill=True, color=GREY, alpha=0.4)
    ax.set(xlim=(0, top), ylim=(0, top))
    return entries


def _limits(table: pd.DataFrame, measure: str) -> str:
    estimate, lower, upper = table.loc[measure, ["estimate", "lower", "upper"]]
    if np.isnan(estimate):
        return "not estimated"
    return f"{estimate:.2f} (no interval)" if np.isnan(lower) else f"{estimate:.2f} ({lower:.2f} to {upper:.2f})"
