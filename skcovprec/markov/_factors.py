"""Sparse Cholesky factors of a precision."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._parallel import threads
from skcovprec._runtime._typing import Ints
from skcovprec.solvers._sparse import Analysis, Factor, analyse, factorise
from skcovprec.solvers._sparse._updates import update, upper_triangle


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


def _upper(factor: Factor) -> csr_array:
    """With 32-bit indices where they fit, the only ones that SciPy 1.14 solves with."""
    upper = upper_triangle(factor)
    if upper.nnz < 2**31:
        upper.indices, upper.indptr = upper.indices.astype(np.int32), upper.indptr.astype(np.int32)
    return upper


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
    >>> from skcovprec.markov import taylor_precision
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
        return _upper(factorise(analysis, matrix.data)), analysis.order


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
    >>> from skcovprec.markov import difference_operators, taylor_precision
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
    return _upper(factor), analysis.order
