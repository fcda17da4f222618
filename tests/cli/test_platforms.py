"""What other programs and other systems expect of the output."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

from skcovprec import AutoKriging
from skcovprec.io import read_raster, write_raster


@pytest.mark.parametrize(
    ("west", "east", "bounds"),
    [
        (201, 239, (-160, -120)),
        (341, 379, (-20, 20)),
        (1, 359, (-180, 180)),
        (161, 199, (160, 200)),
    ],
)
@pytest.mark.parametrize("option", ["--lonlat", "--crs EPSG:4326", ""])
def test_a_geotiff_of_cells_has_longitudes_from_minus_180(run, west, east, bounds, option):
    lon, lat = np.linspace(west, east, 90) % 360, np.random.default_rng(0).uniform(-20, 20, 90)
    value = np.sin(np.radians(lon)) + lat / 50 + np.random.default_rng(1).normal(0, 0.01, 90)
    pd.DataFrame({"lon": lon, "lat": lat, "v": value}).to_csv("a.csv", index=False)
    line = f"krige a.csv --coords lon,lat --value v --kernel matern32 --cell 10 -q {option}"
    run(f"{line} --no-validation -o a.tif")
    with rasterio.open("a.tif") as file:
        assert (file.bounds.left, file.bounds.right) == bounds
        found = [
            cell[0]
            for cell in file.sample(zip((lon - bounds[0]) % 360 + bounds[0], lat, strict=True))
        ]
    assert_allclose(found, value, atol=0.3)


def test_a_summary_prints_in_windows_1252():
    rng = np.random.default_rng(0)
    X = rng.random((100, 2))
    summary = AutoKriging().fit(X, np.sin(5 * X[:, 0]) + rng.normal(0, 0.1, 100)).summary()
    assert b"microergodic" in summary.encode("cp1252")


def test_a_folder_of_dated_rasters_is_filled_as_the_same_cube_is(run, refusal):
    rng, days = np.random.default_rng(0), pd.to_datetime(["2024-05-01", "2024-05-06", "2024-05-21"])
    cells = np.sin(np.indices((3, 12, 12)).sum(axis=0) / 4) + rng.normal(0, 0.05, (3, 12, 12))
    cells[1, 3:6, 4:7] = np.nan
    axes = {"time": days, "y": np.arange(12.0)[::-1], "x": np.arange(12.0)}
    write_raster(cube := xr.DataArray(cells, axes), "cube.nc")
    Path("scenes").mkdir()
    names = [f"scenes/ndvi_{day:%Y%m%d}.tif" for day in days]
    for layer, name in zip(cube, names, strict=True):
        write_raster(layer.drop_vars("time"), name)
    for k, given in enumerate(["cube.nc", "scenes", " ".join(names[::-1])]):
        run(f"fill {given} --across time -q -o {k}.nc")
        assert_allclose(read_raster(f"{k}.nc", "mean"), read_raster("0.nc", "mean"))
    assert "is the input" in refusal(f"fill scenes -o {names[2]}")
