"""What other programs and other systems expect of the output."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

from skcovprec import AutoKriging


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
