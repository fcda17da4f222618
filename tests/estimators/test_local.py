"""`LocalKriging`: what it recovers, and that its parts agree with dense algebra and each other."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcovprec import AutoKriging, DifferenceFilterGP, LocalKriging, TaperedMLE, simulate
from skcovprec.estimators.base._access import fitted_model
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.local._deformation import Deformation, with_scales_apart
from skcovprec.inference.local._estimation import WindowLikelihood
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern, PowerLaw, Spherical, TwoScaleMatern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.plot import EllipseDisplay
from skcovprec.solvers import DenseSolver

KERNEL = 2.0 * Matern(0.3, nu=1.0) + WhiteKernel(0.002)
WEST, EAST = [0.35, 0.5], [1.65, 0.5]


def two_halves(X, seed=0):
    """Rough ridges at 60° in the west, and smooth, low ones at -30° in the east."""
    kernels = 4.0 * Matern([0.5, 0.12], nu=0.8, angle=60), Matern([0.6, 0.2], nu=1.5, angle=-30)
    west, east = (simulate(k, X, random_state=seed + j)[:, 0] for j, k in enumerate(kernels))
    turn = np.pi / 2 * np.clip(5 * X[:, 0] - 4.5, 0, 1)
    noise = np.random.default_rng(seed).normal(0, 0.02, len(X))
    return np.cos(turn) * west + np.sin(turn) * east + noise


everywhere = np.random.default_rng(0).random((1500, 2)) * [2, 1]
X, X_test = np.split(everywhere, [900])
y, y_test = np.split(two_halves(everywhere), [900])


def given(kernel=KERNEL, error_bars="model", **parameters):
    return LocalKriging(kernel=kernel, optimizer=None, error_bars=error_bars, **parameters)


@cache
def fitted():
    return given(window=200).fit(X, y)


def rmse(gp, points=X_test, values=y_test):
    return np.sqrt(np.mean((gp.predict(points) - values) ** 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([LocalKriging(DifferenceFilterGP())])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_the_parameters_of_each_half_are_found():
    found = fitted().predict_parameters([WEST, EAST])
    assert_allclose(found["angle"], [60, -30], atol=15)
    assert np.all(found["length_scale"][:, 0] > 2 * found["length_scale"][:, 1])
    assert found["nu"][0] < 1.05 < found["nu"][1]


def test_a_variance_and_a_range_that_change_are_told_apart():
    short, long = (
        simulate(Matern(x, nu=1.0), everywhere, random_state=2)[:, 0] for x in (0.04, 0.1)
    )
    west, kernel = everywhere[:, 0] < 1, Matern(0.06, nu=1.0) + WhiteKernel(1e-6)
    found = (
        given(kernel)
        .fit(everywhere, np.where(west, 3 * short, long))
        .predict_parameters([WEST, EAST])
    )
    assert_allclose(np.log(found["variance"]), np.log([9, 1]), atol=0.5)
    assert_allclose(found["length_scale"].mean(axis=1), [0.04, 0.1], rtol=0.3)


def test_the_map_is_better_and_its_error_bars_follow_each_half():
    gp = given(window=100).fit(X, y)  # Small enough for some windows to lie within each half.
    assert rmse(gp) < 0.9 * rmse(gp.estimator_)
    mean, std = gp.predict(X_test, return_std=True)
    overall, overall_std = gp.estimator_.predict(X_test, return_std=True)
    for part in (X_test[:, 0] < 0.6, X_test[:, 0] > 1.4):  # Windows between them mix the two.
        assert 0.75 < np.std(((y_test - mean) / std)[part]) < 1.25
        assert not 0.5 < np.std(((y_test - overall) / overall_std)[part]) < 2


def test_a_stationary_field_keeps_the_global_fit():
    values = simulate(KERNEL, everywhere, random_state=1)[:, 0]
    gp = given(window=200).fit(X, values[:900])
    assert rmse(gp, values=values[900:]) < 1.01 * rmse(gp.estimator_, values=values[900:])
    lengths = gp.predict_parameters(X_test)["length_scale"]
    assert np.max(lengths[:, 0] / lengths[:, 1]) < 1.25


@pytest.mark.slow
def test_there_are_no_seams():
    """A jump would stay as large when the step is ten times smaller."""

    def largest_changes(count):
        line = np.linspace([-0.8, 0.45], [2.8, 0.55], count)
        found = fitted().predict_parameters(line)
        maps = *fitted().predict(line, return_std=True), found["nu"], found["length_scale"][:, 0]
        return np.abs(np.diff(maps)).max(axis=1)

    assert np.all(largest_changes(8000) < 0.15 * largest_changes(800))


def test_far_from_the_data_the_global_fit_stands():
    gp, far = fitted(), [[9.0, 9.0]]
    assert_allclose(gp.predict(far, return_std=True), gp.estimator_.predict(far, return_std=True))
    found = np.hstack([np.ravel(value) for value in gp.predict_parameters(far).values()])
    assert_allclose(np.delete(found, 3), [2.0, 0.3, 0.3, 1.0, 0.002])


def test_the_map_is_the_blend_of_dense_kriging_in_each_window():
    points, values = X[:300], y[:300]  # So few that each window kriges from all of them.
    gp = given().fit(points, values)
    fit = fitted_model(gp).field.fit
    blend, (overall, std) = fit.windows.blend(X_test), gp.estimator_.predict(X_test, True)
    mean, variance, total = overall.copy(), blend.rest * std**2, blend.rest.copy()
    each = []
    for k, rows, shares in blend.shares:
        local, ones = fit.covariance(k), np.ones((1, 300))
        system = np.block([[local.matrices(points)[0], ones.T], [ones, 0]])
        right = np.vstack([local.between(points, X_test[rows]), np.ones(len(rows))])
        weights = np.linalg.solve(system, right)
        mean[rows] += blend.trust[rows] * shares * (values @ weights[:-1] - overall[rows])
        each.append((rows, shares, values @ weights[:-1]))
        variance[rows] += shares * (local.variance + local.nugget - np.sum(weights * right, axis=0))
        total[rows] += shares
    for rows, shares, own in each:
        variance[rows] += shares * (own - mean[rows]) ** 2
    assert_allclose(total, 1)
    assert_allclose(gp.predict(X_test, return_std=True), [mean, np.sqrt(variance)], atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "axes"),
    [
        (Matern([0.5, 0.2, 1.0], nu=0.8, angle=20), Axes.euclidean(3)),
        (TwoScaleMatern(0.3) + Spherical(2.0), Axes.euclidean(3)),
        (Matern([0.5, 0.3], nu=1.5), Axes.lonlat(2)),
    ],
    ids=str,
)
def test_derivatives_match_differences(kernel, axes):
    rng = np.random.default_rng(0)
    points, base = (
        rng.random((12, 3)),
        stationary_covariance(kernel + WhiteKernel(0.1), axes).fixed(),
    )
    family = Deformation.at(
        with_scales_apart(base), points[0], axes, base.whitening(points), 0.02, 0.05
    )
    assert_allclose(family(np.zeros(family.size))[0].matrices(points)[0], base.matrices(points)[0])
    theta = rng.normal(0, 0.3, family.size)
    theta[2] = 0.25  # A rise in smoothness, which also shortens the range.
    covariance, chain = family(theta)
    slopes = np.tensordot(chain, covariance.matrices(points)[1:], 1)
    for slope, step in zip(slopes, 1e-5 * np.eye(family.size), strict=True):
        up, down = (family(theta + x)[0].matrices(points)[0] for x in (step, -step))
        assert_allclose(slope, (up - down) / 2e-5, atol=1e-6)


def test_a_windows_score_is_the_slope_of_its_likelihood():
    model = fitted_model(fitted()).field
    stencils = Maximin(model.residuals.sites.points, np.eye(2)).stencils()
    likelihood = WindowLikelihood(model.residuals, model.fit.base, stencils, model.fit.windows, 0)
    theta = np.array([0.2, -0.1, 0.25, 0.1, -0.2, 0.3])
    slopes = [likelihood(theta + x).value - likelihood(theta - x).value for x in 1e-5 * np.eye(6)]
    assert_allclose(likelihood(theta).score, np.divide(slopes, 2e-5), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_std_covariance_and_draws_agree():
    covariate = np.cos(9 * everywhere[:, 1:])
    gp = given(coords=[0, 1]).fit(np.c_[X, covariate[:900]], y + 3 * covariate[:900, 0])
    points = np.linspace([0.6, 0.5, -1], [3.0, 0.6, 8], 25)
    (mean, cov), std = gp.predict(points, return_cov=True), gp.predict(points, return_std=True)[1]
    assert_allclose(np.sqrt(cov.diagonal()), std, rtol=1e-6)
    white = np.linalg.solve(np.linalg.cholesky(cov), gp.sample_y(points, 4000) - mean[:, None])
    assert_allclose(white @ white.T / 4000, np.eye(25), atol=0.08)


def test_a_row_left_out_is_predicted_without_its_value():
    gp = given().fit(X[:300], y[:300])
    local, (mean, std) = fitted_model(gp).field, gp.loo_predict()
    for row in (7, 150):
        kept = np.flatnonzero(local.residuals.rows != row)
        data = local.posterior.data.take(kept)
        matrix = CovarianceMatrix(data.sites, local.fit.base, data.noise)
        posterior = Posterior(data, matrix, DenseSolver().factor(matrix))
        windows = local.fit.windows
        blend = windows.blend(X[[row]], skip=1)
        own = []
        for k, _, _ in blend.shares:
            matrix = CovarianceMatrix(data.sites, local.fit.covariance(k), data.noise)
            window = Posterior(data, matrix, DenseSolver().factor(matrix))
            own.append(np.ravel(window.at(local.in_window(X[[row]]), True).moments()))
        (means, stds), shares = np.transpose(own), np.hstack([s.weights for s in blend.shares])
        overall = posterior.mean(local.in_window(X[[row]])).item()
        assert mean[row] == pytest.approx(overall + blend.trust[0] * (shares @ means - overall))
        assert std[row] ** 2 == pytest.approx(shares @ (stds**2 + (means - mean[row]) ** 2))


def test_blocks_are_averages_of_the_map():
    gp, nodes = fitted(), (np.argwhere(np.ones((16, 16))) - 7.5) / 16
    mean, std = gp.predict_block([WEST, EAST], 0.06, return_std=True)
    for k, centre in enumerate([WEST, EAST]):
        values, cov = gp.predict(centre + 0.06 * nodes, return_cov=True, include_noise=False)
        assert mean[k] == pytest.approx(values.mean(), abs=0.05 * std[k])
        assert std[k] == pytest.approx(np.sqrt(cov.mean()), rel=0.12)


@pytest.mark.slow
def test_local_error_bars_hold_and_every_method_follows_them():
    gp, few = given(window=200, error_bars="local").fit(X, y), X_test[:9]
    (mean, std), (same, own) = (x.predict(X_test, return_std=True) for x in (gp, fitted()))
    assert_allclose(mean, same)
    assert_allclose(std**2, own * gp.estimator_.predict(X_test, return_std=True)[1])
    assert 0.93 < np.mean(np.abs(y_test - mean) < 1.96 * std) < 0.985
    assert_allclose(gp.predict(few, return_cov=True)[1].diagonal(), std[:9] ** 2, rtol=1e-6)
    assert_allclose(gp.sample_y(few, 3000).std(axis=1), std[:9], rtol=0.06)
    assert_allclose(gp.predict_exceedance(few, (mean + std)[:9]), 0.158655, rtol=1e-4)
    assert np.all(gp.predict_block(few, 0.05, return_std=True)[1] < 1.5 * std[:9])
    assert_allclose(gp.loo_predict()[0], fitted().loo_predict()[0])


def test_a_log_warp_has_its_closed_form():
    warped, plain = given(warp="log").fit(X[:200], np.exp(y[:200])), given().fit(X[:200], y[:200])
    mean, std = plain.predict(X_test, return_std=True)
    assert_allclose(warped.predict(X_test), np.exp(mean + std**2 / 2), rtol=1e-5)


def test_replicates_and_threads():
    Y = np.c_[y, 5 - y][:300]
    one, two = (given(n_jobs=n).fit(X[:300], Y) for n in (1, 2))
    mean = one.predict(X_test)
    assert_allclose(mean[:, 1], 5 - mean[:, 0], atol=1e-8)
    assert_array_equal(one.sample_y(X_test[:9], 2), two.sample_y(X_test[:9], 2))
    assert one.predict(X_test[:9], return_cov=True)[1].shape == (9, 9, 2)


def test_on_the_sphere_angles_are_from_east():
    def degrees(points):  # Across the date line, at 60° north, where a degree east is half as long.
        return np.multiply(points, [4, 2]) + [176, 59]

    gp = given(2.0 * Matern(67.0, nu=1.0) + WhiteKernel(0.002), metric="lonlat").fit(degrees(X), y)
    assert_allclose(gp.predict_parameters(degrees([WEST, EAST]))["angle"], [60, -30], atol=15)
    assert rmse(gp, degrees(X_test)) < 0.9 * rmse(gp.estimator_, degrees(X_test))


@pytest.mark.slow
def test_a_grid_with_a_flat_half_and_a_gap():
    grid = np.argwhere(np.ones((70, 35))) / 35
    values, gap = two_halves(grid) * (grid[:, 0] < 1), np.hypot(*(grid - EAST).T) < 0.12
    gp = LocalKriging(DifferenceFilterGP(random_state=0), window=300, error_bars="model").fit(
        grid[~gap], values[~gap]
    )
    mean, std = gp.predict(grid[gap], return_std=True)
    assert np.abs(mean).max() < 0.02
    assert std.max() < 0.1 * gp.estimator_.predict(grid[gap], return_std=True)[1].max()


@pytest.mark.parametrize("n_columns", [1, 3])
def test_other_numbers_of_coordinates(n_columns):
    points = np.random.default_rng(1).random((400, n_columns))
    values = simulate(KERNEL, points, random_state=0)[:, 0] * np.exp(3 * points[:, 0])
    gp = given().fit(points, values)
    ends = np.full((2, n_columns), 0.5)
    ends[:, 0] = 0.1, 0.9
    assert gp.predict_parameters(ends)["length_scale"].shape == (2, n_columns)
    std = gp.predict(ends, return_std=True)[1]
    assert std[1] > 2 * std[0]


def test_few_sites_give_the_global_fit():
    gp = given().fit(X[:60], y[:60])
    assert gp.n_windows_ == 0
    assert_array_equal(gp.predict(X_test), gp.estimator_.predict(X_test))
    assert "no windows" in gp.summary()
    assert_allclose(gp.predict_parameters([WEST])["nu"], 1.0)


@pytest.mark.filterwarnings("ignore:Only .* values estimate")
def test_which_estimator_makes_the_global_fit():
    def chosen(*arguments, **parameters):
        return LocalKriging(*arguments, **parameters).fit(X[:15], y[:15]).estimator_

    assert type(chosen()) is AutoKriging
    assert chosen(trend="linear").trend == "linear"
    own = DifferenceFilterGP(KERNEL, trend=None, optimizer=None, n_jobs=2)
    assert (chosen(own, n_jobs=1).trend, chosen(own, n_jobs=1).n_jobs, own.n_jobs) == (None, 1, 2)


@pytest.mark.parametrize(
    ("gp", "message"),
    [
        (LocalKriging(window=5), "'window' parameter"),
        (LocalKriging(window=2500.0), "'window' parameter"),
        (given(window=0.1), "10 of the 100 sites"),
        (LocalKriging(AutoKriging(), kernel=KERNEL), "AutoKriging takes no kernel"),
        (given(PowerLaw()), "stationary kernel with a sill"),
        (given(DotProduct() + WhiteKernel()), "DotProduct.*DifferenceFilterGP"),
    ],
)
def test_bad_parameters_are_named(gp, message):
    with pytest.raises(ValueError, match=message):
        gp.fit(X[:100], y[:100])
    assert not hasattr(gp, "kernel_")


def test_summary():
    text = fitted().summary()
    assert f"{fitted().n_windows_} window(s) of 200 sites" in text
    assert text.endswith(fitted().estimator_.summary())


@pytest.mark.slow
def test_a_model_file_gives_the_same_map(tmp_path):
    gp = LocalKriging(trend="linear", window=100).fit(X[:300], y[:300])
    save_model(gp, tmp_path / "model.json")
    again = load_model(tmp_path / "model.json").fit(X[:300], y[:300])
    assert_allclose(again.predict(X_test), gp.predict(X_test), atol=1e-6)
    tapered = LocalKriging(TaperedMLE(KERNEL, optimizer=None)).fit(X[:50], y[:50])
    with pytest.raises(ValueError, match="TaperedMLE cannot be stored"):
        save_model(tapered, tmp_path / "other.json")
    assert not (tmp_path / "other.json").exists()


def test_ellipses_show_the_parameters():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    display = EllipseDisplay.from_estimator(fitted(), [WEST, EAST], ax=figure.subplots())
    found, drawn = fitted().predict_parameters([WEST, EAST]), display.ellipses_
    assert_allclose((drawn.get_angles() + 90) % 180 - 90, found["angle"])
    assert_allclose(
        np.c_[drawn.get_widths(), drawn.get_heights()], 2 * display.scale_ * found["length_scale"]
    )
    table = pd.DataFrame(X[:200], columns=["east", "north"])
    display = EllipseDisplay.from_estimator(
        given().fit(table, y[:200]), table, ax=figure.subplots()
    )
    assert (len(display.places), display.ax_.get_xlabel()) == (120, "east")
    with pytest.raises(TypeError, match="need a LocalKriging"):
        EllipseDisplay.from_estimator(fitted().estimator_, X)
