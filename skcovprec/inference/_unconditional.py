"""`simulate`: fields from a kernel alone."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_array, check_scalar

from skcovprec._memory import require_memory
from skcovprec._parallel import serial_blas, thread_map, threads
from skcovprec._typing import Floats
from skcovprec.geometry._grid import Grid, detect_grid
from skcovprec.inference._simulation import draw_field
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._translate import require_stationary, translate
from skcovprec.operators._embedding import Embedding, is_definite
from skcovprec.operators._periodic import Torus
from skcovprec.solvers._registry import DENSE_LIMIT

_MOST_CELLS_PER_SITE = 100  # Past it, a larger embedding is slower than the filter's draws.


def _exact_embedding(
    covariance: Covariance, grid: Grid, n_sites: int
) -> tuple[Embedding, Floats] | None:
    """The smallest that is positive definite, and its eigenvalues."""
    most = min(_MOST_CELLS_PER_SITE * n_sites, 2**25)
    for embedding in Embedding(grid, grid.shape, "standard").enlargements(most):
        (spectrum,) = embedding.spectra([covariance])
        if is_definite(spectrum):
            return embedding, spectrum.clip(min=0.0)
    return None


def _draw(kernel: Kernel, points: Floats, count: int, rng: np.random.Generator) -> Floats:
    n, axes = len(points), Axes.euclidean(points.shape[1])
    covariance = translate(kernel, axes).fixed()
    if not isinstance(covariance, Covariance) and n <= DENSE_LIMIT:
        values, vectors = np.linalg.eigh(covariance.matrices(points)[0])
        return vectors * np.sqrt(values.clip(min=0.0)) @ rng.standard_normal((n, count))
    covariance, grid = require_stationary(covariance), detect_grid(points)
    found = _exact_embedding(covariance, grid, n) if grid else None
    if found is None:
        return draw_field(covariance, points, axes, np.zeros(n), count, rng)
    torus, root, out = Torus(found[0], points), np.sqrt(found[1]), np.empty((count, n))
    streams = rng.spawn(count)

    def fill(k: int) -> None:
        out[k] = torus.to_sites(root * torus.white_noise(streams[k]))
        if covariance.nugget:
            out[k] += np.sqrt(covariance.nugget) * streams[k].standard_normal(n)

    thread_map(fill, range(count))
    return out.T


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
    require_memory(
        8.0 * len(points) * n_samples,
        f"{n_samples:,} draws at {len(points):,} points",
        "Ask for fewer n_samples at a time.",
    )
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    with threads(None), serial_blas:
        return _draw(kernel, points, n_samples, np.random.default_rng(random_state))
