import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from skcovprec import fill_gaps
from skcovprec.io import load_model, read_raster

rng = np.random.default_rng(0)
GAPS = rng.random((9, 12)) < 0.2
WAVES = np.add.outer(np.sin(np.arange(9) / 3), np.cos(np.arange(12) / 4))
CELLS = np.where(GAPS, -9999, 300 + 90 * WAVES + rng.normal(0, 3, GAPS.shape)).astype(np.int16)
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 5_600_000)
PROFILE = {"count": 1, "dtype": "int16", "transform": TRANSFORM, "crs": "EPSG:32632"}
QUICK = "--kernel matern32 -q"

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(autouse=True)
def inputs(run):
    with rasterio.open("in.tif", "w", height=9, width=12, nodata=-9999, **PROFILE) as file:
        file.write(CELLS, 1)
    layers = np.where(GAPS, np.nan, [CELLS, -CELLS])
    coords = {"time": pd.date_range("2020-01-01", periods=2), "lat": np.arange(9.0)}
    heat = xr.DataArray(layers, coords | {"lon": 175.0 + np.arange(12)}, attrs={"units": "K"})
    packing = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -32767}
    xr.Dataset({"heat": heat, "wind": heat}).to_netcdf("in.nc", encoding={"heat": packing})


@pytest.mark.parametrize("options", ["", "--log"])
def test_observed_cells_and_georeferencing_come_back_unchanged(run, options):
    run(f"fill in.tif {QUICK} {options} --draws 2 -o out.tif --plot out.pdf")
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.crs) == (TRANSFORM, "EPSG:32632")
        assert file.descriptions[:3] == ("mean", "std", "draw realization=1")
        mean, std, *draws = file.read()
    for band in mean, *draws:
        assert_array_equal(band[~GAPS], CELLS[~GAPS])
        assert np.abs(band - 300 - 90 * WAVES)[GAPS].max() < 40
    assert_array_equal(std > 0, GAPS)


def test_the_command_gives_what_fill_gaps_gives(run):
    printed = run("fill in.tif --kernel matern32 -o out.csv --save-model m.json")
    assert f"Filling {GAPS.sum()} of the 108 cells" in printed.out and "CRPS" in printed.out
    table, known = pd.read_csv("out.csv"), fill_gaps(read_raster("in.tif"), load_model("m.json"))
    assert list(table) == ["x", "y", "mean", "std"]
    assert_allclose(table.T[2:], np.reshape(known, (2, -1)), rtol=1e-6)


def test_layers_keep_their_labels_and_can_be_selected(run):
    run(f"fill in.nc --variable heat {QUICK} --draws 1 -o all.nc")
    run(f"fill in.nc --variable heat {QUICK} --select time=2020-01-02 -o one.tif")
    with xr.open_dataset("in.nc") as given, xr.open_dataset("all.nc") as out:
        xr.testing.assert_equal(out["mean"].where(given["heat"].notnull()), given["heat"])
        assert out["draw"].dims == ("realization", "time", "lat", "lon") and out["std"].units == "K"
        assert_allclose(out["mean"][0], -out["mean"][1], rtol=1e-6)
        assert_array_equal(read_raster("one.tif", "mean"), out["mean"][1, ::-1])


def test_lonlat_measures_on_the_sphere(run):
    run(f"fill in.nc --band wind --select time=2020-01-01 {QUICK} --lonlat -o a.nc --save-model m")
    assert load_model("m").kernel.k1.k2.length_scale > 100  # In km, and not in degrees.


def test_an_undeclared_code_is_pointed_out_and_can_be_declared(run):
    with rasterio.open("in.tif", "r+") as file:
        file.nodata = None
    assert "has no gaps" in run(f"fill in.tif {QUICK} -o a.tif --plot a.png").err
    run(f"fill in.tif {QUICK} --nodata -9999 -o a.tif")
    assert read_raster("a.tif", "mean").min() > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.tif -o ./in.tif", "is the input"),
        ("in.tif --crs EPSG:4326 -o a.tif", "Nothing is reprojected"),
        ("in.tif --lonlat -o a.tif", "are not degrees"),
        ("in.tif --band 2 -o a.tif", "no single band '2'"),
        ("in.tif --chunk 16 --draws 1 -o a.tif", "rules out --draws"),
        ("in.nc -o a.nc", "variables heat, wind. Choose one with --variable"),
        ("in.nc --variable heat --log -o a.nc", "--log needs positive values"),
        ("in.nc --variable heat --save-model m -o a.nc", "Choose it with --select"),
        ("in.nc --variable heat --select time=2020 -o a.nc", "names 2 layers"),
        ("in.nc --variable heat --select depth=1 -o a.nc", "only along: time"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(refusal, line, message):
    assert message in refusal(f"fill {line}")


def test_a_small_file_that_claims_a_vast_raster_is_refused(refusal):
    blocks = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "sparse_ok": True}
    rasterio.open("vast.tif", "w", height=100_000, width=100_000, **blocks, **PROFILE).close()
    assert "the limit is 2,000,000,000" in refusal("fill vast.tif -o a.tif")
