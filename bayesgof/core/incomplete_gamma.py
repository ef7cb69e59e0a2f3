"""The tails of the gamma law, where its density is known already. That makes them many times quicker than SciPy's."""

import numpy as np

from bayesgof.core.compiling import kernel, step
from bayesgof.core.rows import Array

_PRECISION = 1e-16
_MOST_TERMS = 2500  # enough for a shape of 10,000
_SERIES_UNTIL = 3.0  # below this x, the continued fraction converges slowly


def outer_tail(shape: Array, x: Array, height: Array) -> Array:
    """The chance below x if x is under the `shape`, and else that above it. `height` is x times the density at x."""
    arrays = np.broadcast_arrays(shape, x, height)
    flat = [np.array(array, dtype=float, order="C").ravel() for array in arrays]
    _outer_tails(*flat)
    return flat[2].reshape(arrays[0].shape)


@kernel(allocates=False, error_model="numpy")
def _outer_tails(shapes: Array, x: Array, heights: Array) -> None:
    """Each height becomes its tail."""
    for i in range(len(x)):
        if x[i] < shapes[i]:
            heights[i] *= _series(shapes[i], x[i])
        elif x[i] < _SERIES_UNTIL:
            heights[i] = 1 - heights[i] * _series(shapes[i], x[i])
        else:
            heights[i] *= _continued_fraction(shapes[i], x[i])


@step(error_model="numpy")
def _series(a: float, x: float) -> float:
    """The lower tail over the height: the sum of `x^n / (a (a + 1) ... (a + n))`."""
    term = total = 1 / a
    for n in range(1, _MOST_TERMS):
        term *= x / (a + n)
        total += term
        if not term > _PRECISION * total:
            break
    return total


@step(error_model="numpy")
def _continued_fraction(a: float, x: float) -> float:
    """The upper tail over the height: Legendre's `1 / (x + 1 - a - 1 (1 - a) / (x + 3 - a - ...))`.

    It is summed from the differences between its convergents, by Steed's method.
    """
    denominator = x + 1 - a
    ratio = difference = total = 1 / denominator
    for n in range(1, _MOST_TERMS):
        denominator += 2
        numerator = n * (a - n) * ratio
        ratio = 1 / (denominator + numerator)
        difference *= -numerator * ratio
        total += difference
        if not abs(difference) > _PRECISION * total:
            break
    return total
