"""Non-detects, truth values, angles, classes and stations, as people write them."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest

from skcovprec.io import read_table
from skcovprec.io._nondetects import read_results
from skcovprec.io._table import Dialect
from skcovprec.io._tables import open_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRUE = np.round(10 * np.exp(np.random.default_rng(0).normal(0.3, 1, 60)), 1)
LOW = TRUE < 10
CUT = np.maximum(TRUE, 10)
OTHER = np.random.default_rng(1).uniform(1, 9, 60).round(2)


@pytest.fixture
def table(tmp_path):
    def table(**columns):
        frame = pd.DataFrame(columns)
        frame.insert(0, "x", np.arange(len(frame)) + 0.5)
        frame.to_csv(tmp_path / "t.csv", index=False)
        return open_table(tmp_path / "t.csv", Dialect())

    return table


def require_limits(table, name, *hints):
    results = read_results(table, table.find(name), hints)
    np.testing.assert_array_equal(results.values, CUT)
    np.testing.assert_array_equal(results.sides, -2 * LOW)


@pytest.mark.parametrize(
    "mark",
    ["ND<10", "nd < 10", "10 U", "10.0U", "10 UJ", "<10 U", "U 10", "ND (10)", "ND(<10)"]
    + ["<LOD (10)", "BDL<10", "＜10", "less than 10", "n.d. (<10)"],
)
def test_spellings_of_a_limit(table, mark):
    detected = [f"{x} J" if x < 12 else f"{x} D" if x > 50 else x for x in TRUE]
    require_limits(table(v=np.where(LOW, mark, detected)), "v")


@pytest.mark.parametrize("mark", ["ND", "n.d.", "BDL", "<LOD", "not detected"])
def test_a_mark_without_a_number_needs_its_limit(table, mark):
    cells = np.where(LOW, mark, TRUE)
    with pytest.raises(ValueError, match="line 6.* limit of detection .*nondetects") as error:
        require_limits(table(v=cells), "v")
    assert "nodata" not in str(error.value)
    require_limits(table(v=cells), "v", "10")
    require_limits(table(v=cells, floor=10), "v", "floor")
    require_limits(table(v=cells, MDL=10), "v")


@pytest.mark.parametrize(
    ("name", "yes", "no"),
    [("qualifier", "<", ""), ("Lab Flag", "U", "B"), ("op", "<", "="), ("v_q", "ND", "")]
    + [("censored", "TRUE", "FALSE"), ("censored", 1, 0), ("detect_flag", "N", "Y")],
)
def test_a_column_of_qualifiers(table, name, yes, no):
    found = table(depth=OTHER, **{name: np.where(LOW, yes, no)}, v=CUT)
    require_limits(found, "v")
    assert not read_results(found, found.find("depth")).sides.any()
    assert not read_results(found, found.find("v"), ["none"]).sides.any()


def test_each_analyte_has_its_own_qualifiers(table):
    marks = np.where(LOW, "<", "")
    found = table(Pb=CUT * 2, As_q=marks, As=CUT, Pb_q="", PM10=CUT, PM25_flag=marks, PM25=CUT)
    require_limits(found, "As")
    require_limits(found, "PM25")
    assert not any(read_results(found, found.find(name)).sides.any() for name in ("Pb", "PM10"))


def test_an_empty_result_takes_its_limit_from_another_column(table):
    columns = {"condition": np.where(LOW, "Not Detected", ""), "reporting limit": 10}
    require_limits(table(result=np.where(LOW, np.nan, TRUE), **columns), "result")
    columns = {"condition": columns["condition"], "LimitMeasure": 10, "LimitMeasureUnit": "mg/l"}
    require_limits(table(ResultMeasure=np.where(LOW, np.nan, TRUE), **columns), "ResultMeasure")


def test_qualifiers_that_may_be_another_columns_are_pointed_out(table):
    found = table(v=TRUE, flag=np.where(LOW, "<", ""))
    with pytest.warns(UserWarning, match="line 6.*nondetects='flag'"):
        assert not read_results(found, 1).sides.any()
    assert read_results(found, 1, ["flag"]).sides.any()


def test_limits_as_negative_numbers(table):
    require_limits(table(v=np.where(LOW, -10, TRUE)), "v")
    found = table(v=np.where(LOW, -2, TRUE))
    with pytest.warns(UserWarning, match="are -2, the first on line 6.*nondetects='negative'"):
        assert not read_results(found, 1).sides.any()
    assert read_results(found, 1, ["negative"]).values.min() == 2
    with pytest.warns(UserWarning, match="nondetects='negative'"):
        read_results(table(v=[-10, *TRUE[~LOW]]), 1)
    for values in np.round(TRUE - 10), np.log(CUT / 20), np.where(LOW, -1, 1):
        assert not read_results(table(v=values), 1).sides.any()


def test_a_trace_is_zero_beside_zeros_and_otherwise_under_the_least_amount(table):
    rain = read_results(table(v=["0", "T", "0.2", "tr", "5"]), 1)
    assert list(rain.values) == [0, 0, 0.2, 0, 5] and not rain.sides.any()
    gold = read_results(table(v=["3", "Trace", "0.2"]), 1)
    assert list(gold.values) == [3, 0.2, 0.2] and list(gold.sides) == [0, -2, 0]


@pytest.mark.parametrize(("yes", "no"), [("TRUE", "FALSE"), ("T", "F"), ("Yes", "no"), ("y", "n")])
def test_truth_values_are_one_and_zero(table, yes, no):
    found = read_results(table(v=[yes, no, "NA", yes]), 1)
    np.testing.assert_array_equal(found.values, [1, 0, np.nan, 1])
    assert not found.sides.any()


@pytest.mark.parametrize(
    "form",
    [
        "{d}°{m:02}'{s:02}\"{side}",
        "{d}° {m}′ {s}.0″ {side}",
        "{sign}{d}°{m}'{s}''",
        "{d} {m} {s} {side}",
    ]
    + ["{side} {d}°{minutes}'", "{sign}{d}:{m:02}:{s:02}", "{d}-{m}-{s}{side}", "{degrees}{side}"]
    + ["{sign}{d}d{m}m{s}s", "{d}d{m}m{s}s{side}", "{d:02}{m:02}{s:02}{side}", "{sign}{degrees}°"],
)
def test_degrees_with_minutes_and_seconds(tmp_path, form):
    angles, cells = [(12, 11, 24, 1), (0, 30, 9, -1), (48, 5, 45, -1)], []
    for d, m, s, sign in angles:
        signs = {"side": "NS"[sign < 0], "sign": "-" * (sign < 0)}
        sizes = {"minutes": m + s / 60, "degrees": round(d + m / 60 + s / 3600, 8)}
        cells.append(form.format(d=d, m=m, s=s, **signs, **sizes))
    (tmp_path / "t.csv").write_text("lat,v\n" + "".join(f"{c},1.5\n" for c in cells), "utf-8")
    expected = [sign * (d + m / 60 + s / 3600) for d, m, s, sign in angles]
    np.testing.assert_allclose(read_table(tmp_path / "t.csv", ["lat", "v"])["lat"], expected)


@pytest.mark.parametrize(
    ("name", "cell"), [("lat", "48°75'N"), ("lat", "-48°5'N"), ("v", "10 N"), ("v", "25°C")]
)
def test_what_is_no_angle_is_refused(table, name, cell):
    with pytest.raises(ValueError, match="is not a number"):
        table(**{name: ["1", cell, "2"]}).numbers(1)


def test_spellings_are_one_class_and_a_code_is_none(table):
    cells = ["grès fin", "grès fin", "Grès  Fin", "gre\u0300s fin.", "-9999", "N/A", "None"]
    assert list(table(soil=cells).labels(1)) == ["grès fin"] * 4 + [None, None, "None"]


@pytest.mark.parametrize("lines", [False, True])
def test_geojson_text_is_not_rewritten(tmp_path, lines):
    rows = [{"day": f"0{k}/03/24", "code": f"0{k}-02-03", "at": "7:05:00"} for k in (1, 2)]
    point = {"type": "Point", "coordinates": [8, 50]}
    features = [{"type": "Feature", "geometry": point, "properties": row} for row in rows]
    whole = features if lines else [{"type": "FeatureCollection", "features": features}]
    (tmp_path / "t.json").write_text("\n".join(map(json.dumps, whole)))
    assert read_table(tmp_path / "t.json")[["day", "code", "at"]].to_dict("records") == rows


@pytest.mark.parametrize("kind", ["period[D]", "date32[pyarrow]", "timestamp[s, tz=UTC][pyarrow]"])
def test_parquet_dates_of_any_type(tmp_path, kind):
    days = pd.Series(pd.date_range("2024-03-01", periods=3))
    pd.DataFrame({"when": days.astype(kind)}).to_parquet(tmp_path / "t.parquet")
    assert list(read_table(tmp_path / "t.parquet", ["when"])["when"]) == list(days)


@pytest.mark.parametrize("fill", [-999, None])
@pytest.mark.parametrize("indexed", [False, True])
def test_a_ragged_file_has_room_to_spare_and_errors_of_position(tmp_path, indexed, fill):
    link = (
        ("obs", [0, 1, 1], {"instance_dimension": "station"})
        if indexed
        else ("station", [1, 2], {"sample_dimension": "obs"})
    )
    with netCDF4.Dataset(tmp_path / "t.nc", "w") as file:
        file.createDimension("station", 4), file.createDimension("obs", 7)
        for name, (dim, values, attrs) in {
            "e0": ("station", [1, 1], {"units": "degrees_east"}),
            "a": ("station", [8, 9], {"units": "degrees_east", "standard_name": "longitude"}),
            "b": ("station", [50, 51], {"units": "degrees_north"}),
            "e1": ("station", [1, 1], {"units": "degrees_north"}),
            "id": ("station", [2**24 + 1, 7], {}),
            "time": ("obs", [0, 0, 1], {"units": "days since 2024-01-01"}),
            "v": ("obs", [4, 5, 6], {"coordinates": "b"}),
            "link": link,
        }.items():
            variable = file.createVariable(name, "i4", (dim,), fill_value=fill)
            variable.setncatts(attrs)
            variable[: len(values)] = values
    found = open_table(tmp_path / "t.nc", Dialect())
    assert [list(found.numbers(j)) for j in found.geometry_columns()] == [[8, 9, 9], [50, 51, 51]]
    assert list(map(str, found.as_given(found.find("id")))) == ["16777217", "7", "7"]
