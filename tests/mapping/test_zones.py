"""Zones, blocks and suggested sites in `krige`."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod
from scipy.stats import norm
from shapely import LineString, MultiPolygon, Point, Polygon, box

from skcovprec import krige, suggest_sites
from skcovprec.io._frames import Frame, parse_crs
from skcovprec.io._polygons import filled

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

rng = np.random.default_rng(0)
XY = 400 * rng.random((80, 2))
SOIL = pd.DataFrame(XY, columns=["x", "y"])
SOIL["v"] = 10 + np.sin(XY[:, 0] / 50) + np.cos(XY[:, 1] / 70) + rng.normal(0, 0.1, 80)
CELLS = pd.DataFrame(20.0 + 40 * np.argwhere(np.ones((10, 10))), columns=["x", "y"])
CELLS = CELLS.assign(pit=np.where(CELLS["x"] > 150, "east", "west"), tonnes=1 + np.arange(100) % 7)
QUICK = {"coords": "x,y", "kernel": "matern32", "error_bars": "model", "no_validation": True}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_points_have_the_area_and_the_centroid_of_any_polygon():
    shapes = np.array(
        [
            Point(0, 0).buffer(100).difference(Point(20, 0).buffer(50)),
            box(3, 3, 3.001, 3.002),
            Polygon([(0, 0), (1000, 1000), (1000, 1000.0001)]),
            MultiPolygon([box(0, 0, 1, 1), box(1e6, 1e6, 1e6 + 1, 1e6 + 2)]),
        ]
    )
    points, areas, owners = filled(shapes, Frame(), 500)
    assert np.bincount(owners).min() >= 16 and len(points) < 2000
    for k, shape in enumerate(shapes):
        own = owners == k
        assert_allclose(areas[own].sum(), shape.area, rtol=1e-6)
        assert_allclose(
            np.average(points[own], 0, areas[own]), shape.centroid.coords[0], 1e-6, 1e-6
        )
    assert not shapely.contains_xy(Point(20, 0).buffer(49), *points[owners == 0].T).any()


@pytest.mark.parametrize("crs", [4326, 3857])
def test_areas_are_those_on_the_ellipsoid(crs):
    shape, frame = (
        shapely.segmentize(Polygon([(170, 40), (179, 80), (150, 70)]), 0.2),
        Frame(parse_crs(crs)),
    )
    moved = shapely.transform(shape, lambda points: Frame.wgs84().convert(points, frame))
    true = Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]
    assert_allclose(filled(np.array([moved]), frame, 1000)[1].sum(), true, rtol=2e-4)


def test_the_whole_globe_has_its_area():
    areas = filled(np.array([box(-180, -90, 180, 90)]), Frame.wgs84(), 2000)[1]
    assert_allclose(areas.sum(), 5.100656e14, rtol=1e-4)


def test_a_rectangle_is_a_block_and_a_speck_is_a_point():
    shapes = [box(100, 100, 300, 200), box(150, 150, 150.01, 150.01)]
    result = krige(SOIL, "v", at=shapes, **QUICK)
    centres = pd.DataFrame({"x": [200, 150.005], "y": [150, 150.005]})
    block = result.estimator.predict_block(centres[:1], [200, 100], True)
    point = result.estimator.predict(centres[1:], True, include_noise=False)
    assert_allclose(result.data[["mean", "std"]].T, np.hstack([block, point]), rtol=0.01)
    assert_allclose(result.data["total"], result.data["mean"] * [20_000, 1e-4])


def test_features_of_one_name_count_their_overlap_once_in_any_crs():
    geopandas = pytest.importorskip("geopandas")
    shapes = [box(0, 0, 200, 100), box(100, 0, 300, 100), box(0, 0, 100, 100), None]
    columns = {"owner": ["b", "b", "a", "a"], "depth": [2, 2, 3, 3]}
    parcels = geopandas.GeoDataFrame(columns, geometry=shapes, crs=28992)
    parcels.to_crs(4326).to_file("parcels.geojson")
    settings = {"by": "owner", "weight": "depth", "crs": 28992} | QUICK
    with pytest.warns(UserWarning, match="Skipped 1 of 4"):
        own = krige(SOIL, "v", at=parcels, output="out.gpkg", **settings).data
        other = krige(SOIL, "v", at="parcels.geojson", **settings).data
    for table in own, geopandas.read_file("out.gpkg"):
        assert list(table["owner"]) == ["b", "a"] and table.crs == 28992
        assert_allclose([table["weight"], table.area * [2, 3]], [[60_000, 30_000]] * 2)
    assert_allclose(other["mean"], own["mean"], rtol=1e-4)
    assert_allclose(other["weight"], own["weight"], rtol=0.01)  # The ground's, and not the grid's.


def test_polygons_in_a_csv_file_keep_their_attributes():
    lots = {"WKT": [box(0, 0, 90, 90).wkt, box(0, 0, 10, 20).wkt], "lot": ["007", "8"]}
    pd.DataFrame(lots).to_csv("lots.csv", index=False)
    table = krige(SOIL, "v", at="lots.csv", **QUICK).data
    assert list(table)[:2] == ["lot", "weight"] and list(table["lot"]) == ["007", "8"]
    assert_allclose(table["weight"], [8100, 200])


def test_rows_are_summed_by_their_labels_and_weights():
    result = krige(SOIL, "v", at=CELLS, by="pit", weight="tonnes", above=10, **QUICK)
    mean, cov = result.estimator.predict(CELLS[["x", "y"]], return_cov=True, include_noise=False)
    weights = np.array([CELLS["tonnes"] * (CELLS["pit"] == pit) for pit in result.data["pit"]])
    total, std = weights @ mean, np.sqrt(np.diag(weights @ cov @ weights.T))
    assert_allclose(result.data[["total", "total_std"]].T, [total, std], rtol=1e-5)
    assert_allclose(
        result.data["above_10"], norm.sf(10 * weights.sum(axis=1), total, std), atol=1e-5
    )


def test_each_time_is_a_zone_and_empty_places_are_left_out():
    years = pd.concat([SOIL[:40].assign(year=2001), SOIL[40:].assign(year=2002, v=SOIL["v"] + 1)])
    settings = QUICK | {"coords": "x,y,year", "times": [2002, 2001], "within": box(0, 0, 120, 400)}
    with pytest.warns(UserWarning, match="zones have places that stay empty"):
        result = krige(years, "v", at=CELLS, by="pit", weight=4, **settings)
    assert_array_equal(
        result.data[["year", "weight"]], [[2002, 120], [2002, 0], [2001, 120], [2001, 0]]
    )
    cells = CELLS[["x", "y"]][:30]
    totals = [4 * result.estimator.predict(cells.assign(year=x)).sum() for x in (2002, 2001)]
    assert_allclose(result.data["total"], [totals[0], np.nan, totals[1], np.nan])


def test_a_class_that_the_places_lack_gets_them_all():
    years = SOIL.assign(year=np.where(SOIL.index < 40, 10, 9), v=SOIL["v"] + 3 * (SOIL.index < 40))
    settings = {"covariates": "year", "classes": "year", "by": "year", "weight": 4} | QUICK
    result = krige(years, "v", at=CELLS, **settings)
    assert list(result.data["year"]) == ["9", "10"] and list(result.data["weight"]) == [400, 400]
    assert_allclose(np.diff(result.data["mean"]), 3, atol=0.1)


@pytest.mark.study
def test_the_biomass_of_cod_is_within_the_intervals_of_sdmtmb(shared_data):
    low = [654, 1359, 1224, 329, 519, 1029, 1038, 1116, 544]
    high = [1341, 2470, 2522, 622, 1008, 1792, 1950, 1982, 1035]
    model = {"coords": "x,y", "family": "tweedie", "covariates": "year", "classes": "year"}
    zones = {"at": shared_data / "pcod_grid.csv", "by": "year", "weight": 4}
    tonnes = krige(shared_data / "pcod.csv", "density", **model, **zones).data["total"] / 1000
    assert tonnes.between(low, high).all()


@pytest.mark.slow
def test_each_variable_and_each_class_has_its_own_columns():
    soil = SOIL.assign(u=100 - SOIL["v"], kind=np.where(SOIL["x"] > 150, "sand", "clay"))
    table = krige(soil, "v,u", at=CELLS, by="pit", plot="a.png", above=[9, 10], **QUICK).data
    assert_allclose(table["v_mean"] + table["u_mean"], 100, rtol=1e-3)
    assert table["v_mean"].max() < 12
    table = krige(
        soil, "kind", at=CELLS, by="pit", coords="x,y", family="classes", plot="a.png"
    ).data
    assert_allclose(table["sand_total"] + table["clay_total"], [40, 60])
    assert table["clay_mean"][0] > 0.7 > 0.3 > table["clay_mean"][1]


@pytest.mark.parametrize("where", [{"cell": 40}, {"at": CELLS}], ids=["cell", "at"])
def test_blocks_are_the_estimators(where):
    result = krige(SOIL, "v", block=True, quantiles=0.9, **where, **QUICK)
    table = result.data if "at" in where else result.data.to_dataframe().reset_index()
    mean, std = result.estimator.predict_block(table[["x", "y"]], 40, True)
    assert_allclose(table[["mean", "std", "quantile_0.9"]].T, [mean, std, norm.ppf(0.9, mean, std)])


def test_suggested_sites_are_ranked_in_the_output():
    result = krige(SOIL, "v", at=CELLS, suggest=3, above=10.5, **QUICK)
    rows = suggest_sites(result.estimator, CELLS[["x", "y"]], 3, 10.5)
    assert list(result.data["suggested"][rows]) == [1, 2, 3] and result.data["suggested"].sum() == 6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cell": 40, "by": "pit"}, "`by` needs a table or polygons"),
        ({"at": CELLS, "weight": -1}, "positive number"),
        ({"at": CELLS.assign(w=CELLS["x"] - 100), "weight": "w"}, "20 have none"),
        ({"at": [box(0, 0, 9, 9), LineString([(0, 0), (9, 9)])]}, "LineString among polygons"),
        ({"at": box(0, 0, 9, 9), "draws": 1}, "zones, which rules out `draws`"),
        ({"at": box(0, 0, 9, 9), "chunk": 16}, "rules out polygons"),
        ({"at": box(9e6, 0, 9.1e6, 9)}, "far outside the data"),
        ({"at": SOIL, "block": True}, "not an even grid"),
        ({"cell": 40, "block": True, "draws": 1}, "rules out `draws`"),
        ({"cell": 40, "block": True, "crs": 28992, "at_crs": 3035}, "cells in the CRS of the data"),
        ({"cell": 40, "block": True, "family": "gaussian", "log": True}, "one is of logarithms"),
        ({"at": CELLS, "suggest": 101}, "more than the 100 places"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        krige(SOIL, "v", **QUICK | settings)
