"""The fast path against dense linear algebra written out here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.ndimage import gaussian_filter
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Matern, Spherical
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._translate import translate
from skcovprec.solvers import PCGSolver

WIDE = (1e-9, 1e9)


def cloudy_grid(shape, rng):
    """Observed and hidden nodes. The gaps are ragged, and one is 40% of the grid across."""
    nodes = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    clouds = gaussian_filter(rng.standard_normal(shape), shape[0] / 20).ravel()
    hidden = (clouds > np.quantile(clouds, 0.85)) | (rng.random(len(nodes)) < 0.02)
    hidden |= np.linalg.norm(nodes / shape - 0.45, axis=1) < 0.2
    return rng.permutation(nodes[~hidden]), nodes[hidden]


def model(nu, nugget, length):
    kernel = ConstantKernel(2.0, WIDE) * Matern(length, nu=nu)
    return kernel + WhiteKernel(nugget, WIDE) if nugget else kernel


def simulate(kernel, X, rng):
    return 5 + cholesky(kernel(X).T, lower=True, overwrite_a=True) @ rng.standard_normal(len(X))


class Dense:
    """Ordinary kriging and the likelihood's derivatives, from one Cholesky factor."""

    def __init__(self, kernel, X, y):
        self.kernel, self.X = kernel, X
        self.lower = cholesky(kernel(X).T, lower=True, overwrite_a=True)
        self.ones, white = self.whiten(np.ones(len(X))), self.whiten(y)
        self.level = self.ones @ white / (self.ones @ self.ones)
        self.residual = white - self.level * self.ones

    def whiten(self, columns, trans="N"):
        return solve_triangular(self.lower, columns, trans, lower=True, check_finite=False)

    def krige(self, targets):
        cross = self.whiten(self.kernel(self.X, targets))
        left = 1 - self.ones @ cross
        cov = self.kernel(targets) - cross.T @ cross + np.outer(left, left) / np.sum(self.ones**2)
        return self.level + self.residual @ cross, cov

    def newton_step(self):
        """The step to the maximum of the likelihood, and the standard errors there."""
        n = len(self.X)
        inverse = lapack.dpotri(self.lower, lower=True)[0].T  # Its upper triangle.
        weights = self.whiten(self.residual, "T")
        # The score is exact. On large data the information is a mean over random vectors.
        probes = np.eye(n) if n < 3000 else np.random.default_rng(0).choice([-1, 1], (n, 400)) / 20
        probes = self.whiten(probes, "T")
        score, whitened = [], []
        # The kernels' own tests check these derivatives, which take a third of the usual memory.
        for slope in translate(self.kernel, Axes.euclidean(self.X.shape[1])).matrices(self.X)[1:]:
            trace = 2 * np.vdot(inverse, slope) - inverse.diagonal() @ slope.diagonal()
            score.append((weights @ slope @ weights - trace) / 2)
            whitened.append(self.whiten(slope @ probes).ravel())
        information = np.inner(whitened, whitened) / 2
        cov = np.linalg.inv(information)
        step = cov @ score
        if "White" in repr(self.kernel) and step[-1] < -1:  # The nugget stops at zero.
            step -= cov[-1] / cov[-1, -1] * (step[-1] + 1)
        return step, np.sqrt(cov.diagonal())


def assert_close_from_above(std, variance):
    """A subset of the data can only overstate `std`. Any shortfall is rounding."""
    excess = std / np.sqrt(variance) - 1
    assert np.quantile(np.abs(excess), 0.99) < 0.02
    assert excess.min() > -1e-6


def assert_agrees_with_dense(gp, X, y, targets, embed=np.asarray):
    assert gp.solver_ == "pcg"
    dense = Dense(gp.kernel_, embed(X), y)
    expected, cov = dense.krige(embed(targets))
    nugget = gp.kernel_(embed(X[:1])) - gp.kernel_(embed(X[:1]), embed(X[:1]))
    mean, std = gp.predict(targets, return_std=True)
    assert np.max(np.abs(mean - expected) / std) < 1e-3
    assert_close_from_above(std, cov.diagonal())
    field = gp.predict(targets, return_std=True, include_noise=False)[1]
    assert_close_from_above(field, cov.diagonal() - nugget[0])
    if gp.optimizer is not None:
        step, errors = dense.newton_step()
        assert np.max(np.abs(step / errors)) < 0.25
        assert_allclose(np.sqrt(gp.theta_cov_.diagonal()), errors, rtol=0.1)
        assert np.all(np.sqrt(gp.theta_probe_cov_.diagonal()) < 0.1 * errors)
    logdet = 2 * np.log(dense.lower.diagonal()).sum()
    exact = -(logdet + dense.residual @ dense.residual + len(y) * np.log(2 * np.pi)) / 2
    stated = float((gp.summary() + "± 0").split("±")[1].split()[0])
    assert gp.log_marginal_likelihood() == pytest.approx(exact, abs=4 * stated + 1e-3)


@pytest.mark.slow_except("1.5-0.05")
@pytest.mark.parametrize("side", [46, pytest.param(100, marks=pytest.mark.study)])
@pytest.mark.parametrize("nugget", [0, 0.05])
@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5])
def test_gappy_images(side, nu, nugget):
    rng = np.random.default_rng(int(10 * nu))
    X, hidden = cloudy_grid((side, side), rng)
    kernel = model(nu, nugget, side / 8)
    y = simulate(kernel, X, rng)
    gp = DifferenceFilterGP(model(nu, nugget and 1, 1), solver="pcg", random_state=0).fit(X, y)
    between_nodes = np.vstack([rng.uniform(-5, side + 5, (200, 2)), X[:20] + 0.02])
    assert_agrees_with_dense(gp, X, y, np.vstack([hidden, between_nodes]))


@pytest.mark.study
@pytest.mark.parametrize("width", [4, 8, 11, 14])
@pytest.mark.parametrize(("nu", "length"), [(0.5, 100), (1.5, 60), (2.5, 12)])
def test_std_under_clouds_of_any_width(width, nu, length):
    clouds = gaussian_filter(np.random.default_rng(width).standard_normal((100, 100)), width)
    X, hidden = np.argwhere(clouds < np.median(clouds)), np.argwhere(clouds > np.median(clouds))
    kernel, y = model(nu, 2e-7, length), np.random.default_rng(0).normal(size=len(X))
    std = DifferenceFilterGP(kernel, optimizer=None).fit(X, y).predict(hidden[::5], True)[1]
    excess = std / np.sqrt(Dense(kernel, X, y).krige(hidden[::5])[1].diagonal()) - 1
    assert excess.min() > -1e-3 and np.quantile(excess, 0.99) < 0.02


@pytest.mark.slow_except("line")
@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        ((2000,), model(1.5, 0.01, 30)),
        ((14, 12, 11), model(0.5, 0.05, [6, 3, 2])),
        ((44, 40), 2 * Matern([12, 4], nu=1, angle=35, angle_bounds="free") + WhiteKernel(0.02)),
        ((44, 40), 2 * Matern(8, nu=0.8, nu_bounds=(0.1, 5))),
    ],
    ids=["line", "volume", "rotated", "smoothness"],
)
def test_other_grids(shape, kernel):
    rng = np.random.default_rng(1)
    X, hidden = cloudy_grid(shape, rng)
    y = simulate(kernel, X, rng)
    gp = DifferenceFilterGP(kernel, solver="pcg", random_state=0).fit(X, y)
    assert_agrees_with_dense(gp, X, y, hidden)


def on_the_sphere(X):
    lon, lat = np.radians(X.T)
    return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def tracks(rng, n, n_axes):
    """Sites strung closely along a few straight lines."""
    starts, directions = rng.random((2, 12, 1, n_axes))
    return (starts + rng.random((12, n // 12, 1)) * (directions - 0.5)).reshape(-1, n_axes)


@pytest.mark.slow_except("tracks")
@pytest.mark.parametrize(
    ("layout", "kernel"),
    [
        ("line", model(0.5, 0.05, 0.05)),
        ("tracks", model(1.5, 0.01, 0.2)),
        ("boreholes", model(0.5, 0.1, 0.2)),
        ("plane", model(0.5, 0, 0.1)),
        ("plane", model(2.5, 0.1, 0.3)),
        ("plane", 2 * RBF(0.2) + WhiteKernel(0.1)),
        ("sphere", model(1.0, 0.05, 3000)),
    ],
    ids=str,
)
def test_scattered_sites(layout, kernel):
    rng = np.random.default_rng(2)
    X = {
        "line": rng.random((2000, 1)),
        "tracks": tracks(rng, 2000, 2),
        "boreholes": tracks(rng, 2000, 3),
        "plane": rng.random((2000, 2)),
        "sphere": rng.uniform([0, -90], [360, 90], (2000, 2)),
    }[layout]
    X, targets = np.vsplit(rng.permutation(X), [1800])
    targets = np.vstack([targets, rng.uniform(X.min(axis=0), X.max(axis=0), (200, X.shape[1]))])
    metric, embed = ("lonlat", on_the_sphere) if layout == "sphere" else ("euclidean", np.asarray)
    y = simulate(kernel, embed(X), rng)
    gp = DifferenceFilterGP(kernel, metric=metric, solver="pcg", random_state=0).fit(X, y)
    assert_agrees_with_dense(gp, X, y, targets, embed)
    assert ("solved directly" in gp.summary()) == ("RBF" in repr(kernel))


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "columns", "value"),
    [
        ("baja_bathymetry", ["lon", "lat"], "depth"),
        ("babbitt_boreholes", ["X"], "cu"),
        ("argo2016", ["lon", "lat"], "temp100"),
        ("cenogrid", ["age"], "d18o"),
    ],
)
def test_real_scattered_sites(shared_data, name, columns, value):
    data = np.load(shared_data / f"{name}.npz")
    X, y = np.column_stack([data[column] for column in columns]), data[value]
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(y)))
    train, test = rows[:15_000], rows[15_000:16_000]
    metric, embed = ("lonlat", on_the_sphere) if name == "argo2016" else ("euclidean", np.asarray)
    gp = DifferenceFilterGP(model(0.5, 1, 1), metric=metric, random_state=0).fit(X[train], y[train])
    assert_agrees_with_dense(gp, X[train], y[train], X[test], embed)


def test_time_has_its_own_length_scale_on_the_sphere():
    rng = np.random.default_rng(3)
    X = rng.uniform([150, -30, 0], [230, 30, 90], (1500, 3))

    def embed(X):
        return np.column_stack([on_the_sphere(X[:, :2]), X[:, 2]])

    y = simulate(model(0.5, 0.05, [2000, 2000, 2000, 40]), embed(X), rng)
    gp = DifferenceFilterGP(model(0.5, 1, [1, 1]), metric="lonlat", solver="pcg", random_state=0)
    mean, std = gp.fit(X[100:], y[100:]).predict(X[:100], return_std=True)
    errors = np.sqrt(gp.theta_cov_.diagonal())
    assert np.all(np.abs(gp.kernel_.theta - np.log([2, 2000, 40, 0.05])) < 3 * errors)
    sill, space, time, nugget = np.exp(gp.kernel_.theta)
    flat = sill * Matern([space] * 3 + [time], nu=0.5) + WhiteKernel(nugget)
    expected, cov = Dense(flat, embed(X[100:]), y[100:]).krige(embed(X[:100]))
    assert np.max(np.abs(mean - expected) / std) < 1e-3
    assert_allclose(std, np.sqrt(cov.diagonal()), rtol=0.02)


@pytest.mark.slow_except("Spherical")
@pytest.mark.parametrize(
    ("kernel", "shift"),
    [(model(0.5, 0.1, 6), 0), (model(2.5, 0, 5), 0), (Spherical(9) + WhiteKernel(0.1), 0.3)],
    ids=str,
)
def test_draws_have_the_joint_covariance(kernel, shift):
    rng = np.random.default_rng(4)
    X, hidden = cloudy_grid((46, 46), rng)
    y, targets = simulate(kernel, X, rng), hidden + shift
    gp = DifferenceFilterGP(kernel, solver="pcg", optimizer=None, random_state=0).fit(X, y)
    expected, cov = Dense(kernel, X, y).krige(targets)
    assert_allclose(gp.predict(targets[:30], return_cov=True)[1], cov[:30, :30], atol=1e-5)
    count = 200
    errors = gp.sample_y(targets, count) - expected[:, None]
    white = solve_triangular(cholesky(cov, lower=True), errors, lower=True)
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    # White noise has no direction of larger variance than this, and the draws none of less.
    edge = np.sqrt(len(white)) + np.sqrt(count) * np.array([1, -1])
    assert_allclose(np.linalg.svd(white, compute_uv=False)[[0, -1]], edge, atol=1.0)
    assert np.var(errors.mean(axis=0)) == pytest.approx(cov.mean(), rel=4 * np.sqrt(2 / count))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel", [2 * RBF(0.3) + WhiteKernel(0.01), model(0.5, 0.01, 0.3)], ids=str
)
def test_a_dense_fit_draws_at_many_points(kernel):
    rng = np.random.default_rng(8)
    X, targets = rng.random((60, 2)), rng.random((2500, 2))
    y = simulate(kernel, X, rng)
    expected, cov = Dense(kernel, X, y).krige(targets)
    errors = DifferenceFilterGP(kernel, optimizer=None).fit(X, y).sample_y(targets, 64).T - expected
    white = solve_triangular(cholesky(cov, lower=True), errors.T, lower=True)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    values, vectors = np.linalg.eigh(cov)
    leading = errors @ vectors[:, -20:] / np.sqrt(values[-20:])
    assert abs(np.mean(leading**2) - 1) < 4 * np.sqrt(2 / leading.size)


@pytest.fixture(scope="module")
def image():
    rng = np.random.default_rng(5)
    X, hidden = cloudy_grid((40, 40), rng)
    return X, simulate(model(0.5, 0.1, 6), X, rng) + 0.1 * X[:, 0], hidden


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["exact", "filter"])
def test_reml_with_a_trend_and_replicates_matches_the_dense_solver(image, likelihood):
    X, y, hidden = image
    y = np.column_stack([y, simulate(model(0.5, 0.1, 6), X, np.random.default_rng(6))])
    settings = {"kernel": model(0.5, 1, 1), "trend": "quadratic", "reml": True, "random_state": 0}
    dense = DifferenceFilterGP(solver="dense", **settings).fit(X, y)
    fast = DifferenceFilterGP(solver="pcg", likelihood=likelihood, **settings).fit(X, y)
    errors = np.sqrt(dense.theta_cov_.diagonal())
    assert np.all(np.abs(fast.kernel_.theta - dense.kernel_.theta) < 0.25 * errors)
    theta = dense.kernel_.theta + errors
    assert fast.log_marginal_likelihood(theta) == pytest.approx(
        dense.log_marginal_likelihood(theta), abs=0.2 if likelihood == "exact" else 2
    )
    assert ("Vecchia" in fast.summary()) == (likelihood == "filter")
    assert_allclose(fast.predict(hidden), dense.predict(hidden), atol=0.05)


@pytest.mark.slow
def test_the_probes_error_is_the_spread_over_seeds(image):
    X, y, _ = image
    fits = [
        DifferenceFilterGP(model(0.5, 0.1, 6), solver="pcg", n_probes=4, random_state=seed).fit(
            X, y
        )
        for seed in range(20)
    ]
    spread = np.std([gp.kernel_.theta for gp in fits], axis=0, ddof=1)
    stated = np.sqrt(np.mean([gp.theta_probe_cov_.diagonal() for gp in fits], axis=0))
    assert_allclose(spread, stated, rtol=0.5)
    assert {gp.n_probes_ for gp in fits} == {4}


@pytest.mark.slow
@pytest.mark.parametrize("scatter", [0, 0.4])
def test_a_seed_gives_the_same_result_at_any_n_jobs(scatter):
    rng = np.random.default_rng(7)
    X, hidden = cloudy_grid((90, 90), rng)
    X += scatter * rng.random(X.shape)
    y = np.sin(X / 7).sum(axis=1) + np.cos(X.prod(axis=1) / 300) + rng.normal(0, 0.1, len(X))
    one, three = (
        DifferenceFilterGP(model(0.5, 1, 1), n_jobs=n_jobs, random_state=0).fit(X, y)
        for n_jobs in (1, 3)
    )
    assert_array_equal(one.kernel_.theta, three.kernel_.theta)
    assert_array_equal(*(gp.predict(hidden, return_std=True) for gp in (one, three)))


def test_a_solve_that_does_not_converge_warns_with_remedies(image):
    gp = DifferenceFilterGP(model(1.5, 0.1, 20), solver=PCGSolver(max_iter=1), optimizer=None)
    with pytest.warns(ConvergenceWarning, match="did not converge.*max_iter"):
        gp.fit(*image[:2])


@pytest.mark.filterwarnings("ignore:Only .* values estimate")
def test_a_fit_that_does_not_converge_warns_with_remedies():
    X = np.linspace(0, 1, 40)[:, None]
    with pytest.warns(ConvergenceWarning, match="did not converge.*nugget"):
        gp = DifferenceFilterGP(ConstantKernel() * RBF()).fit(X, np.sin(3 * X[:, 0]))
    assert not gp.converged_
    assert "NOT converged" in gp.summary()


def test_an_estimate_held_at_its_bound_warns(image):
    kernel = ConstantKernel() * Matern(0.5, (0.1, 1), nu=0.5) + WhiteKernel()
    with pytest.warns(ConvergenceWarning) as caught:
        DifferenceFilterGP(kernel, solver="pcg", random_state=0).fit(*image[:2])
    assert "Widen k1__k2__length_scale_bounds" in str(caught[0].message)
