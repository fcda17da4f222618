"""Block conjugate gradients: every right-hand side searches along the directions of all."""

import numpy as np

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.solvers._cg import Iterate, Operator, column_dots

_ROWS = 8192
_DEPENDENT = 1e-13  # An eigenvalue of a Gram matrix under this share of the largest is rounding.


def _gram(a: Floats, b: Floats) -> Floats:
    return np.sum(thread_map(lambda rows: a[rows].T @ b[rows], spans(len(a), _ROWS)), axis=0)


def _add_product(out: Floats, tall: Floats, small: Floats) -> Floats:
    def add(rows: slice) -> None:
        out[rows] += tall[rows] @ small

    thread_map(add, spans(len(out), _ROWS))
    return out


def _eigen(gram: Floats) -> tuple[Floats, Floats]:
    """λ and T with Tᵀ `gram` T = diag(λ), whatever the scales of the columns."""
    scale = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    return values, scale[:, None] * vectors


def _orthonormal(block: Floats) -> Floats:
    """A basis that spans `block`.

    What tells nearly dependent columns apart is kept, however small: without it later
    directions would not be conjugate to earlier ones. It takes a second pass to resolve.
    """
    for _ in range(2):
        values, vectors = _eigen(_gram(block, block))
        basis = vectors / np.sqrt(values.clip(min=_DEPENDENT * values[-1]))
        block = _add_product(np.zeros(block.shape), block, basis)
        if values[0] > 1e-10 * values[-1]:
            break
    return block


def block_conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: Floats,
    guess: Floats | None,
    tol: float | Floats,
    max_iter: int,
) -> Iterate:
    """O'Leary's iteration, with the arguments of `conjugate_gradients`.

    With k columns it converges as if the k - 1 most extreme eigenvalues were gone, for O(n k²)
    more work a step. The directions are orthonormalised at each step, so zero,
    equal or converged columns cannot break it down. It gives no Lanczos coefficients.
    """

    def smoothed(residual: Floats) -> tuple[Floats, Floats]:
        z = np.array(precondition(residual), order="C")
        return z, column_dots(residual, z).clip(min=0.0)

    residual, solution = np.array(rhs, dtype=float, order="C"), np.zeros(rhs.shape)
    directions, size = smoothed(residual)
    start = np.where(size > 0, size, 1.0)
    if guess is not None:
        image = multiply(guess)
        energy = column_dots(guess, image)
        scale = column_dots(guess, residual) / np.where(energy > 0, energy, np.inf)
        solution += scale * guess
        residual -= scale * image
        directions, size = smoothed(residual)

    n_iter = 0
    while n_iter < max_iter and np.any(size > start * np.square(tol)):
        directions = _orthonormal(directions)
        image = np.ascontiguousarray(multiply(directions))
        values, vectors = _eigen(_gram(directions, image))
        if not (values[-1] > 0 and values[0] > -1e-3 * values[-1]):
            raise SingularCovariance
        kept = values > _DEPENDENT * values[-1]
        inverse = vectors[:, kept] / np.sqrt(values[kept])
        steps = inverse @ (inverse.T @ _gram(directions, residual))
        _add_product(solution, directions, steps)
        _add_product(residual, image, -steps)
        z, size = smoothed(residual)
        directions = _add_product(z, directions, -inverse @ (inverse.T @ _gram(image, z)))
        n_iter += 1
        advance("block conjugate gradients")
    return Iterate(solution, np.sqrt(size / start), np.empty((n_iter, 0)), np.empty((n_iter, 0)))
