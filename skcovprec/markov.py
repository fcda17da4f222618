"""Sparse priors for Matérn fields of any smoothness (Roininen, Lasanen, Orispää and Särkkä).

These functions use the paper's parameters: the field solves (κ² − Δ)^(α/2) X = W in d
dimensions, for white noise W of intensity σ². That is the `Matern` with ν = α − d/2,
`length_scale` √(2ν)/κ and variance σ² Γ(ν) / (Γ(α) (4π)^(d/2) κ^(2ν)). Lattices are periodic,
with nodes in C order: make one larger than the region of interest by a few ranges, and crop.
"""

from collections.abc import Sequence
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special
from scipy.sparse import csr_array, eye_array, vstack
from sklearn.utils import check_scalar

from skcovprec._memory import require_memory
from skcovprec._parallel import spans, threads
from skcovprec._typing import Floats, Ints
from skcovprec.geometry._cells import per_axis
from skcovprec.operators._markov import MarkovField, periodic_matrix
from skcovprec.operators._taylor import binomial_series, orders_up_to, require_valid
from skcovprec.solvers._sparse import Analysis, Factor, analyse, factorise
from skcovprec.solvers._sparse._updates import update, upper_triangle

__all__ = [
    "band_limited_covariance",
    "cholesky_by_updates",
    "cholesky_direct",
    "difference_operators",
    "shannon_interpolate",
    "taylor_coefficients",
    "taylor_covariance",
    "taylor_precision",
    "valid_orders",
]


def _check_positive(**numbers: float) -> None:
    for name, value in numbers.items():
        if not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value}.")


def _check_field(alpha: float, n_dims: int) -> None:
    if n_dims not in (1, 2, 3):
        raise ValueError(f"The field must have 1, 2 or 3 dimensions, got {n_dims}.")
    if not n_dims / 2 < alpha < np.inf:
        raise ValueError(f"alpha is ν + d/2, so it must exceed {n_dims / 2:g}; got {alpha}.")


def taylor_coefficients(alpha: float, order: int, *, kappa: float = 1.0) -> Floats:
    """The coefficients cₖ = aₖ κ^(2(α − k)) of |ξ|^(2k) in (κ² + |ξ|²)^α (eq. 8 and 9).

    Parameters
    ----------
    alpha : float
    order : int
        The last k. It need not be valid.
    kappa : float, default=1.0

    Returns
    -------
    coefficients : ndarray of shape (order + 1,)

    Examples
    --------
    >>> (128 * taylor_coefficients(1.5, 4)).tolist()
    [128.0, 192.0, 48.0, -8.0, 3.0]
    """
    check_scalar(order, "order", Integral, min_val=0)
    _check_positive(alpha=alpha, kappa=kappa)
    return binomial_series(alpha, order) * float(kappa) ** (2 * (alpha - np.arange(order + 1)))


def valid_orders(alpha: float, n_dims: int, highest: int = 12) -> list[int]:
    """The orders whose Taylor polynomial gives a field of finite variance (Lemma 4.2).

    Parameters
    ----------
    alpha : float
    n_dims : {1, 2, 3}
    highest : int, default=12

    Returns
    -------
    orders : list of int
        Those above d/2 whose last coefficient is not negative.

    Examples
    --------
    >>> valid_orders(3.14, 2, highest=9)
    [2, 3, 4, 6, 8]
    """
    _check_field(alpha, n_dims)
    return orders_up_to(alpha, n_dims, highest)


def _field(
    shape: int | Sequence[int], alpha: float, order: int, kappa: float, spacing: Any, sigma2: float
) -> MarkovField:
    sides = tuple(check_scalar(n, "shape", Integral, min_val=1) for n in np.ravel(shape).tolist())
    _check_field(alpha, len(sides))
    _check_positive(sigma2=sigma2)
    coefficients = taylor_coefficients(alpha, order, kappa=kappa)
    require_valid(alpha, order, len(sides))
    steps = per_axis("spacing", spacing, len(sides))
    entries = prod(sides) * (2 * order + 1) ** len(sides) / len(sides)
    require_memory(32 * entries, f"A precision on {sides} nodes", "Use a smaller shape or order.")
    return MarkovField(sides, np.diag(steps**-2), [steps.prod() / sigma2 * coefficients])


def taylor_precision(
    shape: int | Sequence[int],
    alpha: float,
    order: int,
    *,
    kappa: float = 1.0,
    spacing: ArrayLike = 1.0,
    sigma2: float = 1.0,
) -> csr_array:
    """The sparse precision hᵈ/σ² Σ cₖ (−Δₕ)ᵏ of the Taylor field (eq. 16 and 31).

    Its eigenvalues hold (Σₚ (2 − 2 cos ξₚ))ᵏ, where eq. 13 and 32 print Σₚ (2 − 2 cos ξₚ)ᵏ. Its
    condition number is about a_K (4d / (κh)²)^K, which float64 needs to be under 1e14.

    Parameters
    ----------
    shape : int or sequence of 1 to 3 int
        Nodes along each axis.
    alpha : float
    order : int
        K, one of `valid_orders`.
    kappa : float, default=1.0
    spacing : float or array-like of shape (d,), default=1.0
        h.
    sigma2 : float, default=1.0
        The intensity of the white noise, which is not the variance of the field.

    Returns
    -------
    precision : sparse array of shape (n_nodes, n_nodes)

    Examples
    --------
    >>> taylor_precision(5, alpha=1, order=1).toarray()[0].tolist()
    [3.0, -1.0, 0.0, 0.0, -1.0]
    """
    return _field(shape, alpha, order, kappa, spacing, sigma2).precision()


def taylor_covariance(
    shape: int | Sequence[int],
    alpha: float,
    order: int,
    *,
    kappa: float = 1.0,
    spacing: ArrayLike = 1.0,
    sigma2: float = 1.0,
) -> Floats:
    """The first row of the inverse of `taylor_precision`, by FFT (eq. 13).

    Parameters
    ----------
    shape, alpha, order, kappa, spacing, sigma2
        As for `taylor_precision`. No condition number limits the order here.

    Returns
    -------
    covariance : ndarray of shape `shape`
        Indexed by the lag in cells, which may be negative.

    Examples
    --------
    >>> taylor_covariance(400, alpha=1, order=1, spacing=0.1)[[0, 10]].round(2)
    array([0.5 , 0.18])
    """
    return fft.ifftn(_field(shape, alpha, order, kappa, spacing, sigma2).spectrum).real


def difference_operators(
    shape: int | Sequence[int],
    alpha: float,
    order: int,
    *,
    kappa: float = 1.0,
    spacing: ArrayLike = 1.0,
    sigma2: float = 1.0,
) -> list[tuple[float, csr_array]]:
    """Weights wₖ and differences Lₖ such that `taylor_precision` is Σ wₖ Lₖᵀ Lₖ (eq. 16).

    Parameters
    ----------
    shape, alpha, order, kappa, spacing, sigma2
        As for `taylor_precision`.

    Returns
    -------
    terms : list of (float, sparse array)
        For an even k, Lₖ is a power of the Laplacian. For an odd k it is the gradient of one,
        with d rows for each node. A weight may be negative.

    Examples
    --------
    >>> [(weight, rows.shape) for weight, rows in difference_operators((4, 5), 2, 2)]
    [(1.0, (20, 20)), (2.0, (40, 20)), (1.0, (20, 20))]
    """
    field = _field(shape, alpha, order, kappa, spacing, sigma2)
    d, parts = len(field.shape), []
    for axis, scale in enumerate(np.sqrt(field.diffusion.diagonal())):
        stencil = np.reshape([-scale, scale, 0.0], np.where(np.arange(d) == axis, 3, 1))
        parts.append(periodic_matrix(stencil, field.shape))
    gradient = csr_array(vstack(parts))
    operators = [csr_array(eye_array(prod(field.shape)))]
    for k in range(order):
        operators.append(csr_array((gradient.T if k % 2 else gradient) @ operators[-1]))
    return list(zip(field.polynomials[0].tolist(), operators, strict=True))


def _canonical(matrix: Any) -> csr_array:
    matrix = csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("The matrix holds NaN or infinity.")
    return matrix


def _analysed(pattern: csr_array) -> Analysis:
    analysis = analyse(pattern)
    require_memory(7 * analysis.nbytes, "The Cholesky factor", "Use a smaller shape or order.")
    return analysis


def cholesky_direct(precision: Any) -> tuple[csr_array, Ints]:
    """The sparse Cholesky factor of an assembled precision Q, in a fill-reducing order.

    Parameters
    ----------
    precision : sparse array of shape (n, n)
        Symmetric and positive definite.

    Returns
    -------
    upper : sparse array of shape (n, n)
        Upper triangular, with `upper.T @ upper` equal to `Q[order][:, order]`. If
        `upper @ z` is white noise, then `x[order] = z` is a draw of the field.
    order : ndarray of shape (n,)

    Examples
    --------
    >>> Q = taylor_precision(50, alpha=1.5, order=4)
    >>> upper, order = cholesky_direct(Q)
    >>> bool(abs(upper.T @ upper - Q[order][:, order]).max() < 1e-12)
    True
    """
    matrix = _canonical(precision)
    with threads(None):
        analysis = _analysed(matrix)
        if abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
            raise ValueError("The precision must be symmetric. Pass both of its triangles.")
        return upper_triangle(factorise(analysis, matrix.data)), analysis.order


def cholesky_by_updates(terms: Sequence[tuple[float, Any]]) -> tuple[csr_array, Ints]:
    """The factor of Σ wₖ Lₖᵀ Lₖ without forming that sum (section 3).

    The rows of the terms with positive weights are rotated in, and then the others are rotated
    out. That keeps digits which the sum would lose, so it serves worse conditioned priors than
    `cholesky_direct`. It costs O(n²) on a square lattice of n nodes, against O(n^1.5).

    Parameters
    ----------
    terms : sequence of (float, sparse array)
        As from `difference_operators`.

    Returns
    -------
    upper : sparse array of shape (n, n)
    order : ndarray of shape (n,)
        As for `cholesky_direct`.

    Examples
    --------
    >>> upper, _ = cholesky_by_updates(difference_operators(50, alpha=1.5, order=4))
    >>> direct, _ = cholesky_direct(taylor_precision(50, alpha=1.5, order=4))
    >>> bool(abs(upper - direct).max() < 1e-12)
    True
    """
    scaled = [(np.sign(w), _canonical(np.sqrt(abs(w)) * rows)) for w, rows in terms if w]
    if len({rows.shape[1] for _, rows in scaled}) != 1:
        raise ValueError("terms must hold at least one matrix, and all with the same columns.")
    analysis = _analysed(_canonical(sum(abs(rows).T @ abs(rows) for _, rows in scaled)))
    factor = Factor(analysis, analysis.zeros())
    for sign, rows in sorted(scaled, key=lambda term: -term[0]):
        update(factor, rows, float(sign))
    if not np.all(factor.pivots > 0):
        raise np.linalg.LinAlgError("The sum is singular. Add a multiple of the identity to it.")
    return upper_triangle(factor), analysis.order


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
    _check_field(alpha, n_dims)
    _check_positive(kappa=kappa, sigma2=sigma2)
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
