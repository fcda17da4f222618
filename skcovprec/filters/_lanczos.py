"""Lanczos estimates of the eigenvalues of a large symmetric matrix."""

import warnings
from collections.abc import Iterator
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state, check_scalar

from skcovprec._runtime._typing import Floats


def condition_number(
    A: Any, M: Any = None, *, rtol: float = 1e-2, max_iter: int = 2000, random_state: Any = 0
) -> float:
    """Condition number of a positive definite matrix, from products with it alone.

    Each Lanczos step costs one product with `A`, one with `M` and O(n) memory. The estimate
    rises to the true value, in about as many steps as conjugate gradients would take.

    Parameters
    ----------
    A : array, sparse array or LinearOperator of shape (n, n)
        Symmetric and positive definite.
    M : array, sparse array or LinearOperator of shape (n, n), default=None
        A preconditioner, as in `scipy.sparse.linalg.cg`. The result is then that of `M A`.
    rtol : float, default=0.01
        Relative error bound that both extreme eigenvalues must reach.
    max_iter : int, default=2000
        Most steps. If they do not suffice, a `ConvergenceWarning` comes with a lower bound.
    random_state : int, RandomState or None, default=0
        Draws the starting vector.

    Returns
    -------
    float
        Largest eigenvalue over smallest.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovprec.filters import condition_number
    >>> round(condition_number(np.diag(np.arange(1.0, 51.0))))
    50
    """
    check_scalar(rtol, "rtol", Real, min_val=0, include_boundaries="neither")
    check_scalar(max_iter, "max_iter", Integral, min_val=1)
    A = _square(A, "A")
    M = None if M is None else _square(M, "M", A.shape[0])
    start = check_random_state(random_state).standard_normal(A.shape[0])
    steps = _lanczos(A, M, start)
    coefficients: list[tuple[float, float]] = []
    while True:
        batch = min(10 + len(coefficients) // 10, max_iter - len(coefficients))
        coefficients += islice(steps, batch)
        (low, low_error), (high, high_error) = _extremes(np.array(coefficients))
        if low <= np.finfo(float).eps * high:
            raise ValueError(
                f"A has eigenvalues from {low:.3g} to {high:.3g}, so it is not positive definite "
                "to working precision. Filter it first, or add a nugget."
            )
        if low_error <= rtol * low and high_error <= rtol * high:
            return high / low
        if len(coefficients) == max_iter:
            warnings.warn(
                f"The extreme eigenvalues had not settled after {max_iter} Lanczos steps, so "
                f"{high / low:.3g} is only a lower bound. Raise max_iter or rtol.",
                ConvergenceWarning,
                stacklevel=2,
            )
            return high / low


def spectrum(
    A: Any, *, n_steps: int = 50, n_probes: int = 10, random_state: Any = 0
) -> tuple[Floats, Floats]:
    """Distribution of the eigenvalues of a symmetric matrix, by stochastic Lanczos quadrature.

    `counts @ f(values)` estimates the trace of f(A): `np.log` gives the log-determinant, and
    `np.histogram(values, weights=counts)` the density. It costs `n_steps * n_probes` products.

    Parameters
    ----------
    A : array, sparse array or LinearOperator of shape (n, n)
        Symmetric, and not necessarily definite.
    n_steps : int, default=50
        Lanczos steps for each probe, which set the resolution.
    n_probes : int, default=10
        Random vectors. The error falls as 1 / √(n · n_probes).
    random_state : int, RandomState or None, default=0
        Draws the probes.

    Returns
    -------
    values : ndarray of shape (n_values,)
        Ritz values in rising order. The first and last approach the extreme eigenvalues.
    counts : ndarray of shape (n_values,)
        How many eigenvalues each value stands for. They add up to n.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovprec.filters import spectrum
    >>> values, counts = spectrum(np.diag([1.0, 1.0, 1.0, 4.0]), n_probes=1)
    >>> values.round(6), counts.round(6)
    (array([1., 4.]), array([3., 1.]))
    """
    check_scalar(n_steps, "n_steps", Integral, min_val=1)
    check_scalar(n_probes, "n_probes", Integral, min_val=1)
    A = _square(A, "A")
    size = A.shape[0]
    random = check_random_state(random_state)
    nodes, weights = [], []
    for _ in range(n_probes):
        steps = _lanczos(A, None, random.choice([-1.0, 1.0], size))
        diagonal, beside = np.array(list(islice(steps, n_steps))).T
        ritz, vectors = eigh_tridiagonal(diagonal, beside[:-1], lapack_driver="stev")
        nodes.append(ritz)
        weights.append(vectors[0] ** 2 * size / n_probes)
    values = np.concatenate(nodes)
    order = np.argsort(values)
    return values[order], np.concatenate(weights)[order]


def _square(matrix: Any, name: str, size: int | None = None) -> LinearOperator:
    operator = aslinearoperator(matrix)
    rows, columns = operator.shape
    if rows != columns or rows == 0 or size not in (None, rows):
        wanted = "square and not empty" if size is None else f"of shape {(size, size)}, like A"
        raise ValueError(f"{name} must be {wanted}, but its shape is {operator.shape}.")
    return operator


def _lanczos(
    A: LinearOperator, M: LinearOperator | None, start: Floats
) -> Iterator[tuple[float, float]]:
    """Diagonal and next off-diagonal entry of the tridiagonal form of M A, step by step.

    Nothing is reorthogonalised: rounding repeats Ritz values, which share their weight.
    """

    def measure(vector: Floats) -> tuple[Floats, float]:
        image = vector if M is None else M.matvec(vector)
        square = float(vector @ image)
        if not np.isfinite(square):
            raise ValueError("A product with A or M gave NaN or infinity. Check their entries.")
        if square < -1e-8 * np.linalg.norm(vector) * np.linalg.norm(image):
            raise ValueError("M is not positive definite. Use Filter.preconditioner(), or FᵀF.")
        return image, max(square, 0.0) ** 0.5

    previous, current = np.zeros_like(start), start
    image, beta = measure(current)
    while beta:
        current, image = current / beta, image / beta
        following = A.matvec(image) - beta * previous
        alpha = float(following @ image)
        previous, current = current, following - alpha * current
        image, beta = measure(current)
        if beta <= 1e-13 * abs(alpha):
            beta = 0.0
        yield alpha, beta


def _extremes(coefficients: Floats) -> list[tuple[float, float]]:
    """The least and the greatest Ritz value, each with the bound on its error."""
    diagonal, beside = coefficients.T
    ends = []
    for end in (0, len(diagonal) - 1):
        value, vector = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(end, end))
        ends.append((float(value[0]), float(abs(beside[-1] * vector[-1, 0]))))
    return ends
