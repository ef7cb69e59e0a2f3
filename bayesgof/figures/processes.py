"""Plots of residual processes, with their bands and envelopes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import BLUE, GREY, ORANGE


class BandWords(NamedTuple):
    """The probability of the bands, the word for their kind, such as "credibility", and the name of the time."""

    prob: float
    interval: str
    time: str
    envelope: str


def residual_bands(curves: pd.DataFrame, pvalues: pd.Series, words: BandWords, ax: Any) -> Array:
    """Draw observed minus expected events against time, in a panel for each stratum.

    `curves` has the columns of `ResidualBands.curves`, and `pvalues` is indexed by stratum.
    """
    axes = style.panels(len(pvalues), ax)
    style.legend(axes, _draw_strata(axes, curves, pvalues, words))
    return axes


def before_and_after(rows: list[tuple[pd.DataFrame, pd.Series]], words: BandWords, ax: Any) -> Array:
    """Draw the `curves` and `pvalues` of two fits in the same strata, in a row each and on one scale."""
    n_strata = len(rows[0][1])
    axes = style.panels(2 * n_strata, ax, columns=max(n_strata, 2))
    entries: dict[str, Any] = {}
    for own, (curves, pvalues), when in zip(np.split(axes, 2), rows, ("Before: ", "After: "), strict=True):
        entries |= _draw_strata(own, curves, pvalues, words, when)
    extent = max(np.abs(panel.get_ylim()).max() for panel in axes)
    for panel in axes:
        panel.set_ylim(-extent, extent)
    style.legend(axes, entries)
    return axes


def _draw_strata(
    axes: Array, curves: pd.DataFrame, pvalues: pd.Series, words: BandWords, prefix: str = ""
) -> dict[str, Any]:
    """Draw a stratum in each panel, and return the legend's entries."""
    prob, interval, time_name, kind = words
    entries: dict[str, Any] = {}
    for panel, (stratum, pvalue) in zip(axes, pvalues.items(), strict=True):
        curve = _stratum_from_zero(curves, stratum)
        entries |= _draw_residual(panel, curve, prob, interval)

        half_width = curve["envelope"]
        half_width[0] = half_width[1]  # unlike the residual, the envelope does not start from zero
        entries[f"{prob:.0%} {kind} envelope (the verdict)"] = style.envelope_along(panel, curve["time"], half_width)
        title = f"{prefix}{style.stratum_title(stratum)}\n{style.p_text(pvalue)}"
        outside = np.abs(curve["tested"]) > half_width
        if outside.any():
            dots = panel.plot(curve["time"][outside], curve["tested"][outside], ".", color=ORANGE)[0]
            entries["Outside the envelope"] = dots
            title += f": {_describe_largest(curve)}"
        style.label(panel, time_name, "Observed - expected events", title)
    return entries


def _draw_residual(ax: Any, curve: dict[str, Array], prob: float, interval: str) -> dict[str, Any]:
    """Draw a residual with its two bands, and the residual under test if that differs. Return the legend's entries."""
    time = curve["time"]
    line = style.step_line(ax, time, curve["residual"])
    pointwise = style.band(ax, time, curve["lower"], curve["upper"], alpha=0.35)
    simultaneous = style.band(ax, time, curve["simultaneous_lower"], curve["simultaneous_upper"], alpha=0.13)
    entries = {
        "Observed - expected": line,
        f"{prob:.0%} pointwise {interval} band": pointwise,
        f"{prob:.0%} simultaneous {interval} band": simultaneous,
    }
    if not np.allclose(curve["tested"], curve["residual"], atol=1e-6):
        entries["Residual under test"] = style.step_line(ax, time, curve["tested"], colour="black", linewidth=1)
    return entries


def _describe_largest(curve: dict[str, Array]) -> str:
    """Say when the residual under test is furthest outside its envelope, and in which direction."""
    largest = int(np.abs(curve["tested"] / curve["envelope"]).argmax())
    direction = "many" if curve["tested"][largest] > 0 else "few"
    return f"too {direction} events by time {curve['time'][largest]:.4g}"


def expected_counts(curves: pd.DataFrame, pvalues: pd.Series, words: BandWords, ax: Any) -> Array:
    """Draw expected against observed events, in a panel for each stratum. The arguments are as in `residual_bands`."""
    axes = style.panels(len(pvalues), ax)
    prob, interval, _, kind = words
    entries = {}
    for panel, (stratum, pvalue) in zip(axes, pvalues.items(), strict=True):
        curve = _stratum_from_zero(curves, stratum)
        observed = curve["observed"]
        entries["Expected events"] = panel.plot(observed, curve["expected"], color=BLUE)[0]

        # Expected events are observed events minus the residual, so the residual's two limits change places.
        lower = observed - curve["upper"]
        upper = observed - curve["lower"]
        band = style.band(panel, observed, lower, upper, alpha=0.35, step=None)
        entries[f"{prob:.0%} pointwise {interval} band"] = band

        diagonal = np.array([0.0, observed[-1]])
        entries["Expected = observed"] = panel.plot(diagonal, diagonal, color=GREY, linewidth=0.8)[0]
        half_width = curve["envelope"][-1]
        for sign in (-1, 1):
            envelope = panel.plot(diagonal, diagonal + sign * half_width, "--", color=ORANGE)[0]
        entries[f"{prob:.0%} {kind} envelope (the verdict)"] = envelope
        style.label(
            panel, "Observed events", "Expected events", f"{style.stratum_title(stratum)}\n{style.p_text(pvalue)}"
        )
    style.legend(axes, entries)
    return axes


def _stratum_from_zero(curves: pd.DataFrame, stratum: Any) -> dict[str, Array]:
    """The float columns of one stratum, each with a zero put first so that the curves start at the origin."""
    rows = curves[curves["stratum"] == stratum]
    return {name: np.append(0.0, rows[name]) for name in rows.columns if rows[name].dtype.kind == "f"}


class Panel(NamedTuple):
    """One observed process, with some of the processes that were simulated under the model.

    Attributes
    ----------
    name : str
        The panel's title.
    axis : str
        The name of the x axis.
    x : array (points,)
        Where the processes are evaluated.
    observed : array (points,)
        The observed process.
    simulated : array (paths, points)
        The simulated processes to show.
    half_width : float
        The half-width of the 95% simultaneous band.
    pvalue : float
        The p-value of the Kolmogorov-Smirnov statistic.
    shape : float or array (points,)
        What multiplies the half-width at each point.
    values : array, optional
        If the axis is a covariate's, its values in the rows, or in a sample of them.
    """

    name: str
    axis: str
    x: Array
    observed: Array
    simulated: Array
    half_width: float
    pvalue: float
    shape: Array | float = 1.0
    values: Array | None = None


def resampled(shown: list[Panel], quantity: str, ax: Any, axis: str = "auto") -> Array:
    """Draw each observed process over its simulated ones. `quantity` names the y axis, and `axis` scales the other."""
    axes = style.panels(len(shown), ax)
    entries = {}
    for panel, process in zip(axes, shown, strict=True):
        simulated_label = f"{len(process.simulated)} simulated under the model"
        entries[simulated_label] = style.spaghetti(panel, process.x, process.simulated)
        entries["Observed"] = style.step_line(panel, process.x, process.observed, linewidth=1.6)
        entries["95% simultaneous band"] = style.envelope_along(panel, process.x, process.half_width * process.shape)
        lowest = min(process.observed.min(), process.simulated.min())
        if lowest >= 0:  # A process that is never negative needs only the upper half of its band.
            panel.set_ylim(bottom=0)
        scale = None if process.values is None else style.quantile_scale(process.values, axis)
        title = f"{style.stratum_title(process.name)}\nKS {style.p_text(process.pvalue)}"
        style.label(panel, style.scaled_axis(panel, process.axis, scale), quantity, title)
    style.legend(axes, entries)
    return axes
