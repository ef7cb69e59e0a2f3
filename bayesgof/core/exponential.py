"""The exponential function in loops that vectorise, as the library's does not."""

import numpy as np
from numba import njit

from bayesgof.core.rows import Array


@njit(cache=True, nogil=True, fastmath={"contract", "nnan", "nsz"})
def exponentiate(out: Array, powers: Array, scales: Array) -> None:
    """Replace `out`, held between -700 and 600, by its exponential, to rounding error.

    With `eta = k log 2 + r`, exp(r) is a Taylor polynomial, and `2^k` is built in `powers`, which `scales` views.
    """
    for d in range(len(out)):
        eta = min(max(out[d], -700.0), 600.0)
        k = np.floor(eta * 1.4426950408889634 + 0.5)
        r = (eta - k * 0.6931471803691238) - k * 1.9082149292705877e-10
        high = 1 / 5040 + r * (
            1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600))))
        )
        out[d] = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * high))))))
        scales[d] = k + 4503599627371519.0  # 2^52 + 1023, which leaves the biased exponent in the low bits
    for d in range(len(out)):
        powers[d] <<= 52
    for d in range(len(out)):
        out[d] *= scales[d]
