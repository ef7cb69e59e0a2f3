"""Three subjects, worked out with pencil and paper.

A (x = 1) fails at 1, B (x = 0) fails at 2 and C (x = 1) is censored at 3. With r = exp(beta) the partial likelihood is
r / (2r + 1) * 1 / (r + 1). Its score 1 / (2r + 1) - r / (r + 1) is zero where 2 r^2 = 1.
"""

from math import exp, log, sqrt

import pandas as pd
import pytest

import bayesgof as bg
from tests.reference.cases import agree

DATA = pd.DataFrame({"time": [3, 1, 2], "event": [0, 1, 1], "x": [1, 1, 0]}, index=["C", "A", "B"])
R = 1 / sqrt(2)
JUMP_1, JUMP_2 = 1 / (2 * R + 1), 1 / (R + 1)  # Breslow's baseline
MEAN_1, MEAN_2 = 2 * R * JUMP_1, R * JUMP_2  # of x in the two risk sets; they add up to one
V = MEAN_1 * MEAN_2  # so both have this variance


@pytest.fixture(scope="module")
def fit():
    return bg.fit_cox("Surv(time, event) ~ x", DATA, method="mle")


def test_fit(fit):
    agree([fit.coef["x"], fit.se["x"], fit.log_likelihood], [log(R), 1 / sqrt(2 * V), log(R * JUMP_1 * JUMP_2)], 1e-9)
    agree(fit.survival({"x": [0]}, [0.5, 1, 2.5])["estimate"], [1, exp(-JUMP_1), exp(-JUMP_1 - JUMP_2)], 1e-9)


def test_residuals(fit):
    agree(bg.residuals(fit), [-R * (JUMP_1 + JUMP_2), 1 - R * JUMP_1, 1 - JUMP_1 - JUMP_2], 1e-9)
    agree(bg.residuals(fit, "schoenfeld"), [1 - MEAN_1, -MEAN_2], 1e-9)
    agree(bg.residuals(fit, "score").loc["A"], (1 - MEAN_1) * (1 - R * JUMP_1), 1e-9)


def test_tests_of_proportionality(fit):
    # The score process is MEAN_2 between the events, when half of the information is in, and zero afterwards.
    table = bg.proportionality_test(fit, random_seed=1, progressbar=False).table
    agree(table[["ks", "cvm", "ad"]], [MEAN_2, MEAN_2**2 / 2, 2 * MEAN_2**2], 1e-9)
    # Centred times are -1/2 and 1/2, so the score for a trend is -MEAN_2 and its variance V / 2.
    agree(bg.schoenfeld_test(fit, transform="identity").statistic, MEAN_2**2 / (V / 2), 1e-9)


def test_tied_events():
    # With A and B both failing at 1, Breslow maximises r / (2r + 1)^2 and Efron r / ((2r + 1) (3r + 1) / 2).
    tied = DATA.assign(time=[3, 1, 1])
    agree(bg.fit_cox("Surv(time, event) ~ x", tied, method="mle", ties="breslow").coef, log(1 / 2), 1e-9)
    agree(bg.fit_cox("Surv(time, event) ~ x", tied, method="mle", ties="efron").coef, -log(6) / 2, 1e-9)


def test_nelson_aalen_and_homogeneity():
    table = bg.nelson_aalen("Surv(time, event)", DATA).table
    agree(table[["estimate", "se"]], [[0, 0], [1 / 3, 1 / 3], [5 / 6, sqrt(1 / 9 + 1 / 4)]], 1e-12)
    curves = bg.homogeneity_test("Surv(time, event)", DATA, "x", random_seed=1).curves.query("stratum == 'x = 1'")
    agree(curves[["residual", "variance"]], [[1 / 3, 2 / 9], [1 / 3 - 1 / 2, 2 / 9 + 1 / 4]], 1e-12)
