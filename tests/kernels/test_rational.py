import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from skcovprec.kernels import Matern, RationalSpectrum

SPECTRA = [
    ((1j, -1j), ()),
    ((1.0, 4.0), ()),
    ((2.0, 2.0, 0.5, 7.0), (3.0,)),
    ((-3 + 2j, -3 - 2j, -3 + 2j, -3 - 2j, 1.0), (-1.0, -1.0)),
]


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(("poles", "zeros"), SPECTRA)
def test_correlation_is_the_fourier_transform_of_the_spectrum(poles, zeros, d):
    w = np.r_[np.linspace(0, 20, 20_001), np.linspace(20, 4000, 200_001)[1:]]
    ratio = np.prod(w**2 + np.c_[list(zeros)], axis=0) / np.prod(w**2 + np.c_[list(poles)], axis=0)
    density = ratio.real * w ** (d - 1)
    decay = 2 * (len(poles) - len(zeros)) - d
    variance = integrate.simpson(density, x=w) + w[-1] ** -decay / decay
    wave = {1: np.cos, 2: special.j0, 3: lambda x: np.sinc(x / np.pi)}[d]
    lags = np.array([0.1, 0.7, 2.0, 5.0])
    expected = [integrate.simpson(density * wave(w * r), x=w) / variance for r in lags]
    kernel = RationalSpectrum(3.0, poles=poles, zeros=zeros)
    values = kernel(np.zeros((1, d)), 3 * np.outer(np.r_[0, 1e-9, lags], np.eye(d)[0]))[0]
    assert_allclose(values, [1, 1, *expected], atol=1e-7)


@pytest.mark.parametrize(("count", "d"), [(1, 1), (2, 1), (2, 2), (2, 3), (5, 2)])
def test_equal_poles_give_a_matern(count, d):
    X, nu = np.random.default_rng(0).random((20, d)), count - d / 2
    assert_allclose(RationalSpectrum(poles=[2 * nu] * count)(X), Matern(nu=nu)(X), atol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("poles", "zeros"), SPECTRA)
def test_gradient_matches_finite_differences(poles, zeros, d):
    X = np.random.default_rng(1).random((15, d))
    lengths = [0.3, 0.6, 1][:d]
    kernel = RationalSpectrum(lengths, poles=poles, zeros=zeros, angle=20, angle_bounds="free")
    K, gradient = kernel(X, eval_gradient=True)
    assert np.linalg.eigvalsh(K)[0] > 0
    for j, step in enumerate(1e-5 * np.eye(kernel.n_dims)):
        up, down = (kernel.clone_with_theta(kernel.theta + s)(X) for s in (step, -step))
        assert_allclose(gradient[..., j], (up - down) / 2e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "d", "message"),
    [
        ({"poles": (1.0,)}, 2, "at least 2 more pole"),
        ({"poles": (1j, 1.0)}, 1, "conjugate pairs"),
        ({"poles": (0.0, 1.0)}, 1, "must be positive"),
        ({"zeros": (-1.0,)}, 1, "changes sign"),
        ({"poles": (1.0, 1 + 1e-9)}, 1, "Make the close ones equal"),
        ({}, 4, "at most 3 dimensions"),
    ],
)
def test_invalid_spectra_name_the_cause(settings, d, message):
    with pytest.raises(ValueError, match=message):
        RationalSpectrum(**settings)(np.zeros((2, d)))
