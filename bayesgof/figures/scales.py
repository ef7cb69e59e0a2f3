"""Horizontal axes that are not linear, with round numbers as their ticks."""

import math
from functools import partial
from typing import Any

import numpy as np

from bayesgof.core.rows import Array

AXES = ("auto", "value", "quantile")

_N_QUANTILES = 21
_SQUEEZED = 0.1  # the share of a linear axis below which the middle half of the rows is hard to read
_FEW_VALUES = 10
_N_TICKS = 6
_LEEWAY = 0.06  # the share of the axis by which a tick may move to be round


def quantile_scale(values: Array, axis: str) -> Array | None:
    """If the axis is to spread the rows evenly, some values and the share of the rows below each: (2, knots)."""
    values = np.sort(values[~np.isnan(values)])
    knots = np.unique(np.quantile(values, np.linspace(0, 1, _N_QUANTILES), method="inverted_cdf"))
    if axis == "value" or len(knots) < 2:
        return None
    shares = (np.searchsorted(values, knots, "left") + np.searchsorted(values, knots, "right")) / (2 * len(values))
    scale = np.array([knots, shares])
    first, third = np.interp([0.25, 0.75], shares, knots)
    is_needed = len(knots) >= _FEW_VALUES and third - first < _SQUEEZED * np.ptp(knots)
    return scale if axis == "quantile" or is_needed else None


def scaled_axis(ax: Any, name: str, scale: Array | None) -> str:
    """Give a panel any `quantile_scale`, and return the label of its axis. What is drawn keeps the user's values."""
    if scale is None:
        return name
    knots, shares = scale
    ax.set_xscale("function", functions=(partial(_along, knots, shares), partial(_along, shares, knots)))
    ax.set_xlim(_along(shares, knots, shares[[0, -1]] + [-0.02, 0.02]))
    ticks = round_ticks(knots, shares)
    ax.set_xticks(ticks, tick_labels(ticks))
    return f"{name} (quantile scale)"


def _along(x: Array, y: Array, at: Any) -> Array:
    """The broken line through some points, carried on straight at both ends."""
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return y[piece] + (at - x[piece]) * (np.diff(y) / np.diff(x))[piece]


def round_ticks(values: Array, positions: Array) -> Array:
    """Round numbers that fall about evenly along an axis on which increasing `values` lie at these `positions`."""
    leeway = _LEEWAY * np.ptp(positions)
    targets = np.linspace(positions[0], positions[-1], _N_TICKS)
    ends = np.interp([targets - leeway, targets + leeway], positions, values)
    return np.unique([_roundest(low, high) for low, high in ends.T])


def _roundest(low: float, high: float) -> float:
    """The number between two others that has the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    largest = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent in range(largest, largest - 15, -1):
        for step in (10.0**exponent, 10.0**exponent / 2):
            multiple = round((low + high) / 2 / step) * step
            if low <= multiple <= high:
                return float(f"{multiple:.15g}")
    return low


def tick_labels(ticks: Array) -> list[str]:
    """Without the noise of floats."""
    return [f"{tick:.10g}" for tick in ticks]
