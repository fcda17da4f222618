import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP, TaperedMLE, fill_gaps, simulate
from skcovprec.distributed import _halo, _likelihood, _predict
from skcovprec.distributed._fit import Pilot, _rough_mean, fit_layer
from skcovprec.distributed._space import Space
from skcovprec.distributed._survey import Survey
from skcovprec.kernels import Matern
from skcovprec.rasters._plane import Plane

ROUGH = 1.0 * Matern(12.0, nu=0.5) + WhiteKernel(0.01)
KERNELS = {
    "rough": ROUGH,
    "smooth": 1.0 * Matern(15.0, nu=2.0) + WhiteKernel(1e-5),
    "noisy": 1.0 * Matern(30.0, nu=1.5) + WhiteKernel(1.0),
    "slanted": 1.0 * Matern([30.0, 6.0], nu=1.0, angle=20) + WhiteKernel(0.001),
}


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def clouded(kernel, shape=(32, 240)):
    """A field with a slope, scattered gaps, a hole across a seam, and a chunk without data."""
    rows, columns = np.indices(shape)
    field = simulate(kernel, np.c_[columns.ravel(), rows.ravel()], random_state=1).reshape(shape)
    gaps = (np.random.default_rng(0).random(shape) < 0.1) | (np.hypot(rows - 9, columns - 45) < 11)
    values = np.where(gaps | (columns >= 200), np.nan, 100 + field + columns / 100)
    return xr.DataArray(values, dims=("y", "x"))


def largest_seam(raster, estimator, chunks):
    """In mean or std, over the std of a fill in memory."""
    mean, std = fill_gaps(raster, estimator)
    lazy = fill_gaps(raster.chunk(chunks), estimator)
    assert lazy[0].chunks == lazy[1].chunks == raster.chunk(chunks).chunks
    found = dask.compute(*lazy)
    assert_array_equal(found[0].where(raster.notnull()), raster)
    assert_array_equal(found[1] > 0, raster.isnull())
    errors = np.maximum(abs(found[0] - mean), abs(found[1] - std))
    return float((errors / std.where(std > 0)).max())


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_seams_are_under_five_percent_of_std(name):
    estimator = DifferenceFilterGP(KERNELS[name], trend="linear", optimizer=None)
    assert largest_seam(clouded(KERNELS[name]), estimator, 40) < 0.05


def test_a_halo_of_fixed_width_would_show(monkeypatch):
    monkeypatch.setattr(_halo, "_DEPTHS", 0.01)
    monkeypatch.setattr(_halo, "_CELLS", 3.0)
    assert largest_seam(clouded(ROUGH), DifferenceFilterGP(ROUGH, optimizer=None), 40) > 0.05


def test_seams_stay_small_when_a_halo_is_thinned_to_fit_a_worker(monkeypatch):
    monkeypatch.setattr(_predict, "MOST_SITES", 2200)
    assert largest_seam(clouded(ROUGH), DifferenceFilterGP(ROUGH, optimizer=None), 40) < 0.05


def test_the_halo_goes_round_the_globe():
    lon, lat = np.arange(0.0, 360, 2), np.arange(-8.0, 9, 2)
    values = np.add.outer(lat / 9, np.sin(np.radians(8 * lon))) + np.where(lon < 8, np.nan, 0)
    kernel = 1.0 * Matern(1500.0) + WhiteKernel(1e-4)
    estimator = DifferenceFilterGP(kernel, metric="lonlat", optimizer=None)
    assert largest_seam(xr.DataArray(values, {"lat": lat, "lon": lon}), estimator, 20) < 0.05


def fitted(raster, estimator, chunks):
    layer, plane = raster.chunk(chunks).data, Plane.of(raster)
    survey = Survey.of(layer)
    return fit_layer(layer, survey, Pilot.of(layer, survey, plane), plane, estimator)


@pytest.mark.parametrize("reml", [False, True])
def test_the_summed_terms_are_the_dense_likelihood_where_they_leave_nothing_out(reml):
    raster = clouded(ROUGH, (4, 7))  # Fewer cells than a row has neighbours.
    layer, space = raster.chunk().data, Space(Plane.of(raster), "euclidean")
    survey, seen = Survey.of(layer), raster.notnull().to_numpy()
    mean = _rough_mean("constant", space.dataset(survey.coarse))
    at = _likelihood.SummedLikelihood(layer, survey, space, mean, ROUGH, reml)(ROUGH.theta)
    dense = DifferenceFilterGP(ROUGH, reml=reml, optimizer=None)
    value = dense.fit(np.argwhere(seen), raster.to_numpy()[seen]).log_marginal_likelihood
    slopes = [(value(ROUGH.theta + h) - value(ROUGH.theta - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(at.score, slopes, rtol=1e-5)
    assert_allclose(at.value + reml * np.log(len(survey.coarse) / seen.sum()) / -2, value())


@pytest.mark.parametrize("rows", [10**6, 3000], ids=["all rows", "sampled rows"])
def test_one_model_from_the_chunks_is_close_to_the_exact_one(monkeypatch, rows):
    monkeypatch.setattr(_likelihood, "MOST_ROWS", rows)
    raster, estimator = clouded(ROUGH), DifferenceFilterGP(ROUGH, trend="linear", random_state=0)
    model, seen = fitted(raster, estimator, 40), raster.notnull().to_numpy()
    exact = estimator.fit(np.argwhere(seen)[:, ::-1], raster.to_numpy()[seen])
    errors = np.sqrt(exact.theta_cov_.diagonal() / model.share)
    assert np.all(np.abs(model.kernel.theta - exact.kernel_.theta) < errors * (1 + (rows < 10**6)))
    to_user = model.mean.trend.to_user_units()
    errors = np.sqrt(np.diag(to_user @ model.mean.coef_cov @ to_user.T))
    assert np.all(np.abs(to_user @ model.mean.coef - exact.trend_coef_) < errors)


def test_nothing_is_kriged_until_it_is_asked_for(monkeypatch):
    calls, krige = [], _predict._Task.__call__
    monkeypatch.setattr(_predict._Task, "__call__", lambda *a: calls.append(1) or krige(*a))
    mean, _ = fill_gaps(clouded(ROUGH).chunk(40), DifferenceFilterGP(ROUGH, optimizer=None))
    assert not calls
    assert mean[:, :40].notnull().all() and len(calls) == 1


@pytest.mark.filterwarnings("ignore:1 layer")
def test_layers_and_strips_keep_their_form():
    layer = clouded(ROUGH, (12, 20))
    raster = xr.concat([layer, layer.fillna(0), layer * np.nan], "time").astype(np.float32)
    known = Matern(12.0, nu=0.5) + WhiteKernel(0.01)  # A free sill would add its own error.
    estimator = AutoKriging([DifferenceFilterGP(known, optimizer=None)])
    raster = raster.transpose("x", "time", "y")
    found = dask.compute(*fill_gaps(raster.chunk(y=1), estimator))
    assert found[0].dims == raster.dims and found[0].dtype == np.float32
    assert_allclose(found, fill_gaps(raster, estimator), rtol=1e-5)


def test_an_approximate_estimator_is_refused():
    with pytest.raises(ValueError, match="Use AutoKriging or DifferenceFilterGP"):
        fill_gaps(clouded(ROUGH, (4, 7)).chunk(), TaperedMLE())
