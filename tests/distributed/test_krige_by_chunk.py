"""`krige` by chunk gives the map that it gives in memory."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skcovprec import krige
from skcovprec.distributed import _cloud
from skcovprec.io import _table_parts, read_raster, write_raster
from skcovprec.mapping import _krige_chunks

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((400, 2)) * [1, 4] + [50, 5], columns=["lat", "lon"])
TABLE["ship"] = "Meteor"
TABLE["depth"] = 30 + 9 * np.sin(3 * TABLE["lon"]) + TABLE["lat"] + RNG.normal(0, 0.3, 400)
JOB = {
    "coords": "lat,lon",
    "cell": 0.05,
    "kernel": "matern32",
    "lonlat": True,
    "error_bars": "model",
}


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_table_parts, "PART_BYTES", 9000)
    monkeypatch.setattr(_table_parts, "PART_ROWS", 150)
    monkeypatch.setattr(_cloud, "_SAMPLED", 60)
    TABLE.to_csv("a.csv", index=False)
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_same_map(found, expected):
    xr.testing.assert_equal(found["mean"].isnull(), expected["mean"].isnull())
    assert (abs(found - expected) / expected["std"]).to_array().max() < 0.05


@pytest.mark.slow
def test_the_grid_the_hull_and_the_reach_are_those_of_all_the_rows():
    TABLE.to_parquet("a.parquet", row_group_size=100)
    options = JOB | {"within": "hull", "max_distance": "4km", "quantiles": 0.9, "log": True}
    expected = krige("a.csv", "depth", **options).data
    for path in "a.csv", "a.parquet":
        assert_same_map(krige(path, "depth", chunk=16, **options).data, expected)


@pytest.mark.slow
def test_a_raster_covariate_and_geometry_are_read_by_the_workers():
    geopandas = pytest.importorskip("geopandas")
    axes = {"lat": np.arange(49.9, 51.1, 0.02), "lon": np.arange(4.9, 9.1, 0.02)}
    mud = xr.DataArray(RNG.normal(size=[len(x) for x in axes.values()]), axes, name="mud")
    write_raster(mud, "mud.tif")
    depth = TABLE["depth"] + 5 * mud.sel(TABLE[["lat", "lon"]].to_xarray(), method="nearest")
    points = geopandas.points_from_xy(TABLE["lon"], TABLE["lat"], crs=4326)
    geopandas.GeoDataFrame({"depth": depth}, geometry=points).to_parquet("a.parquet")
    options = JOB | {"coords": None, "covariates": "mud=mud.tif", "crs": None}
    expected = krige("a.parquet", "depth", **options).data
    krige("a.parquet", "depth", chunk=16, output="map.nc", jobs=1, **options)
    found = xr.Dataset({name: read_raster("map.nc", name) for name in expected})
    assert_allclose(found["mean"], expected["mean"], atol=0.05)


def test_it_starts_by_itself_when_memory_is_short(monkeypatch, capsys):
    monkeypatch.setattr(_krige_chunks, "_FEWEST_BYTES", 0)
    monkeypatch.setattr(_krige_chunks, "memory_available", lambda: 1e6)
    TABLE.assign(depth=TABLE["depth"].where(TABLE.index != 390)).to_csv("a.csv", index=False)
    with pytest.warns(UserWarning, match="Skipped 1 of 400 rows"):
        krige("a.csv", "depth", quiet=False, no_validation=True, **JOB | {"cell": 0.5})
    assert "kriged by chunk" in (said := capsys.readouterr().out) and "from 399 rows" in said


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"coords": "lon"}, "two coordinates"),
        ({"covariates": "ship"}, "classes"),
        ({"value": "depth,lat"}, "several columns"),
        ({"data": TABLE.assign(depth=["<0.5", *TABLE["depth"][1:]])}, "limits"),
    ],
)
def test_what_chunks_do_not_serve_is_named(changes, named):
    with pytest.raises(ValueError, match=f"by chunk, which rules out.*{named}"):
        krige(**{"data": "a.csv", "value": "depth", "chunk": 16} | JOB | changes)


@pytest.mark.parametrize("path", ["b.csv", "b.parquet"])
def test_qualifiers_beyond_the_first_rows_are_refused(path, monkeypatch):
    monkeypatch.setattr(_table_parts, "_HEAD_BYTES", 3000)
    monkeypatch.setattr(_table_parts, "_HEAD_ROWS", 50)
    table = TABLE.assign(depth_flag=np.where(TABLE.index == 390, "<", ""))
    table.to_csv("b.csv", index=False)
    table.to_parquet("b.parquet", row_group_size=100)
    with pytest.raises(
        ValueError, match="'depth_flag' seems to mark limits of detection in 'depth'"
    ):
        krige(path, "depth", chunk=16, **JOB)
