"""Products and sums of vectors inside kernels, where a call to BLAS would cost more than the work."""

import numpy as np

from bayesgof.core.compiling import step
from bayesgof.core.rows import Array

_INVERSE_LOG_2 = 1.4426950408889634
# log 2 in two parts. The first has so few bits that its product with a whole number is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# Adding this to a whole number k leaves k + 1023, the exponent field of the float 2^k, in the lowest bits of the sum.
_EXPONENT_SHIFT = 2.0**52 + 1023


@step(fastmath={"reassoc", "contract"})
def dot(short: Array, other: Array) -> float:
    """The product of `short` with the start of `other`."""
    total = 0.0
    for i in range(len(short)):
        total += short[i] * other[i]
    return total


@step(fastmath={"reassoc", "contract"})
def add_multiple(target: Array, amount: float, source: Array) -> None:
    """Add a multiple of `source` to the start of `target`."""
    for i in range(len(source)):
        target[i] += amount * source[i]


@step(fastmath={"contract", "nnan", "nsz"})
def exponentiate(out: Array, powers: Array, scales: Array) -> None:
    """Replace `out`, clipped to between -700 and 600, by its exponential, to rounding error.

    With `eta = k log 2 + r`, the result is `2^k exp(r)`. `powers` is working space: 64-bit integers, as many as `out`.
    `scales` is the same memory viewed as floats.
    """
    for d in range(len(out)):
        eta = min(max(out[d], -700.0), 600.0)
        k = np.floor(eta * _INVERSE_LOG_2 + 0.5)
        r = (eta - k * _LOG_2_HIGH) - k * _LOG_2_LOW
        # Taylor's series for exp(r) by Horner's rule, from r^12 / 12! down.
        series = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
        series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * series))
        series = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series))
        out[d] = 1 + r * (1 + r * (1 / 2 + r * series))
        scales[d] = k + _EXPONENT_SHIFT
    for d in range(len(out)):
        powers[d] <<= 52  # moves those bits into the exponent field, so that `scales[d]` is 2^k
    for d in range(len(out)):
        out[d] *= scales[d]
