"""Residual processes with their bands and envelopes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.plots import style
from bayesgof.plots.style import BLUE, GREY, ORANGE


def _from_zero(curve: pd.DataFrame) -> dict[str, Array]:
    return {name: np.append(0.0, curve[name]) for name in curve.columns if curve[name].dtype.kind == "f"}


def residual_bands(curves: pd.DataFrame, pvalues: pd.Series, prob: float, interval: str, ax: Any) -> Array:
    axes, entries = style.panels(len(pvalues), ax), {}
    for one, (name, p) in zip(axes, pvalues.items(), strict=True):
        c = _from_zero(curves[curves["stratum"] == name])
        time, reach = c["time"], c["envelope"][-1]
        entries["Observed - expected"] = one.step(time, c["residual"], where="post", color=BLUE)[0]
        entries[f"{prob:.0%} pointwise {interval} band"] = style.band(one, time, c["lower"], c["upper"], 0.35)
        entries[f"{prob:.0%} simultaneous {interval} band"] = style.band(
            one, time, c["simultaneous_lower"], c["simultaneous_upper"], 0.13
        )
        if not np.allclose(c["tested"], c["residual"], atol=1e-6):
            entries["Residual under test"] = one.step(time, c["tested"], where="post", color="black", linewidth=1)[0]
        entries[f"{prob:.0%} reference envelope (the verdict)"] = style.envelope(one, reach)
        title = f"{name}\n{style.p_text(p)}"
        if (outside := np.abs(c["tested"]) > reach).any():
            entries["Outside the envelope"] = one.plot(time[outside], c["tested"][outside], ".", color=ORANGE)[0]
            worst = int(np.abs(c["tested"]).argmax())
            title += f": too {'many' if c['tested'][worst] > 0 else 'few'} events by time {time[worst]:.4g}"
        style.label(one, "Time", "Observed - expected events", title)
    style.legend(axes, entries)
    return axes


def expected_counts(curves: pd.DataFrame, pvalues: pd.Series, prob: float, interval: str, ax: Any) -> Array:
    axes, entries = style.panels(len(pvalues), ax), {}
    for one, (name, p) in zip(axes, pvalues.items(), strict=True):
        c = _from_zero(curves[curves["stratum"] == name])
        seen, ends = c["observed"], np.array([0.0, c["observed"][-1]])
        entries["Expected events"] = one.plot(seen, c["expected"], color=BLUE)[0]
        entries[f"{prob:.0%} pointwise {interval} band"] = style.band(
            one, seen, seen - c["upper"], seen - c["lower"], 0.35, step=None
        )
        entries["Expected = observed"] = one.plot(ends, ends, color=GREY, linewidth=0.8)[0]
        for sign in (-1, 1):
            line = one.plot(ends, ends + sign * c["envelope"][-1], "--", color=ORANGE)[0]
        entries[f"{prob:.0%} reference envelope (the verdict)"] = line
        style.label(one, "Observed events", "Expected events", f"{name}\n{style.p_text(p)}")
    style.legend(axes, entries)
    return axes


class Panel(NamedTuple):
    """One process: its observed path, some simulated ones, and the half-width of their simultaneous band."""

    name: str
    axis: str
    x: Array
    observed: Array
    simulated: Array
    reach: float
    pvalue: float


def resampled(shown: list[Panel], quantity: str, ax: Any) -> Array:
    axes, entries = style.panels(len(shown), ax), {}
    for one, panel in zip(axes, shown, strict=True):
        entries[f"{len(panel.simulated)} simulated under the model"] = style.spaghetti(one, panel.x, panel.simulated)
        entries["Observed"] = one.step(panel.x, panel.observed, where="post", color=BLUE, linewidth=1.6)[0]
        entries["95% simultaneous band"] = style.envelope(one, panel.reach)
        if min(panel.observed.min(), panel.simulated.min()) >= 0:
            one.set_ylim(bottom=0)
        style.label(one, panel.axis, quantity, f"{panel.name}\nKS {style.p_text(panel.pvalue)}")
    style.legend(axes, entries)
    return axes
