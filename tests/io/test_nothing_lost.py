"""Files of any name are read and written, and a GeoPackage keeps what it holds."""

import os
import sqlite3
import stat
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_array_equal

from skcovprec.io import read_raster, read_table, write_raster
from skcovprec.io._paths import atomic

CELLS = np.arange(12.0).reshape(3, 4)
MAP = xr.Dataset(
    {"mean": (("y", "x"), CELLS), "std": (("y", "x"), CELLS)},
    {"y": [30.0, 20, 10], "x": [1.0, 2, 3, 4]},
)
NAMES = [
    *("(2024) zinc", "!new", "a!b.zip", "gpkg_1", "GPKG", "sqlite_x", "rtree_x", "layer_styles"),
    *("50% #1", "a;b", "{x}", "it's", "-n", "[1]", "Zürich 東京", ".hidden", "~$x", "n" * 245),
]
if sys.platform == "linux":
    NAMES += ['a"b', "a?b=c", "s3:x", "a\\b", "a\nb", os.fsdecode(b"Z\xfcrich")]


def add_points(path, layer):
    wkb, options = [shapely.Point(1, 2).wkb], {"crs": "EPSG:32632", "geometry_type": "Point"}
    pyogrio.raw.write(path, wkb, [np.ones(1)], ["v"], layer=layer, append=path.exists(), **options)


def add_raster(path, layer):
    shape = {"width": 4, "height": 3, "count": 1, "dtype": "float32", "crs": "EPSG:32632"}
    shape |= {"transform": rasterio.Affine(1, 0, 5, 0, -1, 9), "APPEND_SUBDATASET": "YES"}
    with rasterio.open(path, "w", "GPKG", RASTER_TABLE=layer, **shape) as file:
        file.write(CELLS[None])


def add_table(path, layer):
    with closing(sqlite3.connect(path)) as file:
        file.execute(f"create table {layer} (note text)")


@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name[:12]))
def test_any_name_serves_for_a_file_and_for_its_folder(tmp_path, name):
    (folder := tmp_path / name[:50]).mkdir()
    for _ in ("new", "replaced"):
        for suffix in ("tif", "nc", "gpkg", "csv"):
            write_raster(MAP, folder / f"{name}.{suffix}")
    assert len(list(folder.iterdir())) == 4
    for suffix in ("tif", "nc"):
        assert_array_equal(read_raster(folder / f"{name}.{suffix}", "mean"), CELLS)
    (plain := tmp_path / "plain").mkdir()
    add_points(plain / "a.shp", "a")
    for part in plain.iterdir():
        part.rename(folder / f"{name}{part.suffix}")
    pd.DataFrame({"v": [1.0]}).to_parquet(plain / "a")
    (plain / "a").rename(folder / f"{name}.parquet")
    for suffix in ("gpkg", "csv"):
        assert_array_equal(read_table(folder / f"{name}.{suffix}")["mean"], CELLS.ravel())
    for suffix in ("shp", "parquet"):
        assert read_table(folder / f"{name}.{suffix}")["v"].tolist() == [1]


@pytest.mark.parametrize(
    "layers",
    [
        [(add_raster, "project")],
        [(add_raster, "dem"), (add_points, "project")],
        [(add_points, "project"), (add_table, "qgis_projects")],
        [(add_points, "wells")],
    ],
)
def test_a_geopackage_that_holds_anything_but_an_earlier_map_is_kept(tmp_path, layers):
    for add, layer in layers:
        add(tmp_path / "a.gpkg", layer)
    (folder := tmp_path / "!a #1").mkdir()
    before = (path := (tmp_path / "a.gpkg").rename(folder / "project.gpkg")).read_bytes()
    with pytest.raises(ValueError, match=f"{layers[-1][1]}.*which writing it would lose"):
        write_raster(MAP, path)
    assert path.read_bytes() == before and list(folder.iterdir()) == [path]


def test_a_table_that_an_open_program_has_only_logged_counts(tmp_path):
    write_raster(MAP, path := tmp_path / "a.gpkg")
    with closing(sqlite3.connect(path)) as file:
        file.execute("pragma journal_mode=wal")
        file.execute("create table notes (note text)")
        with pytest.raises(ValueError, match="a, notes, which writing it would lose"):
            write_raster(MAP, path)


def test_an_earlier_map_is_replaced_though_it_was_renamed_and_styled(tmp_path):
    write_raster(MAP, tmp_path / "a.gpkg")
    add_table(path := (tmp_path / "a.gpkg").rename(tmp_path / "b.gpkg"), "layer_styles")
    write_raster(MAP + 1, path)
    assert read_table(path)["mean"].min() == 1


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_the_scratch_folder_is_an_ordinary_one_unless_the_output_is_private(tmp_path):
    """On Windows an output inherits who may read it from the folder that it was made in."""
    (ordinary := tmp_path / "ordinary").mkdir()
    for mode in (ordinary.stat().st_mode, stat.S_IFDIR | 0o700):
        with atomic(tmp_path / "a.csv") as scratch:
            assert scratch.parent.stat().st_mode == mode
            scratch.write_text("x")
        (tmp_path / "a.csv").chmod(0o600)
