"""Scaled differences at irregular sites on a line."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcovprec._runtime._typing import Floats
from skcovprec.filters._arguments import check_sites, check_tau
from skcovprec.filters._filter import Filter


def differences(points: Floats, tau: int) -> Filter:
    """Divided differences times √(their span) / tau. A repeated site is used once."""
    x, order = np.unique(points[:, 0], return_index=True)
    n_rows = max(len(x) - tau, 0)
    windows = np.arange(n_rows)[:, None] + np.arange(tau + 1)
    near = x[windows]
    gaps = near[:, :, None] - near[:, None, :] + np.eye(tau + 1)
    weights = np.sqrt(near[:, -1:] - near[:, :1]) / (tau * gaps.prod(axis=2))
    entries = (weights.ravel(), order[windows].ravel(), np.arange(n_rows + 1) * (tau + 1))
    matrix = sparse.csr_array(entries, (n_rows, len(points)))
    return Filter(matrix, order[windows[:, (tau + 1) // 2]], points)


def difference_filter(X: ArrayLike, tau: int = 1, *, augment: bool = False) -> Filter:
    """Scaled differences of order `tau` at sites on a line, in O(n log n).

    Whatever the spacing, first differences whiten Brownian motion exactly, and second
    differences whiten its integral up to a condition number of 3 + 2√2 (Stein, Chen and
    Anitescu 2012, eq. 2.2 and 2.7).

    Parameters
    ----------
    X : array-like of shape (n,) or (n, 1)
        The sites, in any order. Only the first of equal sites gets a row.
    tau : int, default=1
        The order, which suits a spectrum that falls as ω^(-2 tau): a Matérn with
        ν = tau - 1/2.
    augment : bool, default=False
        Add the paper's rows for full rank, which need no kernel: Z(x₀) for first differences;
        Z(x₀) + Z(xₙ) and the slope between the ends for second differences.

    Returns
    -------
    Filter
        With n - tau rows from left to right, or n if augmented.

    Examples
    --------
    >>> difference_filter([0.0, 1.0, 5.0]).matrix.toarray()
    array([[-1. ,  1. ,  0. ],
           [ 0. , -0.5,  0.5]])
    """
    points = check_sites(X)
    check_tau(tau)
    if points.shape[1] != 1:
        raise ValueError(
            f"The difference filter needs sites on a line, and X has {points.shape[1]} columns. "
            "Use laplacian_filter on a grid, or mesh_filter."
        )
    inner = differences(points, tau)
    if not len(inner.centers):
        raise ValueError(f"Differences of order {tau} need at least {tau + 1} distinct sites.")
    if not augment:
        return inner
    if tau > 2:
        raise ValueError("augment=True serves tau=1 and tau=2. Use .completed(kernel) instead.")
    ends = [np.argmin(points), np.argmax(points)]
    slope = 1 / np.ptp(points)
    first, last = (
        sparse.csr_array((weights, ([0, 0], ends)), (1, len(points)))
        for weights in ([1.0, tau - 1.0], [-slope, slope])
    )
    matrix = sparse.vstack([first, inner.matrix, last][: tau + 1], format="csr")
    matrix.eliminate_zeros()
    return Filter(matrix, np.r_[ends[0], inner.centers, ends[1]][: matrix.shape[0]], points)
