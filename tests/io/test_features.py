"""Points in GIS formats, compressed text, and dates."""

import bz2
import gzip
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from skcovprec.io import read_table
from skcovprec.io._table import Dialect
from skcovprec.io._tables import open_table

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.random.default_rng(0).random((40, 3)).round(6) + [9, 47, 0]
CSV = pd.DataFrame(ROWS, columns=["x", "y", "v"]).to_csv(index=False).encode()
WKB = shapely.to_wkb(shapely.points(ROWS[:, :2]))
PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
PACKERS["zst"] = lambda raw: pa.compress(raw, "zstd", asbytes=True)
WITH_GEOMETRY = ["gpkg", "shp", "geojson", "geojsonl", "geojson.gz", "shp.zip", "geo.parquet"]
WITHOUT = ["parquet", "csv.zip", *(f"csv.{name}" for name in PACKERS)]


def ogr(path, wkb=WKB, shapes="Point", **options):
    values = [ROWS[: len(wkb), 2]]
    pyogrio.raw.write(path, wkb, values, ["v"], geometry_type=shapes, crs="EPSG:4326", **options)


def save(folder, kind):
    path, (inner, _, packing) = folder / f"a.{kind}", kind.partition(".")
    if kind == "geo.parquet":
        column = {"encoding": "WKB", "crs": pyproj.CRS(4326).to_json_dict()}
        about = {"geo": json.dumps({"primary_column": "g", "columns": {"g": column}})}
        pq.write_table(pa.table({"v": ROWS[:, 2], "g": WKB}, metadata=about), path)
    elif kind == "parquet":
        pd.DataFrame(ROWS, columns=["x", "y", "v"]).to_parquet(path)
    elif kind == "csv":
        path.write_bytes(CSV)
    elif packing == "zip":
        (parts := folder / "parts").mkdir()
        save(parts, inner)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for part in parts.iterdir():
                archive.write(part, f"folder/{part.name}")
    elif packing:
        path.write_bytes(PACKERS[packing](save(folder, inner).read_bytes()))
    else:
        ogr(path)
    return path


@pytest.mark.parametrize("kind", WITH_GEOMETRY + WITHOUT)
def test_each_format_gives_the_same_points(tmp_path, kind):
    path = save(tmp_path, kind)
    assert_allclose(read_table(path, ["x", "y", "v"]), ROWS, rtol=1e-12)
    assert set(read_table(path)) == {"x", "y", "v"}
    assert open_table(path, Dialect()).frame.is_geographic == (kind in WITH_GEOMETRY)


@pytest.mark.parametrize("kind", [*WITH_GEOMETRY, *WITHOUT, "dbf", "shx"])
def test_a_truncated_table_is_refused(tmp_path, kind):
    path = save(tmp_path, "shp" if kind in ("dbf", "shx") else kind)
    part = path.with_suffix(f".{kind}") if kind in ("dbf", "shx") else path
    whole = part.read_bytes()
    for length in len(whole) - 5, len(whole) * 3 // 4 - 7, len(whole) // 3:
        part.write_bytes(whole[:length])
        with pytest.raises(OSError, match="cut short"):
            read_table(path, ["v"])


def test_text_that_ends_within_a_row_is_refused(tmp_path):
    (tmp_path / "a.csv").write_bytes(CSV[: CSV.rindex(b",") - 2])
    with pytest.raises(ValueError, match="cut short: it ends in the middle of line 41"):
        read_table(tmp_path / "a.csv", ["x", "y"])


def test_the_layer_of_points_is_found_and_two_must_be_told_apart(tmp_path):
    path = tmp_path / "a.gpkg"
    ogr(path, [shapely.box(0, 0, 1, 1).wkb], "Polygon", layer="area")
    ogr(path, layer="wells")
    assert len(read_table(path)) == 40
    ogr(path, WKB[:5], layer="springs")
    with pytest.raises(ValueError, match="the layers area, wells, springs. Choose one"):
        read_table(path)
    assert len(read_table(path, sheet="springs")) == 5


def test_a_feature_without_geometry_is_skipped_and_a_line_is_refused(tmp_path):
    ogr(tmp_path / "a.gpkg", np.array([WKB[0], None, WKB[2]], object))
    with pytest.warns(UserWarning, match="Skipped 1 of 3 rows.* feature 2"):
        assert_array_equal(read_table(tmp_path / "a.gpkg", ["lon", "lat", "v"]), ROWS[[0, 2]])
    ogr(tmp_path / "b.gpkg", [WKB[0], shapely.LineString(ROWS[:2, :2]).wkb], "Unknown")
    with pytest.raises(ValueError, match="feature 2 is a LineString"):
        read_table(tmp_path / "b.gpkg", ["x", "y"])


def test_geojson_in_metres_without_a_crs_is_not_taken_for_degrees(tmp_path):
    point = {"type": "Point", "coordinates": [5e5, 52e5]}
    feature = {"type": "Feature", "properties": {"v": "1.5"}, "geometry": point}
    (path := tmp_path / "a.json").write_text(json.dumps(feature), "utf-16")
    assert open_table(path, Dialect()).frame.crs is None
    assert_array_equal(read_table(path, ["x", "v"]), [[5e5, 1.5]])


def test_a_crs_that_is_a_link_is_not_followed(tmp_path):
    crs = {"type": "link", "properties": {"href": "data.crs", "type": "proj4"}}
    document = {"type": "FeatureCollection", "crs": crs, "features": []}
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="as a link"):
        read_table(tmp_path / "a.json")


@pytest.mark.parametrize(
    "note",
    ["a\nb", "a\n\n# b", "POLYGON((" + "1 2," * 50_000 + "1 2))", "1;2;3\n4;5;6", 'say "1 2 3"'],
    ids=["two lines", "a comment within", "long", "other separators", "quotes"],
)
@pytest.mark.parametrize("separator", ",;\t")
def test_any_text_field_is_read_as_it_was_written(tmp_path, note, separator):
    table = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, 4.0], "note": [note, "c"]})
    table.to_csv(tmp_path / "a.csv", sep=separator, index=False)
    assert read_table(tmp_path / "a.csv").values.tolist() == table.values.tolist()


@pytest.mark.parametrize("code", ["-9999", "-999.25", "1e+20", "-1e+21", "-2147483648", "32767"])
def test_the_codes_of_other_programs_are_pointed_out(tmp_path, code):
    (tmp_path / "a.csv").write_bytes(CSV + f"9,47,{code}\n".encode())
    with pytest.warns(UserWarning, match=f"nodata={code.replace('+', '.')}"):
        read_table(tmp_path / "a.csv", ["v"])


def dates(folder, cells, **options):
    table = pd.DataFrame({"when": cells, "v": np.arange(len(cells)) + 0.5})
    table.to_csv(folder / "a.csv", index=False)
    return read_table(folder / "a.csv", ["when", "v"], **options)["when"].to_numpy()


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %B %Y", "%b %d, %Y"),
        *("%d-%b-%y", "%A, %d %B %Y", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y%m%dT%H%M%SZ"),
        *("%m/%d/%Y %I:%M %p", "%Y/%m/%d %H%M UTC", "%Y年%m月%d日", "%Y-%m", "%B %Y"),
    ],
)
def test_dates_are_read_as_pandas_reads_them_with_the_format(tmp_path, layout):
    moments = pd.to_datetime(["2024-03-04 00:05", "2023-12-31 12:30", "1999-08-13 23:59"])
    cells = list(moments.strftime(layout))
    assert_array_equal(
        dates(tmp_path, cells), pd.to_datetime(cells, format=layout).tz_localize(None)
    )


def test_numbers_are_dates_only_where_they_may_be(tmp_path):
    (tmp_path / "a.csv").write_text("when,v\n202403311430,1\n202404010000,2\n")
    table = open_table(tmp_path / "a.csv", Dialect())
    assert table.holds_dates(0, digits_too=True) and not table.holds_dates(0, digits_too=False)
    assert_array_equal(table.dates(0), np.array(["2024-03-31T14:30", "2024-04-01"], "M8[m]"))


def test_time_zones_are_brought_to_utc(tmp_path):
    found = dates(tmp_path, ["2024-03-04T01:00+01:00", "2024-03-03 18:30:00-0530"])
    assert_array_equal(found, np.datetime64("2024-03-04"))


@pytest.mark.parametrize(("order", "second"), [("dmy", "2024-02-01"), ("mdy", "2024-01-02")])
def test_an_ambiguous_day_and_month_is_an_error_until_the_order_is_given(tmp_path, order, second):
    cells = ["01/01/2024", "01/02/2024"]
    with pytest.raises(ValueError, match="line 3: '01/02/2024' .* ambiguous: its day and month"):
        dates(tmp_path, cells)
    assert dates(tmp_path, cells, date_order=order)[1] == np.datetime64(second)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "01/13/2024"], "line 3: .* not a date in the order dmy"),
        (["2024-02-28", "2024-02-30"], "line 3: '2024-02-30' .* is not a date"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], "some times have a time zone"),
    ],
)
def test_dates_that_contradict_each_other_are_named(tmp_path, cells, message):
    with pytest.raises(ValueError, match=message):
        dates(tmp_path, cells)
