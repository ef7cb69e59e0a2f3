"""Which columns may act through their logarithms, and how that is taken of a column with zeros."""

import numpy as np

from bayesgof.core.rows import Array

_TINY_SHARE = 0.01  # of the median


def has_long_tail(x: Array) -> bool:
    """Whether a column of over two values is never negative, and is skewed to the right."""
    is_inner = (x > x.min()) & (x < x.max())
    return bool(x.min() >= 0 and x.mean() - np.median(x) > 0.1 * x.std() and is_inner.any())


def log_offset(x: Array) -> float:
    """What is added to a column that is never negative before its log is taken.

    It is zero unless the column has zeros. Then it is the least value that is not tiny, and so goes with the units.
    """
    if x.min() > 0:
        return 0.0
    positive = x[x > 0]
    return float(f"{positive[positive >= _TINY_SHARE * np.median(positive)].min():.3g}")
