"""`Cokriging` as an estimator, on the kinds of input that trouble kriging packages."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from skcovprec import Cokriging, DifferenceFilterGP, simulate
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern, PowerLaw
from skcovprec.plot import CalibrationDisplay, CrossVariogramDisplay, MapDisplay, VariogramDisplay

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Only .* values estimate")
solvers = pytest.mark.parametrize("solver", ["dense", "pcg"])

rng = np.random.default_rng(0)
X, NEW = rng.random((70, 2)), rng.random((20, 2))
FIELD = np.sin(6 * X[:, 0]) + X[:, 1]
FULL = np.column_stack([FIELD, np.cos(5 * X[:, 1]) - FIELD]) + rng.normal(0, 0.1, (70, 2))
Y = np.where((np.arange(70) < 20)[:, None] & [True, False], np.nan, FULL)
SILL = np.array([[1.0, -0.6], [-0.6, 2.0]])


def kept(nugget=0.01, kernel=None, **settings):
    sills = [SILL, nugget * np.eye(2)]
    return Cokriging(kernel or Matern(0.5), coregionalization=sills, optimizer=None, **settings)


@cache
def base():
    return Cokriging().fit(X, Y)


def assert_same(found, expected, tol=1e-3):
    assert_allclose(found[0], expected[0], atol=tol)
    assert_allclose(found[1], expected[1], rtol=10 * tol)


@pytest.mark.slow
def test_scikit_learns_checks():
    check_estimator(Cokriging(), on_skip=None)


def test_units_origin_and_row_order_do_not_matter():
    order, scale, shift = rng.permutation(70), np.array([1e6, 1e-9]), np.array([1e9, 0])
    gp = Cokriging().fit((5000 * X + [5e5, 5.6e6])[order], (scale * Y + shift)[order])
    mean, std = gp.predict(5000 * NEW + [5e5, 5.6e6], return_std=True)
    assert_same(((mean - shift) / scale, std / scale), base().predict(NEW, return_std=True))
    assert gp.kernel_[0].length_scale == pytest.approx(5000 * base().kernel_[0].length_scale, 0.01)


def test_a_kernel_with_a_sill_and_a_nugget_is_its_correlation():
    gp = Cokriging(ConstantKernel() * Matern() + WhiteKernel()).fit(5000 * X, Y)
    expected = Cokriging([Matern(0.2)]).fit(X, Y).predict(NEW, return_std=True)
    assert_same(gp.predict(5000 * NEW, return_std=True), expected)


def test_one_variable_is_kriged_as_by_the_other_estimators():
    found, expected = (
        GP(ConstantKernel() * Matern() + WhiteKernel()).fit(X, FULL[:, 0]).predict(NEW, True)
        for GP in (Cokriging, DifferenceFilterGP)
    )
    assert_same(found, expected)


def test_masks_frames_and_long_tables_say_the_same_as_nan():
    expected = kept().fit(X, Y).predict(NEW, return_std=True)
    masked = np.ma.array(np.nan_to_num(Y, nan=1e9), mask=np.isnan(Y))
    long = np.vstack([Y * [1, np.nan], Y * [np.nan, 1]])
    for gp in kept().fit(X, masked), kept().fit(np.vstack([X, X]), long):
        assert_same(gp.predict(NEW, return_std=True), expected, 1e-9)
    frame, new = (pd.DataFrame(x, columns=["e", "n"]) for x in (X, NEW))
    gp = kept(coords=["e", "n"]).fit(frame, pd.DataFrame(Y, columns=["a", "b"]).astype("Float64"))
    assert_same(gp.predict(new, return_std=True), expected, 1e-9)
    assert gp.variable_names_ == ["a", "b"] and gp.score(frame, Y) > 0.9
    with pytest.raises(ValueError, match="feature names"):
        gp.predict(new[["n", "e"]])


@solvers
def test_without_a_nugget_the_data_are_honoured_and_repeats_count_once(solver):
    gp = kept(0.0, solver=solver).fit(np.vstack([X, X[30:35]]), np.vstack([FULL, FULL[30:35]]))
    mean, std = gp.predict(X, return_std=True)
    assert_allclose(mean, FULL, atol=1e-4)
    assert std.max() < 1e-4
    with pytest.raises(ValueError, match="y0: rows 30 and 70 have the same coordinates"):
        gp.fit(np.vstack([X, X[30]]), np.vstack([Y, [9, np.nan]]))


@solvers
def test_a_constant_variable_is_that_constant_and_leaves_the_other_alone(solver):
    gp = Cokriging(solver=solver, random_state=0).fit(X, FULL * [1, 0] + [0, 7])
    mean, std = gp.predict(NEW, return_std=True)
    assert_allclose(mean[:, 1], 7)
    assert std[:, 1].max() < 1e-9
    assert_allclose(mean[:, 0], Cokriging().fit(X, FULL[:, 0]).predict(NEW), atol=0.02)


@pytest.mark.slow
@solvers
@pytest.mark.parametrize("case", ["copy", "smooth", "twins", "line", "constants", "noise"])
def test_degenerate_data_give_sound_answers(case, solver):
    sites, values, kernel = {
        "copy": (X, FULL[:, [0, 0]] * [1, -3], None),
        "smooth": (X, np.column_stack([FIELD, FIELD**2]), RBF()),
        "twins": (np.vstack([X, X[:9] + 1e-12]), np.vstack([FULL, FULL[:9] + 0.1]), None),
        "line": (X * [1, 0], FULL, None),
        "constants": (X, 0 * FULL + [0, 3], None),
        "noise": (X, np.random.default_rng(1).normal(size=(70, 2)), None),
    }[case]
    with warnings.catch_warnings():
        if (case, solver) == ("smooth", "pcg"):  # It may not settle, and then says so.
            warnings.simplefilter("ignore", ConvergenceWarning)
        gp = Cokriging(kernel, solver=solver, random_state=0).fit(sites, values)
    mean, std = gp.predict(sites, return_std=True)
    assert np.all(np.abs(mean - values) <= 4 * std + 1e-9) and "nan" not in gp.summary()
    assert np.all(std <= 1.5 * values.std(axis=0) + 1e-9)


@solvers
@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_few_rows(n, solver):
    assert np.isfinite(kept(solver=solver).fit(X[:n], FULL[:n]).predict(NEW, True)).all()
    if n == 1:
        with pytest.raises(ValueError, match="y0 has 1 sample"):
            Cokriging(solver=solver).fit(X[:n], FULL[:n])
    else:
        assert np.isfinite(Cokriging(solver=solver).fit(X[:n], FULL[:n]).predict(NEW, True)).all()


@solvers
def test_a_point_is_the_same_alone_and_far_away_is_the_prior(solver):
    gp = kept(solver=solver).fit(X, Y)
    among = np.array(gp.predict(np.vstack([NEW, [1e4, 1e4]]), return_std=True))
    assert_allclose(gp.predict(NEW[3:4], return_std=True), among[:, 3:4], rtol=1e-9)
    assert_allclose(among[0, -1], gp.trend_coef_[:, 0])
    assert np.all(among[1, -1] ** 2 > SILL.diagonal())


def test_longitudes_wrap_and_a_sample_is_still_recognised():
    places, gp = X * [40, 30] + [160, 0], kept(kernel=Matern(2000.0), metric="lonlat")
    gp.set_params(coregionalization=[SILL, 0.1 * SILL])
    west = places - [360, 0] * (places[:, :1] > 180)
    assert_same(gp.fit(places, Y).predict(west, True), gp.fit(west, Y).predict(west, True), 1e-8)
    with pytest.raises(ValueError, match="atitude"):
        gp.fit(places[:, ::-1], Y)


def test_a_kernel_that_is_not_stationary_needs_the_dense_solver():
    kernels = [Matern(0.3), DotProduct(1.0, "fixed")]
    assert Cokriging(kernels).fit(X, FULL).score(X, FULL) > 0.95
    with pytest.raises(ValueError, match="DotProduct.*solver='dense'"):
        Cokriging(kernels, solver="pcg").fit(X, FULL)


@solvers
def test_copies_files_and_threads_predict_the_same(solver, tmp_path):
    gp = Cokriging(Matern(), solver=solver, random_state=0, warp=[None, "log"])
    values = np.column_stack([Y[:, 0], np.exp(Y[:, 1])])
    values.flags.writeable = False
    expected = gp.fit(X, values).predict(NEW, return_std=True)
    assert gp.kernel == Matern()
    save_model(gp, tmp_path / "m.json")
    again = load_model(tmp_path / "m.json").fit(X, values)
    with ThreadPoolExecutor(2) as pool:
        others = [gp, gp, pickle.loads(pickle.dumps(gp)), copy.deepcopy(gp), again]
        for found in pool.map(lambda x: x.predict(NEW, return_std=True), others):
            assert_same(found, expected, 1e-4)


def test_each_variable_has_its_own_warp():
    mean, std = kept().fit(X, Y).predict(NEW, return_std=True)
    gp = kept(warp=["log", None]).fit(X, np.column_stack([np.exp(Y[:, 0]), Y[:, 1]]))
    assert_allclose(gp.predict(NEW).T, [np.exp(mean + std**2 / 2)[:, 0], mean[:, 1]])
    upper = mean + norm.ppf(0.9) * std
    assert_allclose(gp.predict_quantiles(NEW, [0.9])[..., 0].T, [np.exp(upper[:, 0]), upper[:, 1]])
    assert_allclose(gp.predict_exceedance(NEW, [2, 0]), norm.sf([np.log(2), 0], mean, std))
    draws, plain = gp.sample_y(NEW, 3), kept().fit(X, Y).sample_y(NEW, 3)
    assert_allclose([np.log(draws[:, 0]), draws[:, 1]], plain.swapaxes(0, 1), atol=1e-8)
    left_out, plain = gp.loo_predict(), kept().fit(X, Y).loo_predict()
    assert_allclose(left_out[0][:, 0], np.exp(plain[0] + plain[1] ** 2 / 2)[:, 0])


@pytest.mark.slow
def test_local_error_bars_follow_each_variable_and_leave_the_mean():
    rng = np.random.default_rng(0)
    sites = rng.random((500, 2))
    noise = np.where((sites[:, :1] > 0.5) == [True, False], 0.4, 0.04)
    values = np.sin(5 * sites[:, [1, 1]]) + noise * rng.standard_normal((500, 2))
    model, local = (
        kept(0.08, error_bars=x).fit(sites, values).predict([[0.15, 0.5], [0.85, 0.5]], True)
        for x in ("model", "local")
    )
    assert_array_equal(local[0], model[0])
    assert local[1][1, 0] > 3 * local[1][0, 0] and local[1][0, 1] > 3 * local[1][1, 1]


@pytest.mark.slow
def test_the_default_finds_two_scales_and_no_more_than_there_are():
    sites = np.random.default_rng(0).random((400, 2))
    short, long = (simulate(Matern(x) + WhiteKernel(0.01), sites, 2, 0) for x in (0.03, 0.4))
    assert len(Cokriging().fit(sites, long @ [[1, 0.5], [0, 1]]).kernel_) == 1
    gp = Cokriging().fit(sites, np.column_stack([short[:, 0] + long[:, 1], long[:, 1]]))
    assert len(gp.kernel_) == 2


def test_nuggets_that_no_sample_shares_are_independent():
    gp = Cokriging().fit(X, np.where(np.arange(70)[:, None] % 2 == [0, 1], FULL, np.nan))
    assert gp.coregionalization_[-1, 0, 1] == 0 and "No sample has both y0 and y1" in gp.summary()
    display = CrossVariogramDisplay.from_estimator(gp, ax=Figure().subplots(2, 2))
    assert np.nanmean(display.semivariance[1, 0, -5:]) < 0


@pytest.mark.slow
def test_a_search_scores_around_the_gaps():
    search = GridSearchCV(Cokriging(optimizer=None), {"kernel": [Matern(1e-4), Matern(0.5)]}, cv=3)
    with pytest.warns(UserWarning, match="Only"):
        Cokriging().fit(X[:30], FULL[:30])
    assert search.fit(X, Y).best_params_["kernel"] == Matern(0.5)


def test_the_summary_opens_with_sill_range_nugget_and_validation():
    lines = [x for x in base().summary().splitlines() if not x.startswith(" ")]
    assert [x.split()[0] for x in lines[:5]] == ["y0,", "sill", "range", "nugget", "validation"]
    rmse = np.sqrt(np.nanmean((base().loo_predict()[0] - Y)[:, 0] ** 2))
    assert f"RMSE {rmse:.3g}," in lines[4]
    assert float(lines[1].split()[1]) == pytest.approx(
        base().coregionalization_[:, 0, 0].sum(), 0.01
    )


def test_displays():
    gp, axes = kept().fit(X, FULL), Figure().subplots(2, 2)
    display = CrossVariogramDisplay.from_estimator(gp, n_bins=1, max_lag=0.3, ax=axes)
    a, b = (x[pdist(X) <= 0.3] for x in np.triu_indices(70, 1))
    assert_allclose(display.semivariance[1, 0], np.prod(FULL[a] - FULL[b], axis=1).mean() / 2)
    assert_allclose(display.model[0, 1, -1], -0.6 * (1 - Matern(0.5)([[0]], [[0.3]])[0, 0]))
    shown = MapDisplay.from_estimator(gp, NEW, variable="y1", ax=axes[0])
    assert_array_equal(shown.std, gp.predict(NEW, return_std=True)[1][:, 1])
    mean, std = gp.predict(X, return_std=True)
    found = CalibrationDisplay.from_estimator(gp, X, FULL[:, 1], variable=1, ax=axes[1, 0])
    expected = CalibrationDisplay.from_predictions(FULL[:, 1], mean[:, 1], std[:, 1], ax=axes[1, 1])
    assert_allclose(found.coverage, expected.coverage, atol=0.02)
    with pytest.raises(ValueError, match="variable must be one of"):
        MapDisplay.from_estimator(gp, NEW)
    with pytest.raises(TypeError, match="CrossVariogramDisplay"):
        VariogramDisplay.from_estimator(gp, X, FULL)


@pytest.mark.parametrize(
    ("settings", "values", "message"),
    [
        ({}, Y * [np.nan, 1], "y0 is NaN in every row"),
        ({}, np.abs(Y) * [np.inf, 1], "infinity"),
        ({"warp": "log"}, np.where(np.arange(70)[:, None] == 33, 0, np.exp(Y)), "y0: .* row 33"),
        ({"warp": ["log"]}, Y, "one for each"),
        ({"warp": ["log", "sqrt"]}, Y, "'sqrt'"),
        ({"kernel": PowerLaw()}, Y, "intrinsic"),
        ({"kernel": [WhiteKernel()]}, Y, "at least one structure"),
        ({"coregionalization": [SILL, SILL]}, Y, "needs kernel"),
        ({"kernel": Matern(), "coregionalization": [SILL]}, Y, r"shape \(2, 2, 2\)"),
        ({"kernel": Matern(), "coregionalization": [SILL, 1 - np.eye(2)]}, Y, "semi-definite"),
    ],
)
def test_refusals_leave_the_estimator_unfitted(settings, values, message):
    with pytest.raises(ValueError, match=message):
        (gp := Cokriging(**settings)).fit(X, values)
    assert not hasattr(gp, "n_features_in_")
