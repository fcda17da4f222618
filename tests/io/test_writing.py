import os
import tracemalloc
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

from skcovprec.io import read_raster, write_raster

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

RASTER = xr.DataArray(
    np.random.default_rng(0).random((4, 5)), {"y": np.arange(4.0)[::-1], "x": np.arange(5.0)}
)
ROTATED_POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
ON_ROTATED_POLE = RASTER.assign_coords(crs=((), 0, ROTATED_POLE))


@contextmanager
def room_for(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("name", "raster"),
    [("a.tif", RASTER), ("a.tif", ON_ROTATED_POLE), ("a.nc", RASTER), ("a.csv", RASTER)],
    ids=["GeoTIFF", "GeoTIFF with a side file", "netCDF", "CSV"],
)
@pytest.mark.parametrize("n_limits", [12, pytest.param(1500, marks=pytest.mark.study)])
def test_a_write_that_fails_at_any_byte_keeps_the_old_output(tmp_path, name, raster, n_limits):
    write_raster(raster, tmp_path / name)
    old = contents(tmp_path)
    for limit in np.unique(np.linspace(0, max(map(len, old.values())) - 1, n_limits, dtype=int)):
        with pytest.raises(OSError, match="Cannot write .* as it was"), room_for(int(limit)):
            write_raster(raster, tmp_path / name)
        assert contents(tmp_path) == old


def test_a_crs_in_a_side_file_moves_with_the_output_and_goes_with_it(tmp_path):
    os.symlink(tmp_path / "real.tif", tmp_path / "link.tif")
    write_raster(ON_ROTATED_POLE, tmp_path / "link.tif")
    for name in ("real.tif", "link.tif"):
        with rasterio.open(tmp_path / name) as file:
            assert pyproj.CRS(file.crs.to_wkt()).to_cf()["grid_north_pole_latitude"] == 39.25
    write_raster(RASTER, tmp_path / "link.tif")
    assert sorted(os.listdir(tmp_path)) == ["link.tif", "real.tif"]


def test_stale_side_files_go_and_those_of_other_files_stay(tmp_path):
    stale = ["a.tif.aux.xml", "a.tif.ovr", "a.tif.msk", "a.tif.OVR", "a.tfw", "a.tif.vat.dbf"]
    others = ["a.shp", "a.prj", "a.tif.bak", "a.nc.aux.xml", "b.tif.ovr"]
    for name in ["a.tif", *stale, *others]:
        (tmp_path / name).write_text("old")
    write_raster(RASTER, tmp_path / "a.tif")
    assert set(os.listdir(tmp_path)) == {"a.tif", *others}


@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
def test_a_chunked_write_holds_a_few_layers_at_a_time(tmp_path, name, monkeypatch):
    monkeypatch.setattr("skcovprec.distributed._stream.cpu_count", lambda: 1)
    coords = {"y": np.arange(200.0), "x": np.arange(200.0)}
    layers = da.arange(64.0, chunks=1)[:, None, None] + da.zeros((200, 200))
    cube = xr.DataArray(layers, coords, ("time", "y", "x"))
    with dask.config.set(scheduler="synchronous"):
        write_raster(cube[:1], tmp_path / name)  # This pays for the imports.
        tracemalloc.start()
        write_raster(xr.Dataset({"cube": cube, "first": cube[0]}), tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < cube.nbytes / 2
    found = read_raster(tmp_path / name, "cube" if name == "a.nc" else None)
    assert_array_equal(found[:64, 7, 7], np.arange(64))
