import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from skcovprec import fill_gaps
from skcovprec.io import read_raster, read_table

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture
def stack(run):
    rng = np.random.default_rng(0)
    weather = gaussian_filter(rng.normal(size=(5, 20, 22)), (0, 3, 3))
    values = 10 + rng.normal(size=(20, 22)) + 3 * weather + rng.normal(0, 0.1, weather.shape)
    values[0, 4:12, 5:15] = values[3] = np.nan
    coords = {"time": pd.date_range("2024-01-01", periods=5), "y": -np.arange(20.0)}
    raster = xr.DataArray(values, coords | {"x": np.arange(22.0)}, ("time", "y", "x"), "t")
    raster.transpose("y", "time", "x").to_netcdf("in.nc")
    return raster


def test_the_command_fills_a_stack_as_the_function_does(run, stack):
    printed = run("fill in.nc --across TIME --quantiles 0.975 -o out.nc")
    assert not printed.err and "interpolated along time" in printed.out
    assert "under other layers' gaps" in printed.out
    found = xr.load_dataset("out.nc").transpose("time", "y", "x")
    mean, std = fill_gaps(stack, across="time")
    np.testing.assert_allclose(found["mean"], mean, atol=1e-4)
    np.testing.assert_allclose(found["quantile_0.975"], mean + 1.96 * std, atol=1e-3)


def test_layers_that_are_filled_alone_mention_the_option(run, stack):
    assert "--across time" in run("fill in.nc --kernel exponential --no-validation -o o.nc").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--across level", "only along: time"),
        ("--across time --select time=2024-01-01", "only along: none"),
        ("--across time --draws 2", "rules out --draws"),
        ("--across time --save-model m.json", "rules out --save-model"),
    ],
)
def test_what_a_stack_cannot_do_is_refused(refusal, stack, flags, message):
    assert message in refusal(f"fill in.nc {flags} -o out.nc")


@pytest.mark.slow
def test_a_stack_by_chunk_and_under_a_logarithm(run, stack):
    run("fill in.nc --across time --log --plot p.png -o a.nc -q")
    run("fill in.nc --across time --log --chunk 16 --jobs 1 -o b.tif")
    found = xr.open_dataarray("b.tif", engine="rasterio")[:5]
    expected = xr.load_dataset("a.nc")["mean"].transpose("time", "y", "x")
    np.testing.assert_allclose(found, expected, atol=0.1)


@pytest.fixture
def network(run):
    """Twelve stations on twenty days, as in.nc and in.csv. It gives the whole records."""
    rng = np.random.default_rng(1)
    lon, lat, days = 9 + rng.random(12), 47 + rng.random(12), np.arange(20)
    truth = np.sin(3 * lon[:, None] + days / 2) + np.cos(2 * lat[:, None] - days / 3)
    truth += rng.normal(0, 0.5, (12, 1)) + rng.normal(0, 0.05, truth.shape)
    coords = {"time": pd.date_range("2024-01-01", periods=20), "lon": ("n", lon), "lat": ("n", lat)}
    whole = xr.DataArray(truth, coords | {"id": ("n", list("abcdefghijkl"))}, ("n", "time"), "v")
    seen = whole.copy()
    seen[3, 4:9] = seen[:, 12] = np.nan
    seen.to_dataset().assign_attrs(featureType="timeSeries").to_netcdf("in.nc")
    seen.to_dataframe().reset_index().drop(index=[12 + 20 * k for k in range(12)]).to_csv("in.csv")
    return whole


def test_a_station_file_is_filled_in_space_and_time_and_its_model_is_saved(run, network):
    assert not run("fill in.nc --save-model m.json -q -o out.nc").err
    found, gaps = xr.load_dataset("out.nc"), xr.load_dataarray("in.nc").isnull().to_numpy()
    assert np.abs(found["mean"] - network).max() < 0.35 and list(found["id"]) == list(
        "abcdefghijkl"
    )
    assert np.array_equal(found["std"] > 0, gaps)
    line = "--value v --model m.json -q"
    assert not run(f"krige in.csv {line} --gaps --keep id -o gaps.csv").err
    run(f"krige in.nc {line} --gaps -o again.csv")
    run("fill in.nc --model m.json -q -o all.csv")
    table, again = pd.read_csv("gaps.csv"), pd.read_csv("again.csv")
    assert list(table["id"]) == [str(network["id"].values[k]) for k in np.nonzero(gaps)[0]]
    for other in table["mean"], again["mean"], pd.read_csv("all.csv")["mean"][gaps.ravel()]:
        np.testing.assert_allclose(other, found["mean"].to_numpy()[gaps], atol=1e-4)


@pytest.mark.slow
def test_any_date_is_mapped_on_a_grid_or_at_listed_places(run, network):
    line = "krige in.nc --value v --kernel matern32 -q --times 2024-01-13,2024-01-05T12:00"
    run(f"{line} --cell 0.25 -o map.nc")
    cube = xr.load_dataset("map.nc")["mean"]
    assert cube.shape == (2, 4, 4) and str(cube["time"].values[1]).startswith("2024-01-05T12")
    cells = cube.to_dataframe().reset_index()
    cells[["lon", "lat", "time"]].to_csv("dated.csv", index=False)
    cells[["lon", "lat"]][:16].to_csv("plain.csv", index=False)
    run("krige in.nc --value v --kernel matern32 -q --at dated.csv -o a.csv")
    run(f"{line} --at plain.csv -o b.csv")
    run(f"{line} --at map.nc -o c.tif")
    for name in "a.csv", "b.csv":
        np.testing.assert_allclose(pd.read_csv(name)["mean"], cells["mean"], atol=1e-6)
    np.testing.assert_allclose(read_raster("c.tif")[:2], cube, atol=1e-5)


@pytest.mark.parametrize("layout", ["transposed", "incomplete", "contiguous", "indexed"])
def test_every_layout_of_time_series_gives_the_same_table(network, layout):
    file = xr.load_dataset("in.nc")
    expected = file.to_dataframe().reset_index().dropna()
    stations = {name: ("n", file[name].to_numpy()) for name in ("lon", "lat", "id")}
    if layout == "incomplete":
        times = np.broadcast_to(file["time"], file["v"].shape)
        file = xr.Dataset(
            {"v": (("n", "k"), file["v"].values), "time": (("n", "k"), times)} | stations
        )
    elif layout != "transposed":
        link = {
            "contiguous": ("n", np.bincount(expected["n"]), {"sample_dimension": "k"}),
            "indexed": ("k", expected["n"].to_numpy(), {"instance_dimension": "n"}),
        }
        reports = {name: ("k", expected[name].to_numpy()) for name in ("v", "time")}
        file = xr.Dataset(reports | stations | {"link": link[layout]})
    packing = {"v": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -9999}}
    file.transpose(*reversed(list(file.dims))).to_netcdf("other.nc", encoding=packing)
    found = read_table("other.nc")
    np.testing.assert_allclose(found[["lon", "lat", "v"]], expected[["lon", "lat", "v"]], atol=1e-3)
    assert list(found["time"]) == list(expected["time"]) and list(found["id"]) == list(
        expected["id"]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill in.nc -o o.tif", "rules out a .tif"),
        ("krige in.csv --coords lon,lat --value v --gaps -o o.csv", "needs a time"),
        ("krige in.nc --value v --gaps -o o.tif", "lists stations and times"),
        ("krige in.nc --value v --cell 0.5 --times 3 -o o.tif", "holds dates"),
        ("krige in.nc --value v --cell 0.5 --times 2024-13-01 -o o.tif", "holds dates"),
        ("krige in.nc --value v --cell 0.5 --times 2042-01-01 -o o.tif", "far outside"),
        ("krige in.nc --value w --gaps -o o.csv", "'w'"),
    ],
)
def test_what_stations_cannot_give_is_refused(refusal, network, line, message):
    assert message in refusal(line)


def test_a_stack_is_no_table(refusal, stack):
    assert "is a raster" in refusal("krige in.nc --value t --cell 1 -o o.tif")


@pytest.mark.slow
def test_a_long_table_is_raced_validated_and_drawn(run, network):
    line = "krige in.csv --coords time,lon,lat --lonlat --value v --cell 0.2 --times 2024-01-07"
    printed = run(f"{line} --plot p.png -o map.tif")
    assert "Gneiting" in printed.out and "as far as the targets" in printed.out
    assert printed.err.count("warning") == printed.err.count("Skipped 5 of") == 1
