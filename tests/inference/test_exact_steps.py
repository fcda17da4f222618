"""The curvature that steers a climb, and the steps from Vecchia's top to the exact one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.filters._adaptive import filter_sums
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.kernels import Matern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._translate import translate


def test_the_observed_curvature_averages_to_the_information_under_the_model():
    points, kernel = np.random.default_rng(0).random((200, 2)), 2 * Matern(0.2) + WhiteKernel(0.1)
    covariance, stencils = (
        translate(kernel, Axes.euclidean(2)),
        Maximin(points, np.eye(2)).stencils(),
    )
    # The columns of a root of K sum any quadratic form to its expectation.
    root = np.linalg.cholesky(kernel(points))
    sums = filter_sums(covariance, points, Noise(np.zeros(200)), stencils, np.ones(200), root, 200)
    assert_allclose(sums.observed.sum(axis=0), sums.information, rtol=1e-6)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_few_exact_scores_reach_the_dense_maximum_on_heavy_tails(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X = rng.random((900, 2))
    y = np.linalg.cholesky(Matern(0.2, nu=0.7)(X)) @ rng.normal(size=900)
    y += 0.3 * rng.standard_t(4, 900)
    kernel = 1.0 * Matern(0.1, nu=0.5) + WhiteKernel(0.1)
    dense = DifferenceFilterGP(kernel, solver="dense").fit(X, y)
    calls, evaluate = [], GaussianLikelihood.__call__
    monkeypatch.setattr(GaussianLikelihood, "__call__", lambda *a: calls.append(1) or evaluate(*a))
    found = DifferenceFilterGP(kernel, solver="pcg", random_state=0).fit(X, y)
    assert 1 <= len(calls) <= 2
    errors = (found.kernel_.theta - dense.kernel_.theta) / np.sqrt(dense.theta_cov_.diagonal())
    assert np.abs(errors).max() < 0.25
