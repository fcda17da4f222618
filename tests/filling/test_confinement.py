import dask
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP, fill_gaps
from skcovprec.distributed import _predict
from skcovprec.io import write_raster
from skcovprec.kernels import Matern

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

ROWS, COLUMNS = np.indices((16, 64))
OBSERVED = (np.hypot(ROWS - 8, COLUMNS - 9) < 7) & (
    np.random.default_rng(0).random(ROWS.shape) < 0.7
)
VALUES = np.where(OBSERVED, np.sin(ROWS / 3) + COLUMNS / 9, np.nan)
RASTER = xr.DataArray(VALUES, {"y": 3.0 * np.arange(16)[::-1], "x": 2.0 * np.arange(64)})
CENTRES = np.c_[2.0 * COLUMNS.ravel(), 3.0 * (15 - ROWS.ravel())]
LAKE = (COLUMNS < 20) & (ROWS >= 4)
FIXED = DifferenceFilterGP(1.0 * Matern(9.0) + WhiteKernel(0.01), optimizer=None)


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_filled_only(found, wanted, raster=RASTER, estimator=FIXED):
    whole = np.array(fill_gaps(raster, estimator))
    expected = np.where(wanted | np.isfinite(np.asarray(raster)), whole, np.nan)
    assert_allclose(np.array(dask.compute(*found)), expected, atol=1e-6)


@pytest.mark.parametrize("chunks", [None, 16])
@pytest.mark.parametrize("kind", ["array", "DataArray", "coarser", "polygon", "file"])
def test_only_the_gaps_within_an_area_are_filled(tmp_path, kind, chunks):
    labelled = RASTER.copy(data=LAKE)
    write_raster(labelled.astype(float), tmp_path / "lake.tif")
    within = {
        "array": LAKE,
        "DataArray": labelled.T,
        "coarser": labelled.coarsen(x=2, y=2).mean(),
        "polygon": shapely.box(-1, -1, 39, 34),
        "file": tmp_path / "lake.tif",
    }[kind]
    raster = RASTER.chunk(chunks) if chunks else RASTER
    assert_filled_only(fill_gaps(raster, FIXED, within=within), LAKE)


@pytest.mark.parametrize("chunks", [None, 16])
@pytest.mark.parametrize("distance", [2, 7.5, 40])
def test_only_the_gaps_near_the_data_are_filled(distance, chunks):
    near = cdist(CENTRES, CENTRES[OBSERVED.ravel()]).min(axis=1).reshape(ROWS.shape) <= distance
    raster = RASTER.chunk(chunks) if chunks else RASTER
    assert_filled_only(fill_gaps(raster, FIXED, max_distance=distance), near)


def test_a_plain_array_is_measured_in_cells_and_masked_where_it_stays_empty():
    mean, _ = fill_gaps(np.ma.masked_invalid(VALUES), FIXED, within=LAKE, max_distance=2)
    near = cdist(np.argwhere(ROWS >= 0), np.argwhere(OBSERVED)).min(axis=1) <= 2
    assert_array_equal(~mean.mask, OBSERVED | LAKE & near.reshape(ROWS.shape))


@pytest.mark.parametrize("chunks", [None, 16])
def test_distance_on_the_sphere_is_in_km_and_goes_round_the_globe(chunks):
    raster = xr.DataArray(VALUES, {"lat": 4.0 * np.arange(16), "lon": 5.625 * np.arange(64)})
    estimator = DifferenceFilterGP(1.0 * Matern(900.0, nu=0.5), metric="lonlat", optimizer=None)
    lon, lat = (grid.ravel() for grid in np.meshgrid(raster["lon"], raster["lat"]))
    pairs = np.broadcast_arrays(
        lon[:, None], lat[:, None], *(a[OBSERVED.ravel()] for a in (lon, lat))
    )
    near = pyproj.Geod(a=6371008.8, f=0).inv(*map(np.array, pairs))[2].min(axis=1) <= 3e6
    mean, _ = fill_gaps(raster.chunk(chunks) if chunks else raster, estimator, max_distance=3000)
    assert_array_equal(mean.notnull().values.ravel(), near)
    assert near.reshape(ROWS.shape)[:, -1].any()


def test_a_chunk_with_nothing_to_fill_is_not_kriged(monkeypatch):
    calls, krige = [], _predict._Task.__call__
    monkeypatch.setattr(_predict._Task, "__call__", lambda *a: calls.append(1) or krige(*a))
    fill_gaps(RASTER.chunk(16), FIXED, within=LAKE)[0].compute()
    assert len(calls) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": LAKE[1:]}, r"has the shape \(15, 64\)"),
        ({"within": LAKE & False}, "false everywhere"),
        ({"within": shapely.box(500, 0, 600, 9)}, "spans 500 to 600 .* they span 0 to 126"),
        ({"within": 3}, "must be a mask, polygons or a path"),
        ({"max_distance": -1}, "must be a positive number"),
    ],
)
def test_bad_limits_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fill_gaps(RASTER, FIXED, **options)


def test_a_list_of_stations_is_pointed_out():
    with pytest.warns(UserWarning, match="'station' lists places"):
        fill_gaps(xr.DataArray(VALUES[:, :16], dims=("station", "time")), FIXED)
