"""A GIS user's whole job: other CRSs, rasters as covariates, areas, dates and known errors."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.features import geometry_mask
from rasterio.warp import transform_geom
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.cli._main import main
from skcovprec.io import load_model, read_raster, save_model
from skcovprec.kernels import Matern

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

rng = np.random.default_rng(0)
TRANSFORM = rasterio.Affine(1000, 0, 6e5, 0, -1000, 52e5)
EAST, NORTH = np.meshgrid(600_500 + 1000.0 * np.arange(20), 5_199_500 - 1000.0 * np.arange(15))
CENTRES = np.c_[EAST.ravel(), NORTH.ravel()]
DEM = rng.uniform(500, 2500, EAST.shape).round()
TO_DEGREES = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
UTM = rng.uniform([6e5, 5_185_000], [62e4, 52e5], (80, 2))


def temperature(x, y, height):
    return 15 - 0.0065 * height + np.sin((x - 6e5) / 6000) + np.cos((y - 52e5) / 5000)


SITES = pd.DataFrame({"x": UTM[:, 0], "y": UTM[:, 1]})
SITES["lon"], SITES["lat"] = TO_DEGREES(*UTM.T)
SITES["height"] = DEM[*rasterio.transform.rowcol(TRANSFORM, *UTM.T)]
SITES["t"] = temperature(*UTM.T, SITES["height"]) + rng.normal(0, 0.02, 80)
SHELL = shapely.Point(TO_DEGREES(61e4, 5_192_500)).buffer(0.06)
AREA = SHELL - SHELL.centroid.buffer(0.02)
INSIDE = ~geometry_mask([transform_geom(4326, 32632, AREA)], DEM.shape, TRANSFORM)
KERNEL = 1.0 * Matern(8000.0) + WhiteKernel(0.001)
TABLE = "krige sites.csv --coords x,y --value t -q"
FIXED = f"{TABLE} --model flat.json"


def tif(path, cells, **profile):
    profile = {"crs": "EPSG:32632", "transform": TRANSFORM, "dtype": cells.dtype} | profile
    with rasterio.open(path, "w", "GTiff", *cells.shape[::-1], 1, **profile) as file:
        file.write(cells, 1)


def geojson(path, shapes, rows):
    features = [
        {"type": "Feature", "properties": row, "geometry": shape.__geo_interface__}
        for shape, row in zip(shapes, rows, strict=True)
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def fixed(columns, kernel=KERNEL, data=SITES, **fit):
    gp = DifferenceFilterGP(kernel, coords=[c for c in columns if c != "height"], optimizer=None)
    return gp.fit(data[columns], data["t"], **fit)


def at_centres(gp):
    places = pd.DataFrame({"x": CENTRES[:, 0], "y": CENTRES[:, 1], "height": DEM.ravel()})
    return gp.predict(places[gp.feature_names_in_]).reshape(DEM.shape)


@pytest.fixture(autouse=True)
def inputs(run):
    tif("dem.tif", DEM.astype("i2"))
    SITES.to_csv("sites.csv", index=False)
    geojson(
        "stations.geojson", shapely.points(SITES[["lon", "lat"]]), SITES[["t"]].to_dict("records")
    )
    geojson("area.geojson", [AREA], [{}])
    save_model(fixed(["x", "y"]), "flat.json")
    save_model(fixed(["x", "y", "height"]), "height.json")


@pytest.mark.parametrize("model", ["--kernel matern52", pytest.param("", marks=pytest.mark.slow)])
def test_stations_in_degrees_make_a_map_on_a_raster_in_utm(run, model):
    line = "krige stations.geojson --value t --covariates height=dem.tif --at dem.tif"
    assert not run(f"{line} --within area.geojson -o t.tif {model} -q").err
    with rasterio.open("t.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:32632", TRANSFORM)
        mean, std = file.read()
    assert_array_equal(np.isfinite([mean, std]), [INSIDE] * 2)
    error = (mean - temperature(EAST, NORTH, DEM))[INSIDE]
    assert np.abs(error).max() < 0.06 and np.all(np.abs(error) < 3 * std[INSIDE])


@pytest.mark.parametrize("places", ["--at dem.tif", "--cell 1000"])
def test_a_raster_covariate_is_the_value_of_the_cell(run, places):
    run(f"{TABLE} --covariates height=dem.tif {places} --model height.json -o a.tif")
    assert_allclose(read_raster("a.tif", "mean"), at_centres(fixed(["x", "y", "height"])))


def test_nodata_holds_for_every_raster_and_what_it_costs_is_said(run):
    holed = SITES["height"][0] == DEM
    tif("holed.tif", np.where(holed, -1, DEM))
    line = f"{TABLE} --covariates height=holed.tif --cell 1000 --model height.json --nodata -1e0"
    assert "Skipped 1 of 80 rows" in run(f"{line} -o a.tif").err
    known = at_centres(fixed(["x", "y", "height"], data=SITES[1:]))
    assert_allclose(read_raster("a.tif", "mean"), np.where(holed, np.nan, known))
    for places in "--at holed.tif", "--at dem.tif --within holed.tif":
        run(f"{FIXED} {places} --nodata -1 -o a.tif")
        assert_array_equal(read_raster("a.tif", "mean").isnull(), holed)


def test_fill_takes_a_covariate_in_another_crs_and_spares_the_outside(run):
    truth, gaps = temperature(EAST, NORTH, DEM), rng.random(DEM.shape) < 0.4
    tif("t.tif", np.where(gaps, np.nan, truth))
    shifted = "+proj=tmerc +lon_0=9 +k=0.9996 +x_0=0 +datum=WGS84 +units=km"
    tif("km.tif", DEM, crs=shifted, transform=rasterio.Affine(1, 0, 100, 0, -1, 5200))
    run("fill t.tif --covariates height=km.tif --within area.geojson --model height.json -o a.tif")
    expected = np.where(gaps & ~INSIDE, np.nan, truth)
    assert_allclose(read_raster("a.tif", "mean"), expected, atol=0.03)


@pytest.mark.parametrize(
    "line",
    [
        f"{FIXED} --at dem.tif --max-distance 900",
        f"{FIXED} --at dem.tif --max-distance 0.9km",
        "krige stations.geojson --value t --kernel exponential -q --at dem.tif --max-distance 900",
    ],
)
def test_places_beyond_max_distance_stay_empty(run, line):
    run(f"{line} -o a.tif")
    assert_array_equal(
        read_raster("a.tif", "std").notnull().values.ravel(), cdist(CENTRES, UTM).min(1) <= 900
    )


def test_max_distance_on_the_sphere_is_in_km(run):
    run("krige stations.geojson --value t --kernel matern32 --cell 0.02 --max-distance 1 -o a.nc")
    cells = read_raster("a.nc", "mean").to_dataframe().reset_index()
    pairs = np.broadcast_arrays(*cells[["x", "y"]].values.T[..., None], SITES["lon"], SITES["lat"])
    metres = pyproj.Geod(a=6371008.8, f=0).inv(*map(np.array, pairs))[2].min(axis=1)
    assert_array_equal(cells["mean"].notnull(), metres <= 1000)


@pytest.mark.parametrize("name", ["area.gpkg", "area.shp", "mask.tif"])
def test_an_area_may_be_polygons_or_a_mask(run, name):
    if name == "mask.tif":
        tif(name, INSIDE.astype("u1"))
    else:
        pyogrio.raw.write(name, [AREA.wkb], [], [], geometry_type="Polygon", crs="EPSG:4326")
    run(f"{FIXED} --crs EPSG:32632 --cell 1000 --within {name} -o a.tif")
    assert_allclose(
        read_raster("a.tif", "mean"), np.where(INSIDE, at_centres(fixed(["x", "y"])), np.nan)
    )


def test_points_are_reprojected_and_written_as_a_geopackage_in_their_own_crs(run):
    line = f"{FIXED} --crs EPSG:32632 --at stations.geojson --keep t --within area.geojson"
    run(f"{line} -o out.gpkg")
    meta, _, wkb, fields = pyogrio.raw.read("out.gpkg")
    out = dict(zip(meta["fields"], fields, strict=True))
    assert meta["crs"] == "EPSG:4326" and list(out) == ["x", "y", "t", "mean", "std"]
    assert_allclose(shapely.get_coordinates(shapely.from_wkb(wkb)), SITES[["lon", "lat"]])
    inside = shapely.contains_xy(AREA, SITES["lon"], SITES["lat"])
    known = fixed(["x", "y"]).predict(SITES[["x", "y"]])
    assert_allclose(out["mean"], np.where(inside, known, np.nan), atol=1e-7)


def test_at_crs_gives_a_grid_or_a_table_another_crs(run):
    line = "krige stations.geojson --value t --kernel exponential -q"
    run(f"{line} --at dem.tif -o a.csv")
    run(f"{line} --cell 1000 --at-crs EPSG:32632 -o b.tif")
    run(f"{line} --at a.csv --at-crs EPSG:32632 -o c.csv")
    known = pd.read_csv("a.csv")
    assert_allclose(known[["x", "y"]], CENTRES)
    assert_allclose(read_raster("b.tif", "mean").values.ravel(), known["mean"])
    assert_allclose(pd.read_csv("c.csv"), known)


def test_a_column_of_wkt_is_geometry(run):
    shapes = shapely.to_wkt(shapely.points(UTM), rounding_precision=-1)
    SITES[["t"]].assign(WKT=shapes).to_csv("wkt.csv", index=False)
    run("krige wkt.csv --value t --at dem.tif --model flat.json -q -o a.tif")
    assert_allclose(read_raster("a.tif", "mean"), at_centres(fixed(["x", "y"])))


def test_a_model_finds_its_columns_by_name(run):
    gp = fixed(["y", "x", "height"], 1.0 * Matern([9000.0, 2000.0], angle=20) + WhiteKernel(0.01))
    save_model(gp, "m.json")
    SITES.rename(columns={"x": "Easting", "y": "Northing"}).to_csv("named.csv", index=False)
    for table in "sites.csv --coords x,y", "sites.csv", "named.csv --coords easting,northing":
        line = f"krige {table} --value t --at dem.tif --model m.json -q -o a.tif"
        assert not run(line).err
        assert_allclose(read_raster("a.tif", "mean"), at_centres(gp))


def test_noise_is_the_variance_of_each_row(run):
    noise = rng.choice([0.0, 0.5], 80)
    SITES.assign(error=noise).to_csv("sites.csv", index=False)
    printed = run(f"{FIXED.replace(' -q', '')} --noise error --at dem.tif -o a.tif")
    assert_allclose(read_raster("a.tif", "mean"), at_centres(fixed(["x", "y"], noise_var=noise)))
    assert "one at a time" in printed.out and not printed.err


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d.%m.%Y %H:%M", "%Y%m%d"])
def test_dates_are_a_coordinate_and_come_back_as_they_were_given(run, layout):
    data = SITES.assign(date=pd.Timestamp("2024-02-27") + pd.to_timedelta(SITES.index % 5, "D"))
    gp = fixed(["x", "y", "date"], 1.0 * Matern([8e3, 8e3, 2.0]) + WhiteKernel(0.01), data[:60])
    save_model(gp, "m.json")
    for name, rows in ("sites.csv", data[:60]), ("at.csv", data[60:]):
        rows.to_csv(name, index=False, date_format=layout)
    line = "krige sites.csv --coords date,x,y --value t --model m.json -q"
    run(f"{line} --at at.csv -o a.csv")
    out = pd.read_csv("a.csv", dtype={"date": str})
    assert list(out["date"]) == list(data["date"][60:].dt.strftime(layout))
    assert_allclose(out["mean"], gp.predict(data[60:][["x", "y", "date"]]))
    run(f"{line} --cell 2,5000,5000 -o a.nc")
    cells = read_raster("a.nc", "mean").to_dataframe().reset_index()
    assert list(cells["date"].unique().strftime("%d")) == ["27", "29", "02"]
    assert_allclose(cells["mean"], gp.predict(cells[["x", "y", "date"]]))
    read_raster("a.nc", "mean").rename(date="time").transpose().to_netcdf("cube.nc")
    run(f"{line} --at cube.nc -o b.nc")
    assert_allclose(read_raster("b.nc", "mean"), read_raster("a.nc", "mean"))


def test_dates_far_from_the_data_or_against_plain_numbers_are_refused(refusal):
    line = "krige days.csv --coords x,y,day --value t --at at.csv --max-distance 9000 -o a.csv"
    SITES.assign(day="2025-03-01").to_csv("at.csv", index=False)
    SITES.assign(day=["2024-03-01", "2024-03-05"] * 40).to_csv("days.csv", index=False)
    assert "span 2024-03-01 to 2024-03-05, and the places 2025-03-01" in refusal(line)
    SITES.assign(day=45352).to_csv("days.csv", index=False)
    assert "holds dates in at.csv, but plain numbers in days.csv" in refusal(line)


@pytest.mark.slow
def test_a_stated_kernel_gives_time_a_range_of_its_own(run):
    SITES.assign(day=[f"2024-03-{1 + k % 4:02}" for k in range(80)]).to_csv(
        "sites.csv", index=False
    )
    line = "krige sites.csv --coords x,y,day --value t --covariates height=dem.tif --at sites.csv"
    run(f"{line} --kernel exponential --save-model m.json -o a.nc --plot a.png")
    assert len(load_model("m.json").kernel.k1.k2.length_scale) == 3


def test_far_places_are_an_error_that_shows_both_extents_and_a_flag_goes_on(run, refusal):
    tif("far.tif", DEM, transform=rasterio.Affine(1000, 0, 8e5, 0, -1000, 52e5))
    error = refusal(f"{FIXED} --at far.tif -o a.tif")
    assert f"{UTM[:, 0].min():.8g} to" in error and "800500 to 819500" in error
    run(f"{FIXED} --at far.tif -o a.tif --extrapolate")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("krige sites.csv --value t --cell 9", "has no geometry, so name its coordinates"),
        ("krige area.geojson --value t --cell 9", "is a Polygon, and single points"),
        ("krige stations.geojson --value t --cell 9 --crs EPSG:32632", "but --crs says"),
        ("krige stations.geojson --value t --cell 100", "far outside the data"),
        (f"{TABLE} --cell 1000 --within area.geojson", "None of the places is within area.geojson"),
        (f"{TABLE} --cell 1000 --within stations.geojson", "has no polygon"),
        (f"{TABLE} --cell 1000 --max-distance 1km", "unit of the coordinates is not known"),
        (f"{TABLE} --cell 1000 --max-distance 0.01", "No place is within 0.01"),
        (f"{TABLE} --cell 1000 --max-distance -1", "needs a positive distance"),
        (f"{TABLE} --cell 1000 --covariates h=none.tif", "There is no file none.tif"),
        (f"{TABLE} --cell 1000 --covariates h=dem.tif --crs EPSG:32633", "has no value at any"),
        (f"{TABLE} --cell 1000 --covariates h=dem.tif --plot dem.tif", "is the input dem.tif"),
        (f"{TABLE} --at dem.tif --coords x,y,height", "needs two coordinates"),
        ("fill dem.tif --covariates height", "Give --covariates height=RASTER"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(refusal, line, message):
    assert message in refusal(f"{line} -o a.tif")


def test_a_geopackage_of_several_layers_is_not_replaced(refusal):
    for layer in "ab":
        options = {"geometry_type": "Polygon", "crs": "EPSG:4326", "layer": layer}
        pyogrio.raw.write("all.gpkg", [AREA.wkb], [], [], **options)
    assert "which writing it would lose" in refusal(f"{FIXED} --cell 1000 -o all.gpkg")


def test_classes_are_not_filled_unremarked(run, refusal):
    classes = np.array([11, 82, 42], "u1")[(EAST // 4000 + NORTH // 5000).astype(int) % 3]
    tif("a.tif", classes * ~INSIDE, nodata=0)
    line = "--model flat.json -q -o b.tif"
    assert "as a map of classes does" in run(f"fill a.tif {line}").err
    with rasterio.open("a.tif", "r+") as file:
        file.write_colormap(1, {11: (0, 0, 255), 42: (0, 128, 0), 82: (200, 150, 0)})
    read_raster("a.tif").assign_attrs(flag_values=[11, 42, 82]).to_netcdf("a.nc")
    for name in "a.tif", "a.nc":
        assert "codes of classes" in refusal(f"fill {name} --model flat.json -o b.tif")
    assert not run(f"fill a.tif --continuous {line}").err
    tif("a.tif", np.where(INSIDE, np.nan, np.round(3 * temperature(EAST, NORTH, 0))))
    assert not run(f"fill a.tif {line}").err


@pytest.mark.parametrize(
    ("dim", "variables", "attrs"),
    [
        ("n", {"name": ("n", rng.random(30)[:15])}, {"featureType": "point"}),
        ("station", {}, {}),
        ("n", {"n": list("abcdefghijklmno")}, {}),
        ("n", {}, {"featureType": "timeSeries"}),
    ],
)
def test_a_list_of_stations_is_no_image(refusal, dim, variables, attrs):
    data = {"t": ((dim, "time"), np.where(INSIDE, np.nan, DEM))} | variables
    xr.Dataset(data, {"time": pd.date_range("2024", periods=20)}, attrs).to_netcdf("a.nc")
    assert "is no image" in refusal("fill a.nc -o b.nc")


def test_band_names_reach_the_output(run):
    profile = {"dtype": "float64", "transform": TRANSFORM}
    with rasterio.open("a.tif", "w", "GTiff", 20, 15, 2, **profile) as file:
        file.write(np.where(INSIDE, np.nan, [DEM, DEM]))
        file.descriptions = "B04", "B08"
    for options, names in ("", ("B04", "B08")), ("--select band=B08", ("B08",)):
        run(f"fill a.tif {options} --model flat.json -q -o b.tif")
        with rasterio.open("b.tif") as file:
            assert file.descriptions == tuple(f"{k} {n}" for k in ("mean", "std") for n in names)


@pytest.mark.parametrize(
    "output", ["-o a.tif", "-o a.nc", "-o a.csv", "-o a.gpkg", "-o a.tif --plot a.png"]
)
def test_a_full_disk_gives_status_one_and_leaves_the_old_file(run, capsys, output):
    resource, line = pytest.importorskip("resource"), f"{FIXED} --cell 4000 {output}"
    run(line)
    path, limits = Path(output.split()[-1]), resource.getrlimit(resource.RLIMIT_FSIZE)
    old, files = path.read_bytes(), set(Path().iterdir())
    for share in (0.999,) if "plot" in output else (0.02, 0.6, 0.999):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(old)), limits[1]))
        try:
            status = main(line.split())
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert status == 1 and f"Cannot write {path}" in capsys.readouterr().err
        assert path.read_bytes() == old and set(Path().iterdir()) == files
