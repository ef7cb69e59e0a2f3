"""Plots of estimates: posteriors, curves with bands, change points, power and comparisons of models.

A curve is a frame with the columns `time`, `estimate`, `lower` and `upper`, and `prob` is the probability of its band.
The argument `time` is the name of the time axis.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import BLUE, GREY, ORANGE, SKY


def posterior(
    draws: dict[str, Array], baselines: dict[str, pd.DataFrame], where: str, prob: float, time: str, ax: Any
) -> Array:
    """Draw a trace and a histogram for each parameter, and then the baseline cumulative hazard.

    `draws` holds an array (chain, draw) for each parameter, and `baselines` a curve for each stratum. `where` is the
    title of the last panel, and says at which covariates the baseline was taken.
    """
    axes = style.panels(2 * len(draws) + 1, ax, columns=_posterior_columns(len(draws)))
    for k, (name, chains) in enumerate(draws.items()):
        _draw_trace(axes[2 * k], name, chains)
        _draw_histogram(axes[2 * k + 1], name, chains, prob)
    _draw_strata(axes[-1], baselines, steps=False, prob=prob)
    style.label(axes[-1], time, "Cumulative hazard", where)
    return axes


def _posterior_columns(n_parameters: int) -> int:
    """A number of columns that keeps each trace beside its histogram."""
    if n_parameters == 1:
        return 3
    return 2 if n_parameters < 3 else 4


def _draw_trace(ax: Any, name: str, chains: Array) -> None:
    for number, chain in enumerate(chains):
        ax.plot(chain, color=style.cycle_colour(number), linewidth=0.4, alpha=0.7, rasterized=True)
    style.label(ax, "Draw", name, "Trace of each chain")


def _draw_histogram(ax: Any, name: str, chains: Array, prob: float) -> None:
    """Draw the histogram of a parameter's draws, with the ends of their equal-tailed interval."""
    ax.hist(chains.ravel(), bins=40, density=True, color=SKY)
    lower, upper = np.quantile(chains, [(1 - prob) / 2, (1 + prob) / 2])
    for end in (lower, upper):
        ax.axvline(end, color=BLUE, linestyle=":")
    style.label(ax, name, "Posterior density", f"{prob:.0%} interval {lower:.3g} to {upper:.3g}")


def curves(shown: dict[str, pd.DataFrame], quantity: str, steps: bool, prob: float, time: str, ax: Any) -> Array:
    """Draw each curve in a panel of its own, as a step function if `steps` is true. `quantity` names the y axis.

    A curve that has the columns `simultaneous_lower` and `simultaneous_upper` gets that band too.
    """
    axes = style.panels(len(shown), ax)
    entries = {}
    for panel, (name, curve) in zip(axes, shown.items(), strict=True):
        line, band = _draw_curve(panel, curve, steps)
        entries["Estimate"] = line
        entries[f"{prob:.0%} pointwise band"] = band
        if "simultaneous_lower" in curve:
            entries[f"{prob:.0%} simultaneous band"] = style.band(
                panel, curve["time"], curve["simultaneous_lower"], curve["simultaneous_upper"], alpha=0.1
            )
        style.zero_line(panel)
        style.label(panel, time, quantity, style.stratum_title(name))
    style.legend(axes, entries)
    return axes


def change_points(
    hazards: dict[str, pd.DataFrame],
    chances: dict[str, tuple[Array, Array]],
    counts: Array,
    prob: float,
    time: str,
    ax: Any,
) -> Array:
    """Draw three panels: the baseline hazard, where its change points fall, and how many there are.

    For each stratum, `hazards` holds a curve, and `chances` holds the candidate times with the posterior probability
    of a change at each. `counts` (draws,) is the number of change points in each draw.
    """
    axes = style.panels(3, ax)
    hazard_panel, time_panel, count_panel = axes

    _draw_strata(hazard_panel, hazards, steps=True, prob=prob)
    style.label(hazard_panel, time, "Hazard", "Baseline at the mean covariates")

    for k, (times, chance) in enumerate(chances.values()):
        time_panel.vlines(times, 0, chance, color=style.cycle_colour(k))
    time_panel.set(xlim=hazard_panel.get_xlim(), ylim=(0, None))
    style.label(time_panel, time, "Posterior probability", "Where the change points fall")

    shares = np.bincount(counts) / len(counts)
    count_panel.bar(np.arange(len(shares)), shares, color=SKY)
    count_panel.locator_params(axis="x", integer=True)
    style.label(count_panel, "Number of change points", "Posterior probability", "How many there are")
    return axes


def power(table: pd.DataFrame, target: float, needed: float | None, ax: Any) -> Array:
    """Draw power against sample size, from a table of `power` and `mc_error` that is indexed by size.

    `needed` is the sample size at which the `target` power is reached, if it is.
    """
    axes = style.panels(1, ax)
    panel = axes[0]
    power_curve = panel.errorbar(table.index, table["power"], yerr=2 * table["mc_error"], marker="o", color=BLUE)
    target_line = panel.axhline(target, color=ORANGE, linestyle="--")
    panel.set_ylim(0, 1.02)
    style.label(panel, "Sample size", "Power")

    target_label = f"Target {target:.0%}"
    if needed is not None:
        target_label += f", reached at n = {needed:,}"
    style.legend(axes, {"Power, with two Monte Carlo errors": power_curve, target_label: target_line})
    return axes


def comparison(
    difference: pd.Series, error: pd.Series | None, quantity: str, means: pd.DataFrame | None, ax: Any
) -> Array:
    """Draw each model's difference from the best, and beside it any restricted `means` with their limits.

    The first model is at the top. `quantity` names the x axis.
    """
    axes = style.panels(1 if means is None else 2, ax)
    panel = axes[0]
    heights = -np.arange(len(difference))
    panel.errorbar(difference, heights, xerr=error, fmt="o", color=BLUE)
    panel.axvline(0, color=GREY, linewidth=0.6)
    panel.set_yticks(heights, [str(name) for name in difference.index], parse_math=False)
    for text in panel.get_yticklabels():
        style.literal(text)
    style.label(panel, quantity, "Model")
    if means is not None:
        estimate, lower, upper = means.to_numpy().T
        axes[1].errorbar(estimate, heights, xerr=np.abs([estimate - lower, upper - estimate]), fmt="o", color=BLUE)
        axes[1].set(yticks=heights, yticklabels=[], ylim=panel.get_ylim())
        style.label(axes[1], "Restricted mean, with its 95% interval", "")
    return axes


def _draw_curve(ax: Any, curve: pd.DataFrame, steps: bool, colour: str = BLUE) -> tuple[Any, Any]:
    """Draw a curve, and return its line and its pointwise band."""
    line_style = "steps-post" if steps else "default"
    band_step = "post" if steps else None
    line = ax.plot(curve["time"], curve["estimate"], drawstyle=line_style, color=colour)[0]
    band = style.band(ax, curve["time"], curve["lower"], curve["upper"], colour=colour, step=band_step)
    return line, band


def _draw_strata(ax: Any, by_stratum: dict[str, pd.DataFrame], steps: bool, prob: float) -> None:
    """Draw the curve of every stratum in one panel, with a legend inside it."""
    entries = {}
    bands = []
    for k, (name, curve) in enumerate(by_stratum.items()):
        line, band = _draw_curve(ax, curve, steps, style.cycle_colour(k))
        line_label = name if len(by_stratum) > 1 else "Posterior mean"
        entries[line_label] = line
        bands.append(band)
    entries[f"{prob:.0%} pointwise band"] = bands[0]
    style.legend(np.array([ax]), entries, inside=True)
