"""Plots of calibration: values whose distribution is known if the model fits, predictive curves, and a validation.

For values that should be uniform, `difference` (points,) is their ECDF minus the uniform distribution function at
`x` (points,), and `half_width` is that of its 95% simultaneous envelope.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import BLUE, GREY, ORANGE, SKY

_MOST_PREDICTIVE_CURVES = 50
_HISTOGRAM_HEIGHT = 0.1  # of the panel


def survival_residuals(
    edges: Array, density: Array, x: Array, difference: Array, half_width: float, title: str, ax: Any
) -> Array:
    """Draw the histogram of martingale survival residuals, and beside it their ECDF minus the uniform's.

    The histogram has `edges` (bins + 1,) and heights `density` (bins,). `title` goes over the second panel.
    """
    name = "Martingale survival residual"
    axes = style.panels(2, ax)
    histogram_panel, ecdf_panel = axes

    entries = {}
    entries["Residuals"] = histogram_panel.stairs(density, edges, fill=True, color=SKY)
    entries["Uniform"] = histogram_panel.plot([-0.5, 0.5], [1, 1], color="black", linewidth=1)[0]
    style.label(histogram_panel, name, "Density", "Early exits lie to the left")

    entries |= _draw_ecdf_difference(ecdf_panel, x, difference, half_width, name, title)
    style.legend(axes, entries)
    return axes


def predictive(
    names: list[str],
    times: Array,
    observed: Array,
    simulated: Array,
    x: Array,
    difference: Array,
    half_width: float,
    estimator: str,
    time_name: str,
    ax: Any,
) -> Array:
    """Draw each stratum's curve by an `estimator` over simulated ones, and then the ECDF of the leave-one-out PIT.

    `names` holds the strata. The curves `observed` (strata, times) and `simulated` (draws, strata, times) are taken
    at `times`, and a time at which the observed curve is NaN is left out.
    """
    axes = style.panels(len(names) + 1, ax)
    entries: dict[str, Any] = {}
    for stratum, name in enumerate(names):
        paths = simulated[:_MOST_PREDICTIVE_CURVES, stratum]
        entries |= _draw_survival(axes[stratum], times, observed[stratum], paths, estimator)
        style.label(axes[stratum], time_name, "Survival", style.stratum_title(name))
    entries |= _draw_ecdf_difference(axes[-1], x, difference, half_width, "Leave-one-out PIT", "Calibration")
    style.legend(axes, entries)
    return axes


def cox_snell(curves: Array, ax: Any) -> Array:
    """Draw the cumulative hazard of Cox-Snell residuals, which follows the diagonal if the model fits.

    The rows of `curves` are the residuals and their estimate. Nelson and Aalen's is followed by its lower and upper
    limits, and Turnbull's has none.
    """
    residual, cumulative_hazard, *limits = curves
    axes = style.panels(1, ax)
    panel = axes[0]
    if limits:
        entries = {
            "Nelson-Aalen of the residuals": style.step_line(panel, residual, cumulative_hazard),
            "95% pointwise interval": style.band(panel, residual, limits[0], limits[1]),
        }
    else:
        entries = {"Turnbull of the residuals": panel.plot(residual, cumulative_hazard, color=style.BLUE)[0]}
    entries["Unit exponential"] = panel.axline((0, 0), slope=1, color=ORANGE, linestyle="--")
    panel.set_ylim(0, 1.3 * max(residual.max(), cumulative_hazard.max()))
    style.label(panel, "Cox-Snell residual", "Cumulative hazard")
    style.legend(axes, entries)
    return axes


def _draw_survival(ax: Any, times: Array, observed: Array, simulated: Array, estimator: str) -> dict[str, Any]:
    """Draw one observed curve (times,) over simulated ones (draws, times). Return the legend's entries."""
    # Every curve starts from a survival of one at time zero.
    times = np.append(0.0, times)
    observed = np.append(1.0, observed)
    simulated = np.pad(simulated, ((0, 0), (1, 0)), constant_values=1.0)
    known = ~np.isnan(observed)
    entries = {
        f"Posterior predictive {estimator}": style.spaghetti(ax, times[known], simulated[:, known], colour=SKY),
        f"Observed {estimator}": style.step_line(ax, times[known], observed[known], colour="black"),
    }
    ax.set_ylim(0, 1.02)
    return entries


def _draw_ecdf_difference(
    ax: Any, x: Array, difference: Array, half_width: float, name: str, title: str
) -> dict[str, Any]:
    """Draw an ECDF minus the uniform's, with its envelope. `name` names the x axis. Return the legend's entries."""
    entries = {
        "ECDF - uniform": ax.plot(x, difference, color=BLUE)[0],
        "95% simultaneous envelope": style.envelope(ax, half_width),
    }
    style.label(ax, name, "ECDF - uniform", title)
    return entries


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
