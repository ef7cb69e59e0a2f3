"""Inverting the cumulative hazard of an outside model."""

import numpy as np
import pandas as pd
import pytest

import bayesgof as bg
from bayesgof.models.external.model import OutsideHazard

FRAME = pd.DataFrame({"time": np.geomspace(1e-3, 1e4, 300), "event": 1, "rate": np.tile([0.01, 1.0, 30.0], 100)})
ROWS = bg.fit_parametric("Surv(time, event) ~ 1", FRAME, family="exponential", method="mle")._model.table.rows
TARGET = np.random.default_rng(1).exponential(size=300)

# Each cumulative hazard at a rate of one, and its inverse.
SHAPES = {
    "weibull": (lambda t: t**3, np.cbrt),
    "falling": (lambda t: t**0.1, lambda h: h**10),
    "gompertz": (np.expm1, np.log1p),
    "log-logistic": (np.log1p, lambda h: np.where(h < 250, np.expm1(h), np.inf)),
    "cured": (lambda t: -np.expm1(-t), lambda h: np.where(h < 1, -np.log1p(-h), np.inf)),
    "late start": (lambda t: np.maximum(t - 5, 0), lambda h: h + 5),
    "pause": (lambda t: np.minimum(t, 1) + np.maximum(t - 9, 0), lambda h: np.where(h < 1, h, h + 8)),
}


def inverted(shape):
    """The times, and the number of evaluations that each took on average."""
    sizes = []

    def cumulative_hazard(t, data, draws):
        sizes.append(len(t))
        return draws["one"][:, None] * data["rate"].to_numpy() * shape(t)

    hazard = OutsideHazard({"cumulative_hazard": cumulative_hazard}, FRAME, {"one": np.ones(1)})
    return hazard.inverse(ROWS, TARGET), sum(sizes) / len(ROWS)


@pytest.mark.parametrize("name", SHAPES)
def test_times_are_those_of_the_closed_form(name):
    shape, inverse = SHAPES[name]
    with np.errstate(all="ignore"):
        expected = inverse(TARGET / FRAME["rate"].to_numpy())
    np.testing.assert_allclose(inverted(shape)[0], expected, rtol=1e-8)


def test_a_power_law_takes_three_evaluations():
    assert inverted(SHAPES["weibull"][0])[1] <= 3
