"""What few sites do in NumPy agrees with the compiled loops."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec.filters._adaptive import filter_sums
from skcovprec.filters._uncompiled import UncompiledSums
from skcovprec.geometry import _stencils
from skcovprec.kernels import Matern, TwoScaleMatern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._translate import translate

rng = np.random.default_rng(0)
POINTS = rng.random((150, 2))


def test_order_and_neighbours(monkeypatch):
    few = _stencils.Maximin(POINTS, np.diag([1.0, 0.3])).stencils()
    monkeypatch.setattr(_stencils, "FEW_SITES", 0)
    many = _stencils.Maximin(POINTS, np.diag([1.0, 0.3])).stencils()
    assert_array_equal(few.order, many.order)
    assert_array_equal(few.index, many.index)


@pytest.mark.parametrize(
    "field",
    [Matern([0.3, 0.1], nu=0.7, nu_bounds=(0.1, 3), angle_bounds="free"), TwoScaleMatern(0.1)],
)
def test_sums(field):
    covariance = translate(2.0 * field + WhiteKernel(0.1), Axes.euclidean(2))
    stencils = _stencils.Maximin(POINTS, np.eye(2)).stencils().narrowed()
    noise, counts, columns = rng.random(150), rng.random(150), rng.standard_normal((150, 8))
    found = UncompiledSums(POINTS, stencils)(covariance, noise, counts, columns)
    expected = filter_sums(covariance, POINTS, Noise(noise), stencils, counts, columns, 8)
    for name, value in vars(expected).items():
        assert_allclose(getattr(found, name), value, atol=1e-8)


@pytest.mark.slow
def test_the_default_compiles_nothing_for_500_sites(tmp_path):
    script = (
        "import numpy as np; from skcovprec import AutoKriging;"
        "X = np.random.default_rng(0).random((1500, 2)); y = np.sin(9 * X[:, 0]) + X[::-1, 1];"
        "AutoKriging().fit(X[:500], y[:500]).predict(X[500:], return_std=True)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")
    assert not list(tmp_path.rglob("*.nbc"))
