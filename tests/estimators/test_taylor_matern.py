"""TaylorMaternGMRF against dense algebra on the same discrete model, and against the Matérn."""

import copy
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import kernels as sk
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.markov import SMOOTHNESSES, STATIONS, held_out_rmse, prior_error, recovered
from skcovprec import DifferenceFilterGP, TaylorMaternGMRF, markov
from skcovprec.kernels import Matern, Spherical
from skcovprec.solvers import DenseSolver, PCGSolver

pytestmark = pytest.mark.filterwarnings("ignore:Predictions suffer")

rng = np.random.default_rng(0)
X, X_new = rng.random((120, 2)), rng.uniform(0.05, 0.95, (25, 2))
y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))
TURNED = Matern([0.3, 0.2], nu=0.8, nu_bounds=(0.1, 5), angle=25, angle_bounds="free")
KERNELS = {
    1: 1.5 * Matern(0.3, nu=0.3, nu_bounds=(0.1, 5)) + sk.WhiteKernel(0.02),
    2: 1.5 * TURNED + sk.WhiteKernel(0.02),
    3: 1.5 * sk.Matern([0.5, 0.6, 0.7], nu=0.4) + sk.WhiteKernel(0.02),
}
APPROXIMATIONS = ["taylor", "rational", "fitted"]


def grid(*shape):
    return np.indices(shape, dtype=float).reshape(len(shape), -1).T


def fixed(kernel, **settings):
    return TaylorMaternGMRF(kernel, optimizer=None, **settings)


@pytest.mark.slow_except("cloneable", "default_constructible", "overwrite", "predict1d")
@pytest.mark.filterwarnings("ignore:Only .* values estimate")
@pytest.mark.filterwarnings("ignore:X has .* columns")
@parametrize_with_checks([TaylorMaternGMRF()])
def test_scikit_learn_checks(estimator, check, remembered_fits):
    check(remembered_fits(estimator, check))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only .* values estimate")
def test_grid_search_over_the_order():
    search = GridSearchCV(TaylorMaternGMRF(), {"order": [2, 3, 4]}, cv=2, error_score="raise")
    assert search.fit(X, y).cv_results_["mean_test_score"].min() > 0.9
    assert search.best_estimator_.order_ == search.best_params_["order"]


def dense_model(gp, points):
    """The field's covariance, from the inverse of `precision_` and the manual's formulas."""
    shape, d = tuple(map(len, gp.lattice_)), points.shape[1]
    n = np.prod(shape)
    inverse = np.linalg.inv(gp.precision_.toarray())
    on_nodes = sum(inverse[k : k + n, k : k + n] for k in range(0, len(inverse), n))
    weights = RegularGridInterpolator(gp.lattice_, np.eye(n).reshape(*shape, n))(points)
    everywhere, centre = gp._markov_covariance.fine
    depth = (1 - np.sum(weights**2, axis=1)) / (1 - 0.5**d)
    return weights @ on_nodes @ weights.T + np.diag(everywhere + centre * depth)


@pytest.mark.parametrize("solver", ["dense", "cholesky", "cholmod"])
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize(("d", "gridded"), [(1, False), (2, False), (2, True), (3, False)])
def test_likelihood_and_kriging_are_those_of_the_dense_model(d, gridded, approximation, solver):
    if solver == "cholmod":
        pytest.importorskip("sksparse")
    rng, kernel, n = np.random.default_rng(d), KERNELS[d], 80
    sites = grid(10, 10)[rng.permutation(100)[:n]] / 9 if gridded else rng.random((n, d))
    new = np.vstack([rng.uniform(0.1, 0.9, (9, d)), sites[:3]])
    values, noise = np.sin(5 * sites.sum(axis=1)) + rng.normal(0, 0.1, n), rng.uniform(0, 0.02, n)
    spacing = None if gridded else [0.02, 0.1, 0.3][d - 1]
    gp = fixed(kernel, approximation=approximation, solver=solver, spacing=spacing, padding=0.2)
    gp.set_params(trend="linear").fit(sites, values, noise)

    targets = np.r_[n : n + 9, :3]
    field = dense_model(gp, np.vstack([sites, new[:9]]))
    K, cross = field[:n, :n] + np.diag(noise + 0.02), field[targets, :n]
    H, H_new = (np.column_stack([np.ones(len(p)), p]) for p in (sites, new))
    system = np.block([[K, H], [H.T, np.zeros((d + 1, d + 1))]])
    solution = np.linalg.solve(system, np.r_[values, np.zeros(d + 1)])
    right = np.hstack([cross, H_new])
    cov = field[np.ix_(targets, targets)] - right @ np.linalg.solve(system, right.T)

    likelihood = multivariate_normal(H @ solution[n:], K).logpdf(values)
    assert gp.log_marginal_likelihood() == pytest.approx(likelihood, abs=1e-7)
    assert_allclose(gp.trend_coef_, solution[n:], atol=1e-8)
    mean, std = gp.predict(new, return_std=True)
    assert_allclose(mean, right @ solution, atol=1e-8)
    assert_allclose(std**2, cov.diagonal() + 0.02, atol=1e-8)
    assert_allclose(gp.predict(new, return_cov=True, include_noise=False)[1], cov, atol=1e-8)


@pytest.mark.parametrize("solver", ["dense", "cholesky"])
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_the_score_is_the_slope_of_the_likelihood(approximation, solver):
    gp = fixed(KERNELS[2], approximation=approximation, solver=solver, spacing=0.1, reml=True)
    likelihood = gp.fit(X, np.column_stack([y, y**2]))._likelihood()
    theta = gp.kernel_.theta
    steps = 1e-4 * np.eye(len(theta))
    slopes = [
        likelihood.value(theta + step)[0] - likelihood.value(theta - step)[0] for step in steps
    ]
    assert_allclose(likelihood(theta).score, np.divide(slopes, 2e-4), rtol=1e-5, atol=1e-5)


def test_the_solvers_reach_one_estimate_with_like_errors():
    kernel = sk.ConstantKernel() * Matern([1, 1], nu=1.3) + sk.WhiteKernel()
    dense, sparse = (
        TaylorMaternGMRF(kernel, spacing=0.08, padding=1, solver=solver).fit(X, y)
        for solver in (DenseSolver(), "cholesky")
    )
    assert_allclose(sparse.kernel_.theta, dense.kernel_.theta, atol=1e-3)
    assert_allclose(*(np.sqrt(gp.theta_cov_.diagonal()) for gp in (sparse, dense)), rtol=0.15)
    assert (
        sparse.log_marginal_likelihood(sparse.kernel_.theta + 0.05)
        < sparse.log_marginal_likelihood()
    )


@pytest.mark.parametrize("solver", ["dense", "cholesky"])
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_draws_have_the_predicted_mean_and_covariance(approximation, solver):
    gp = fixed(KERNELS[2], approximation=approximation, solver=solver, spacing=0.15).fit(X, y)
    beyond = [[1.5, 0.5], [1.6, 0.5], [1.7, 0.5], [9, 9], [9.1, 9]]
    points = np.vstack([X_new[:5], X_new[:1], X[:2], beyond])
    mean, cov = gp.predict(points, return_cov=True)
    assert_allclose(gp.predict(points, return_std=True)[1] ** 2, cov.diagonal())
    draws = gp.sample_y(points, 4000)
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    assert_allclose(white @ white.T / 4000, np.eye(len(points)), atol=0.08)


@pytest.mark.slow
def test_draws_at_200_000_points():
    gp = fixed(KERNELS[2], solver="cholesky", spacing=0.05).fit(X, y)
    points = np.random.default_rng(1).random((200_000, 2))
    mean, std = gp.predict(points, return_std=True)
    white = (gp.sample_y(points, 8) - mean[:, None]) / std[:, None]
    assert white.std() == pytest.approx(1, abs=0.05)


def test_the_precision_is_the_papers():
    gp = fixed(2.0 * Matern(3.0, nu=0.7), order=4, padding=4).fit(grid(6, 5), np.arange(30))
    kappa = np.sqrt(1.4) / 3
    sigma2 = 2 * 0.7 * 4 * np.pi * kappa**1.4
    expected = markov.taylor_precision((14, 13), 1.7, 4, kappa=kappa, sigma2=sigma2)
    assert_allclose(gp.precision_.toarray(), expected.toarray(), atol=1e-9)
    assert_allclose(gp.lattice_[1], np.arange(-4, 9), atol=1e-12)


@pytest.mark.parametrize("nu", [0.3, 0.8, 1.3, 2.2])
@pytest.mark.parametrize("length", [10.0, 20.0], ids=["range at 0.14", "length scale"])
def test_the_rational_field_is_within_two_percent_of_the_matern(nu, length):
    gp = fixed(Matern(length, nu=nu), approximation="rational", spacing=1, padding=3 * length)
    assert prior_error(gp.fit(60 * X[:9], y[:9])) < 0.02


def test_the_rational_field_converges_and_follows_rotation():
    kernel = Matern([1.0, 0.5], nu=0.8, angle=30)
    errors = [
        prior_error(
            fixed(kernel, approximation="rational", order=order, spacing=step, padding=4).fit(
                X[:9], y[:9]
            ),
            reach=15,
        )
        for order, step in [(1, 0.2), (2, 0.1), (4, 0.05)]
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.005


@pytest.mark.parametrize(("nu", "order", "error"), [(0.3, 2, 0.4), (2.2, 4, 0.003)])
def test_the_taylor_fields_error_is_reported(nu, order, error):
    gp = fixed(Matern(np.sqrt(2 * nu), nu=nu), spacing=0.1, padding=10).fit(X[:9], y[:9])
    assert gp.order_ == order
    assert gp.covariance_error_ == pytest.approx(error, rel=0.2)
    assert f"{gp.covariance_error_:.2%} of the variance" in " ".join(gp.summary().split())


def test_the_automatic_order_is_the_best_that_is_well_conditioned():
    def fit(spacing, order):
        gp = fixed(Matern(1.0, nu=4.2), spacing=spacing, padding=5, order=order, solver="cholesky")
        return gp.fit(X[:9, :1], y[:9])

    errors = {order: fit(0.1, order).covariance_error_ for order in (1, 2, 3, 4, 5, 7)}
    assert errors[fit(0.1, "auto").order_] < 1.5 * min(errors.values())
    assert fit(0.005, "auto").order_ == 2
    with pytest.raises(ValueError, match="condition number .* lower order, a larger spacing"):
        fit(0.005, 5)


def test_a_free_smoothness_stays_where_the_order_is_valid():
    def fit(nu_bounds):
        kernel = sk.ConstantKernel() * Matern(nu=0.7, nu_bounds=nu_bounds) + sk.WhiteKernel()
        return TaylorMaternGMRF(kernel, order=3, spacing=0.1).fit(X, rng.normal(size=120) + y)

    with pytest.raises(ValueError, match="order=3 .* valid orders are 2, 4, 6, "):
        fit((0.1, 0.9))
    with pytest.raises(ValueError, match="order=3 .* valid orders are 2, 4, 6, "):
        fit("fixed")
    gp = TaylorMaternGMRF(order=5).fit(X, y)
    assert 5 in markov.valid_orders(gp.kernel_.k1.k2.nu + 1, 2)


def test_the_rational_fit_is_close_to_the_materns():
    rng = np.random.default_rng(1)
    kernel, sites = (
        2.0 * Matern(0.15, nu=0.6, nu_bounds=(0.1, 3)) + sk.WhiteKernel(0.05),
        rng.random((300, 2)),
    )
    values = np.linalg.cholesky(kernel(sites)) @ rng.normal(size=(300, 4))
    ours = TaylorMaternGMRF(kernel, approximation="rational").fit(sites, values)
    exact = DifferenceFilterGP(kernel).fit(sites, values)
    assert exact.log_marginal_likelihood(ours.kernel_.theta) > exact.log_marginal_likelihood() - 2


def test_the_smoothness_is_the_materns_and_the_rest_is_at_the_maximum():
    values = y + np.abs(X[:, 1] - 0.5) ** 0.3
    ours, exact = TaylorMaternGMRF().fit(X, values), DifferenceFilterGP().fit(X, values)
    assert ours.kernel_.theta[2] == pytest.approx(exact.kernel_.theta[2], abs=0.02)
    assert ours.theta_cov_[2, 2] == pytest.approx(exact.theta_cov_[2, 2], rel=0.1)
    assert "Matérn's own likelihood" in ours.summary()
    best = ours.log_marginal_likelihood()
    for step in 0.05 * np.eye(4)[[0, 1, 3]]:
        assert ours.log_marginal_likelihood(ours.kernel_.theta + step) < best
        assert ours.log_marginal_likelihood(ours.kernel_.theta - step) < best


def test_a_grid_is_taken_and_any_number_of_threads_gives_one_fit():
    sites = grid(30, 24) * [0.5, -0.25]
    values = np.sin(sites[:, 0]) * np.cos(sites[:, 1]) + np.random.default_rng(2).normal(
        0, 0.2, 720
    )
    kernel = sk.ConstantKernel() * Matern(nu=1.0) + sk.WhiteKernel()
    one, two = (TaylorMaternGMRF(kernel, padding=3, n_jobs=n).fit(sites, values) for n in (1, 2))
    assert one.solver_ == "cholesky"
    assert_allclose(one.spacing_, [0.5, 0.25])
    assert_array_equal(*(gp.predict(sites, return_std=True) for gp in (one, two)))


def test_repeated_sites_are_close_to_the_exact_result():
    kernel = 1.5 * Matern(0.3, nu=2.0) + sk.WhiteKernel(0.01)
    sites, values = np.vstack([X, X[:20]]), np.r_[y, y[:20] + 0.1]
    exact = DifferenceFilterGP(kernel, optimizer=None).fit(sites, values)
    dense, sparse = (fixed(kernel, solver=s).fit(sites, values) for s in ("dense", "cholesky"))
    results = [gp.predict(X[:30], return_std=True) for gp in (dense, sparse, exact)]
    assert_allclose(results[0], results[1], atol=1e-8)
    assert_allclose(results[0], results[2], atol=0.02)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_gridded_data_are_interpolated_without_a_nugget(approximation):
    sites = grid(12, 10)
    gp = fixed(Matern(4.0, nu=1.3), approximation=approximation, solver="cholesky").fit(sites, y)
    mean, std = gp.predict(sites, return_std=True)
    assert_allclose(mean, y, atol=1e-7)
    assert std.max() < 1e-7


def test_nothing_wraps_around():
    gp = fixed(1.5 * Matern(0.2, nu=1.0), trend=None).fit(X, y)
    period = len(gp.lattice_[0]) * gp.spacing_[0]
    mean, std = gp.predict(np.vstack([X + [period, 0], [[-1e12, 1e12]]]), return_std=True)
    assert_array_equal(mean, 0)
    assert_allclose(std**2, 1.5)


@pytest.mark.parametrize(
    "kernel",
    [
        sk.RBF(),
        Spherical(),
        Matern() + Matern(2.0),
        sk.DotProduct(),
        sk.WhiteKernel(),
        Matern() + 1.0,
    ],
    ids=str,
)
def test_other_kernels_are_refused(kernel):
    with pytest.raises(ValueError, match="one Matern .* Use DifferenceFilterGP"):
        TaylorMaternGMRF(kernel).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"approximation": "fitted", "order": 13}, ValueError, "valid orders are 1 to 12"),
        ({"solver": "pcg"}, ValueError, "These can: 'auto', 'cholesky', 'cholmod', 'dense'"),
        ({"solver": PCGSolver()}, ValueError, "'cholesky', 'cholmod' and 'dense'"),
        ({"approximation": "rational", "order": 9}, ValueError, "valid orders are 1 to 6"),
        ({"spacing": [1, 2, 3]}, ValueError, "spacing must be one positive number"),
        ({"padding": [-1, 2]}, ValueError, "padding must be"),
        ({"spacing": 1e-9}, MemoryError, "GB.*larger spacing"),
    ],
)
def test_settings_that_cannot_serve_are_explained(settings, error, message):
    with pytest.raises(error, match=message):
        fixed(KERNELS[2], **settings).fit(X, y)


def test_a_misleading_field_warns():
    with pytest.warns(UserWarning, match="Predictions suffer .* approximation='auto'"):
        fixed(Matern(3.0, nu=0.1)).fit(grid(12, 10), y)


@pytest.mark.parametrize("solver", ["dense", "cholesky"])
@pytest.mark.parametrize(
    ("kernel", "points"),
    [
        (1.5 * Matern(0.5), np.vstack([X[:-1], X[0] + 1e-12])),
        (Matern(100, nu=2.5), X),
        (Matern(100, nu=0.5), X),
    ],
    ids=str,
)
def test_near_singular_problems_are_solved(kernel, points, solver):
    gp = fixed(kernel, solver=solver).fit(points, y)
    assert_allclose(gp.predict(points), y, atol=1e-2)
    assert np.all(np.array(gp.predict(X_new, return_std=True)) ** 2 < 100)


@pytest.mark.slow
def test_copies_of_a_sparse_fit_predict_the_same(tmp_path):
    gp = fixed(KERNELS[2], solver="cholesky", spacing=0.1).fit(X, y)
    joblib.dump(gp, tmp_path / "gp")
    copies = [gp, gp, copy.deepcopy(gp), joblib.load(tmp_path / "gp", mmap_mode="r")]
    with ThreadPoolExecutor(2) as pool:
        first, *others = pool.map(lambda one: one.predict(X_new, return_std=True), copies)
    assert_allclose(others, [first] * 3, atol=1e-12)


@pytest.mark.parametrize(
    "name", [STATIONS[0], *(pytest.param(name, marks=pytest.mark.study) for name in STATIONS[1:])]
)
def test_held_out_error_is_within_five_percent_of_the_dense_materns(shared_data, name):
    ours, dense = (
        held_out_rmse(GP(), name, shared_data) for GP in (TaylorMaternGMRF, DifferenceFilterGP)
    )
    assert ours < 1.05 * dense


@pytest.mark.study
@pytest.mark.parametrize("nu", SMOOTHNESSES)
def test_the_rational_field_recovers_the_smoothness(nu):
    assert recovered(nu)[0] == pytest.approx(nu, abs=0.1)
