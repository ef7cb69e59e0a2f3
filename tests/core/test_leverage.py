"""The correction of a sandwich, against dense matrices and the cases that have a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayesgof.core.leverage import Correction, Leverage


def unweighted(design, cluster, copies=None):
    ones = np.ones(len(design))
    copies = np.ones(cluster.max() + 1) if copies is None else copies
    return Leverage.of(design, ones * copies[cluster], ones * copies[cluster], 0 * ones, cluster, copies)


@pytest.mark.parametrize("seed", range(5))
def test_it_matches_the_moments_of_the_dense_quadratic_form(seed):
    rng = np.random.default_rng(seed)
    cluster = np.sort(np.append(np.arange(7), rng.integers(7, size=50)))
    design = np.column_stack([np.ones(57), rng.normal(size=7)[cluster], rng.normal(size=57)])
    information, variance = rng.uniform(0.2, 2, (2, 57))
    residual = 3 * rng.normal(size=7)[cluster]
    contrast = rng.normal(size=3)

    member = np.eye(7)[cluster].T
    shared = ((member @ residual) @ (member @ residual) - variance.sum()) / ((member @ information) ** 2).sum()
    covariance = np.diag(variance) + shared * (member * information).T @ (member * information)
    to_coefficients = np.linalg.solve((design.T * information) @ design, design.T)
    loading = contrast @ to_coefficients
    terms = (member * loading) @ (np.eye(57) - information[:, None] * design @ to_coefficients)
    form = terms @ covariance @ terms.T

    ours = Leverage.of(design, information, variance, residual, cluster, np.ones(7)).correction(contrast[None])
    assert_allclose(ours.inflation**2, loading @ covariance @ loading / np.trace(form))
    assert_allclose(ours.df, np.trace(form) ** 2 / (form**2).sum())


def test_equal_arms_give_students_two_sample_test():
    cluster = np.repeat(np.arange(10), 4)
    ours = unweighted(np.column_stack([np.ones(40), cluster < 5]), cluster).correction(np.array([[0.0, 1.0]]))
    assert_allclose([ours.inflation**2, ours.df], [[10 / 8], [8]])


def test_a_term_in_one_cluster_has_no_error_and_leaves_the_others_theirs():
    cluster = np.repeat(np.arange(10), 4)
    design = np.column_stack([np.ones(40), cluster == 0, np.arange(40) % 2])
    inflation, df = unweighted(design, cluster).correction(np.eye(3)[1:])
    assert_allclose([inflation**2, df], [[np.nan, 10 / 9], [np.nan, 9]])


def test_copies_are_repeated_clusters(rng):
    design, copies = np.column_stack([np.ones(8), rng.normal(size=8)]), rng.integers(1, 4, 8)
    counted = unweighted(design, np.arange(8), 1.0 * copies)
    repeated = unweighted(design.repeat(copies, axis=0), np.arange(copies.sum()))
    assert_allclose(counted.correction(np.eye(2)), repeated.correction(np.eye(2)))


def test_with_many_clusters_the_laws_are_the_normal_and_chi_square():
    plain = Correction.none(3)
    assert_allclose(plain.stretch(0.9), 1)
    assert_allclose(plain.joint_pvalue(7.0), stats.chi2.sf(7, 3), rtol=1e-4)
    assert_allclose(Correction(np.ones(1), np.array([4.0])).joint_pvalue(9.0), 2 * stats.t.sf(3, 4))
