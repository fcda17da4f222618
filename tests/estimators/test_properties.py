"""What must hold for any kernel and sites, tried on seeded random ones."""

from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import special_ortho_group
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
)
from skcovprec.kernels import Cauchy, Matern, PoweredExponential, Spherical

pytestmark = pytest.mark.filterwarnings("ignore:Predictions suffer", "ignore:Only ")
SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.study) for seed in range(3, 15))]
NAMES = ["exact", "pcg", "tapered", "circulant", "markov", "auto"]


@dataclass(frozen=True)
class Problem:
    """Sites that are uniform, clustered or on a grid, in units of `length`, and a kernel."""

    X: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    targets: np.ndarray
    trend: str
    seed: int
    length: float = 1.0
    height: float = 1.0

    @classmethod
    def random(cls, seed, n, layout=None):
        rng = np.random.default_rng(seed)
        d, layout = (2, 1, 3, 2, 2)[seed % 5], layout or ("uniform", "clustered", "grid")[seed % 3]
        X = rng.random((n, d))
        if layout == "clustered":
            X = X[rng.integers(8, size=n)] + 0.07 * rng.standard_normal((n, d))
        elif layout == "grid":
            side = int(np.ceil((1.4 * n) ** (1 / d)))
            X = rng.permutation(np.argwhere(np.ones((side,) * d)))[:n] / side
        y = np.sin(X @ rng.normal(0, 5, (d, 4)) + 1).sum(axis=1) + rng.normal(0, 0.2, n)
        noise, trend = rng.uniform(0, 0.02, n) * (seed % 2), str(rng.choice(["constant", "linear"]))
        return cls(X, y, noise, rng.uniform(-0.1, 1.1, (25, d)), trend, seed)

    def kernel(self, only_matern=False, isotropic=True):
        rng, d = np.random.default_rng([self.seed, 1]), self.X.shape[1]
        scale = self.length * rng.uniform(0.1, 0.4, d)
        geometry = {"length_scale": scale[0] if isotropic or d == 1 else scale}
        if not isotropic and d > 1:
            geometry["angle"] = rng.uniform(-90, 90)
        shapes = [
            Matern(nu=rng.uniform(0.5, 2.2), **geometry),
            PoweredExponential(power=rng.uniform(0.7, 1.8), **geometry),
            Cauchy(**geometry) + 0.3 * Matern(0.05 * self.length, nu=0.5),
            Spherical(**geometry) * Matern(self.length),
        ]
        variance, nugget = self.height**2 * 10 ** rng.uniform([-0.5, -3], [0.5, -1])
        return variance * shapes[0 if only_matern else rng.integers(4)] + WhiteKernel(nugget)

    def estimator(self, name, isotropic=True):
        """With the kernel fixed, and with it whatever else the estimator would choose."""
        kernel = self.kernel(name == "markov", isotropic)
        spacing = self.length * {1: 0.01, 2: 0.05, 3: 0.15}[self.X.shape[1]]
        gp = {
            "pcg": DifferenceFilterGP(solver="pcg", random_state=0),
            "tapered": TaperedMLE(kriging="tapered", taper_range=0.3 * self.length),
            "circulant": CirculantEmbeddingGP(),
            "markov": TaylorMaternGMRF(spacing=spacing, padding=0.42 * self.length),
        }.get(name, DifferenceFilterGP())
        gp.set_params(kernel=kernel, trend=self.trend, optimizer=None)
        return AutoKriging([gp]) if name == "auto" else gp

    def kriged(self, gp, rows=slice(None)):
        gp = clone(gp).fit(self.X[rows], self.y[rows], self.noise[rows])
        return np.array(gp.predict(self.targets, return_std=True))

    def moved(self, move, **changes):
        return replace(self, X=move(self.X), targets=move(self.targets), **changes)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", NAMES)
def test_units_origin_rotation_and_row_order_change_nothing(name, seed):
    problem, rng = Problem.random(seed, 150), np.random.default_rng([seed, 2])
    gp, d = problem.estimator(name), problem.X.shape[1]
    expected, tolerance = problem.kriged(gp), {"atol": 1e-5, "rtol": 2e-3 * (name == "pcg")}
    assert_array_equal(problem.kriged(gp, rng.permutation(150)), expected)

    (length, height), origin = 10 ** rng.uniform(-6, 6, 2), rng.normal(0, 1e3, d)
    scaled = {"y": height * (problem.y + 100), "noise": height**2 * problem.noise}
    other = problem.moved(lambda X: length * (X + origin), length=length, height=height, **scaled)
    assert_allclose(
        other.kriged(other.estimator(name)) / height - [[100], [0]], expected, **tolerance
    )

    turn = special_ortho_group.rvs(d, random_state=rng) if d > 1 else -np.eye(1)
    if name == "markov":  # A lattice has axes, so only an exchange of them is exact.
        turn = np.eye(d)[::-1]
    assert_allclose(problem.moved(lambda X: X @ turn).kriged(gp), expected, **tolerance)


@pytest.mark.slow_except("-0")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("estimator", [DifferenceFilterGP, TaperedMLE])
def test_an_estimated_kernel_does_not_depend_on_rotation(estimator, seed):
    problem = Problem.random(5 * seed, 120)
    turn = special_ortho_group.rvs(2, random_state=seed)
    gp = estimator(ConstantKernel() * Matern() + WhiteKernel())
    assert_allclose(problem.moved(lambda X: X @ turn).kriged(gp), problem.kriged(gp), atol=1e-4)


@pytest.mark.slow_except("-0")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", NAMES)
def test_std_never_rises_when_data_are_added(name, seed):
    """The model's, that is. New data may well show that the local errors are larger."""
    problem = Problem.random(seed, 400)
    gp = problem.estimator(name, isotropic=False).set_params(error_bars="model")
    # With the outermost sites first, a lattice is the same for each count.
    outermost = np.r_[problem.X.argmin(axis=0), problem.X.argmax(axis=0)]
    order = np.argsort(~np.isin(np.arange(400), outermost), kind="stable")
    stds = np.array([problem.kriged(gp, order[:count])[1] for count in (20, 21, 100, 399, 400)])
    slack = 0.01 if name == "pcg" else 1e-9  # Its variances are upper bounds from subsets.
    assert np.all(stds[1:] <= stds[:-1] * (1 + slack))
    assert stds[-1].mean() < stds[0].mean()


SPARSE = ["cholesky", "cholmod"] if find_spec("sksparse") else ["cholesky"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("exact", "pcg"),
        ("circulant", "fft"),
        *((n, s) for n in ("tapered", "markov") for s in SPARSE),
    ],
)
def test_every_solver_agrees_with_dense(name, solver, seed):
    problem = Problem.random(seed, 600, "grid" if solver == "fft" else None)
    gp = problem.estimator(name, isotropic=False).set_params(random_state=0)
    fits = [
        clone(gp).set_params(solver=choice).fit(problem.X, problem.y, problem.noise)
        for choice in (solver, "dense")
    ]
    (mean, std), (exact_mean, exact_std) = (f.predict(problem.targets, True) for f in fits)
    iterative = solver in ("pcg", "fft")
    assert np.all(np.abs(mean - exact_mean) < (1e-3 if iterative else 1e-6) * exact_std)
    assert_allclose(std, exact_std, rtol=0.02 if iterative else 1e-6)
    (value, error), (exact_value, _) = (fit._log_likelihood(None) for fit in fits)
    assert abs(value - exact_value) < 5 * error + 1e-6 * abs(exact_value)


def test_a_periodic_likelihood_with_a_long_range_is_within_its_stated_error():
    test_every_solver_agrees_with_dense("circulant", "fft", seed=8)
