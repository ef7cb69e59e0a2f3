"""A quick check that a test is calibrated: its p-values on a few data sets from a true model look uniform.

One p-value says little, since any value is as likely as any other. The studies measure sizes precisely.
"""

import numpy as np
from scipy import stats

import bayesgof as bg

SEEDS = range(1, 6)
N_RESAMPLES = 39


def piled_up_near_zero(pvalues):
    """Whether Fisher's method rejects, at 0.005, that the independent `pvalues` are uniform.

    For five p-values, that is when their geometric mean is below 0.08. With 39 resamples each can be as low as 0.025.
    """
    assert np.isfinite(pvalues).all()
    return stats.combine_pvalues(pvalues, method="fisher").pvalue < 0.005


def seeded_fits(make_fit):
    """The fit that `make_fit(rng)` gives for each of the seeds."""
    return [make_fit(np.random.default_rng(seed)) for seed in SEEDS]


def survival_tests(fits, **options):
    """The martingale survival test of each fit, with simulations of its own."""
    return [
        bg.martingale_survival_test(fit, n_resamples=N_RESAMPLES, random_seed=seed, progressbar=False, **options)
        for seed, fit in zip(SEEDS, fits, strict=True)
    ]


def keep_rejecting(results):
    """Whether the overall p-values of the results are piled up near zero."""
    return piled_up_near_zero([result.pvalue for result in results])


def look_uniform(results):
    """Whether their p-values are piled up at neither end. A test that could never reject would pile them at one."""
    pvalues = np.array([result.pvalue for result in results])
    mirrored = 1 - pvalues + 1 / (N_RESAMPLES + 1)
    return not piled_up_near_zero(pvalues) and not piled_up_near_zero(mirrored)
