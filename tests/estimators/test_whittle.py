"""The maximum-likelihood experiment of Stein, Chen and Anitescu (2012, figure 4.3)."""

import numpy as np
import pytest

from benchmarks.whittle import RANGES, SIZE, simulate
from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Matern


def standardised_errors(side, seed, **settings):
    X = np.argwhere(np.ones((side, side))) * (SIZE / side)
    gp = DifferenceFilterGP(Matern([1.0, 1.0], nu=1.0), trend=None, random_state=seed, **settings)
    gp.fit(X, simulate(side, seed))
    variances = np.diagonal(gp.theta_cov_ + gp.theta_probe_cov_)
    return (gp.kernel_.theta - np.log(RANGES)) / np.sqrt(variances)


def test_the_laplacian_filter_recovers_the_ranges():
    assert np.all(np.abs(standardised_errors(64, 0, filter="laplacian")) < 3)


@pytest.mark.study
def test_the_stated_errors_are_calibrated():
    errors = np.array([standardised_errors(64, seed) for seed in range(100)])
    assert np.all(np.abs(errors.mean(axis=0)) < 3 / np.sqrt(100))
    assert errors.std(axis=0) == pytest.approx([1, 1], abs=3 / np.sqrt(200))
