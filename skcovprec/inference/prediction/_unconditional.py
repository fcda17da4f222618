"""`simulate`: fields from a kernel alone."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_array, check_scalar

from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._seeds import draw_in_batches, generator_from
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.inference.prediction._simulation import field_sampler, require_draws
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import translate


def _draw(kernel: Kernel, points: Floats, count: int, rng: np.random.Generator) -> Floats:
    n, axes = len(points), Axes.euclidean(points.shape[1])
    covariance = translate(kernel, axes).fixed()
    if not covariance.stationary and n <= DENSE_LIMIT:
        values, vectors = np.linalg.eigh(covariance.matrices(points)[0])
        return vectors * np.sqrt(values.clip(min=0.0)) @ rng.standard_normal((n, count))
    sampler = field_sampler(require_stationary(covariance), points, axes, np.zeros(n), rng)
    return draw_in_batches(sampler, count, rng, n)


def simulate(kernel: Kernel, X: ArrayLike, n_samples: int = 1, random_state: Any = None) -> Floats:
    """Draw Gaussian fields with mean zero and the covariance `kernel`, in near-linear time.

    On a grid, with any gaps, the draws are exact, by circulant embedding. Scattered sites,
    and grids on which no embedding of moderate size is positive definite, go through a dense
    factor up to 2,000 sites and through the adaptive filter beyond.

    Parameters
    ----------
    kernel : kernel
        Sums and products of stationary kernels, or any kernel up to 2,000 sites.
        `WhiteKernel` adds independent noise to each row.
    X : array-like of shape (n_sites, n_coordinates)
        Euclidean coordinates, in any order.
    n_samples : int, default=1
    random_state : int, RandomState instance, Generator or None, default=None

    Returns
    -------
    fields : ndarray of shape (n_sites, n_samples)

    Examples
    --------
    >>> from skcovprec.kernels import Matern
    >>> X = np.argwhere(np.ones((100, 100)))
    >>> fields = simulate(4 * Matern(3.0), X, n_samples=20, random_state=0)
    >>> print(fields.shape, fields.std().round(1))
    (10000, 20) 2.0
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a scikit-learn or skcovprec kernel, got {kernel!r}.")
    if intrinsic_order(kernel) >= 0:
        raise ValueError(
            "PowerLaw defines only the increments of a field. Fit DifferenceFilterGP to a few "
            "values that pin it down, and use sample_y."
        )
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    points = check_array(X, dtype=np.float64, input_name="X")
    require_draws(n_samples, len(points))
    with threads(None), serial_blas:
        return _draw(kernel, points, n_samples, generator_from(random_state))
