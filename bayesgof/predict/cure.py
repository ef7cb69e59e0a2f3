"""The share that a cure model says will never have the event."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesgof.core.rows import Array, Rows, batches
from bayesgof.models.model import Model
from bayesgof.predict import prediction
from bayesgof.uncertainty.of_hazards import PLAIN


def cured_shares(model: Model, newdata: Any, prob: float) -> pd.DataFrame:
    """For each row of `newdata`."""
    if not model.traits.has_cure:
        raise model.refusal("cured share", "it belongs to fit_parametric with cure=True")
    frame = prediction.read_newdata(model, newdata)
    new = model.table.new_rows(frame)
    uncertainty = model.estimate.uncertainty(frame, new, np.zeros(1))

    def shares(rows: Rows) -> Array:
        logits = uncertainty.values(lambda hazard: hazard.cure_logits(rows))
        return uncertainty.limits(logits, PLAIN, uncertainty.level(rows, prob), transform=expit)

    values = np.hstack([shares(new.take(batch)) for batch in batches(len(new), uncertainty.size)])
    values[1:, values[0] == 0] = np.nan  # a maximum with nobody cured has no interval
    return prediction.tidy("row", frame.index, np.zeros(1), values).drop(columns="time")
