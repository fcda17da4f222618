"""Fields without frequencies beyond a limit."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._cells import per_axis
from skcovprec.markov._arguments import check_field, check_positive


def band_limited_covariance(
    distance: ArrayLike, alpha: float, n_dims: int, *, kappa: float = 1.0, sigma2: float = 1.0
) -> Floats:
    """The Matérn covariance with its spectrum cut off at |ξ| = κ (eq. 4).

    The Taylor field tends to it as the order grows (Theorem 4.3).

    Parameters
    ----------
    distance : array-like
    alpha : float
    n_dims : {1, 2, 3}
    kappa : float, default=1.0
    sigma2 : float, default=1.0

    Returns
    -------
    covariance : ndarray of the shape of `distance`

    Examples
    --------
    >>> band_limited_covariance([0.0, 2.0], alpha=1, n_dims=1).round(3)
    array([0.25 , 0.136])
    """
    check_field(alpha, n_dims)
    check_positive(kappa=kappa, sigma2=sigma2)
    scaled = kappa * np.abs(np.asarray(distance, dtype=float))
    if not np.all(scaled < 1e6):
        raise ValueError("distance must be finite, and under 1e6 / kappa.")
    # Gauss's rule on panels that are short against both the wave and the spectrum's peak.
    n_panels = 1 + int(scaled.max(initial=0) / 10 + np.sqrt(alpha))
    nodes, weights = special.roots_legendre(20)
    t = ((np.arange(n_panels)[:, None] + (nodes + 1) / 2) / n_panels).ravel()
    mass = np.tile(weights, n_panels) / (2 * n_panels) * t ** (n_dims - 1) * (1 + t * t) ** -alpha
    wave = (np.cos, special.j0, lambda x: np.sinc(x / np.pi))[n_dims - 1]
    out, flat = np.empty(scaled.size), scaled.ravel()
    for span in spans(scaled.size, 1 + 2**20 // len(t)):
        out[span] = wave(np.outer(flat[span], t)) @ mass
    sphere = 2 / ((4 * np.pi) ** (n_dims / 2) * special.gamma(n_dims / 2))
    return sigma2 * sphere * float(kappa) ** (n_dims - 2 * alpha) * out.reshape(scaled.shape)


def shannon_interpolate(values: ArrayLike, points: ArrayLike, spacing: ArrayLike = 1.0) -> Floats:
    """Whittaker–Shannon interpolation of a field or covariance on a periodic lattice (section 5).

    The sum of sinc functions is taken over every period, in closed form. It costs O(nodes) a point.

    Parameters
    ----------
    values : array-like of 1 to 3 dimensions
        One period. `values[i, j]` is at the point `spacing * [i, j]`.
    points : array-like of shape (m, d), or (m,) in one dimension
    spacing : float or array-like of shape (d,), default=1.0

    Returns
    -------
    interpolated : ndarray of shape (m,)

    Examples
    --------
    >>> wave = np.cos(2 * np.pi * np.arange(6) / 6)
    >>> shannon_interpolate(wave, [0.5]).round(3)
    array([0.866])
    """
    table, at = np.asarray(values, dtype=float), np.asarray(points, dtype=float)
    at = at[:, None] if at.ndim == 1 == table.ndim else at
    if at.shape[1:] != (table.ndim,) or not table.size:
        raise ValueError(
            f"points must have one column for each axis of values; got the shapes {at.shape} and "
            f"{table.shape}."
        )
    if not (np.isfinite(table).all() and np.isfinite(at).all()):
        raise ValueError("values and points must be finite: every node has a share in the sum.")
    cells, out = at / per_axis("spacing", spacing, table.ndim), np.empty(len(at))
    for span in spans(len(at), 1 + 2**22 // table.size):
        part = np.broadcast_to(table, (span.stop - span.start, *table.shape))
        for x, n in zip(cells[span].T, table.shape, strict=True):
            lag = (x[:, None] - np.arange(n) + n / 2) % n - n / 2
            sincs = np.sinc(lag) / np.sinc(lag / n) * (1 if n % 2 else np.cos(np.pi * lag / n))
            part = np.einsum("mi,mi...->m...", sincs, part)
        out[span] = part
    return out
