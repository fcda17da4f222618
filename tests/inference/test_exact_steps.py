"""The curvature that steers a climb, and the steps from Vecchia's top to the exact one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.filters._adaptive import filter_sums
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.kernels import Matern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers import DenseSolver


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


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True])
def test_few_dense_scores_come_near_the_top_on_a_middling_number_of_sites(reml, monkeypatch):
    rng = np.random.default_rng(2)
    X = rng.random((700, 2))
    y = np.linalg.cholesky(Matern(0.2, nu=1.2)(X)) @ rng.normal(size=700)
    y += 0.3 * rng.standard_t(4, 700)
    dense = DifferenceFilterGP(solver="dense", reml=reml).fit(X, y)
    calls, evaluate = [], GaussianLikelihood.__call__
    monkeypatch.setattr(GaussianLikelihood, "__call__", lambda *a: calls.append(1) or evaluate(*a))
    found = DifferenceFilterGP(reml=reml).fit(X, y)
    assert found.solver_ == "dense" and 1 <= len(calls) <= 4
    errors = (found.kernel_.theta - dense.kernel_.theta) / np.sqrt(dense.theta_cov_.diagonal())
    assert np.abs(errors).max() < 0.25


def test_the_traces_alone_are_those_of_dense_algebra():
    points, kernel = np.random.default_rng(0).random((50, 2)), 2 * Matern(0.2) + WhiteKernel(0.1)
    sites, (K, slopes) = Sites(points, Axes.euclidean(2)), kernel(points, eval_gradient=True)
    matrix = CovarianceMatrix(sites, translate(kernel, sites.axes), np.zeros(50))
    expected = np.einsum("ij,ijk->k", np.linalg.inv(K), slopes)
    assert_allclose(DenseSolver().factor(matrix).trace_values(), expected, rtol=1e-8)
