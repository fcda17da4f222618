"""Local error bars, warps and wild values, in memory and by chunk."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, DifferenceFilterGP, fill_gaps
from skcovprec.distributed import _error_bars, _fit
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(8.0, nu=0.5) + WhiteKernel(0.1)


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def fixed(**settings):
    return DifferenceFilterGP(KERNEL, optimizer=None, **settings)


def uneven(shape=(16, 48)):
    """A field that is calm on the left and rough on the right, and its gaps."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices(shape)
    noise = rng.normal(size=shape) * np.geomspace(0.05, 1, shape[1])
    truth = xr.DataArray(np.sin(rows / 5) + np.cos(columns / 7) + noise, dims=("y", "x"))
    return truth, rng.random(shape) < 0.2


def by_chunk(raster, estimator, chunks=24):
    return dask.compute(*fill_gaps(raster.chunk(chunks), estimator))


@pytest.mark.slow
def test_the_default_has_local_error_bars_in_memory():
    truth, gaps = uneven()
    std = fill_gaps(truth.where(~gaps))[1].where(gaps)
    assert std[:, -10:].mean() > 3 * std[:, :10].mean()


@pytest.mark.parametrize("warp", [None, "log", "boxcox", "normal-score"])
@pytest.mark.slow_except("log")
def test_one_window_gives_what_memory_gives(warp):
    truth, gaps = uneven()
    raster, estimator = np.exp(truth / 2).where(~gaps), fixed(error_bars="local", warp=warp)
    (mean, std), found = fill_gaps(raster, estimator), by_chunk(raster, estimator)
    assert np.all(abs(found[0] - mean) <= 0.05 * std) and np.all(abs(found[1] - std) <= 0.05 * std)
    assert_array_equal(found[0].where(~gaps), raster)


@pytest.mark.slow
def test_many_windows_cover_everywhere_and_the_chunks_do_not_show(monkeypatch):
    monkeypatch.setattr(_error_bars, "WINDOW", 48)
    truth, gaps = uneven((48, 200))
    raster, estimator = truth.where(~gaps), fixed(error_bars="local")
    mean, std = by_chunk(raster, estimator, 40)
    assert_allclose(by_chunk(raster, estimator, 70)[1], std, rtol=0.01)
    inside = (abs(mean - truth) < 1.96 * std).where(gaps)
    for fifth in np.split(inside.to_numpy(), 5, axis=1):
        assert 0.89 < np.nanmean(fifth) < 0.995


@pytest.mark.parametrize("size", [5, 320, 321, 700, 5000])
def test_the_weights_of_windows_add_to_one_and_fade_at_inner_edges(size):
    total = np.zeros(size)
    for window, weights in _error_bars.window_weights(size):
        total[window] += weights
        assert window.start <= 1 or weights[0] < 0.1
    assert_allclose(total, 1)


@pytest.mark.slow
@pytest.mark.parametrize("low", [0.0, -1.0])
def test_an_automatic_warp_suits_cells_that_the_window_lacks(monkeypatch, low):
    monkeypatch.setattr(_fit, "_PILOT_SIDE", 16)
    truth, gaps = uneven((16, 64))
    raster = np.exp(truth).where(truth["x"] >= 16, low).where(~gaps)
    mean, std = by_chunk(raster, AutoKriging(warp="auto", error_bars="model"), 16)
    assert np.isfinite([mean, std]).all() and (mean.min() >= 0) == (low == 0)
    with pytest.raises(ValueError, match=f"the raster has {low:g}.*bias"):
        by_chunk(raster, fixed(warp="log"))


def test_a_wild_cell_is_named_and_kept_and_fills_no_gap():
    truth, gaps = uneven()
    gaps[5, 23], gaps[5, 24] = False, True
    raster = truth.where(~gaps)
    raster[5, 23] = 400
    estimator = fixed(outliers="downweight")
    with pytest.warns(UserWarning, match="1 lone wild.*the cell x=23 y=5"):
        mean, std = by_chunk(raster, estimator)
    with pytest.warns(UserWarning, match=r"1 lone wild.*the cell x=23 y=5 \(400\)"):
        assert_allclose(fill_gaps(raster, estimator), [mean, std], atol=0.01)
    assert (mean[5, 23], std[5, 23]) == (400, 0) and abs(mean[5, 24]) < 3
