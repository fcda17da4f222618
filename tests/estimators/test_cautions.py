"""Where error bars are known to fall short, the estimator says so."""

import re
import warnings

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import (
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec.kernels import Matern

X = np.random.default_rng(0).random((150, 2))
FREE = ConstantKernel() * Matern(0.2, nu=0.5) + WhiteKernel(0.1)


def field(length, nugget=0.05, points=X):
    return simulate(Matern(length, nu=0.5) + WhiteKernel(nugget), points, random_state=1)[:, 0]


@pytest.mark.filterwarnings("ignore:Predictions suffer")
@pytest.mark.parametrize(
    "GP", [DifferenceFilterGP, TaperedMLE, CirculantEmbeddingGP, TaylorMaternGMRF]
)
def test_a_small_sample_warns(GP):
    with pytest.warns(UserWarning, match="Only 30 values estimate 3 .*too narrow.*more rows"):
        gp = GP(FREE).fit(X[:30], field(0.2)[:30])
    assert "Only 30 values" in gp.summary()


def test_enough_values_or_a_known_kernel_do_not():
    y = field(0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "Cautions" not in DifferenceFilterGP(FREE).fit(X, y).summary()
        DifferenceFilterGP(FREE, optimizer=None).fit(X[:30], y[:30])
        DifferenceFilterGP(FREE).fit(X[:30], simulate(FREE, X[:30], 5, random_state=0))


def test_a_long_range_points_to_the_microergodic_parameter():
    gp = DifferenceFilterGP(FREE, reml=True).fit(X, field(3.0, 1e-4))
    summary = " ".join(gp.summary().split())
    assert "cannot tell the variance from the range" in summary
    low, high = map(float, re.search(r"95% from (\S+) to (\S+)\)", summary).groups())
    assert low < gp.kernel_.k1.k1.constant_value / gp.kernel_.k1.k2.length_scale < high < 3 * low
    assert gp.theta_cov_.diagonal()[:2].min() > 1


def test_a_nugget_that_cannot_be_told_from_zero_has_an_interval_down_to_its_bound():
    summary = DifferenceFilterGP(FREE).fit(X, field(0.1, 0.03)).summary()
    estimate, low = map(float, re.search(r"\nk2__noise_level +(\S+) +(\S+)", summary).groups())
    assert estimate > 1e-3 and low == pytest.approx(1e-5)


def test_a_markov_field_reports_the_materns_own_estimate_too():
    points = np.argwhere(np.ones((22, 22))) / 22
    kernel = ConstantKernel() * Matern(0.1, nu=1.0) + WhiteKernel(0.1)
    y = simulate(kernel, points, random_state=0)[:, 0]
    with warnings.catch_warnings(action="error"):
        summary = TaylorMaternGMRF(kernel).fit(points, y).summary()
    assert "standard errors from the Matérn's own" in " ".join(summary.split())
    length = float(re.findall(r"\nk1__k2__length_scale +(\S+)", summary)[1])
    exact = DifferenceFilterGP(kernel).fit(points, y).kernel_.k1.k2.length_scale
    assert length == pytest.approx(exact, rel=0.01)


def test_a_smoothness_that_the_data_leave_open_casts_doubt_on_the_intervals():
    assert "say little about the kernel's nu" in DifferenceFilterGP().fit(X, field(0.1)).summary()
