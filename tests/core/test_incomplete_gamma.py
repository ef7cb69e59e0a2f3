"""The gamma law's tails against SciPy's."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import special, stats

from bayesgof.core.incomplete_gamma import outer_tail


def test_the_outer_tail_is_scipys():
    shape = np.geomspace(0.005, 10_000, 60)[:, None]
    chances = np.concatenate([np.geomspace(1e-200, 0.5, 40), np.linspace(0.02, 0.98, 49)])
    x = np.hstack([special.gammaincinv(shape, chances), special.gammainccinv(shape, chances)]) + 1e-300
    expected = np.where(x < shape, special.gammainc(shape, x), special.gammaincc(shape, x))
    assert_allclose(outer_tail(shape, x, np.exp(np.log(x) + stats.gamma.logpdf(x, shape))), expected, rtol=1e-9)
