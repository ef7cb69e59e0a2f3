import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from bayesgof.core.turnbull import Turnbull
from bayesgof.data.table import build_table
from tests.studies.visits import INTERVALS, study


def turnbull(data, left=INTERVALS, **options):
    return Turnbull.of(build_table(f"{left} ~ 1", data, **options).rows)


@pytest.mark.parametrize("seed", range(3))
def test_current_status_is_an_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    data = study(rng, 150, "current status").assign(w=rng.uniform(0.5, 2, 150))
    data = data.assign(seen=data["upper"].where(data["lower"] == 0, data["lower"])).sort_values("seen")
    share = isotonic_regression(data["lower"] == 0, weights=data["w"]).x
    assert_allclose(turnbull(data, weights="w").survival_at(data["seen"].to_numpy()), 1 - share, atol=1e-5)


@pytest.mark.parametrize("late", [0, 0.5])
def test_exact_times_give_the_product_limit(late):
    rng = np.random.default_rng(1)
    entry = late * rng.random(80)
    time, event = np.ceil(10 * (entry + rng.exponential(size=80))) / 10, rng.random(80) < 0.7
    data = pd.DataFrame({"entry": entry, "time": time, "event": event})

    times = np.unique(time[event])
    hazard = [(event & (time == t)).sum() / ((entry < t) & (time >= t)).sum() for t in times]
    estimate = turnbull(data, "Surv(entry, time, event)")
    assert_allclose(estimate.right[estimate.hazard > 0], times)
    assert_allclose(estimate.survival[estimate.hazard > 0], np.cumprod(1 - np.array(hazard)), atol=1e-5)


@pytest.mark.parametrize("schedule", ["own visits", "missed visits"])
@pytest.mark.parametrize("late", [0, 0.3])
def test_no_mass_anywhere_would_raise_the_likelihood(schedule, late):
    """The conditions of Kuhn and Tucker, for a jump of the cumulative hazard at any time."""
    rng = np.random.default_rng(2)
    data = study(rng, 200, schedule).assign(entry=lambda d: np.minimum(late * rng.random(200), d["lower"] / 2))
    data = data[np.isfinite(data["upper"]) | (data["lower"] > 0)]
    estimate = turnbull(data, "Surv(lower, upper, type='interval2', entry=entry)")

    entry, lower, upper = (data[name].to_numpy()[:, None] for name in ("entry", "lower", "upper"))
    hazard = np.minimum(estimate.hazard, 600)
    load = ((lower < estimate.right) & (estimate.right <= upper)) @ hazard
    odds = np.where(np.isfinite(upper[:, 0]), 1 / np.expm1(np.maximum(load, 1e-99)), 0)

    def slopes(times):
        return odds @ ((lower < times) & (times <= upper)) - ((entry < times) & (times <= lower)).sum(axis=0)

    assert slopes(np.linspace(0.001, 3, 3000)).max() < 1e-2
    assert_allclose(slopes(estimate.right[hazard > 1e-4]), 0, atol=1e-2)
