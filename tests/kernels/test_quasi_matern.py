import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovprec.kernels import Matern, QuasiMatern


@pytest.mark.parametrize(
    ("lengths", "nu", "spacing", "size"),
    [([9.0], 0.2, [0.5], 2048), ([3, 1], 1.3, [1, 0.5], 128), ([0.3, 2, 1], 8, [1, 1, 1], 48)],
)
def test_it_is_the_transform_of_the_papers_spectrum(lengths, nu, spacing, size):
    d, alpha = len(lengths), np.multiply(lengths, np.sqrt(2 / nu))
    sines = np.sin(np.pi * np.moveaxis(np.indices((size,) * d), 0, -1) / size)
    image = np.fft.ifftn(
        (1 + np.sum((alpha / spacing * sines) ** 2, axis=-1)) ** (-nu - d / 2)
    ).real
    lags = np.argwhere(np.ones((6,) * d))
    values = QuasiMatern(lengths, nu=nu, spacing=spacing)(np.zeros((1, d)), lags * spacing)
    assert_allclose(values[0], image[tuple(lags.T)] / image.flat[0], atol=1e-6)


def test_it_tends_to_the_matern_on_a_fine_lattice():
    X = np.random.default_rng(0).random((20, 2))
    assert_allclose(QuasiMatern(0.4, nu=1.2, spacing=1e-4)(X), Matern(0.4, nu=1.2)(X), atol=1e-5)


@pytest.mark.parametrize("length_scale", [1.5, [2.0, 0.7]])
def test_gradient_and_definiteness_between_the_nodes(length_scale):
    X = 4 * np.random.default_rng(1).random((60, 2))
    kernel = QuasiMatern(length_scale, nu=0.8, nu_bounds=(0.1, 5))
    K, gradient = kernel(X, eval_gradient=True)
    assert np.linalg.eigvalsh(K).min() > 0
    for j, step in enumerate(1e-4 * np.eye(kernel.n_dims)):
        up, down = (kernel.clone_with_theta(kernel.theta + move)(X) for move in (step, -step))
        assert_allclose(gradient[..., j], (up - down) / 2e-4, atol=1e-5)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="spacing must be one positive number"):
        QuasiMatern(spacing=[1, 2, 3])(np.eye(2))
    with pytest.raises(ValueError, match="finite nu"):
        QuasiMatern(nu=np.inf)(np.eye(2))
