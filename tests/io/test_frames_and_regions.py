"""Datum shifts against pyproj, and polygons that are not valid."""

import json

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

from skcovprec.io import read_raster, write_raster
from skcovprec.io._frames import Frame, parse_crs, same_crs
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._regions import as_region

GREEK = "+towgs84=-199.87,74.79,246.62"
UTM = "+proj=utm +zone=34 +ellps=WGS84"
ATHENS = np.array([[23.7, 38.0]])


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (f"+proj=longlat +ellps=GRS80 {GREEK}", "EPSG:4326"),
        (f"{UTM} {GREEK}", "EPSG:32634"),
        (f"{UTM} {GREEK}", f"{UTM} +towgs84=10,0,0"),
        (f"{UTM} +towgs84=0,0,0,0,0,5,0", "EPSG:32634"),
        (f"{UTM} +towgs84=1,0,0", "EPSG:32634"),
        (pyproj.crs.CompoundCRS("with heights", [f"{UTM} {GREEK}", 5773]), "EPSG:32634"),
    ],
)
def test_a_stated_datum_shift_is_applied(source, target):
    for a, b in (source, target), (target, source):
        place = pyproj.Transformer.from_crs(4326, a, always_xy=True).transform(*ATHENS[0])
        expected = pyproj.Transformer.from_crs(a, b, always_xy=True).transform(*place)
        found = Frame(parse_crs(a)).convert(np.array([place]), Frame(parse_crs(b)))
        assert place != expected
        assert_allclose(found[0], expected, rtol=1e-10)


def test_a_shift_survives_another_unit_of_angle():
    wkt = (
        'GEOGCS["g",DATUM["d",SPHEROID["s",6378137,298.257222101],TOWGS84[-200,75,247,0,0,0,0]],'
        'PRIMEM["Greenwich",0],UNIT["grad",0.015707963267949]]'
    )
    in_degrees = Frame(parse_crs("+proj=longlat +ellps=GRS80 +towgs84=-200,75,247"))
    found = Frame(parse_crs(wkt)).convert(ATHENS / 0.9, Frame.wgs84())
    assert_allclose(found, in_degrees.convert(ATHENS, Frame.wgs84()), atol=1e-8)


def test_a_crs_is_the_same_with_its_datum_spelt_out_as_a_shift():
    dutch = (
        "+proj=sterea +lat_0=52.15616055555555 +lon_0=5.38763888888889 +k=0.9999079 +x_0=155000 "
        "+y_0=463000 +ellps=bessel "
        "+towgs84=565.417,50.3319,465.552,-0.398957,0.343988,-1.8774,4.0725"
    )
    assert same_crs(parse_crs(dutch), parse_crs(28992))
    assert same_crs(parse_crs(f"{UTM} +towgs84=0,0,0"), parse_crs(32634), exactly=True)
    assert not same_crs(parse_crs(f"{UTM} {GREEK}"), parse_crs(32634))


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_a_raster_keeps_its_shift(tmp_path, suffix):
    shape = {"width": 3, "height": 2, "count": 1, "dtype": "float32", "crs": f"{UTM} {GREEK}"}
    shape["transform"] = rasterio.Affine(10, 0, 7e5, 0, -10, 42e5)
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", **shape) as file:
        file.write(np.ones((1, 2, 3)))
    write_raster(read_raster(tmp_path / "in.tif"), tmp_path / f"out.{suffix}")
    frames = Frame(crs_of(read_raster(tmp_path / f"out.{suffix}"))), Frame(parse_crs(shape["crs"]))
    assert_allclose(*(Frame.wgs84().convert(ATHENS, frame) for frame in frames), atol=1e-3)


A, B, INNER = shapely.box(0, 0, 8, 8), shapely.box(4, 4, 11, 11), shapely.box(5, 5, 7, 7)
CURL = [(0, 0), (8, 0), (8, 8), (4, 8), (4, 4), (11, 4), (11, 11), (0, 11)]
HOLES = [shapely.box(3, 3, 6.5, 6.5).exterior, INNER.exterior]


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        (shapely.MultiPolygon([A, B]), True),
        (shapely.MultiPolygon([A, A]), True),
        (shapely.MultiPolygon([A, INNER]), True),
        (shapely.GeometryCollection([shapely.MultiPolygon([A, B]), shapely.Point(0, 0)]), True),
        (shapely.Polygon(CURL), True),
        (shapely.MultiPolygon([A - INNER, B]), True),
        (shapely.MultiPolygon([A - INNER, B - INNER]), False),
        (shapely.Polygon(A.exterior, HOLES), False),
    ],
)
def test_an_area_that_is_covered_twice_is_not_cut_out(shape, inside):
    places = np.array([[6.0, 6], [1, 1], [10, 1]])
    assert as_region(shape).contains(places, Frame()).tolist() == [inside, True, False]


def test_a_ring_that_is_not_closed_still_encloses(tmp_path):
    rings = [[[0, 0], [4, 0], [4, 4], [0, 4]]]
    (tmp_path / "a.json").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    assert as_region(tmp_path / "a.json").contains(np.array([[1.0, 2]]), Frame()).all()
