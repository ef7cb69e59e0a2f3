"""An outcome's own operations, and the likelihood of every kind of censoring."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import bayesgof as bg
from bayesgof.core.hazard import Hazard
from bayesgof.core.outcome import Outcome
from bayesgof.data.table import blank_rows
from bayesgof.errors import NotApplicableError
from bayesgof.fits.fit import model_of

# Exact, right-censored, left-censored, interval-censored, and the last two after a delayed entry.
START = np.array([0.0, 0.0, 0.0, 0.0, 0.5, 0.5])
LOWER = np.array([1.0, 2.0, 0.0, 1.0, 0.5, 1.5])
UPPER = np.array([1.0, np.inf, 0.7, 3.0, 1.0, 2.0])
MIXED = Outcome(START, LOWER, np.isfinite(UPPER), np.zeros(6, dtype=bool), has_entry=True, upper=UPPER)
WEIBULL = stats.weibull_min(1.7, scale=2.0)


@dataclass(frozen=True)
class Weibull(Hazard):
    size = 1

    def cumulative(self, rows, times):
        return (times[None] / 2) ** 1.7

    def log_rate(self, rows, times):
        return np.log(1.7 / 2 * (times[None] / 2) ** 0.7)

    def take(self, which):
        return self


def test_the_likelihood_of_every_kind_of_censoring_is_scipys():
    rows = blank_rows(np.zeros((6, 0)), np.zeros(6), np.zeros(6, dtype=int)).with_outcome(MIXED)
    seen = np.where(LOWER == UPPER, WEIBULL.pdf(LOWER), WEIBULL.cdf(UPPER) - WEIBULL.cdf(LOWER))
    np.testing.assert_allclose(Weibull().log_likelihood(rows)[0], np.log(seen / WEIBULL.sf(START)))


@pytest.mark.parametrize("formula", ["sex", "tv(sex, cuts=[200, 400])"])
def test_a_bracket_has_the_chance_that_a_fit_predicts_for_it(formula):
    lung = bg.datasets.load_lung()
    fit = bg.fit_cox(f"Surv(time, status == 2) ~ {formula}", lung, method="mle")
    model = model_of(fit)
    lower, upper = np.array([100.0, 150.0, 0.0]), np.array([450.0, 300.0, 250.0])
    ended = np.ones(3, dtype=bool)
    rows = model.table.rows.take(slice(3)).with_outcome(Outcome(0 * lower, lower, ended, ~ended, False, upper))
    survival = [fit.survival(lung[:1], [low, high])["estimate"] for low, high in zip(lower, upper, strict=True)]
    np.testing.assert_allclose(np.exp(model.as_estimated().log_likelihood(rows)[0]), -np.diff(survival)[:, 0])


@pytest.mark.parametrize("use", [lambda o: o.stop, lambda o: o.event, lambda o: o.length, lambda o: o.changed()])
def test_a_bracket_is_never_read_as_an_exact_time(use):
    with pytest.raises(NotApplicableError, match="exact time"):
        use(MIXED.take(slice(2, 4)))


def test_cutting_follow_up_at_a_time_shares_out_its_length_and_its_events():
    rng = np.random.default_rng(0)
    start = rng.integers(0, 5, 200).astype(float)
    cause = rng.integers(3, size=200)
    whole = Outcome(start, start + rng.integers(1, 5, 200), cause == 1, cause == 2, has_entry=True)
    before, after = whole.until(4.0), whole.after(4.0)
    np.testing.assert_array_equal(before.length + after.length, whole.length)
    np.testing.assert_array_equal(before.event.astype(int) + after.event, whole.event)
    np.testing.assert_array_equal(before.competing.astype(int) + after.competing, whole.competing)
    assert before.distinct_event_times.max() == 4 < after.distinct_event_times.min()
