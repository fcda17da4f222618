"""`predict_block` from subsets of many sites, against universal kriging in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec.inference.prediction import _kriging
from skcovprec.kernels import Matern

N = DENSE_LIMIT + 50
rng = np.random.default_rng(0)
SITES = rng.random((N, 3))
CLUSTERS = SITES[rng.integers(20, size=N), :2] + rng.normal(0, 0.01, (N, 2))
SPACE_TIME = Matern([0.3, 0.3, 1e5], nu=0.5) * Matern([1e5, 1e5, 0.2], nu=0.5)
# The field, the noise, the sites, the size of a block, and the rules that the means must use.
CASES = {
    "plane": (Matern(0.2, nu=0.5), 0.01, SITES[:, :2], [0.03, 0.02], {1}),
    "smooth": (Matern(0.1, nu=2.5), 1e-4, SITES[:, :2], [0.07, 0.07], {0, 1, 2}),
    "rotated": (Matern([0.6, 0.1], angle=30, nu=0.5), 0.01, SITES[:, :2], [0.02, 0.02], {1}),
    "pooled": (Matern(0.8), 1.0, CLUSTERS, [0.03, 0.03], {1}),
    "volume": (Matern(0.1, nu=0.5), 0.02, SITES, [0.05, 0.05, 0.05], {1}),
    "slice": (Matern(0.3), 0.01, SITES, [0.1, 0.0, 0.1], {1}),
    "ridge": (SPACE_TIME, 0.01, SITES, [0.01, 0.01, 0.01], {0}),
}


def quadratic(points):
    ones = np.c_[np.ones(len(points)), points]
    i, j = np.triu_indices(ones.shape[1])
    return ones[:, i] * ones[:, j]


def offsets(size):
    """Gauss's two points in equal parts of each side, whose weights are equal."""
    parts = 8 if np.count_nonzero(size) == 2 else 4
    line = (np.arange(parts)[:, None] + 0.5 + np.array([-1, 1]) / np.sqrt(12)).ravel() / parts - 0.5
    lines = [side * line if side else [0.0] for side in size]
    return np.stack(np.meshgrid(*lines), -1).reshape(-1, len(size))


def dense_blocks(field, factor, X, y, centres, size):
    nodes, basis = centres[:, None] + offsets(size), quadratic(X)
    cross = np.array([field(x, X).mean(axis=0) for x in nodes])
    weights, solved = cho_solve(factor, cross.T).T, cho_solve(factor, basis)
    unexplained = np.array([quadratic(x).mean(axis=0) for x in nodes]) - weights @ basis
    shift = np.linalg.solve(basis.T @ solved, unexplained.T).T
    variance = field(nodes[0]).mean() - np.sum(weights * cross, 1) + np.sum(shift * unexplained, 1)
    return (weights + shift @ solved.T) @ y, np.sqrt(variance)[:, None]


@pytest.mark.slow_except("plane")
@pytest.mark.parametrize("case", CASES)
def test_means_from_few_nodes_agree_with_dense_algebra(case, monkeypatch):
    field, noise, X, size, rules = CASES[case]
    rng, d = np.random.default_rng(1), X.shape[1]
    factor = cho_factor(field(X) + noise * np.eye(N), lower=True)
    # The trend is so curved that its average over a block is far from its value at the centre.
    y = np.tril(factor[0]) @ rng.normal(size=(N, 2)) + 1000 * X[:, :1] ** 2
    centres = np.vstack([X[:6] + 0.002, rng.uniform(-0.05, 1.05, (18, d))])
    gp = DifferenceFilterGP(
        field + WhiteKernel(noise), trend="quadratic", solver="pcg", optimizer=None, random_state=0
    ).fit(X, y)
    used, krige_blocks = set(), _kriging.krige_blocks

    def noting_the_rules(*arguments):
        found = krige_blocks(*arguments)
        used.update(found.orders.tolist())
        return found

    monkeypatch.setattr(_kriging, "krige_blocks", noting_the_rules)
    mean, std = gp.predict_block(centres, size, return_std=True)
    expected, expected_std = dense_blocks(field, factor, X, y, centres, size)
    assert rules <= used
    assert case != "ridge" or used == rules
    assert case != "pooled" or len(gp._fitted.posterior._subsets.sites) < N
    assert np.max(np.abs(mean - expected) / expected_std) < 0.08
    assert np.max(np.abs(std / expected_std - 1)) < 0.03
    assert np.max(np.abs(gp.predict_block(centres[::5], size) - mean[::5]) / std[::5]) < 1e-3


def test_a_block_is_the_same_among_many_in_its_tile():
    X = SITES[:, :2]
    gp = DifferenceFilterGP(Matern(0.2, nu=0.5) + WhiteKernel(0.01), solver="pcg", optimizer=None)
    gp.fit(X, np.sin(30 * X[:, 0]))
    centres = 0.5 + 0.02 * X[:150]
    together = np.array(gp.predict_block(centres, 0.02, return_std=True))
    for row in (0, 77, 149):
        alone = gp.predict_block(centres[[row]], 0.02, return_std=True)
        assert_allclose(alone, together[:, [row]], atol=1e-6)
    points = gp.predict(centres, return_std=True, include_noise=False)
    assert_allclose(gp.predict_block(centres, 0.0, return_std=True)[0], points[0], atol=1e-6)
    assert_allclose(gp.predict_block(centres, 0.0, return_std=True)[1], points[1], rtol=0.01)


@pytest.mark.slow
def test_a_mean_follows_the_kinks_of_a_kernel_that_is_rough_in_time():
    """A product's average is the product of its factors' averages, which can be very fine."""
    space, time, side = Matern(0.3, nu=0.5), Matern(0.2, nu=0.5), 0.05
    factor = cho_factor(space(SITES[:, :2]) * time(SITES[:, 2:]) + 0.01 * np.eye(N), lower=True)
    y = np.tril(factor[0]) @ np.random.default_rng(2).normal(size=N)
    gp = DifferenceFilterGP(SPACE_TIME + WhiteKernel(0.01), trend=None, optimizer=None)
    centres, instants = SITES[:40] + 0.013, side * np.linspace(-0.4975, 0.4975, 200)[:, None]
    mean, std = gp.fit(SITES, y).predict_block(centres, side, return_std=True)
    cross = [
        space(x[:2] + offsets([side, side]), SITES[:, :2]).mean(axis=0)
        * time(x[2] + instants, SITES[:, 2:]).mean(axis=0)
        for x in centres
    ]
    assert np.max(np.abs(mean - cross @ cho_solve(factor, y)) / std) < 0.05
