"""The chances of several states over time: stacked, or in a panel for each state."""

from typing import Any

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import GREY

_TITLE_WIDTH = 44  # characters
PROBABILITY = "Probability"

Curves = dict[str, dict[str, pd.DataFrame]]  # by panel and then by curve, each with `time`, `estimate` and its limits


def split(table: pd.DataFrame, panel: str, curve: str) -> Curves:
    """A tidy table by two of its columns, in their order there."""
    return {
        str(title): {str(name): own for name, own in part.groupby(curve, sort=False)}
        for title, part in table.groupby(panel, sort=False)
    }


def stacked(panels: Curves, time_name: str, steps: bool, ax: Any) -> Array:
    """Draw each panel's states on top of one another, with the last one lowest."""
    axes = style.panels(len(panels), ax, height=3.3)
    for panel, (title, states) in zip(axes, panels.items(), strict=True):
        entries = {}
        floor = 0.0
        for k, (name, curve) in reversed(list(enumerate(states.items()))):
            top = floor + curve["estimate"].to_numpy()
            entries[name] = style.band(panel, curve["time"], floor, top, 0.8, style.cycle_colour(k), _step(steps))
            floor = top
        panel.set(xlim=(curve["time"].min(), curve["time"].max()), ylim=(0, 1))
        style.label(panel, time_name, PROBABILITY, _title(title) if len(panels) > 1 else None)
    style.legend(axes, dict(reversed(entries.items())))
    return axes


def by_panel(
    panels: Curves, axis_names: tuple[str, str], steps: bool, prob: float, ax: Any, observed: Curves | None = None
) -> Array:
    """Draw each curve with its band, and beside it any `observed` step function of the same panel and name."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    axes = style.panels(len(panels), ax, height=3.3)
    entries: dict[str, Any] = {}
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for k, (name, curve) in enumerate(curves.items()):
            colour = style.cycle_colour(k)
            joining = "steps-post" if steps else None
            (entries[_title(name)],) = panel.plot(curve["time"], curve["estimate"], color=colour, drawstyle=joining)
            style.band(panel, curve["time"], curve["lower"], curve["upper"], 0.15, colour, _step(steps))
            if observed:
                seen = observed[title][name]
                style.step_line(panel, seen["time"], seen["estimate"], "black", linestyle=":")
        panel.set_ylim(bottom=0)
        style.label(panel, *axis_names, _title(title) if len(panels) > 1 else None)

    kinds: dict[str, Any] = {f"{prob:.0%} pointwise band": Patch(color=GREY, alpha=0.25, linewidth=0)}
    kinds |= {"Aalen-Johansen": Line2D([], [], color="black", linestyle=":")} if observed else {}
    style.legend(axes, (entries if len(entries) > 1 or observed else {}) | kinds)
    return axes


def differences(curves: pd.DataFrame, pvalues: pd.Series, time_name: str, prob: float, ax: Any) -> Array:
    """Draw observed minus predicted occupancy in its envelope, in a row for each group and a column for each state."""
    parts = curves.groupby(["group", "state"], sort=False)
    axes = style.panels(parts.ngroups, ax, columns=curves["state"].nunique(), height=2.4)
    for panel, (key, curve) in zip(axes, parts, strict=True):
        times, envelope = curve["time"].to_numpy(), curve["envelope"].to_numpy()
        style.zero_line(panel)
        (line,) = panel.plot(times, curve["difference"], color=style.BLUE)
        dashes, _ = panel.plot(times, np.outer(envelope, [-1, 1]), color=style.ORANGE, linestyle="--", linewidth=1.4)
        title = f"{key[1]}, {style.p_text(pvalues[key])}" + f"\n{_title(key[0])}" * (curves["group"].nunique() > 1)
        style.label(panel, time_name, "Observed - predicted", title)
    style.legend(axes, {"Share in the state": line, f"{100 * prob:.4g}% envelope, for all panels at once": dashes})
    return axes


def _step(steps: bool) -> str | None:
    return "post" if steps else None


def _title(name: Any) -> str:
    text = style.stratum_title(name)
    return text if len(text) <= _TITLE_WIDTH else f"{text[: _TITLE_WIDTH - 1]}…"
