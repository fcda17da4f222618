"""Each value lands at its own place on Earth, as GDAL and pyproj find it."""

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.io import read_raster, save_model, write_raster
from skcovprec.kernels import Matern

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

CELLS = np.where(np.arange(20).reshape(4, 5) == 7, np.nan, np.arange(20.0).reshape(4, 5))
# A CRS, a place in it, and the size of a cell there.
SYSTEMS = [
    ("EPSG:32632", 5e5, 56e5, 30),
    ("EPSG:3035", 4.3e6, 3.1e6, 1000),
    ("EPSG:31467", 3.5e6, 5.5e6, 50),
    ("EPSG:2263", 1e6, 2e5, 100),
    ("EPSG:3031", -1e6, 5e5, 5000),
    ("EPSG:4326", -70, -30, 0.25),
    ("EPSG:4326", 178, 60, 0.5),
    ("EPSG:4326", 250, 40, 0.5),
    ("EPSG:4807", 1, 52, 0.1),
]
EARTH = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
CONIC = EARTH | {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [46.0, 49.0]}
CONIC |= {"longitude_of_central_meridian": 13.0, "latitude_of_projection_origin": 47.5}
HEIGHT = 35786023.0
GOES = EARTH | {"grid_mapping_name": "geostationary", "perspective_point_height": HEIGHT}
GOES |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
GOES |= {"sweep_angle_axis": "x"}


def fix_model(length, metric="euclidean"):
    kernel = 100 * Matern(length, nu=0.5) + WhiteKernel(1e-9)
    gp = DifferenceFilterGP(kernel, metric=metric, optimizer=None)
    save_model(gp.fit([[0, 0], [1, 1]], [0, 1]), "m.json")


def on_earth(crs, x, y):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return np.column_stack([np.ravel(lon) % 360, np.ravel(lat)])


def located_values(source):
    """By GDAL: rows of longitude, latitude and value, for the cells of the first band with data."""
    with rasterio.open(source) as file:
        cells = file.read(1, masked=True).astype(float) * file.scales[0] + file.offsets[0]
        rows, columns = np.nonzero(~cells.mask | np.zeros(cells.shape, bool))
        places = on_earth(file.crs.to_wkt(), *file.xy(rows, columns))
    return np.column_stack([places, cells[rows, columns]])


def located_points(path):
    meta, _, wkb, fields = pyogrio.raw.read(path, columns=["mean"])
    places = on_earth(meta["crs"], *shapely.get_coordinates(shapely.from_wkb(wkb)).T)
    return np.column_stack([places, fields[0]])


def assert_each_is_among(known, found):
    nearest = np.abs(known[:, None, :2] - found[:, :2]).sum(axis=-1).argmin(axis=1)
    assert_allclose(found[nearest], known, atol=1e-7, rtol=0)


def random_raster(rng):
    """Writes in.tif with distinct values, and returns the size of its cells."""
    crs, x, y, size = SYSTEMS[rng.integers(len(SYSTEMS))]
    angle = np.radians(rng.choice([0, 0, 0, 90, 180, rng.uniform(0, 360)]))
    turn = np.round([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], 12)
    (a, b), (d, e) = turn * size * rng.uniform(0.5, 2, 2) * [1, rng.choice([-1, -1, 1])]
    shape, dtype = rng.integers(3, 8, 2), rng.choice(["u1", "i2", "u2", "i4", "f4", "f8"])
    cells = (1 + rng.permutation(shape.prod())).reshape(shape)
    gaps, convention = cells % 5 == 0, rng.choice(["nodata", "mask", "alpha", "packed"])
    bands = [np.where(gaps, 99, cells), *[~gaps * 255] * (convention == "alpha")]
    profile = {"crs": crs, "transform": Affine(a, b, x, d, e, y), "count": len(bands)}
    profile |= {"nodata": 99} if convention in ("nodata", "packed") else {}
    dtype = "u1" if convention == "alpha" else dtype  # GDAL takes no other alpha for a mask.
    profile |= {"alpha": "yes"} if convention == "alpha" else {}
    with rasterio.open(
        "in.tif", "w", "GTiff", *shape[::-1], dtype=np.dtype(dtype), **profile
    ) as file:
        file.write(np.array(bands, dtype))
        if convention == "mask":
            file.write_mask(~gaps)
        if convention == "packed":
            file.scales, file.offsets = [0.125], [-3.0]
    return size


@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(seed, marks=pytest.mark.study) for seed in range(16, 300))]
)
def test_each_observed_value_stays_at_its_own_place_on_earth(run, seed):
    fix_model(3 * random_raster(np.random.default_rng(seed)))
    known = located_values("in.tif")
    for line in "in.tif -o a.tif", "in.tif -o a.nc", "in.tif -o a.gpkg":
        run(f"fill {line} --model m.json -q")
    run("fill a.nc --variable mean --model m.json -q -o b.tif")
    with rasterio.open("in.tif") as file:
        n_cells = file.width * file.height
    assert len(known) < n_cells
    sources = "a.tif", "b.tif", "netcdf:a.nc:mean"
    for found in (*map(located_values, sources), located_points("a.gpkg")):
        assert len(found) == n_cells
        assert_each_is_among(known, found)


@pytest.mark.parametrize("cut", [np.s_[1:, 2:], np.s_[::-1, ::2], np.s_[2:3, 1:], np.s_[:, 3:4]])
@pytest.mark.parametrize("terms", [(30, 9, 12, -20), (0, 30, -30, 0), (30, 0, 0, -20)])
def test_a_cut_of_a_rotated_raster_stays_in_place(run, terms, cut):
    profile = {"crs": "EPSG:32632", "transform": Affine(*terms[:2], 5e5, *terms[2:], 56e5)}
    with rasterio.open(
        "in.tif", "w", "GTiff", 5, 4, 1, dtype="float64", nodata=np.nan, **profile
    ) as f:
        f.write(CELLS, 1)
    write_raster(read_raster("in.tif")[cut], "a.tif")
    write_raster(read_raster("in.tif")[cut], "a.nc")
    write_raster(read_raster("a.nc"), "b.tif")
    for name in "a.tif", "b.tif":
        assert len(located_values(name)) == np.isfinite(CELLS[cut]).sum()
        assert_each_is_among(located_values(name), located_values("in.tif"))


def projected_netcdf(mapping, units, x, y, transposed=False):
    names = {axis: f"projection_{axis}_coordinate" for axis in "xy"}
    coords = {
        a: (a, v, {"units": units, "standard_name": names[a]})
        for a, v in zip("xy", (x, y), strict=True)
    }
    variables = {"z": (("y", "x"), CELLS, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    xr.Dataset(variables, coords).transpose(*("xy" if transposed else "yx")).to_netcdf("in.nc")


@pytest.mark.parametrize(
    ("mapping", "units", "metres", "step", "false_origin"),
    [
        (CONIC, "km", 1000, 2, 0),
        (CONIC, "kilometres", 1000, 2, 400),
        (CONIC, "100 km", 1e5, 0.02, 0),
        (CONIC, "US_survey_foot", 1200 / 3937, 5000, 2e6),
        (CONIC, "ft", 0.3048, 5000, 0),
        (GOES, "rad", HEIGHT, 5.6e-5, 0),
        (GOES, "microradian", HEIGHT / 1e6, 56, 0),
    ],
)
def test_axes_in_other_units_serve_fill_at_and_covariates(
    run, mapping, units, metres, step, false_origin
):
    x, y = step * (100 + np.arange(5.0)), step * (200 + np.arange(4.0))
    origin = dict.fromkeys(["false_easting", "false_northing"], false_origin)
    projected_netcdf(mapping | origin, units, x, y, transposed=units == "ft")
    places = on_earth(
        pyproj.CRS.from_cf(mapping), *metres * (np.array(np.meshgrid(x, y)) - false_origin)
    )
    known = np.column_stack([places, CELLS.ravel()])[np.isfinite(CELLS.ravel())]
    fix_model(3 * step)
    run("fill in.nc --model m.json -q -o a.tif")
    assert_each_is_among(known, located_values("a.tif"))
    pd.DataFrame(known, columns=["lon", "lat", "v"]).to_csv("sites.csv", index=False)
    fix_model(5.0, "lonlat")
    run("krige sites.csv --coords lat,lon --value v --at in.nc --model m.json -q -o b.tif")
    assert_each_is_among(known, located_values("b.tif"))


def test_a_table_in_the_unit_of_the_axes_needs_no_crs(run):
    projected_netcdf(CONIC, "km", 100 + np.arange(5.0), 200 + np.arange(4.0))
    fix_model(3.0)
    run("fill in.nc --model m.json -q -o cells.csv")
    run("krige cells.csv --coords x,y --value mean --at in.nc --model m.json -q -o a.nc")
    assert_allclose(read_raster("a.nc", "mean"), CELLS, atol=1e-7)


def test_an_unknown_unit_is_refused_where_it_matters(run, refusal):
    projected_netcdf(CONIC, "furlongs", np.arange(5.0), np.arange(4.0))
    fix_model(3.0)
    assert "'furlongs', which is no known unit" in refusal("fill in.nc --model m.json -o a.tif")
    run("fill in.nc --model m.json -o a.nc")


@pytest.mark.parametrize("metric", ["euclidean", "lonlat"])
@pytest.mark.parametrize(("sites_west", "raster_west"), [(-110, 250), (250, -110), (-2, 358)])
def test_longitudes_of_either_convention_meet(run, metric, sites_west, raster_west):
    lon, lat = np.arange(5.0), 40 + np.arange(4.0)
    write_raster(xr.DataArray(CELLS, {"lat": lat, "lon": (raster_west + lon) % 360}), "in.nc")
    sites = xr.DataArray(CELLS, {"lat": lat, "lon": sites_west + lon}).to_dataframe("v").dropna()
    sites.to_csv("sites.csv")
    fix_model(3.0, metric)
    run("krige sites.csv --coords lon,lat --value v --at in.nc --model m.json -q -o a.nc")
    assert_allclose(read_raster("a.nc", "mean"), CELLS, atol=1e-6)


def test_a_curvilinear_grid_is_placed_by_its_longitudes_and_latitudes(run, refusal):
    rows, columns = np.indices(CELLS.shape)
    lon, lat = 9 + columns / 10 + rows**2 / 200, 47 + rows / 10 + columns**2 / 200
    coords = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    raster = xr.DataArray(CELLS, coords, ("j", "i"), name="v")
    raster.to_netcdf("in.nc")
    raster.to_dataframe().dropna().to_csv("sites.csv")
    line = "krige sites.csv --coords lon,lat --lonlat --value v --kernel exponential -q --at in.nc"
    assert "curved grid" in refusal(f"{line} -o a.tif")
    run(f"{line} --covariates itself=in.nc -o a.nc")
    assert_allclose(read_raster("a.nc", "mean"), CELLS, atol=1e-6)


@pytest.mark.parametrize(
    "columns", ["northing,easting", "Y,X", "N,E", "Hochwert,Rechtswert", "utm_north,utm_east"]
)
def test_a_northing_that_comes_first_is_still_the_northing(run, columns):
    x, y = np.meshgrid(5e5 + 50 + 100 * np.arange(5), 52e5 + 50 + 100 * np.arange(4))
    table = pd.DataFrame(
        np.c_[y.ravel(), x.ravel(), CELLS.ravel()], columns=[*columns.split(","), "v"]
    )
    table.dropna().to_csv("sites.csv", index=False)
    fix_model(300.0)
    line = (
        f"krige sites.csv --coords {columns} --value v --cell 100 --crs EPSG:32632 --model m.json"
    )
    assert not run(f"{line} -q -o a.tif").err
    assert_each_is_among(np.c_[on_earth(32632, x, y), CELLS.ravel()][:7], located_values("a.tif"))
    run(f"{line} -q -o a.csv")
    assert_array_equal(pd.read_csv("a.csv").max()[:2], table.max()[:2])


def test_swapped_axes_that_no_name_betrays_are_refused_by_the_crs(refusal):
    pd.DataFrame({"a": 52e5 + np.arange(9), "b": 5e5, "v": 1}).to_csv("sites.csv", index=False)
    line = "krige sites.csv --coords a,b --value v --cell 1 --crs EPSG:32632 -o a.tif"
    assert "Give --coords b,a" in refusal(line)


def test_grads_are_measured_as_the_same_places_in_degrees(run):
    sites = np.random.default_rng(0).random((20, 3)) + [1, 47, 0]
    fix_model(50.0, "lonlat")
    for name, crs, unit in ("degrees", 4275, 1), ("grads", 4807, 0.9):
        pd.DataFrame(sites / [unit, unit, 1], columns=[*"xyv"]).to_csv("t.csv", index=False)
        line = f"--crs EPSG:{crs} --cell {0.25 / unit!r} --model m.json -q -o {name}.nc"
        run(f"krige t.csv --coords x,y --value v {line}")
    assert_allclose(read_raster("grads.nc", "mean"), read_raster("degrees.nc", "mean"))
    assert read_raster("grads.nc", "mean")["y"].units == "grad"


@pytest.mark.parametrize("code", [3035, 31467, 2193, 2263, 4326, 27700, 5514])
def test_a_crs_is_its_own_whatever_its_dialect(run, refusal, tmp_path, code):
    (tmp_path / "a.asc").write_text("ncols 2\nnrows 1\nxllcorner 9\nyllcorner 9\ncellsize 1\n1 2\n")
    (tmp_path / "a.prj").write_text(pyproj.CRS(code).to_wkt("WKT1_ESRI"))
    run(f"fill a.asc --crs EPSG:{code} -q -o a.tif")
    assert "but --crs says" in refusal("fill a.asc --crs EPSG:32633 -o a.tif")


@pytest.mark.parametrize(
    "stated",
    [
        {"attrs": {"crs": "+proj=utm +zone=32 +datum=WGS84"}},
        {"attrs": {"esri_pe_string": pyproj.CRS(32632).to_wkt("WKT1_ESRI")}},
        {"file": {"crs": "EPSG:32632"}},
        {"attrs": {"grid_mapping": "crs"}, "crs": ("crs", [3], pyproj.CRS(32632).to_cf())},
        {"attrs": {"grid_mapping": "crs: x y"}, "crs": ((), 0, pyproj.CRS(32632).to_cf())},
        {"attrs": {"grid_mapping": "crs"}, "crs": ((), "", {"epsg_code": "EPSG:32632"})},
        {"crs": ((), 0, {"spatial_ref": pyproj.CRS(32632).to_wkt()})},
    ],
)
def test_a_crs_reaches_the_output_wherever_netcdf_states_it(run, stated):
    variables = {"z": (("y", "x"), CELLS, stated.get("attrs"))}
    variables |= {"crs": stated["crs"]} if "crs" in stated else {}
    axes = {"x": 5e5 + np.arange(5), "y": 52e5 + np.arange(4)}
    xr.Dataset(variables, axes, stated.get("file")).to_netcdf("in.nc")
    fix_model(3.0)
    for name, source in ("a.tif", "a.tif"), ("a.nc", "netcdf:a.nc:mean"):
        run(f"fill in.nc --model m.json -q -o {name}")
        with rasterio.open(source) as file:
            assert file.crs.to_epsg() == 32632
