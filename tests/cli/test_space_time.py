import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from skcovprec import fill_gaps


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
        ("--across time --draws 2", "--draws needs each layer filled alone"),
        ("--across time --save-model m.json", "--save-model needs"),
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
