"""From the `filter` and `tau` parameters to a preconditioner."""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats
from skcovprec.filters._arguments import check_tau
from skcovprec.filters._circulant import Circulant, axis_lengths
from skcovprec.filters._difference import differences
from skcovprec.filters._filter import Filter, complete, rescale
from skcovprec.filters._laplacian import Lattice, grid_laplacian
from skcovprec.filters._mesh import mesh_laplacian
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance

FILTERS = ("auto", "adaptive", "difference", "laplacian", "mesh", "circulant")
"""The values of `filter`, besides None."""


def check_choice(name: str | None, tau: int | str) -> None:
    if name is not None and name not in FILTERS:
        raise ValueError(f"filter must be one of {', '.join(FILTERS)} or None, got {name!r}.")
    if tau != "auto":
        check_tau(tau, least=0 if name == "circulant" else 1)


def spectral_decay(covariance: Covariance, points: Floats, noise: Floats) -> float:
    """The p of a spectrum that falls as |ω|⁻ᵖ at the shortest waves which the sites resolve.

    Doubling the step multiplies the variance of a fourth difference by 2^(p - d), for p - d up
    to 8. So a Matérn gives 2ν + d, and less where a nugget or a short range flattens it.
    """
    whitening = covariance.whitening(points)
    scaled = np.unique(points @ whitening, axis=0)
    sample = scaled[:: 1 + len(scaled) // 200]
    spacing = np.median(KDTree(scaled).query(sample, k=[min(2, len(scaled))])[0])
    step = spacing * np.linalg.eigh(whitening)[1][:, -1]
    lags = np.arange(-4, 5)
    weights = special.comb(8, lags + 4) * (-1.0) ** lags
    white = 70 * (covariance.nugget + float(np.median(noise)))
    near, far = (weights @ covariance.at(list(np.outer(step, k * lags))) + white for k in (1, 2))
    resolved = min(near, far) > 1e-13 * covariance.variance
    return points.shape[1] + (float(np.log2(far / near)) if resolved else 8.0)


def automatic_tau(name: str, decay: float) -> int:
    """Chen's rule, the nearest whole number. Near a tie the lower is better conditioned."""
    return max(1, int(np.ceil(decay / (2 if name == "difference" else 4) - 0.55)))


def _lattice(name: str, sites: Sites) -> Lattice:
    if sites.axes.sphere:
        raise ValueError(f"filter={name!r} needs a flat grid. On the sphere use filter='auto'.")
    return Lattice.of(sites.points)


def _named_filter(name: str, tau: int, covariance: Covariance, sites: Sites) -> Filter:
    points = sites.points
    if name == "laplacian":
        return grid_laplacian(_lattice(name, sites), axis_lengths(covariance, points), tau)
    if name == "difference":
        if points.shape[1] != 1:
            raise ValueError(
                "filter='difference' needs one coordinate. Use 'laplacian' on a grid, 'mesh' on "
                "scattered sites, or 'auto'."
            )
        return differences(points, tau)
    if sites.axes.sphere:
        raise ValueError("filter='mesh' needs flat coordinates. On the sphere use filter='auto'.")
    return mesh_laplacian(points, points @ covariance.whitening(points), None, tau)


def _in_threads(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    blocks = [matrix[span] for span in spans(matrix.shape[0], 2**15)]

    def multiply(columns: Floats) -> Floats:
        x = np.ascontiguousarray(columns)
        return np.vstack(thread_map(lambda block: block @ x, blocks))

    return multiply


def select_preconditioner(
    name: str | None, tau: int | str, covariance: Covariance, sites: Sites, noise: Floats
) -> Callable[[Floats], Floats]:
    """One of the papers' filters, completed to full rank. None only evens out the diagonal."""
    if name is None:
        inverse = 1 / (covariance.variance + covariance.nugget + noise)[:, None]
        return lambda columns: inverse * columns
    if isinstance(tau, str):
        tau = automatic_tau(name, spectral_decay(covariance, sites.points, noise))
    if name == "circulant":
        return Circulant(_lattice(name, sites), covariance, noise, tau).matmat
    inner = _named_filter(name, tau, covariance, sites)
    F = complete(rescale(inner, covariance, noise, name == "laplacian"), covariance, noise).matrix
    forward, back = _in_threads(F), _in_threads(F.T.tocsr())
    return lambda columns: back(forward(columns))
