"""`loo_predict` against leaving each row out by brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, DotProduct, WhiteKernel

from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, TaperedMLE, TaylorMaternGMRF
from skcovprec.kernels import Matern, PowerLaw, Spherical

NOISY, EXACT = Matern(0.3) + WhiteKernel(0.01), Matern(0.3, nu=0.5)
rng = np.random.default_rng(0)
X = rng.random((900, 3))
Y = np.sin(6 * X[:, :2]) + X[:, 2:] + rng.normal(0, 0.1, (len(X), 2))
NOISE, NORMALS = rng.uniform(0, 0.05, len(X)), rng.standard_normal(len(X))


def refitted(gp, X, y, noise, rows):
    fits = ((clone(gp).fit(*(np.delete(a, i, 0) for a in (X, y, noise))), i) for i in rows)
    return np.concatenate([fit.predict(X[[i]], return_std=True) for fit, i in fits], axis=1)


@pytest.mark.parametrize(
    ("estimator", "kernel", "n"),
    [
        (DifferenceFilterGP(), NOISY, 80),
        (DifferenceFilterGP(), DotProduct() + NOISY, 80),
        (DifferenceFilterGP(), PowerLaw(), 80),
        (DifferenceFilterGP(solver="pcg"), RBF(1.0) + WhiteKernel(0.01), 300),
        (TaperedMLE(), NOISY, 80),
        (TaperedMLE(kriging="tapered", taper_range=0.3, solver="cholesky"), NOISY, 300),
        (CirculantEmbeddingGP(tau=3), NOISY, 80),
        (TaylorMaternGMRF(spacing=0.05, padding=0.5, order=3, solver="dense"), NOISY, 300),
        (TaylorMaternGMRF(spacing=0.05, padding=0.5, order=3, solver="cholesky"), NOISY, 300),
    ],
    ids=lambda value: str(value)[:40],
)
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_direct_paths_are_exact(estimator, kernel, n):
    gp = clone(estimator).set_params(kernel=kernel, optimizer=None, trend="linear", coords=[0, 1])
    data = X[:n], Y[:n], NOISE[:n]
    found = np.array(clone(gp).fit(*data).loo_predict())
    assert found.shape == (2, n, 2)
    assert_allclose(found[:, [3, 17, 50]], refitted(gp, *data, [3, 17, 50]), atol=1e-6)


def tracks(n):
    along = np.random.default_rng(1).random(n)
    lines = np.column_stack([along, np.arange(n) % 7 / 7 + 0.1 * along])
    return np.vstack([lines[:-20], 3 * X[:20, :2] - 1])


@pytest.mark.parametrize(
    ("kernel", "points", "noise"),
    [
        (NOISY, X[:, :2], 0.0),
        (EXACT, tracks(900), 0.0),
        (Matern(0.2, nu=2.5), X[:, :2], 0.0),
        (Matern(0.5), X[:, :2], 10 * NOISE),
        (Matern([0.5, 0.5, 0.1], nu=0.5) + WhiteKernel(0.1), X, 0.0),
        (NOISY, np.vstack([X[:500, :2], np.full((400, 2), 0.5)]), 0.0),
    ],
    ids=["noisy", "tracks", "smooth", "known noise", "volume", "one busy station"],
)
def test_the_iterative_path_is_close_to_dense(kernel, points, noise):
    y = np.linalg.cholesky(kernel(points) + np.eye(900) * noise) @ NORMALS
    (mean, std), (exact_mean, exact_std) = (
        DifferenceFilterGP(kernel, trend="linear", solver=solver, optimizer=None)
        .fit(points, y, noise)
        .loo_predict()
        for solver in ("pcg", "dense")
    )
    assert np.all((std > 0.999 * exact_std) & (std < 1.02 * exact_std))
    assert np.all(np.abs(mean - exact_mean) < 0.03 * np.sqrt(exact_std**2 + noise))


def test_merged_repeats_are_left_out_together():
    rows = np.r_[5, np.arange(60), 5, 9]
    gp = DifferenceFilterGP(EXACT, optimizer=None)
    once = np.array(gp.fit(X[:60], Y[:60, 0]).loo_predict())
    assert_allclose(gp.fit(X[rows], Y[rows, 0]).loo_predict(), once[:, rows], atol=1e-12)


def test_a_row_that_the_trend_needs_is_named():
    table = np.column_stack([X[:60, :2], np.arange(60) == 7])
    gp = DifferenceFilterGP(NOISY, coords=[0, 1], optimizer=None).fit(table, Y[:60, 0])
    with pytest.raises(ValueError, match="Without row 7.*fewer covariates"):
        gp.loo_predict()


@pytest.mark.parametrize("estimator", [DifferenceFilterGP, TaperedMLE, CirculantEmbeddingGP])
def test_meuse_is_gstats(shared_data, estimator):
    table = pd.read_csv(shared_data / "reference/meuse_gstat_loo.csv")
    kernel = 0.59060780 * Spherical(897.0209) + WhiteKernel(0.05066243)
    mean, std = (
        estimator(kernel, optimizer=None).fit(table[["x", "y"]], table.observed).loo_predict()
    )
    assert_allclose([mean, std**2], table[["pred", "var"]].T, atol=1e-6, rtol=0)
