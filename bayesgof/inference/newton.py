"""A damped Newton solver for small, smooth maximisation problems on a unit scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import FitError

Objective = Callable[[Array], tuple[float, Array, Array]]


class Optimum(NamedTuple):
    """`drift` is the last step, or zero if the parameters had come to rest when the objective stopped rising.

    The columns of `axes`, if any, are directions in which the parameters are on a unit scale and not collinear.
    """

    x: Array
    value: float
    information: Array
    converged: bool
    drift: Array
    axes: Array | None = None

    def among(self, free: Array) -> "Optimum":
        """With the other parameters held fixed."""
        block = np.ix_(free, free)
        axes = None if self.axes is None else self.axes[block]
        return self._replace(x=self.x[free], information=self.information[block], drift=self.drift[free], axes=axes)

    def turned(self, axes: Array) -> "Optimum":
        """The same optimum, in the parameters `axes @ x`."""
        mix = np.linalg.inv(axes)
        return Optimum(
            axes @ self.x, self.value, mix.T @ self.information @ mix, self.converged, axes @ self.drift, axes
        )

    @property
    def runaway(self) -> Array:
        """Marks parameters that were still moving."""
        moving = np.abs(self.drift)
        return moving > 1e-2 * max(moving.max(initial=0.0), 1.0)

    @property
    def flat(self) -> Array:
        """Marks parameters that take part in a direction along which the objective does not curve."""
        axes = np.eye(len(self.x)) if self.axes is None else self.axes
        values, vectors = np.linalg.eigh(axes.T @ self.information @ axes)
        directions = axes @ vectors[:, values < 1e-9 * max(values.max(initial=0.0), 1e-3)]
        return (np.abs(directions) > 0.1 * np.linalg.norm(directions, axis=0)).any(axis=1)


def along(axes: Array, objective: Objective) -> Objective:
    """The objective as a function of `y`, where its own argument is `axes @ y`."""

    def turned(y: Array) -> tuple[float, Array, Array]:
        value, gradient, information = objective(axes @ y)
        return value, gradient @ axes, axes.T @ information @ axes

    return turned


def maximise(
    objective: Objective, start: Array, tolerance: float = 1e-10, most: int = 100, axes: Array | None = None
) -> Optimum:
    """Maximise an objective that returns its value, gradient and negative Hessian.

    Steps are limited and judged along `axes`, so that nearly collinear parameters can travel as far as they must.
    """
    if axes is None:
        return _climb(objective, start, tolerance, most)
    return _climb(along(axes, objective), np.linalg.solve(axes, start), tolerance, most).turned(axes)


def _climb(objective: Objective, start: Array, tolerance: float, most: int) -> Optimum:
    with np.errstate(all="ignore"):
        x, (value, gradient, information) = start, objective(start)
        if not np.isfinite(value + gradient.sum() + information.sum()):
            raise FitError("the likelihood is not finite at the starting values; look for extreme times or offsets")
        step, gain = np.zeros(len(x)), 0.0
        for _ in range(most):
            step = _ascent(information, gradient)
            gain = float(gradient @ step)
            if gain < tolerance:
                break
            # The slack lets the last steps through when the objective is too large to show their gain.
            size, slack = min(1.0, 3.0 / np.abs(step).max()), 1e-13 * abs(value)
            for _ in range(30):
                trial = objective(x + size * step)
                if np.isfinite(trial[0] + trial[1].sum() + trial[2].sum()) and trial[0] >= value - slack:
                    break
                size /= 2
            else:
                break
            x, (value, gradient, information) = x + size * step, trial
    drift = step * (np.abs(step).max(initial=0.0) > 1e-2)
    if gain < tolerance and np.abs(step).max(initial=0.0) < max(1e-2, 10 * tolerance):
        x = x + step  # convergence is quadratic, so this last step doubles the correct digits
    return Optimum(x, value, information, gain < max(tolerance, 1e-5), drift)


def _ascent(information: Array, gradient: Array) -> Array:
    """Newton's step, with any wrongly curved direction turned uphill."""
    if not len(gradient):
        return gradient
    values, vectors = np.linalg.eigh(information)
    size = np.abs(values)
    return vectors @ (gradient @ vectors / np.maximum(size, 1e-15 * size.max() + 1e-14))


def invert(information: Array) -> Array:
    """The inverse of an information matrix; a direction with no information gets a huge variance."""
    if not len(information):
        return information
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(values, 1e-15 * np.abs(values).max() + 1e-14)) @ vectors.T
