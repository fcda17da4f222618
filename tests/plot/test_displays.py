import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backend_bases import MouseEvent
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from scipy.stats import norm
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, plot
from skcovprec.filters import difference_filter
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
X, y = rng.random((150, 2)), rng.normal(size=150)
KERNEL = 2.0 * Matern([0.4, 0.1], nu=0.5, angle=30) + WhiteKernel(0.3)


def axes(*shape):
    return Figure().subplots(*shape)


def shown_at(image, x, y):
    event = MouseEvent("", image.figure.canvas, *image.axes.transData.transform((x, y)))
    return image.get_cursor_data(event)


@pytest.mark.parametrize("lat", [[10, 20, 30], [30, 20, 10]])
def test_a_map_shows_each_value_at_its_coordinates_with_north_up(lat):
    mean = xr.DataArray(np.add.outer([1, 2, 3, 4], lat), {"lon": [10, 20, 30, 40], "lat": lat})
    table = mean.to_dataframe("z").reset_index()[1:]
    for display in (
        plot.MapDisplay.from_predictions(mean, mean / 2, ax=axes(1, 2)),
        plot.MapDisplay.from_predictions(
            table.z, table.z / 2, table[["lon", "lat"]], ax=axes(1, 2)
        ),
    ):
        assert [shown_at(image, 40, 10) for image in display.images_] == [14, 7]
        assert display.ax_[0].get_ylim() == pytest.approx((5, 35))
        assert display.ax_[0].get_xlabel() == "lon"


def test_a_map_from_an_estimator_leaves_out_the_covariates():
    table = pd.DataFrame({"wet": rng.random(150), "east": X[:, 0], "north": X[:, 1]})
    gp = DifferenceFilterGP(KERNEL, coords=["east", "north"], optimizer=None).fit(table, y)
    dots = plot.MapDisplay.from_estimator(gp, table, ax=axes(1, 2)).images_[0]
    assert_array_equal(dots.get_offsets(), X)
    assert_allclose(dots.get_array(), gp.predict(table))


def test_the_variogram_is_that_of_all_pairs_of_residuals():
    gp = DifferenceFilterGP(KERNEL, trend="linear", optimizer=None).fit(X, y + 9 * X[:, 0])
    display = plot.VariogramDisplay.from_estimator(
        gp, X, y + 9 * X[:, 0], n_bins=4, max_lag=0.4, ax=axes()
    )
    residuals = y + 9 * X[:, 0] - gp.trend_coef_[0] - X @ gp.trend_coef_[1:]
    halves, bins = pdist(residuals[:, None]) ** 2 / 2, pdist(X) // 0.1
    assert_allclose(display.semivariance[0], [halves[bins == k].mean() for k in range(4)])
    assert_array_equal(display.counts[0], [np.sum(bins == k) for k in range(4)])


def test_the_variogram_by_direction_follows_the_anisotropy():
    gp = DifferenceFilterGP(KERNEL, optimizer=None).fit(X, y)
    display = plot.VariogramDisplay.from_estimator(
        gp, X, y, directions=[30, 120], tolerance=1, ax=axes()
    )
    for line, length in zip(display.lines_, (0.4, 0.1), strict=True):
        lags, curve = line.get_data()
        assert_allclose(curve, 2.3 - 2 * np.exp(-lags / length), rtol=2e-3)


def test_calibration_shows_error_bars_that_are_too_narrow():
    errors = norm.ppf((np.arange(2000) + 0.5) / 2000)
    display = plot.CalibrationDisplay.from_predictions(errors, 0 * errors, 0.5, ax=axes())
    levels, coverage = display.line_.get_data()
    assert_allclose(coverage, 2 * norm.cdf(norm.ppf((1 + levels) / 2) / 2) - 1, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The chains have not mixed", "ignore::UserWarning")
def test_each_chain_of_each_parameter_is_traced():
    sites = np.arange(20.0)[:, None]
    gp = CirculantEmbeddingGP(1.0 * Matern(), method="mcmc", n_draws=10, n_chains=2, random_state=0)
    display = plot.ChainDisplay.from_estimator(gp.fit(sites, y[:20]), ax=axes(2, 2))
    for draws, (trace, _) in zip(gp.chain_.values(), display.ax_, strict=True):
        assert_array_equal([line.get_ydata() for line in trace.lines], draws)
    with pytest.raises(ValueError, match="has no chains"):
        plot.ChainDisplay.from_estimator(DifferenceFilterGP(KERNEL, optimizer=None).fit(X, y))


def test_differences_flatten_the_spectrum_of_brownian_motion():
    times = np.sort(X[:, 0])
    F, K = difference_filter(times[:, None]), np.minimum.outer(times, times)
    raw, filtered = plot.SpectrumDisplay.from_filter(F, K, ax=axes()).lines_
    assert_allclose(filtered.get_ydata(), 1, rtol=1e-6)
    assert_allclose(raw.get_ydata()[-1] / raw.get_ydata()[0], np.linalg.cond(K), rtol=1e-6)
