"""Values that should be uniform, and predictive survival curves."""

from typing import Any

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.plots import style
from bayesgof.plots.style import BLUE, ORANGE, SKY


def ecdf_difference(ax: Any, x: Array, difference: Array, reach: float, name: str, title: str) -> dict[str, Any]:
    entries = {
        "ECDF - uniform": ax.plot(x, difference, color=BLUE)[0],
        "95% simultaneous envelope": style.envelope(ax, reach),
    }
    style.label(ax, name, "ECDF - uniform", title)
    return entries


def survival_residuals(
    edges: Array, density: Array, x: Array, difference: Array, reach: float, title: str, ax: Any
) -> Array:
    axes, name = style.panels(2, ax), "Martingale survival residual"
    entries = {"Residuals": axes[0].stairs(density, edges, fill=True, color=SKY)}
    entries["Uniform"] = axes[0].plot([-0.5, 0.5], [1, 1], color="black", linewidth=1)[0]
    style.label(axes[0], name, "Density", "Early exits lie to the left")
    style.legend(axes, entries | ecdf_difference(axes[1], x, difference, reach, name, title))
    return axes


def predictive(
    names: list[str],
    times: Array,
    observed: Array,
    simulated: Array,
    x: Array,
    difference: Array,
    reach: float,
    ax: Any,
) -> Array:
    axes, entries, times = style.panels(len(names) + 1, ax), {}, np.append(0.0, times)
    for g, name in enumerate(names):
        known = np.append(True, ~np.isnan(observed[g]))
        paths = np.pad(simulated[:50, g], ((0, 0), (1, 0)), constant_values=1.0)[:, known]
        entries["Posterior predictive Kaplan-Meier"] = style.spaghetti(axes[g], times[known], paths, SKY)
        curve = np.append(1.0, observed[g])[known]
        entries["Observed Kaplan-Meier"] = axes[g].step(times[known], curve, where="post", color="black")[0]
        axes[g].set_ylim(0, 1.02)
        style.label(axes[g], "Time", "Survival", name)
    style.legend(axes, entries | ecdf_difference(axes[-1], x, difference, reach, "Leave-one-out PIT", "Calibration"))
    return axes


def cox_snell(curves: Array, ax: Any) -> Array:
    axes, (residual, hazard, lower, upper) = style.panels(1, ax), curves
    entries = {"Nelson-Aalen of the residuals": axes[0].step(residual, hazard, where="post", color=BLUE)[0]}
    entries["95% pointwise interval"] = style.band(axes[0], residual, lower, upper)
    entries["Unit exponential"] = axes[0].axline((0, 0), slope=1, color=ORANGE, linestyle="--")
    axes[0].set_ylim(0, 1.3 * max(residual.max(), hazard.max()))
    style.label(axes[0], "Cox-Snell residual", "Cumulative hazard")
    style.legend(axes, entries)
    return axes
