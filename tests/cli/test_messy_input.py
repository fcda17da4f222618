"""Tables and rasters as people write them, through the command."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio

from skcovprec.io import read_raster

QUICK = "--kernel exponential --no-validation -q"
CODES, LEVELS = np.array([11, 21, 41, 82]), np.array([0, 6, -3, 2])


def write_tif(path, cells, colours=False):
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 56e5)}
    with rasterio.open(path, "w", "GTiff", *cells.shape[::-1], 1, dtype=cells.dtype, **place) as f:
        f.write(cells, 1)
        if colours:
            f.write_colormap(1, {int(code): (int(code), 0, 0, 255) for code in CODES})


@pytest.fixture
def cells(run):
    """A map with a level for each class of cover. at.csv has its cells, and t.csv most."""
    rng, (i, j) = np.random.default_rng(0), np.indices((12, 12))
    kind = (i // 3 + j // 4) % 4
    write_tif("cover.tif", CODES[kind].astype("uint8"))
    write_tif("coloured.tif", CODES[kind].astype("uint8"), colours=True)
    v = 10 + LEVELS[kind] + np.sin(i / 4) + np.cos(j / 3) + rng.normal(0, 0.1, i.shape)
    columns = {"x": 500_005 + 10 * j, "y": 5_599_995 - 10 * i, "cover": CODES[kind], "v": v}
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    table["word"] = "class " + table["cover"].astype(str)
    table.to_csv("at.csv", index=False)
    table.sample(120, random_state=0).to_csv("t.csv", index=False)
    return table


def test_codes_that_are_marked_give_the_map_of_words(run, cells):
    def mean(flags, source="t.csv"):
        assert not run(f"krige {source} --coords x,y --value v {flags} {QUICK} -o o.csv").err
        return pd.read_csv("o.csv")["mean"]

    expected = mean("--covariates word --at at.csv")
    cells.assign(word=cells["word"].str.upper(), cover=1.0 * cells["cover"]).to_csv("other.csv")
    pd.read_csv("t.csv", dtype={"cover": str}).to_parquet("t.parquet")
    for found in (
        mean("--covariates word --at other.csv"),
        mean("--covariates cover --classes cover --at other.csv"),
        mean("--covariates cover --classes cover --at cover.tif"),
        mean("--covariates c=cover.tif --classes c --at at.csv --save-model m.json"),
        mean("--covariates c=coloured.tif --at at.csv"),
        mean("--covariates cover --at at.csv", "t.parquet"),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    run("krige t.csv --value v --covariates c=cover.tif --model m.json --at at.csv -q -o o.csv")
    np.testing.assert_allclose(pd.read_csv("o.csv")["mean"], expected, atol=1e-5)


def test_codes_that_are_not_marked_are_pointed_out(run, refusal, cells):
    line = f"krige t.csv --coords x,y --value v --covariates cover --at at.csv {QUICK} -o o.csv"
    assert "--classes cover" in run(line).err
    assert not run(f"{line} --continuous").err
    assert "not among the --covariates" in refusal(f"{line} --classes word")


def test_a_raster_is_filled_with_a_level_for_each_class(run, cells):
    truth = cells["v"].to_numpy().reshape(12, 12)
    write_tif("v.tif", np.where(np.eye(12), np.nan, truth))
    assert not run(f"fill v.tif --covariates c=coloured.tif {QUICK} -o o.tif").err
    assert np.abs(read_raster("o.tif", 1) - truth).max() < 0.6
    unseen = (cells["cover"] == 82).to_numpy().reshape(12, 12)
    write_tif("v.tif", np.where(unseen | np.eye(12, dtype=bool), np.nan, truth))
    assert "gaps stay empty" in run(f"fill v.tif --covariates c=coloured.tif {QUICK} -o o.tif").err
    assert np.array_equal(read_raster("o.tif", 1).isnull(), unseen)


def test_a_stray_site_and_a_covariate_of_another_sign_are_pointed_out(run, cells):
    table = pd.read_csv("t.csv").assign(depth=lambda t: 100 + t["v"] + t["x"] % 7)
    table.assign(depth=-table["depth"]).to_csv("at.csv")
    table.assign(x=table["x"].mask(table.index == 7, 0)).to_csv("t.csv")
    line = f"krige t.csv --coords x,y --value v --covariates depth --at at.csv {QUICK} -o o.csv"
    said = run(line).err
    assert "line 9: the site at 0," in said and "100% of the places, the covariate 'depth'" in said
    assert "--extrapolate" not in run(f"{line} --extrapolate").err


@pytest.mark.slow
def test_every_way_to_mark_limits_gives_one_map(run, cells):
    table = pd.read_csv("t.csv")[["x", "y", "v"]].round(2)
    low, line, means = table["v"] < 9, "krige t.csv --coords x,y --value v --cell 30 -o o.csv", []
    for columns in (
        {"v": np.where(low, "<9", table["v"])},
        {"v": table["v"].mask(low, -9)},
        {"v": table["v"].mask(low, 9), "qualifier": np.where(low, "U", "")},
    ):
        table.assign(**columns).to_csv("t.csv")
        printed = run(f"{line} --no-validation")
        assert not printed.err and f"{low.sum()} value(s) of 'v' are limits" in printed.out
        means.append(pd.read_csv("o.csv")["mean"])
    np.testing.assert_allclose(means[1:], [means[0]] * 2)
    assert not run(f"{line} --neighbors 10 {QUICK}").err
    table.assign(**columns, w=table["v"] + table["x"]).to_csv("t.csv")
    assert "because of the several columns" in run(f"{line} --value v,w {QUICK}").err


@pytest.fixture
def hours(run):
    """Twelve stations over ten hours in Berlin, without the report of 05:00 at the first."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.repeat(rng.random((12, 2)), 10, axis=0), columns=["x", "y"])
    table["time"] = list(pd.date_range("2024-07-01", periods=10, freq="h", tz="Europe/Berlin")) * 12
    table["v"] = (
        15
        + np.sin(2 * table["x"] - 3 * table["y"] + table.index % 10 / 3)
        + rng.normal(0, 0.1, 120)
    )
    return table.drop(index=5)


@pytest.mark.parametrize("source", ["t.csv", "t.parquet"])
def test_times_are_written_in_the_zone_of_the_data(run, hours, source):
    hours.to_csv(source) if source.endswith("csv") else hours.to_parquet(source)
    line, due = f"krige {source} --coords x,y,time --value v {QUICK}", "2024-07-01 05:00:00+02:00"
    for places in "--gaps", "--cell 0.5 --times 2024-07-01T03:00Z":
        assert not run(f"{line} {places} -o o.csv").err
        assert set(pd.read_csv("o.csv")["time"]) == {due}
    run(f"{line} --gaps -o o.gpkg")
    (written,) = pyogrio.raw.read("o.gpkg", columns=["time"], datetime_as_string=True)[3][0]
    assert pd.Timestamp(written) == pd.Timestamp(due)
    assert "no zone" in run(f"{line} --cell 0.5 --times 2024-07-01T03:00 -o o.nc").err


def test_a_station_in_fahrenheit_is_pointed_out(run, hours):
    hours.loc[10:19, "v"] = 1.8 * hours.loc[10:19, "v"] + 32
    hours.to_csv("t.csv")
    said = run(f"krige t.csv --coords x,y,time --value v --gaps {QUICK} -o o.csv").err
    assert "line 11 may report 'v' in another unit" in said


@pytest.mark.parametrize("source", ["a.geojson", "a.parquet", "a.csv"])
def test_kept_columns_come_out_as_they_went_in(run, cells, source):
    rows = [
        {"n": 2**53 + 1, "ok": True, "code": "01-02-03", "zip": "007"},
        {"n": None, "ok": None, "code": None, "zip": "010"},
    ]
    kept = pd.DataFrame(rows, dtype=object)
    point = {"type": "Point", "coordinates": [500_050, 5_599_950]}
    with open("a.geojson", "w") as file:
        features = [{"type": "Feature", "geometry": point, "properties": row} for row in rows]
        json.dump({"type": "FeatureCollection", "features": features}, file)
    kept.assign(x=500_050, y=5_599_950).to_parquet("a.parquet")
    kept.assign(WKT="POINT (500050 5599950)").to_csv("a.csv", index=False)
    line = f"krige t.csv --coords x,y --value v --keep n,ok,code,zip {QUICK}"
    run(f"{line} --at {source} -o o.gpkg")
    for places in source, "o.gpkg":
        run(f"{line} --at {places} -o o.csv")
        written = pd.read_csv("o.csv", dtype=str, na_filter=False)[list(kept)].to_numpy().tolist()
        assert written == [["9007199254740993", "True", "01-02-03", "007"], ["", "", "", "010"]]
    assert source == "a.csv" or list(pyogrio.read_info("o.gpkg")["dtypes"][2:4]) == [
        "int64",
        "bool",
    ]
