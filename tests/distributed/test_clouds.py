"""Scattered points by chunk, against a fit in memory with the same kernel."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP, simulate
from skcovprec.distributed import _cloud_fit, _cloud_kriging
from skcovprec.distributed._cloud import Census, Cloud, as_rows
from skcovprec.distributed._cloud_fit import fit_cloud
from skcovprec.distributed._cloud_kriging import krige_cloud
from skcovprec.kernels import Matern
from skcovprec.rasters._statistics import Statistics

ROUGH = 1.0 * Matern(0.5, nu=0.5) + WhiteKernel(0.01)
SLANTED = 1.0 * Matern([0.8, 0.2], nu=1.5, angle=20) + WhiteKernel(0.2)
PLACES = np.mgrid[0:12:150j, 0:1:10j].reshape(2, -1).T


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def survey(kernel, n=5000):
    """A strip whose points thin out along it, with a hole. The truth is at `PLACES`."""
    X = np.random.default_rng(0).random((n, 2)) ** [1.5, 1] * [12, 1]
    X = X[np.hypot(X[:, 0] - 5, X[:, 1] - 0.5) > 0.4]
    values = 10 + simulate(kernel, np.r_[X, PLACES], random_state=0)[:, 0]
    return X, values[: len(X)], values[len(X) :]


def by_chunk(X, y, estimator, places=PLACES, side=25, n_parts=3, **statistics):
    parts = list(map(dask.delayed, np.array_split(np.c_[X, y], n_parts)))
    cloud = Cloud.of(Census.of(parts), estimator.metric, side**2 / 2)
    targets = as_rows(np.c_[places, np.zeros(len(places))])
    model = fit_cloud(cloud, estimator, targets)
    return krige_cloud(model, targets, Statistics(**statistics), side)


def seam(X, y, estimator, places=PLACES):
    mean, std = estimator.fit(X, y).predict(places, return_std=True)
    return np.max(np.abs(by_chunk(X, y, estimator, places) - [mean, std]) / std)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [ROUGH, SLANTED], ids=["rough", "slanted and noisy"])
def test_seams_are_under_five_percent_of_std(kernel):
    assert seam(*survey(kernel)[:2], DifferenceFilterGP(kernel, optimizer=None)) < 0.05


@pytest.mark.slow
def test_seams_stay_small_when_a_halo_is_thinned_to_fit_a_worker(monkeypatch):
    monkeypatch.setattr(_cloud_kriging, "MOST_SITES", 900)
    assert seam(*survey(ROUGH)[:2], DifferenceFilterGP(ROUGH, optimizer=None)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"kriging": "nearest", "n_neighbors": 8},
        {"warp": "log"},
        {"bounds": (9.5, None)},
        {"metric": "lonlat", "kernel": 1.0 * Matern(50.0, nu=0.5) + WhiteKernel(0.01)},
        {"coords": [0, 1], "trend": "linear"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_a_setting_means_what_it_does_in_memory(settings):
    (X, y, _), places = survey(ROUGH, 1500), PLACES
    if "coords" in settings:
        X, places = (np.c_[x, np.sin(40 * x[:, 0])] for x in (X, places))
    estimator = DifferenceFilterGP(ROUGH, optimizer=None).set_params(**settings)
    assert seam(X, (y + X[:, -1]).clip(min=9.5), estimator, places) < 0.05


@pytest.mark.slow
def test_a_sample_gives_the_model_and_error_bars_have_no_seams(monkeypatch):
    monkeypatch.setattr(_cloud_fit, "_PATCH", 40)
    monkeypatch.setattr(_cloud_fit, "_N_COARSE", 300)
    X, y, truth = survey(ROUGH)
    noise = np.random.default_rng(1).normal(size=len(X) + len(PLACES))
    y, truth = y + noise[: len(X)] * X[:, 0] / 12, truth + noise[len(X) :] * PLACES[:, 0] / 12
    line = np.c_[np.linspace(0, 12, 3000), np.full(3000, 0.03)]
    found = by_chunk(X, y, AutoKriging(random_state=0), np.r_[PLACES, line], side=35)
    (mean, std), along = found[:, : len(PLACES)], found[1, len(PLACES) :]
    whole = AutoKriging(random_state=0).fit(X, y).predict(PLACES)
    assert np.std(mean - truth) < 1.02 * np.std(whole - truth)
    for third in np.split(np.abs(mean - truth) < 1.96 * std, 3):
        assert 0.9 < third.mean() < 0.99
    assert np.abs(np.diff(np.log(along))).max() < 0.1


def test_a_wild_value_shows_at_its_own_place_alone_however_the_file_is_cut():
    X, y, _ = survey(ROUGH, 300)
    y[7], estimator = 500.0, DifferenceFilterGP(ROUGH, optimizer=None, outliers="downweight")
    places = X[KDTree(X).query(X[7], 3)[1]]
    with pytest.warns(UserWarning, match=f"1 lone wild.*x={X[7, 0]:.10g}"):
        found = by_chunk(X, y, estimator, places, levels=(0.9,))
        assert_allclose(by_chunk(X[::-1], y[::-1], estimator, places, n_parts=7), found[:2])
    assert found[0, 0] > 200 and found[2, 0] == 500 and found[0, 1:].max() < 15
