"""The Taylor field on a periodic lattice."""

from collections.abc import Sequence
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse import csr_array, eye_array, vstack
from sklearn.utils import check_scalar

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._cells import per_axis
from skcovprec.markov._arguments import check_field, check_positive
from skcovprec.operators.markov._field import MarkovField, periodic_matrix
from skcovprec.operators.markov._taylor import binomial_series, orders_up_to, require_valid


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
    check_positive(alpha=alpha, kappa=kappa)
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
    check_field(alpha, n_dims)
    return orders_up_to(alpha, n_dims, highest)


def _field(
    shape: int | Sequence[int], alpha: float, order: int, kappa: float, spacing: Any, sigma2: float
) -> MarkovField:
    sides = tuple(check_scalar(n, "shape", Integral, min_val=1) for n in np.ravel(shape).tolist())
    check_field(alpha, len(sides))
    check_positive(sigma2=sigma2)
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
