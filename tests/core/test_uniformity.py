"""Distances from the uniform against SciPy and numerical integrals, and the truncated bridge against simulation."""

import numpy as np
import pytest
from scipy import integrate, stats

from bayesgof.core.uniformity import Ecdf, bridge_tail
from tests.reference.cases import agree


@pytest.mark.parametrize("n", [2, 7, 300])
def test_statistics_match_scipy(n):
    values = np.random.default_rng(n).beta(1.2, 1, n).round(2).clip(0.01, 0.99)
    known = {"loc": 0, "scale": 1}
    theirs = [
        stats.goodness_of_fit(stats.uniform, values, known_params=known, statistic=name, n_mc_samples=1).statistic
        for name in ("ks", "cvm", "ad")
    ]
    agree(Ecdf.of(values, np.ones(n, dtype=bool)).statistics(), theirs, 1e-9)


@pytest.mark.parametrize("last_observed", [False, True])
def test_censored_statistics_match_integrals_of_kaplan_meier(last_observed):
    rng = np.random.default_rng(1)
    n = 25
    values = rng.random(n)
    observed = rng.random(n) < 0.7
    observed[values.argmax()] = last_observed
    curve = stats.ecdf(stats.CensoredData.right_censored(values, ~observed)).cdf

    def weight(x):
        """Hall and Wellner's, held at its last finite value."""
        at_risk = np.array([(values >= v).sum() for v in values[observed] if v <= x and v < values.max()])
        return 1 / (np.prod(1 - 1 / at_risk) * (1 + n * (1 / (at_risk * (at_risk - 1))).sum()))

    def gap(x):
        return weight(x) * (curve.evaluate(x) - x)

    end = 1.0 if last_observed else values.max()
    corners = np.concatenate([values - 1e-11, values + 1e-11])
    ks = max(abs(gap(x)) for x in corners[corners < end])
    cvm, ad = (
        n * integrate.quad(lambda x, k=k: gap(x) ** 2 / (x * (1 - x)) ** k, 0, end, points=values, limit=200)[0]
        for k in (0, 1)
    )
    ecdf = Ecdf.of(values, observed)
    agree(ecdf.statistics(), [ks, cvm, ad], 1e-8)
    agree(ecdf.at(np.linspace(0.01, 0.99, 50)), curve.evaluate(np.linspace(0.01, 0.99, 50)), 1e-12)


def test_the_thinned_difference_keeps_its_extreme():
    ecdf = Ecdf.of(np.random.default_rng(1).random(5000), np.ones(5000, dtype=bool))
    x, y = ecdf.difference(most=50)
    assert len(x) <= 52
    agree(np.abs(y).max(), ecdf.statistics()[0], 1e-12)


@pytest.mark.parametrize("end", [0.001, 0.05, 0.3, 0.7, 0.99])
def test_bridge_tail_matches_the_heat_equation(end):
    # Brownian motion absorbed at the two levels has a cosine series for its density; then tie it down at one.
    for level in np.sqrt(end) * np.array([0.2, 0.7, 1.5, 3]):
        x = np.linspace(-level, level, 2001)
        waves = np.arange(1, 200, 2) * np.pi / (2 * level)
        absorbed = np.exp(-(waves**2) * end / 2) @ np.cos(np.outer(waves, x)) / level
        inside = integrate.simpson(absorbed * stats.norm.pdf(x, scale=np.sqrt(1 - end)), x=x) / stats.norm.pdf(0)
        agree(bridge_tail(level, end), 1 - inside, 1e-9)


def test_bridge_tail_matches_simulation():
    steps = 400
    size = 10_000
    walk = np.cumsum(np.random.default_rng(1).normal(size=(size, steps)), axis=1) / np.sqrt(steps)
    bridge = np.abs(walk - walk[:, -1:] * np.arange(1, steps + 1) / steps)
    for level, end in [(0.6, 0.1), (0.8, 0.25), (1.2, 0.5), (0.9, 0.8), (1.36, 1.0)]:
        # Siegmund's correction for watching the path only at the steps.
        rate = (bridge[:, : int(end * steps)].max(axis=1) + 0.5826 / np.sqrt(steps) > level).mean()
        agree(bridge_tail(level, end), rate, 4 * np.sqrt(rate * (1 - rate) / size))


def test_bridge_tail_at_its_limits():
    assert bridge_tail(1.1, 1 - 1e-9) == pytest.approx(stats.kstwobign.sf(1.1))
    assert bridge_tail(0.0, 0.5) == 1
    assert 0 < bridge_tail(40.0, 0.5) < 1e-200
    assert bridge_tail(1e-4, 0.5) == pytest.approx(1)
