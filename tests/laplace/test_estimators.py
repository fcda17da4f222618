import copy
import pickle
import signal

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcovprec import DifferenceFilterGP, LatentGPClassifier, LatentGPRegressor, simulate
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern, PowerLaw

rng = np.random.default_rng(0)
X, X_new = rng.random((120, 2)), rng.random((20, 2))
FIELD = 1.5 * np.sin(6 * X[:, 0]) + X[:, 1]
COUNTS, PRESENT = rng.poisson(np.exp(FIELD)), rng.random(120) < expit(2 * FIELD)
NOISY = FIELD + rng.normal(0, 0.2, 120)
KERNEL = ConstantKernel(1.5) * Matern(0.3, nu=1.5)


def poisson(kernel=None, **settings):
    return LatentGPRegressor(kernel, family="poisson", random_state=0, **settings)


def mapped(gp, points=X_new):
    return np.array(gp.predict(points, return_std=True))


@pytest.mark.slow
@parametrize_with_checks([LatentGPRegressor(), LatentGPClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", [KERNEL, 2 * RBF([0.2, 0.5]) + WhiteKernel(0.3), DotProduct()])
def test_a_fixed_kernel_gives_what_scikit_learns_classifier_gives(kernel):
    ours = LatentGPClassifier(kernel, trend=None, optimizer=None).fit(X, PRESENT)
    theirs = GaussianProcessClassifier(kernel, optimizer=None).fit(X, PRESENT)
    for theta in (kernel.theta, kernel.theta - 0.3):
        both = (gp.log_marginal_likelihood(theta, eval_gradient=True) for gp in (ours, theirs))
        assert_allclose(*(np.r_[x] for x in both), atol=1e-5)
    binary = theirs.base_estimator_
    cross = kernel(X, X_new)
    white = np.linalg.solve(binary.L_, binary.W_sr_[:, None] * cross)
    field = cross.T @ (PRESENT - binary.pi_), np.sqrt(kernel.diag(X_new) - np.sum(white**2, axis=0))
    assert_allclose(ours.predict_latent(X_new, return_std=True), field, atol=1e-4)


def test_the_gaussian_family_is_kriging():
    kernel = 1.0 * Matern(0.3, nu=1.5)
    ours = LatentGPRegressor(kernel).fit(X, NOISY)
    theirs = DifferenceFilterGP(kernel + WhiteKernel(0.1)).fit(X, NOISY)
    assert ours.log_marginal_likelihood() == pytest.approx(
        theirs.log_marginal_likelihood(), abs=1e-3
    )
    assert_allclose(mapped(ours), mapped(theirs), atol=1e-3)
    assert_allclose(ours.loo_predict(), theirs.loo_predict(), atol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_predictions_are_nearer_to_the_exact_ones_than_the_modes_would_be(family):
    points, y = X[:25], (COUNTS if family == "poisson" else 1 * PRESENT)[:25]
    gp = LatentGPRegressor(KERNEL, family=family, trend=None, optimizer=None).fit(points, y)
    K, mode = KERNEL(points), gp.predict_latent(points)
    link = np.exp if family == "poisson" else expit
    W = link(mode) * (1 if family == "poisson" else expit(-mode))
    white = np.random.default_rng(1).standard_normal((25, 100_000))
    f = (
        mode[:, None]
        + 1.1 * np.linalg.cholesky(np.linalg.inv(np.linalg.inv(K) + np.diag(W))) @ white
    )
    partition = np.exp(f) if family == "poisson" else np.logaddexp(0, f)
    logs = np.sum(y[:, None] * f - partition - f * np.linalg.solve(K, f) / 2 + white**2 / 2, axis=0)
    weights = np.exp(logs - logsumexp(logs))  # Importance sampling of the exact posterior.
    error = np.abs(gp.predict_latent(points, centre="mean") - f @ weights).max()
    assert error < 0.25 * np.abs(mode - f @ weights).max()
    assert_allclose(gp.predict(points), link(f) @ weights, rtol=0.05)


def test_leave_one_out_is_close_to_refitting():
    hours = np.random.default_rng(2).uniform(1, 3, 120)
    gp = poisson(KERNEL, optimizer=None).fit(X, COUNTS, hours)
    found = np.array(gp.loo_predict())
    for row in (3, 50, 99):
        rest = np.arange(120) != row
        refit = clone(gp).fit(X[rest], COUNTS[rest], hours[rest])
        exact = refit.predict(X[[row]], return_std=True, exposure=hours[row])
        assert_allclose(found[:, row], np.ravel(exact), rtol=0.03)
    chances = LatentGPClassifier(KERNEL, optimizer=None).fit(X, PRESENT).loo_predict_proba()
    refit = LatentGPClassifier(KERNEL, optimizer=None).fit(X[1:], PRESENT[1:])
    assert_allclose(chances[:1], refit.predict_proba(X[:1]), atol=0.01)


def test_draws_have_the_predicted_moments_and_vary_together():
    gp, points = poisson(KERNEL, optimizer=None).fit(X, COUNTS), [[0.3, 0.5], [0.301, 0.5]]
    draws = gp.sample_y(points, 20_000, exposure=3.0)
    moments = gp.predict(points, return_std=True, exposure=3.0)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], moments, rtol=0.03)
    assert np.corrcoef(gp.sample_y(points, 200, include_noise=False))[0, 1] > 0.99
    assert_allclose(
        gp.predict_exceedance(points, 20, exposure=3.0), np.mean(draws > 20, 1), atol=0.015
    )


def test_three_classes():
    labels = np.array(["b", "c", "a"])[np.digitize(NOISY, [-0.3, 1.2])]
    gp = LatentGPClassifier().fit(X, labels)
    chances = gp.predict_proba(X)
    assert np.mean(gp.classes_[gp.loo_predict_proba().argmax(axis=1)] == labels) > 0.7
    assert_array_equal(gp.predict(X), gp.classes_[chances.argmax(axis=1)])
    shares = np.mean(gp.sample_y(X[:9], 2000)[..., None] == gp.classes_, axis=1)
    assert_allclose(shares, chances[:9], atol=0.08)
    n_free = sum(kernel.n_dims for kernel in gp.kernel_.kernels)
    assert gp.theta_cov_.shape == (n_free, n_free) and gp.summary().count("against the rest") == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gp", "y"), [(poisson(KERNEL), COUNTS), (LatentGPClassifier(KERNEL), PRESENT)]
)
def test_grid_search_in_a_pipeline(gp, y):
    name = type(gp).__name__.lower()
    search = GridSearchCV(
        make_pipeline(StandardScaler(), gp), {f"{name}__coords": [[1], [0, 1]]}, cv=3
    )
    assert search.fit(X, y).best_params_ == {f"{name}__coords": [0, 1]}


@pytest.mark.parametrize("solver", ["dense", pytest.param("pcg", marks=pytest.mark.slow)])
def test_units_order_and_copies_change_nothing(solver, tmp_path):
    gp, order = poisson(solver=solver).fit(X, COUNTS), np.random.default_rng(3).permutation(120)
    base = mapped(gp)
    moved = clone(gp).fit(X * 5000 + [5e5, 56e5], COUNTS)
    assert_allclose(mapped(moved, X_new * 5000 + [5e5, 56e5]), base, rtol=1e-4)
    assert_array_equal(mapped(clone(gp).fit(X[order], COUNTS[order])), base)
    seconds = clone(gp).fit(X, COUNTS, exposure=3600.0)
    assert_allclose(seconds.predict(X_new, True, exposure=3600.0), base, rtol=1e-3)
    joblib.dump(gp, tmp_path / "gp")
    for other in (
        copy.deepcopy(gp),
        pickle.loads(pickle.dumps(gp)),
        joblib.load(tmp_path / "gp", "r"),
    ):
        assert_allclose(mapped(other), base, rtol=1e-9)
        assert other.summary() == gp.summary()
    save_model(gp, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json").fit(X, COUNTS)
    # The mean's distance from the mode comes from the probes, which a new fit draws anew.
    error = gp.predict(X_new, return_std=True, include_noise=False)[1]
    assert np.all(np.abs(mapped(loaded) - base) < (0.05 if solver == "pcg" else 1e-3) * error)
    assert_allclose(mapped(gp, X_new[7:8]), base[:, 7:8], rtol=1e-9)


@pytest.mark.slow_except("gaussian")
@pytest.mark.parametrize("scale", [1e6, 1e-9])
@pytest.mark.parametrize("family", ["gaussian", "student-t", "gamma", "tweedie"])
def test_units_of_the_values(family, scale):
    y = {"gamma": np.exp(NOISY), "tweedie": COUNTS * np.exp(NOISY - FIELD)}.get(family, NOISY)
    base, scaled = (mapped(LatentGPRegressor(family=family).fit(X, y * k)) for k in (1, scale))
    assert_allclose(scaled / scale, base, rtol=2e-3, atol=2e-3)


def test_students_t_ignores_wild_values():
    wild = NOISY + 50 * (np.arange(120) % 20 == 0)
    errors = LatentGPRegressor(family="student-t").fit(X, wild).predict(X) - FIELD
    assert np.sqrt(np.mean(errors**2)) < 0.12


@pytest.mark.parametrize(
    ("family", "value", "arguments", "message"),
    [
        ("poisson", -1, {}, "zero or more, but row 7 has -1"),
        ("negative-binomial", 2.5, {}, "whole, but row 7 has 2.5"),
        ("binomial", 9, {"exposure": 4}, "more successes than the 4 trial.*row 7 has 9"),
        ("binomial", 1, {"exposure": 4.5}, "whole numbers of trials.*row 0"),
        ("poisson", 1, {"exposure": np.arange(120) != 5}, "must be positive, but row 5 has 0"),
        ("poisson", 1, {"exposure": [1, 2]}, r"shape \(120,\)"),
        ("gamma", 0, {}, "positive values, but row 7 has 0.*tweedie"),
        ("tweedie", -2, {}, "row 7 has -2"),
        ("gaussian", 1, {"exposure": 2}, "takes no exposure"),
        ("gaussian", 1, {"censored": np.arange(120) % 3}, "-1, 0 or 1, but row 2"),
        ("gaussian", 1, {"censored": PRESENT}, "must say the side"),
        ("gaussian", 1, {"censored": -1}, "Every value is censored"),
        ("poisson", 0, {"censored": 1}, "rule out some counts, but row 7"),
        ("poisson", np.nan, {}, "NaN"),
    ],
)
def test_bad_values_are_refused_by_row(family, value, arguments, message):
    with pytest.raises(ValueError, match=message):
        LatentGPRegressor(family=family).fit(
            X, np.where(np.arange(120) == 7, value, 1.0), **arguments
        )


def test_other_refusals():
    many = np.random.default_rng(4).random((60_000, 2))
    for gp, data, error, message in (
        (LatentGPClassifier(), (X, np.ones(120)), ValueError, "one class"),
        (poisson(), (X, np.ma.masked_equal(COUNTS, 0)), ValueError, "masked"),
        (poisson(), (X[:1], COUNTS[:1]), ValueError, "1 sample"),
        (poisson(PowerLaw()), (X, COUNTS), ValueError, "intrinsic"),
        (poisson(family_params={"shape": 1}), (X, COUNTS), ValueError, "no parameters"),
        (poisson(metric="lonlat"), (X * 200, COUNTS), ValueError, "swapped"),
        (poisson(DotProduct()), (many, many[:, 0] > 0.5), ValueError, "DotProduct"),
        (poisson(solver="dense"), (many, many[:, 0] > 0.5), MemoryError, "solver='auto'"),
    ):
        with pytest.raises(error, match=message):
            gp.fit(*data)


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "binomial", "tweedie"])
def test_all_zeros_give_a_low_map_and_a_warning(family):
    with pytest.warns(UserWarning, match="Every value is zero"):
        gp = LatentGPRegressor(family=family).fit(X, np.zeros(120))
    assert np.all((gp.predict(X_new) > 0) & (gp.predict(X_new) < 0.02))
    assert "weak prior" in gp.summary() and "nan" not in gp.summary()


@pytest.mark.parametrize("family", ["gaussian", "student-t", "poisson", "gamma", "tweedie"])
def test_constant_values(family):
    gp = LatentGPRegressor(family=family).fit(X, np.full(120, 3.0))
    assert_allclose(gp.predict(X_new), 3.0, rtol=0.01)
    assert "nan" not in gp.summary()


@pytest.mark.parametrize("solver", ["dense", pytest.param("pcg", marks=pytest.mark.slow)])
def test_perfect_separation(solver):
    side, settings = X[:, 0] > 0.5, {"solver": solver, "random_state": 0}
    chances = LatentGPClassifier(**settings).fit(X, side).predict_proba([[0.1, 0.5], [0.9, 0.5]])
    assert chances[0, 0] > 0.95 and chances[1, 1] > 0.95
    with pytest.warns(UserWarning, match="separates the data"):
        gp = LatentGPClassifier(coords=[0], **settings).fit(np.c_[X[:, 1], side], side)
    assert np.all(gp.predict_proba([[0.5, 0], [0.5, 1]]).diagonal() > 0.95)
    table = pd.DataFrame(
        {"x": X[:, 0], "y": X[:, 1], "cover": np.where(np.arange(120) < 8, "ice", "soil")}
    )
    with pytest.warns(UserWarning, match="separates the data"):
        gp = poisson(solver=solver).fit(table, COUNTS * (table["cover"] == "soil"))
    assert gp.predict(table[:8]).sum() < 3 and "cover=soil" in gp.summary()


@pytest.mark.slow_except("three")
@pytest.mark.parametrize(
    "points",
    [X[:2], X[:3], X[:, [0, 0]], X * [1, 0], np.zeros((50, 2)), np.r_[X[:60], X[:60] + 1e-12]],
    ids=["two", "three", "line", "constant coordinate", "one place", "twins"],
)
@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gaussian"])
def test_few_or_degenerate_sites(points, family):
    gp = LatentGPRegressor(family=family).fit(points, COUNTS[: len(points)] + 1)
    mean, std = mapped(gp)
    assert np.all((mean > -5) & (mean < 100) & (std > 0) & np.isfinite(std))
    assert "nan" not in gp.summary()


def test_a_mean_that_runs_away_is_pointed_out():
    gp = poisson(KERNEL, coords=[0], optimizer=None).fit(X, COUNTS)
    with pytest.warns(UserWarning, match="far outside its range"):
        gp.predict([[0.5, 30.0]])


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_leaves_the_estimator_as_it_was(monkeypatch):
    gp = poisson().fit(X, COUNTS)
    before = mapped(gp)
    with monkeypatch.context() as patch:
        patch.setattr(Posterior, "__init__", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            gp.fit(X[:, :1], COUNTS)
    assert_array_equal(mapped(gp), before)


def test_censoring_beats_half_of_the_limit():
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        points = rng.random((260, 2))
        field = np.ravel(simulate(2.0 * Matern(0.2), points, random_state=seed))
        y = field[:160] + rng.normal(0, 0.3, 160)
        limit = np.median(y)
        fits = (
            LatentGPRegressor(KERNEL).fit(points[:160], y.clip(limit), censored=-1 * (y < limit)),
            LatentGPRegressor(KERNEL).fit(points[:160], np.where(y < limit, limit - np.log(2), y)),
        )
        errors.append([np.mean((gp.predict(points[160:]) - field[160:]) ** 2) for gp in fits])
    ours, halved = np.mean(errors, axis=0)
    assert ours < 0.85 * halved
