"""Plots of values whose distribution is known if the model fits, and of predictive survival curves.

For values that should be uniform, `difference` (points,) is their ECDF minus the uniform distribution function at
`x` (points,), and `half_width` is that of its 95% simultaneous envelope.
"""

from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import BLUE, ORANGE, SKY

_MOST_PREDICTIVE_CURVES = 50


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
    time_name: str,
    ax: Any,
) -> Array:
    """Draw each stratum's Kaplan-Meier curve over simulated ones, and then the ECDF of the leave-one-out PIT values.

    `names` holds the strata. The curves `observed` (strata, times) and `simulated` (draws, strata, times) are taken
    at `times`, and a time at which the observed curve is NaN is left out.
    """
    axes = style.panels(len(names) + 1, ax)
    entries: dict[str, Any] = {}
    for stratum, name in enumerate(names):
        paths = simulated[:_MOST_PREDICTIVE_CURVES, stratum]
        entries |= _draw_kaplan_meier(axes[stratum], times, observed[stratum], paths)
        style.label(axes[stratum], time_name, "Survival", style.stratum_title(name))
    entries |= _draw_ecdf_difference(axes[-1], x, difference, half_width, "Leave-one-out PIT", "Calibration")
    style.legend(axes, entries)
    return axes


def cox_snell(curves: Array, ax: Any) -> Array:
    """Draw the cumulative hazard of Cox-Snell residuals, which follows the diagonal if the model fits.

    The rows of `curves` (4, points) are the residuals, their Nelson-Aalen estimate, and its lower and upper limits.
    """
    residual, cumulative_hazard, lower, upper = curves
    axes = style.panels(1, ax)
    panel = axes[0]
    entries = {
        "Nelson-Aalen of the residuals": style.step_line(panel, residual, cumulative_hazard),
        "95% pointwise interval": style.band(panel, residual, lower, upper),
        "Unit exponential": panel.axline((0, 0), slope=1, color=ORANGE, linestyle="--"),
    }
    panel.set_ylim(0, 1.3 * max(residual.max(), cumulative_hazard.max()))
    style.label(panel, "Cox-Snell residual", "Cumulative hazard")
    style.legend(axes, entries)
    return axes


def _draw_kaplan_meier(ax: Any, times: Array, observed: Array, simulated: Array) -> dict[str, Any]:
    """Draw one observed curve (times,) over simulated ones (draws, times). Return the legend's entries."""
    # Every curve starts from a survival of one at time zero.
    times = np.append(0.0, times)
    observed = np.append(1.0, observed)
    simulated = np.pad(simulated, ((0, 0), (1, 0)), constant_values=1.0)
    known = ~np.isnan(observed)
    entries = {
        "Posterior predictive Kaplan-Meier": style.spaghetti(ax, times[known], simulated[:, known], colour=SKY),
        "Observed Kaplan-Meier": style.step_line(ax, times[known], observed[known], colour="black"),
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
