"""The lattice estimators on a region of the globe, against the exact model on the sphere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, TaylorMaternGMRF
from skcovprec.geometry._projection import Equirectangular, Stereographic, projected
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import to_cartesian
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(400.0, nu=1.0) + WhiteKernel(0.05)
UNIT = np.random.default_rng(0).random((120, 2))
REGIONS = {
    "across 180": [170, 50] + UNIT * [20, 10],
    "around a pole": [0, -90] + UNIT * [360, 6],
    "grid": [5, 45] + 0.5 * np.argwhere(np.random.default_rng(0).random((16, 9)) < 0.8),
}
both = pytest.mark.parametrize("GP", [CirculantEmbeddingGP, TaylorMaternGMRF])


def values(X):
    lower = np.linalg.cholesky(KERNEL(to_cartesian(X)))
    return lower @ np.random.default_rng(1).normal(size=len(X))


@pytest.mark.parametrize("name", [*REGIONS, "continent"])
def test_the_stated_distortion_is_that_of_short_distances(name):
    X = REGIONS.get(name, [-125, 25] + UNIT * [58, 24])
    sites, projection = projected(Sites.from_coordinates(X, "lonlat"))
    assert type(projection) is (Equirectangular if name == "grid" else Stereographic)
    ratios = [
        np.linalg.norm(sites.embed(X + step) - sites.points, axis=1)
        / np.linalg.norm(to_cartesian(X + step) - to_cartesian(X), axis=1)
        for step in ([1e-3, 0], [0, 1e-3])
    ]
    assert np.abs(np.subtract(ratios, 1)).max() == pytest.approx(projection.distortion, abs=1e-4)
    assert (sites.gridded().grid is not None) == (name == "grid")


@both
@pytest.mark.parametrize("name", REGIONS)
def test_points_and_blocks_are_nearly_those_on_the_sphere(GP, name, tmp_path):
    X, y = REGIONS[name], values(REGIONS[name])
    ours, exact = (
        x(KERNEL, metric="lonlat", optimizer=None).fit(X, y) for x in (GP, DifferenceFilterGP)
    )
    new = X[:12] + 0.3
    assert_allclose(ours.predict(new, True), exact.predict(new, True), atol=0.04)
    assert_allclose(*(gp.predict_block(new, [1, 0.6], True) for gp in (ours, exact)), atol=0.04)
    assert_allclose(ours.predict(new + [360, 0]), ours.predict(new), atol=1e-8)
    far = [[X[0, 0] + 180, -X[0, 1]]]
    assert_allclose(ours.predict(far, True), exact.predict(far, True), atol=0.04)
    assert "distorts short distances" in " ".join(ours.summary().split())
    save_model(ours, tmp_path / "model.json")
    assert_allclose(load_model(tmp_path / "model.json").fit(X, y).predict(new), ours.predict(new))


@both
def test_the_range_is_in_km(GP):
    X, y = REGIONS["across 180"], values(REGIONS["across 180"])
    ours, exact = (
        x(KERNEL, metric="lonlat", trend="linear").fit(X, y) for x in (GP, DifferenceFilterGP)
    )
    assert ours.kernel_.theta[1] == pytest.approx(exact.kernel_.theta[1], abs=0.25)
    assert "north_km" in ours.summary()


@both
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_a_depth_has_its_own_length_scale(GP):
    X = np.c_[REGIONS["across 180"], np.linspace(0, 50, 120)]
    sites, y = projected(Sites.from_coordinates(X, "lonlat"))[0], values(X[:, :2])
    ours, flat = (
        GP(Matern(lengths, nu=1.5) + WhiteKernel(0.3), metric=metric, optimizer=None)
        for lengths, metric in [([900.0, 60.0], "lonlat"), ([900.0, 900.0, 60.0], "euclidean")]
    )
    new = X[:9] + 0.2
    assert_allclose(
        ours.fit(X, y).predict(new), flat.fit(sites.points, y).predict(sites.embed(new))
    )
    with pytest.raises(ValueError, match="at most 20° each way"):
        ours.predict_block(new, [30, 1, 1])


@both
@pytest.mark.parametrize("span", [[360, 120], [360, 0], [150, 20]])
def test_too_much_of_the_globe_is_refused(GP, span):
    with pytest.raises(ValueError, match="too much of the globe.*Use DifferenceFilterGP"):
        GP(metric="lonlat").fit((UNIT - 0.5) * span, UNIT[:, 0])
