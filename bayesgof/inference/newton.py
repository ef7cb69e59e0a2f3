"""A damped Newton solver for small, smooth maximisation problems whose parameters are on a unit scale.

Throughout, p is the number of parameters, and the information is minus the Hessian of the objective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesgof.core.rows import Array
from bayesgof.errors import FitError

# An objective takes a point (p,) and returns its value, its gradient (p,) and its information (p, p).
Objective = Callable[[Array], tuple[float, Array, Array]]

_LONGEST_STEP = 3.0  # No parameter moves further than this in one iteration.
_SMALL_STEP = 1e-2  # A parameter whose Newton step is shorter than this has come to rest.
_SMALL_GAIN = 1e-5  # A search that ends with less than this to gain has converged, whatever its tolerance.
_MOST_HALVINGS = 30


class Optimum(NamedTuple):
    """Where a maximisation ended.

    Attributes
    ----------
    x : array (p,)
        The parameters.
    value : float
        The value of the objective.
    information : array (p, p)
        Minus the Hessian of the objective.
    converged : bool
        Whether the objective had stopped rising.
    drift : array (p,)
        The last Newton step, or zeros if the parameters had come to rest. A long step that gains nothing is the sign
        of an infinite estimate.
    axes : array (p, p), optional
        Its columns are directions in which the parameters are on a unit scale and not collinear.
    """

    x: Array
    value: float
    information: Array
    converged: bool
    drift: Array
    axes: Array | None = None

    def among(self, free: Array) -> "Optimum":
        """The optimum of the parameters that `free` selects, with the others held fixed."""
        block = np.ix_(free, free)
        axes = None if self.axes is None else self.axes[block]
        return self._replace(x=self.x[free], information=self.information[block], drift=self.drift[free], axes=axes)

    def turned(self, axes: Array) -> "Optimum":
        """The same optimum, expressed in the parameters `axes @ x`."""
        inverse = np.linalg.inv(axes)
        return Optimum(
            x=axes @ self.x,
            value=self.value,
            information=inverse.T @ self.information @ inverse,
            converged=self.converged,
            drift=axes @ self.drift,
            axes=axes,
        )

    @property
    def runaway(self) -> Array:
        """A mask (p,) of the parameters that were still moving when the search ended."""
        speed = np.abs(self.drift)
        fastest = speed.max(initial=0.0)
        return speed > _SMALL_STEP * max(fastest, 1.0)

    @property
    def flat(self) -> Array:
        """A mask (p,) of the parameters that take part in a direction along which the objective does not curve."""
        axes = np.eye(len(self.x)) if self.axes is None else self.axes
        curvatures, directions = np.linalg.eigh(axes.T @ self.information @ axes)
        is_flat = curvatures < 1e-9 * max(curvatures.max(initial=0.0), 1e-3)
        flat_directions = axes @ directions[:, is_flat]
        takes_part = np.abs(flat_directions) > 0.1 * np.linalg.norm(flat_directions, axis=0)
        return takes_part.any(axis=1)


def along(axes: Array, objective: Objective) -> Objective:
    """The objective as a function of coordinates along the columns of `axes` (p, p), so `x = axes @ coordinates`."""

    def turned(coordinates: Array) -> tuple[float, Array, Array]:
        value, gradient, information = objective(axes @ coordinates)
        return value, gradient @ axes, axes.T @ information @ axes

    return turned


def maximise(
    objective: Objective, start: Array, tolerance: float = 1e-10, most: int = 100, axes: Array | None = None
) -> Optimum:
    """Maximise an objective by Newton's method.

    Parameters
    ----------
    objective : callable
        It returns the value, the gradient and the information at a point.
    start : array (p,)
        The first point.
    tolerance : float
        The search ends once `gradient @ step`, which is twice the rise that the next step promises, is below this.
    most : int
        The largest number of iterations.
    axes : array (p, p), optional
        Steps are limited and judged along its columns, so that nearly collinear parameters can travel as far as
        they must.
    """
    if axes is None:
        return _climb(objective, start, tolerance, most)
    start_along_axes = np.linalg.solve(axes, start)
    optimum = _climb(along(axes, objective), start_along_axes, tolerance, most)
    return optimum.turned(axes)


def invert(information: Array) -> Array:
    """The inverse (p, p) of an information matrix. A direction with no information gets a huge variance."""
    if not len(information):
        return information
    curvatures, directions = np.linalg.eigh(information)
    return (directions / _above_zero(curvatures)) @ directions.T


class _Point(NamedTuple):
    """A point with what the objective returned there."""

    x: Array
    value: float
    gradient: Array
    information: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.information.sum()))


def _evaluate(objective: Objective, x: Array) -> _Point:
    value, gradient, information = objective(x)
    return _Point(x=x, value=value, gradient=gradient, information=information)


def _climb(objective: Objective, start: Array, tolerance: float, most_iterations: int) -> Optimum:
    """Take Newton steps until they promise too little, or until none leads uphill."""
    step = np.zeros(len(start))
    gain = 0.0
    with np.errstate(all="ignore"):
        point = _evaluate(objective, start)
        if not point.is_finite:
            raise FitError("the likelihood is not finite at the starting values; look for extreme times or offsets")
        for _ in range(most_iterations):
            step = _uphill_step(point.information, point.gradient)
            gain = float(point.gradient @ step)
            if gain < tolerance:
                break
            higher = _line_search(objective, point, step)
            if higher is None:
                break
            point = higher

    x = point.x
    step_length = np.abs(step).max(initial=0.0)
    if gain < tolerance and step_length < max(_SMALL_STEP, 10 * tolerance):
        x = x + step  # Convergence is quadratic, so this last step doubles the correct digits.
    return Optimum(
        x=x,
        value=point.value,
        information=point.information,
        converged=gain < max(tolerance, _SMALL_GAIN),
        drift=step if step_length > _SMALL_STEP else np.zeros(len(step)),
    )


def _line_search(objective: Objective, point: _Point, step: Array) -> _Point | None:
    """Halve the step until it leads to a point that is no lower. Return that point, or None if there is none."""
    fraction = min(1.0, _LONGEST_STEP / np.abs(step).max())
    # The slack lets the last steps through when their gain is lost in the rounding of a large objective.
    slack = 1e-13 * abs(point.value)
    for _ in range(_MOST_HALVINGS):
        trial = _evaluate(objective, point.x + fraction * step)
        if trial.is_finite and trial.value >= point.value - slack:
            return trial
        fraction /= 2
    return None


def _uphill_step(information: Array, gradient: Array) -> Array:
    """Newton's step, `inv(information) @ gradient`, with every curvature made positive so that it leads uphill."""
    if not len(gradient):
        return gradient
    curvatures, directions = np.linalg.eigh(information)
    slopes = gradient @ directions
    return directions @ (slopes / _above_zero(np.abs(curvatures)))


def _above_zero(curvatures: Array) -> Array:
    """Raise eigenvalues to at least the rounding error of the largest, so that it is safe to divide by them."""
    floor = 1e-15 * np.abs(curvatures).max() + 1e-14
    return np.maximum(curvatures, floor)


def symmetric_root(information: Array) -> Array:
    """The symmetric root of what `invert` gives. Of all roots, its columns lie closest to the parameters' own axes."""
    if not len(information):
        return information
    curvatures, directions = np.linalg.eigh(information)
    return (directions / np.sqrt(_above_zero(curvatures))) @ directions.T


def inverse_root(information: Array) -> Array:
    """A matrix whose product with its transpose inverts the `information`, with every curvature made positive."""
    curvatures, directions = np.linalg.eigh(information)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-2))
