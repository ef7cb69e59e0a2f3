"""Survival curves, mean counts or hazards beside the data's own, with the numbers at risk."""

from typing import Any, NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.figures import style
from bayesgof.figures.style import GREY

_LINE_POINTS = 12  # the height of a line of the numbers at risk
_BAR_SHIFT = 0.008  # of the time axis, between the bars of one group and the next
_MOST_BANDS = 2  # in a panel of several fits; more would hide the curves
_COLOURS = 6  # of the cycle, without its black; further fits are dashed
_HEADROOM = 3.0  # how far above the data's own hazard a model's may stretch the axis

SURVIVAL = "Survival"
INCIDENCE = "Cumulative incidence"
MEAN_COUNT = "Mean number of events"
HAZARD = "Hazard"


class Curve(NamedTuple):
    """A model's estimate and `limits` (3, times) for one group."""

    times: Array
    limits: Array
    steps: bool


class Observed(NamedTuple):
    """One group's own step function, its numbers `at_risk` at the `round_times`, and the `end` of its follow-up.

    Any `bars` (3, k) are some times, and the limits of the step function at them. Without `steps`, its points are
    joined by straight lines.
    """

    times: Array
    values: Array
    at_risk: Array
    end: float
    bars: Array | None = None
    steps: bool = True


class Words(NamedTuple):
    """The names of the two kinds of curve and of both axes. For `INCIDENCE`, one minus each curve is drawn."""

    model: str
    observed: str
    time: str
    quantity: str


class Frame(NamedTuple):
    """What all panels share. They run from `start` to any `until` that was chosen, and else to the `end`."""

    words: Words
    start: float
    until: float | None
    end: float
    prob: float

    @property
    def ticks(self) -> Array:
        return round_times(self.start, self.until or self.end)

    def shown(self, values: Array) -> Array:
        return 1 - values if self.words.quantity == INCIDENCE else values


def round_times(start: float, end: float) -> Array:
    """The ticks at which the numbers at risk are given."""
    from matplotlib import ticker

    ticks = np.asarray(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(start, end))
    return ticks[(ticks >= start) & (ticks <= end)]


def groups_of_fit(groups: dict[str, Observed], curves: list[Curve], frame: Frame, ax: Any) -> Array:
    """Draw every group in one panel."""
    from matplotlib.lines import Line2D

    axes = style.panels(1, ax, height=3.6 + 0.17 * len(groups))
    panel = axes[0]
    entries: dict[str, Any] = {}
    for k, ((name, observed), curve) in enumerate(zip(groups.items(), curves, strict=True)):
        colour = style.cycle_colour(k)
        entries[style.stratum_title(name)] = _draw_curve(panel, curve, frame, colour, has_band=True)
        _draw_observed(panel, observed, frame, colour, linestyle=":")
        _draw_bars(panel, observed, colour, shift=_BAR_SHIFT * np.ptp(frame.ticks) * (k - (len(groups) - 1) / 2))
        _write_at_risk(panel, k + 1, frame.ticks, [f"{count:,.0f}" for count in observed.at_risk], colour)

    kinds = {frame.words.model: Line2D([], [], color=GREY), **_band_entry(frame)}
    kinds[frame.words.observed] = Line2D([], [], color=GREY, linestyle=":")
    kinds |= _finish(panel, list(groups.values()), curves, frame)
    style.legend(axes, (entries if len(groups) > 1 else {}) | kinds)
    return axes


def fits_by_group(groups: dict[str, Observed], fits: dict[str, list[Curve]], frame: Frame, ax: Any) -> Array:
    """Draw a panel for each group, with every fit in it."""
    axes = style.panels(len(groups), ax, height=3.9)
    has_bands = len(fits) <= _MOST_BANDS
    entries: dict[str, Any] = {}
    kinds = _band_entry(frame) if has_bands else {}
    every_curve = [curve for own in fits.values() for curve in own]
    for g, (panel, (title, observed)) in enumerate(zip(axes, groups.items(), strict=True)):
        for k, (name, own) in enumerate(fits.items()):
            colour, dashes = style.cycle_colour(k % _COLOURS), "--" if k >= _COLOURS else "-"
            entries[name] = _draw_curve(panel, own[g], frame, colour, has_bands, linestyle=dashes, linewidth=1.2)
        kinds[frame.words.observed] = _draw_observed(panel, observed, frame, "black")
        _draw_bars(panel, observed, "black", shift=0.0)
        _write_at_risk(panel, 1, frame.ticks, [f"{count:,.0f}" for count in observed.at_risk], "black")
        kinds |= _finish(panel, list(groups.values()), every_curve, frame, observed.end)
        if len(groups) > 1:
            style.label(panel, frame.words.time, frame.words.quantity, style.stratum_title(title))
    style.legend(axes, entries | kinds)
    return axes


def _draw_curve(ax: Any, curve: Curve, frame: Frame, colour: str, has_band: bool, **options: Any) -> Any:
    estimate, lower, upper = frame.shown(curve.limits)
    line = ax.plot(curve.times, estimate, color=colour, drawstyle="steps-post" if curve.steps else None, **options)[0]
    if has_band:
        style.band(ax, curve.times, lower, upper, alpha=0.15, colour=colour, step="post" if curve.steps else None)
    return line


def _draw_observed(panel: Any, observed: Observed, frame: Frame, colour: str, **options: Any) -> Any:
    joining = "steps-post" if observed.steps else "default"
    return panel.plot(observed.times, frame.shown(observed.values), color=colour, drawstyle=joining, **options)[0]


def _draw_bars(ax: Any, observed: Observed, colour: str, shift: float) -> None:
    if observed.bars is not None:
        at, low, high = observed.bars
        ax.vlines(at + shift, low, high, color=colour, linewidth=1)


def _band_entry(frame: Frame) -> dict[str, Any]:
    from matplotlib.patches import Patch

    return {f"{frame.prob:.0%} pointwise band": Patch(color=GREY, alpha=0.25, linewidth=0)}


def _finish(ax: Any, groups: list[Observed], curves: list[Curve], frame: Frame, end: float = 0.0) -> dict[str, Any]:
    """Set a panel's axes, and mark the `end` of its follow-up, by default the last. Return what the legend needs."""
    from matplotlib.lines import Line2D

    _write_at_risk(ax, 0, frame.ticks[:1], ["At risk"], "black")
    ax.set_xticks(frame.ticks)
    ax.set_ylim(0, _top(groups, curves, frame.words.quantity))
    style.label(ax, frame.words.time, frame.words.quantity)
    entries = {}
    if any(group.bars is not None for group in groups):
        bar = Line2D([], [], color=GREY, linestyle="", marker="|", markersize=10)
        entries[f"Its robust {frame.prob:.0%} interval"] = bar
    if frame.until is not None:
        ax.set_xlim(frame.start - 0.03 * (frame.until - frame.start), frame.until)
        if (end or frame.end) < frame.until:
            entries["End of follow-up"] = ax.axvline(end or frame.end, color=GREY, linestyle="-.", linewidth=0.9)
    return entries


def _top(groups: list[Observed], curves: list[Curve], quantity: str) -> float | None:
    """A hazard that grows without bound leaves the panel, so that the rest can be read."""
    if quantity in (SURVIVAL, INCIDENCE, MEAN_COUNT):
        return 1.02 if quantity == SURVIVAL else None
    own = np.concatenate([group.values for group in groups])
    highest = own[np.isfinite(own)].max(initial=0.0)
    fitted = max(curve.limits[0].max(initial=0.0) for curve in curves)
    return 1.15 * float(np.clip(fitted, highest, _HEADROOM * highest) or fitted or 1.0)


def numbers_at_risk(ax: Any, ticks: Array, counts: list[Array]) -> None:
    """Write each group's under the time axis, in the group's colour."""
    ax.set_xticks(ticks)
    _write_at_risk(ax, 0, ticks[:1], ["At risk"], "black")
    for k, own in enumerate(counts):
        _write_at_risk(ax, k + 1, ticks, [f"{count:,.0f}" for count in own], style.cycle_colour(k))


def _write_at_risk(ax: Any, line: int, ticks: Array, texts: list[str], colour: str) -> None:
    below = {"xytext": (0, -32 - _LINE_POINTS * line), "textcoords": "offset points", "ha": "center", "va": "top"}
    for tick, text in zip(ticks, texts, strict=True):
        ax.annotate(text, (tick, 0), xycoords=ax.get_xaxis_transform(), color=colour, fontsize="small", **below)
