"""The public functions, against the paper's examples and dense algebra."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, integrate, special
from scipy.sparse import eye_array

from skcovprec import markov
from skcovprec.kernels import Matern


def matern(distance, alpha, d):
    """The paper's eq. 1 for κ = σ = 1."""
    nu = alpha - d / 2
    variance = special.gamma(nu) / (special.gamma(alpha) * (4 * np.pi) ** (d / 2))
    return variance * Matern(np.sqrt(2 * nu), nu=nu)([[0]], np.reshape(distance, (-1, 1)))[0]


def relative_error(covariance, alpha, spacing):
    """The largest, over the variance, at lags up to 10."""
    lags = np.indices((round(10 / spacing) + 1,) * covariance.ndim).reshape(covariance.ndim, -1)
    exact = matern(spacing * np.linalg.norm(lags, axis=0), alpha, covariance.ndim)
    return np.abs(covariance[tuple(lags)] - exact).max() / exact[0]


def test_the_coefficients_of_the_one_dimensional_example():
    expected = [Fraction(text) for text in ["1", "3/2", "3/8", "-1/16", "3/128"]]
    assert markov.taylor_coefficients(1.5, 4).tolist() == expected


def test_the_series_converges_within_kappa():
    coefficients = markov.taylor_coefficients(2.3, 60, kappa=2)
    assert np.polyval(coefficients[::-1], 1.5**2) == pytest.approx((4 + 1.5**2) ** 2.3)


def test_the_error_of_the_two_dimensional_example_is_least_at_order_four():
    errors = {
        order: relative_error(
            markov.taylor_covariance((400, 400), np.pi, order, spacing=0.1), np.pi, 0.1
        )
        for order in markov.valid_orders(np.pi, 2)
    }
    assert min(errors, key=errors.get) == 4
    assert errors[4] == pytest.approx(0.0025, abs=2e-4)


def test_equation_13_as_printed_is_far_worse():
    line = (2 - 2 * np.cos(2 * np.pi * fft.fftfreq(400))) / 0.1**2
    a = markov.taylor_coefficients(np.pi, 4)
    printed = a[0] + sum(a[k] * (line[:, None] ** k + line**k) for k in range(1, 5))
    error = relative_error(fft.ifft2(1 / (0.1**2 * printed)).real, np.pi, 0.1)
    assert error == pytest.approx(0.13, abs=0.01)


@pytest.mark.parametrize("alpha", [1.2, 1.5, 2.0, 2.9, np.pi, 5.5])
def test_valid_orders_are_those_with_a_positive_polynomial(alpha):
    t = np.geomspace(1e-3, 1e6, 2000)
    polynomials = {k: markov.taylor_coefficients(alpha, k)[::-1] for k in range(2, 13)}
    positive = [k for k, c in polynomials.items() if np.polyval(c, t).min() > 0]
    assert markov.valid_orders(alpha, 2) == positive
    assert markov.valid_orders(alpha, 1) == [1, *positive]


@pytest.mark.parametrize("shape", [(12,), (7, 9), (4, 5, 3)])
def test_the_precision_is_the_polynomial_of_a_dense_laplacian(shape):
    spacing, laplacian = np.array([0.5, 0.8, 1.1])[: len(shape)], np.zeros((1, 1))
    for n, step in zip(shape, spacing, strict=True):
        line = (2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)) / step**2
        laplacian = np.kron(laplacian, np.eye(n)) + np.kron(np.eye(len(laplacian)), line)
    expected = (
        spacing.prod()
        / 3
        * sum(
            special.binom(1.7, k) * 1.3 ** (2 * (1.7 - k)) * np.linalg.matrix_power(laplacian, k)
            for k in range(5)
        )
    )
    arguments = {"alpha": 1.7, "order": 4, "kappa": 1.3, "spacing": spacing, "sigma2": 3}
    assert_allclose(markov.taylor_precision(shape, **arguments).toarray(), expected, atol=1e-10)
    terms = markov.difference_operators(shape, **arguments)
    assert_allclose(sum(w * rows.T @ rows for w, rows in terms).toarray(), expected, atol=1e-10)
    covariance = markov.taylor_covariance(shape, **arguments)
    assert_allclose(covariance.ravel(), np.linalg.inv(expected)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "alpha", "order", "spacing"),
    [(201, 1.5, 4, 0.1), ((20, 24), 1.5, 4, 0.5), ((20, 20), np.pi, 6, 1), ((5, 6, 7), 1.8, 4, 1)],
)
def test_the_updated_and_downdated_factor_is_the_direct_one(shape, alpha, order, spacing):
    terms = markov.difference_operators(shape, alpha, order, spacing=spacing)
    assert min(weight for weight, _ in terms) < 0
    precision = markov.taylor_precision(shape, alpha, order, spacing=spacing)
    (updated, rows), (direct, same) = (
        markov.cholesky_by_updates(terms),
        markov.cholesky_direct(precision),
    )
    assert_array_equal(rows, same)
    dense = np.linalg.cholesky(precision.toarray()[np.ix_(rows, rows)]).T
    for factor in (updated, direct):
        assert_allclose(factor.toarray(), dense, atol=1e-8 * dense.max())


def test_updates_keep_digits_that_the_assembled_precision_loses():
    arguments = {"shape": 400, "alpha": 1.5, "order": 6, "spacing": 0.05}
    upper, order = markov.cholesky_by_updates(markov.difference_operators(**arguments))
    root = np.linalg.inv(upper.toarray())[np.argsort(order)]
    assert_allclose(root @ root[0], markov.taylor_covariance(**arguments), atol=1e-6)
    assert np.linalg.cond(markov.taylor_precision(**arguments).toarray()) > 1e15


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_band_limited_covariance_is_the_integral_of_its_spectrum(d):
    def section(x):
        """The spectrum, integrated over the other frequencies within the band."""
        if d == 1:
            return (4 + x * x) ** -1.8
        ring = (lambda t: 2) if d == 2 else (lambda t: 2 * np.pi * t)
        return integrate.quad(
            lambda t: ring(t) * (4 + x * x + t * t) ** -1.8, 0, np.sqrt(4 - x * x)
        )[0]

    distances = [0.0, 1.3, 25.0]
    waves = [integrate.quad(section, 0, 2, weight="cos", wvar=r)[0] for r in distances]
    got = markov.band_limited_covariance(distances, 1.8, d, kappa=2, sigma2=3)
    assert_allclose(got, 6 * np.array(waves) / (2 * np.pi) ** d, atol=1e-9)


def test_the_taylor_field_tends_to_the_band_limited_one():
    limit = markov.band_limited_covariance(0.1 * np.arange(100), 1.5, 1)
    fields = (markov.taylor_covariance(20_000, 1.5, k, spacing=0.1)[:100] for k in (4, 10, 30, 90))
    errors = [np.abs(field - limit).max() / limit[0] for field in fields]
    assert np.all(np.diff(errors) < 0)
    assert errors[-1] < 0.05


@pytest.mark.parametrize("shape", [(9,), (8, 7), (6, 5, 8)])
def test_shannon_interpolation_is_exact_within_the_band(shape):
    rng, d = np.random.default_rng(0), len(shape)
    frequencies = 2 * np.pi * rng.integers(-2, 3, (d, 5)) / (0.3 * np.array(shape)[:, None])

    def field(points):
        return np.cos(points @ frequencies + np.arange(5)).sum(axis=-1)

    nodes, points = 0.3 * np.moveaxis(np.indices(shape), 0, -1), rng.uniform(-5, 5, (20, d))
    assert_allclose(
        markov.shannon_interpolate(field(nodes), points, 0.3), field(points), atol=1e-12
    )
    noise = rng.normal(size=shape)
    assert_allclose(markov.shannon_interpolate(noise, nodes.reshape(-1, d), 0.3), noise.ravel())


def test_bad_arguments_are_explained():
    with pytest.raises(ValueError, match="order=3 .* valid orders are 1, 2, 4, 6, "):
        markov.taylor_precision(10, 1.5, 3)
    with pytest.raises(ValueError, match="must exceed 1;"):
        markov.taylor_precision((5, 5), 0.9, 2)
    with pytest.raises(ValueError, match="1, 2 or 3 dimensions"):
        markov.taylor_precision((5,) * 4, 3.0, 3)
    with pytest.raises(MemoryError, match="GB.*smaller shape"):
        markov.taylor_precision((10**6, 10**6), 2.0, 2)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        markov.cholesky_by_updates([(1.0, eye_array(3)), (-2.0, eye_array(3))])
    with pytest.raises(ValueError, match="symmetric"):
        markov.cholesky_direct(np.triu(np.ones((3, 3))))
    with pytest.raises(ValueError, match="one column for each axis"):
        markov.shannon_interpolate(np.ones((3, 3)), [0.5, 0.5])
