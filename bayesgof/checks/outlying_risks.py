"""Rows whose predicted risks stand so far apart that they alone would decide a result, as a code such as 999 does.

A risk need not overflow to do that. One subject with a hundred times the hazard of any other flattens a calibration
slope, and swamps a count of expected events.
"""

import numpy as np
import pandas as pd

from bayesgof.core.rows import Array, Rows
from bayesgof.data.columns import name_rows
from bayesgof.errors import DataError

_BEYOND = 1.0  # in the log of the cumulative hazard, past all the fitted rows
_FAR_BEYOND = 10.0
_FENCE = 2.0  # interquartile ranges, past the quartiles


def outlying(rows: Rows, score: Array, fitted_score: Array) -> Array:
    """Mark the rows whose `score`, a log cumulative hazard, is beyond the fitted ones and stands out among its own.

    Those far enough beyond need not stand out, as when a whole column is in other units.
    """
    beyond = np.maximum(score - fitted_score.max(), fitted_score.min() - score)
    low, high = np.quantile(score, [0.25, 0.75], weights=rows.weight, method="inverted_cdf")
    stands_out = np.maximum(score - high, low - score) > _FENCE * (high - low)
    return (beyond > _FAR_BEYOND) | (stands_out & (beyond > _BEYOND))


def refusal(index: pd.Index, is_outlying: Array, harm: str) -> DataError:
    """The error that names the rows and the `harm` that they do."""
    return DataError(
        f"the predicted risk of {name_rows(index, is_outlying, 'row')} lies far outside those of the fitted subjects, "
        f"and {harm}; look for other units or a code for a missing value. If the values are right, the model does not "
        "reach that far: remove such rows and say so, or fit a term that levels off, such as a log"
    )
