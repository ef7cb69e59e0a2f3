"""Figures are drawn off screen and closed after each test, and a test that asks for `rng` gets a seeded one."""

import sys

import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def plain_sandwich(monkeypatch):
    """Robust intervals without the correction for few clusters, so that they can be compared with a jackknife."""
    from bayesgof.core.leverage import Correction, Leverage

    monkeypatch.setattr(Leverage, "correction", lambda self, contrasts: Correction.none(len(contrasts)))


@pytest.fixture
def uncompiled_graphs():
    """PyTensor runs its graphs through NumPy, in double precision throughout. nutpie still compiles its own."""
    from bayesgof.inference import bridge

    with bridge.pytensor().config.change_flags(mode="FAST_COMPILE", cast_policy="numpy+floatX"):
        yield
