import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP, fill_gaps
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
GAPS = rng.random((9, 12)) < 0.3
FULL = np.round(50 * np.add.outer(np.sin(np.arange(9) / 3), np.cos(np.arange(12) / 4)))
RASTER = np.where(GAPS, np.nan, FULL)
KERNEL = 900 * Matern([5.0, 3.0]) + WhiteKernel(0.5)
FIXED = DifferenceFilterGP(KERNEL, trend=None, optimizer=None)


def dense(x, y):
    X = np.stack(np.meshgrid(x, y), axis=-1)
    gp = GaussianProcessRegressor(KERNEL, optimizer=None, alpha=0).fit(X[~GAPS], FULL[~GAPS])
    mean, std = FULL.copy(), np.zeros(FULL.shape)
    mean[GAPS], std[GAPS] = gp.predict(X[GAPS], return_std=True)
    return mean, std


@pytest.mark.parametrize(
    "raster",
    [
        RASTER,
        np.where(GAPS, -np.inf, FULL),
        np.ma.array(np.where(GAPS, 999, FULL), np.int16, mask=GAPS),
    ],
    ids=["nan", "inf", "masked"],
)
def test_an_array_is_kriged_in_its_gaps_and_kept_elsewhere(raster):
    before = raster.copy()
    mean, std = fill_gaps(raster, FIXED)
    assert type(mean) is type(std) is type(raster) and not np.ma.is_masked(mean)
    assert_allclose([mean, std], dense(np.arange(12.0), np.arange(9.0)), rtol=1e-9)
    assert_array_equal(mean[~GAPS], FULL[~GAPS])
    assert_array_equal(np.asarray(raster), np.asarray(before))
    assert not hasattr(FIXED, "kernel_")


@pytest.mark.parametrize("x", [np.arange(12) * 0.5, np.arange(12) ** 1.3], ids=["even", "uneven"])
def test_a_data_array_is_kriged_on_its_coordinates_in_any_order(x):
    y, attrs = 40 - 2.0 * np.arange(9), {"units": "m", "_FillValue": -999}
    raster = xr.DataArray(np.where(GAPS, -999, FULL), {"y": y, "x": x}, name="z", attrs=attrs).T
    mean, std = fill_gaps(raster, FIXED)
    assert mean.dims == std.dims == ("x", "y") and mean.coords.equals(raster.coords)
    assert mean.attrs == std.attrs == {"units": "m"} and mean.name == "z"
    assert_allclose([mean.T, std.T], dense(x, y), rtol=1e-9)


def test_longitudes_may_jump_at_the_date_line():
    lon = (np.arange(175.0, 187) + 180) % 360 - 180
    mean, _ = fill_gaps(xr.DataArray(RASTER, {"lat": np.arange(9.0), "lon": lon}), FIXED)
    assert_allclose(mean, dense(np.arange(12.0), np.arange(9.0))[0], rtol=1e-9)


def test_each_layer_is_filled_by_itself():
    layers = np.float32([RASTER, FULL, np.full(FULL.shape, np.nan), -RASTER])
    raster = xr.DataArray(layers, dims=("time", "lat", "lon")).transpose("lat", "time", "lon")
    with pytest.warns(UserWarning, match="1 layer.s. have no observed cell"):
        mean, std = (part.transpose("time", ...) for part in fill_gaps(raster, FIXED))
    known = dense(np.arange(12.0), np.arange(9.0))[0]
    assert mean.dtype == np.float32 and not std[1].any() and std[2].isnull().all()
    assert_allclose(mean, [known, FULL, layers[2], -known], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Only .* values estimate")
def test_the_default_fills_a_series_within_its_error_bars():
    truth = np.sin(np.arange(40) / 5)
    mean, std = fill_gaps(np.where(np.arange(40) // 3 == 6, np.nan, truth))
    assert np.all(np.abs(mean - truth) <= 3 * std) and std.max() < 0.1


@pytest.mark.parametrize(
    ("raster", "estimator", "message"),
    [
        (np.full((3, 3), np.nan), FIXED, "no observed cell"),
        ("map.tif", FIXED, "read_raster reads a file"),
        (RASTER * 1j, FIXED, "real numbers"),
        (xr.Dataset({"z": (("y", "x"), RASTER)}), FIXED, "one variable"),
        (RASTER, DifferenceFilterGP(metric="lonlat"), "needs a DataArray"),
    ],
)
def test_bad_input_is_named(raster, estimator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fill_gaps(raster, estimator)
