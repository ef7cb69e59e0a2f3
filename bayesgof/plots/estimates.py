"""Estimates: posteriors, curves with bands, change points, power and comparisons."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.plots import style
from bayesgof.plots.style import BLUE, CYCLE, GREY, ORANGE, SKY


def _curve(ax: Any, curve: pd.DataFrame, steps: bool, colour: str = BLUE) -> tuple[Any, Any]:
    line = ax.plot(curve["time"], curve["estimate"], drawstyle="steps-post" if steps else "default", color=colour)[0]
    return line, style.band(
        ax, curve["time"], curve["lower"], curve["upper"], colour=colour, step="post" if steps else None
    )


def _by_stratum(ax: Any, curves: dict[str, pd.DataFrame], steps: bool, prob: float) -> None:
    drawn = {name: _curve(ax, curve, steps, CYCLE[k % len(CYCLE)]) for k, (name, curve) in enumerate(curves.items())}
    entries = {name if len(drawn) > 1 else "Posterior mean": line for name, (line, _) in drawn.items()}
    style.legend(np.array([ax]), entries | {f"{prob:.0%} pointwise band": next(iter(drawn.values()))[1]}, inside=True)


def posterior(draws: dict[str, Array], baselines: dict[str, pd.DataFrame], where: str, prob: float, ax: Any) -> Array:
    """A trace and a histogram for each parameter's (chain, draw) array, then the baseline."""
    axes = style.panels(2 * len(draws) + 1, ax, columns=3 if len(draws) == 1 else 2 if len(draws) < 3 else 4)
    for k, (name, chains) in enumerate(draws.items()):
        for number, chain in enumerate(chains):
            axes[2 * k].plot(chain, color=CYCLE[number % len(CYCLE)], linewidth=0.4, alpha=0.7, rasterized=True)
        style.label(axes[2 * k], "Draw", name, "Trace of each chain")
        axes[2 * k + 1].hist(chains.ravel(), bins=40, density=True, color=SKY)
        low, high = np.quantile(chains, [(1 - prob) / 2, (1 + prob) / 2])
        for end in (low, high):
            axes[2 * k + 1].axvline(end, color=BLUE, linestyle=":")
        style.label(axes[2 * k + 1], name, "Posterior density", f"{prob:.0%} interval {low:.3g} to {high:.3g}")
    _by_stratum(axes[-1], baselines, False, prob)
    style.label(axes[-1], "Time", "Cumulative hazard", where)
    return axes


def curves(shown: dict[str, pd.DataFrame], quantity: str, steps: bool, prob: float, ax: Any) -> Array:
    axes, entries = style.panels(len(shown), ax), {}
    for one, (name, curve) in zip(axes, shown.items(), strict=True):
        entries["Estimate"], entries[f"{prob:.0%} pointwise band"] = _curve(one, curve, steps)
        if "simultaneous_lower" in curve:
            limits = curve["simultaneous_lower"], curve["simultaneous_upper"]
            entries[f"{prob:.0%} simultaneous band"] = style.band(one, curve["time"], *limits, alpha=0.1)
        one.axhline(0, color=GREY, linewidth=0.6)
        style.label(one, "Time", quantity, name)
    style.legend(axes, entries)
    return axes


def change_points(
    hazards: dict[str, pd.DataFrame], chances: dict[str, tuple[Array, Array]], counts: Array, prob: float, ax: Any
) -> Array:
    axes = style.panels(3, ax)
    _by_stratum(axes[0], hazards, True, prob)
    style.label(axes[0], "Time", "Hazard", "Baseline at the mean covariates")
    for k, (times, chance) in enumerate(chances.values()):
        axes[1].vlines(times, 0, chance, color=CYCLE[k % len(CYCLE)])
    axes[1].set(xlim=axes[0].get_xlim(), ylim=(0, None))
    style.label(axes[1], "Time", "Posterior probability", "Where the change points fall")
    axes[2].bar(np.arange(counts.max() + 1), np.bincount(counts) / len(counts), color=SKY)
    axes[2].locator_params(axis="x", integer=True)
    style.label(axes[2], "Number of change points", "Posterior probability", "How many there are")
    return axes


def power(table: pd.DataFrame, target: float, needed: float | None, ax: Any) -> Array:
    axes = style.panels(1, ax)
    entries = {
        "Power, with two Monte Carlo errors": axes[0].errorbar(
            table.index, table["power"], 2 * table["mc_error"], marker="o", color=BLUE
        )
    }
    name = f"Target {target:.0%}" + ("" if needed is None else f", reached at n = {needed:,}")
    entries[name] = axes[0].axhline(target, color=ORANGE, linestyle="--")
    axes[0].set_ylim(0, 1.02)
    style.label(axes[0], "Sample size", "Power")
    style.legend(axes, entries)
    return axes


def comparison(difference: pd.Series, error: pd.Series | None, quantity: str, ax: Any) -> Array:
    axes, places = style.panels(1, ax), -np.arange(len(difference))
    axes[0].errorbar(difference, places, xerr=error, fmt="o", color=BLUE)
    axes[0].axvline(0, color=GREY, linewidth=0.6)
    axes[0].set_yticks(places, [str(name) for name in difference.index], parse_math=False)
    for text in axes[0].get_yticklabels():
        style.literal(text)
    style.label(axes[0], quantity, "Model")
    return axes
