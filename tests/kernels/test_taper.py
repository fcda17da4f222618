import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF

from skcovprec.kernels import Matern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._taper import least_order, wendland
from skcovprec.kernels._translate import translate

t = np.linspace(0, 1, 21)


@pytest.mark.parametrize(
    ("order", "dimension", "expected"),
    [
        (0, 2, (1 - t) ** 2),
        (1, 2, (1 - t) ** 4 * (1 + 4 * t)),
        (2, 3, (1 - t) ** 6 * (3 + 18 * t + 35 * t**2) / 3),
        (3, 3, (1 - t) ** 8 * (1 + 8 * t + 25 * t**2 + 32 * t**3)),
        (1, 5, (1 - t) ** 5 * (1 + 5 * t)),
    ],
)
def test_wendland_functions_have_their_closed_forms(order, dimension, expected):
    assert_allclose(wendland(order, dimension)(t**2), expected, atol=1e-14)


@pytest.mark.parametrize(("order", "dimension"), [(0, 8), (2, 10), (11, 2)])
def test_wendland_functions_are_positive_definite(order, dimension):
    points = np.random.default_rng(0).random((200, dimension))
    matrix = wendland(order, dimension)(cdist(points, points, "sqeuclidean") / dimension * 4)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


@pytest.mark.parametrize(
    ("kernel", "axes", "order"),
    [
        (Matern(nu=0.1), Axes.euclidean(1), 1),
        (Matern(nu=0.5), Axes.euclidean(3), 1),
        (Matern(nu=1.0), Axes.euclidean(1), 1),
        (Matern(nu=1.0), Axes.euclidean(2), 2),
        (Matern(nu=1.8), Axes.lonlat(2), 2),
        (Matern(nu=1.8), Axes.euclidean(3), 3),
        (Matern(nu=2.5) + Matern(nu=0.5), Axes.euclidean(2), 1),
        (RBF(), Axes.euclidean(2), None),
    ],
)
def test_least_order_follows_the_theorem(kernel, axes, order):
    assert least_order(translate(kernel, axes), axes) == order
