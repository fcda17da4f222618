"""GDAL's other rasters, Zarr, dated files as a stack, KML and survey XYZ."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skcovprec.io import read_raster, read_table, write_raster
from skcovprec.io._dated_files import dates_in_names
from skcovprec.io._frames import Frame
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._raster_formats import files_of, raster_driver
from skcovprec.io._regions import read_region

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::PendingDeprecationWarning"),
    pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning"),
]

CELLS = np.random.default_rng(0).integers(1, 200, (40, 50)).astype("u1")
PLACE = {"transform": rasterio.Affine(0.1, 0, 5, 0, -0.1, 50), "crs": "EPSG:4326"}
OTHERS = {"GRIB": "grib2", "JP2OpenJPEG": "jp2", "PNG": "png", "ENVI": "dat", "HFA": "img"}
OTHERS |= {"SAGA": "sdat", "PCRaster": "map", "RST": "rst", "GPKG": "gpkg", "XYZ": "xyz"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def grid(path, cells=CELLS, driver="GTiff", **profile):
    Path(path).parent.mkdir(exist_ok=True)
    shape = {"height": len(cells), "width": cells.shape[1], "count": 1, "dtype": cells.dtype}
    with rasterio.open(path, "w", driver, **shape | PLACE | profile) as file:
        file.write(cells, 1)
    return Path(path)


@pytest.mark.parametrize("driver", OTHERS)
def test_a_raster_that_gdal_reads_is_read_unless_it_is_cut(driver):
    path = Path(f"a.{OTHERS[driver]}")
    options = {"REVERSIBLE": "YES", "QUALITY": 100} if driver == "JP2OpenJPEG" else {}
    source = grid("source.tif", CELLS.astype("f4" if driver in ("GPKG", "PCRaster") else "u1"))
    rasterio.shutil.copy(source, path, driver=driver, **options)
    raster = read_raster(path)
    assert_array_equal(raster, CELLS)
    assert_allclose([raster.x[0], raster.y[0]], [5.05, 49.95], atol=1e-5)
    if driver != "XYZ":
        assert crs_of(raster).is_geographic
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
        with pytest.raises((OSError, ValueError), match="damaged"):
            read_raster(path)


def test_a_table_beside_a_header_of_its_name_stays_a_table():
    grid("a.dat", driver="ENVI")
    Path("a.txt").write_text("x y v\n" + "1 2 3\n" * 500)
    assert raster_driver(Path("a.txt")) is None and len(read_table("a.txt")) == 500
    with pytest.raises(ValueError, match="not a table, but a raster"):
        read_table("a.dat")


def test_a_geopackage_gives_its_rasters_by_name_and_its_points_as_a_table():
    for name, cells in ("dem", CELLS + 0.0), ("slope", CELLS + 1.0):
        grid("a.gpkg", cells.astype("f4"), "GPKG", RASTER_TABLE=name, APPEND_SUBDATASET="YES")
    points = {"layer": "wells", "crs": "EPSG:4326", "geometry_type": "Point", "append": True}
    pyogrio.raw.write("a.gpkg", [shapely.Point(6, 48).wkb], [np.ones(1)], ["v"], **points)
    with pytest.raises(ValueError, match="has the rasters dem, slope. Choose one"):
        read_raster("a.gpkg")
    assert_array_equal(read_raster("a.gpkg", "slope"), CELLS + 1)
    assert raster_driver(Path("a.gpkg")) is None and len(read_table("a.gpkg")) == 1


def test_a_vrt_is_read_only_if_it_is_made_of_local_rasters():
    rasterio.shutil.copy(source := grid("tile.tif").resolve(), "a.vrt", driver="VRT")
    assert_array_equal(read_raster("a.vrt"), CELLS)
    assert source in files_of(Path("a.vrt"))
    Path("a.vrt").write_text(Path("a.vrt").read_text().replace("tile.tif", "/vsimem/tile.tif"))
    with pytest.raises(ValueError, match="which is no local raster file"):
        read_raster("a.vrt")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_read_as_the_same_netcdf_is(version):
    cube = read_raster(grid("a.tif")).expand_dims(time=pd.date_range("2024-05-01", periods=2))
    dataset = cube.where(cube > 20).to_dataset(name="sst").assign(ice=cube * 0)
    encoding = {"sst": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    dataset.to_netcdf("a.nc", encoding=encoding)
    dataset.sst.attrs["history"] = {"steps": [None, True]}
    dataset.to_zarr("a.zarr", group="day", zarr_format=version, encoding=encoding)
    with pytest.raises(ValueError, match="has the variables day/ice, day/sst"):
        read_raster("a.zarr")
    raster = read_raster("a.zarr", "sst")
    xr.testing.assert_equal(raster, read_raster("a.nc", "sst"))
    assert_array_equal(read_raster("a.zarr", "sst", chunks=16), dataset.sst)
    assert crs_of(raster).to_epsg() == 4326 and raster.isnull().any()
    write_raster(raster, "b.nc")


def test_zarr_from_gdal_has_its_crs_and_a_bare_array_is_read():
    rasterio.shutil.copy(grid("a.tif"), "a.zarr", driver="Zarr")
    assert crs_of(read_raster("a.zarr")).is_geographic
    pytest.importorskip("zarr").create_array("b.zarr", data=CELLS, compressors=None, zarr_format=2)
    for path in ("a.zarr", "b.zarr"):
        assert_array_equal(read_raster(path), CELLS)


@pytest.mark.parametrize(
    ("names", "dates"),
    [
        ("ndvi_2024-05-01 ndvi_2024-05-16", "2024-05-01 2024-05-16"),
        ("LC08_190027_20240501_20240610 LC09_190027_20240509_20240510", "2024-05-01 2024-05-09"),
        ("T32_20240501T103021_B04 T32_20240501T141500_B04", "2024-05-01T10:30:21 2024-05-01T14:15"),
        ("run20240101_for20240102 run20240101_for20240103", "2024-01-02 2024-01-03"),
        ("A2024121.h18.2024110101010 A2024137.h18.2024111101010", "2024-04-30 2024-05-16"),
        ("a_2024121 a_2024122", "2024-04-30 2024-05-01"),
        ("a_01-05-2024 a_16-05-2024", "2024-05-01 2024-05-16"),
        ("a_2024-5-1 a_2024-5-16", "2024-05-01 2024-05-16"),
        ("a_1May2024 a_16June2024", "2024-05-01 2024-06-16"),
        ("rain_2023.12 rain_2024.01", "2023-12-01 2024-01-01"),
        ("rain_2024_01_30m rain_2024_02_30m", "2024-01-01 2024-02-01"),
        ("cover_2010_30m cover_2020_30m", "2010-01-01 2020-01-01"),
        ("cover_2010_10m cover_2020_10m", "2010-01-01 2020-01-01"),
        ("2024-05-01/ndvi 2024-05-16/ndvi", "2024-05-01 2024-05-16"),
    ],
)  # fmt: skip
def test_dates_are_found_in_names(names, dates):
    found = dates_in_names([Path(f"{name}.tif") for name in names.split()])
    assert list(found) == [pd.Timestamp(date) for date in dates.split()]


@pytest.mark.parametrize("given", ["s", "s/*.tif", ["s/a_2024-05-09.tif", "s/b_2024-05-01.tif"]])
def test_dated_files_are_a_stack_in_order_of_time(given):
    grid("s/a_2024-05-09.tif", CELLS + 1), grid("s/b_2024-05-01.tif", nodata=CELLS[0, 0])
    grid("s/b_2024-05-01.tif.ovr", CELLS[::2, ::2]), Path("s/notes.txt").write_text("Two scenes")
    expected = [np.where(CELLS[0, 0] == CELLS, np.nan, CELLS), CELLS + 1]
    for chunks in (None, 16):
        stack = read_raster(given, chunks=chunks)
        assert_array_equal(stack, expected)
    assert list(stack.time.dt.day) == [1, 9] and crs_of(stack).to_epsg() == 4326


def test_files_with_times_of_their_own_are_joined_by_those():
    days = pd.date_range("2024-05-01", periods=4)
    cube = read_raster(grid("a.tif")) + xr.DataArray(range(4), {"time": days})
    for name, times in {"a": [1, 3], "b": 2, "c": [0]}.items():
        cube.isel(time=times).rename("v").to_netcdf(f"{name}.nc")
    xr.testing.assert_equal(read_raster("*.nc"), cube.transpose("time", ...))


@pytest.mark.parametrize(
    ("name", "profile", "message"),
    [
        ("a_2024-05-09", {"cells": CELLS[1:]}, "differ in size"),
        ("a_2024-05-09", {"crs": "EPSG:32632"}, "differ in CRS"),
        ("a_2024-05-09", {"transform": rasterio.Affine(0.1, 0, 5.05, 0, -0.1, 50)}, "in position"),
        ("b_2024-05-01", {}, "are both of 2024-05-01"),
        ("mask", {}, "mask.tif has none"),
    ],
)
def test_files_that_make_no_stack_are_named(name, profile, message):
    grid("s/a_2024-05-01.tif"), grid("s/a_2024-05-02.tif"), grid(f"s/{name}.tif", **profile)
    with pytest.raises(ValueError, match=message):
        read_raster("s")


def test_dates_that_read_both_ways_are_not_guessed():
    with pytest.raises(ValueError, match="the day or the month first"):
        dates_in_names([Path("01-05-2024.tif"), Path("01-06-2024.tif")])


def placemark(x, rain):
    cells = {"rain": rain, "code": f"0{x}"}
    data = "".join(f'<Data name="{k}"><value>{v}</value></Data>' for k, v in cells.items())
    point = f"<Point><coordinates>{x},46,0</coordinates></Point>"
    return f"<Placemark><name>Gé {x}</name><ExtendedData>{data}</ExtendedData>{point}</Placemark>"


KML = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<kml xmlns="http://www.opengis.net/kml/2.2"><Document>
<Folder><name>west</name>{placemark(7, 1.5)}{placemark(8, "")}</Folder>
<Folder><name>east</name>{placemark(9, 3)}<Placemark><Polygon><outerBoundaryIs><LinearRing>
<coordinates>6,45 8,45 8,47 6,47 6,45</coordinates></LinearRing></outerBoundaryIs></Polygon>
</Placemark></Folder></Document></kml>""".encode("latin-1")


@pytest.mark.parametrize("name", ["a.kml", "a.kmz"])
def test_kml_gives_the_points_of_every_folder_and_its_polygons(name):
    Path("a.kml").write_bytes(KML)
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.writestr("files/pin.png", "png"), archive.writestr("doc.kml", KML)
    table = read_table(name)
    assert_array_equal(table[["x", "y", "rain"]], [[7, 46, 1.5], [8, 46, np.nan], [9, 46, 3]])
    assert (table["Name"][0], table["code"][0]) == ("Gé 7", "07")
    assert read_table(name, ["lon", "rain"], sheet="east").to_numpy().tolist() == [[9, 3]]
    inside = read_region(name).contains(table[["x", "y"]].to_numpy(), Frame.wgs84())
    assert inside.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("content", "message"), [(KML[:-200], "cut short"), (b"<?xml ?><gpx/>", "XML, but not KML")]
)
def test_other_xml_is_not_read_as_text(content, message):
    Path("a.kml").write_bytes(content)
    with pytest.raises((OSError, ValueError), match=message):
        read_table("a.kml")


@pytest.mark.parametrize(
    ("head", "between", "separator"),
    [
        ("/ A magnetic survey\n/ X Y MAG\n/ m m nT\n/= = =\n/\nLine 10\n", "Tie  200\n", "  "),
        ("/ X,Y,MAG\n//Flight 3\n//Date 2020/01/02\nLINE L1010.1\n", "Line L1020:1\n", ","),
        ("X\tY\tMAG\nLine 1\n", "Line 2 Flight 7\n", "\t"),
        ("# X Y MAG\n> first leg\n", ">\n", " "),
        ("/ X Y MAG\n", "/ a remark\n", " "),
    ],
)  # fmt: skip
def test_survey_lines_are_one_table(head, between, separator):
    rows = np.arange(24.0).reshape(8, 3) + 0.5
    lines = [separator.join(map(str, row)) + "\n" for row in rows]
    text = head + "".join(lines[:5]) + between + "".join(lines[5:])
    Path("a.xyz").write_text(text.replace("8.5\n", "*\n", 1))
    table, rows[2, 2] = read_table("a.xyz"), np.nan
    assert list(table) == ["X", "Y", "MAG"]
    assert_array_equal(table, rows)


def test_rows_that_start_with_a_slash_or_the_word_line_are_data():
    Path("a.csv").write_text("name,x,y,v\n/a/b,1,2,3\nLine 10,4,5,6\n/c,7,8,9\n")
    assert read_table("a.csv")["v"].tolist() == [3, 6, 9]
