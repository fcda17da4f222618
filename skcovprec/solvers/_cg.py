"""Preconditioned conjugate gradients on many right-hand sides in step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import over_rows
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import SingularCovariance

Operator = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where the iteration stopped.

    `residuals` are relative, in the preconditioner's norm. `steps` and `ratios`, of shape
    (n_iter, k), are the α and β of each column, with zeros once it has converged.
    """

    solution: Floats
    residuals: Floats
    steps: Floats
    ratios: Floats

    def lanczos(self, column: int) -> tuple[Floats, Floats]:
        """Diagonal and off-diagonal of the Lanczos matrix of the preconditioned operator."""
        used = self.steps[:, column] > 0
        alpha, beta = self.steps[used, column], self.ratios[used, column]
        return 1 / alpha + np.r_[0, (beta / alpha)[:-1]], (np.sqrt(beta) / alpha)[:-1]


@compiled
def _combine_rows(a: Floats, x: Floats, b: Floats, y: Floats) -> None:
    for i in range(y.shape[0]):
        for j in range(y.shape[1]):
            y[i, j] = a[j] * x[i, j] + b[j] * y[i, j]


def _combine(a: Floats, x: Floats, b: Floats, y: Floats) -> None:
    """y = a x + b y, with one a and one b per column."""
    over_rows(lambda rows: _combine_rows(a, np.ascontiguousarray(x[rows]), b, y[rows]), y.shape)


def column_dots(a: Floats, b: Floats) -> Floats:
    """The dot product of each column of `a` with the same column of `b`."""

    def dots(rows: slice) -> Floats:
        return np.einsum("...ij,...ij->...j", a[..., rows, :], b[..., rows, :])

    return np.sum(over_rows(dots, a.shape), axis=0)


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: Floats,
    guess: Floats | None,
    tol: float | Floats,
    max_iter: int,
) -> Iterate:
    """Solve for each column to its relative `tol`, sharing the products among columns."""

    def smoothed(residual: Floats) -> tuple[Floats, Floats]:
        z = precondition(residual)
        return z, column_dots(residual, z).clip(min=0.0)

    residual, solution = np.array(rhs, dtype=float, order="C"), np.zeros(rhs.shape)
    direction, size = smoothed(residual)
    start = np.where(size > 0, size, 1.0)
    if guess is not None:
        # Start from the best multiple of the guess, which follows a change in the overall variance.
        image = multiply(guess)
        energy = column_dots(guess, image)
        scale = column_dots(guess, residual) / np.where(energy > 0, energy, np.inf)
        _combine(scale, guess, np.ones(len(scale)), solution)
        _combine(-scale, image, np.ones(len(scale)), residual)
        direction, size = smoothed(residual)
    goal = start * np.square(tol)

    active, x, direction = np.arange(rhs.shape[1]), solution, np.array(direction, order="C")
    steps, ratios = np.zeros((2, max_iter, rhs.shape[1]))
    n_iter = 0
    while n_iter < max_iter and (going := size[active] > goal[active]).any():
        if not going.all():
            solution[:, active] = x
            active = active[going]
            x, residual, direction = (a.compress(going, axis=1) for a in (x, residual, direction))
        image = np.ascontiguousarray(multiply(direction))
        curvature = column_dots(direction, image)
        if not np.all(curvature > 0):
            raise SingularCovariance
        step, ones = size[active] / curvature, np.ones(len(active))
        _combine(step, direction, ones, x)
        _combine(-step, image, ones, residual)
        z, new_size = smoothed(residual)
        ratio = new_size / size[active]
        _combine(ones, z, ratio, direction)
        size[active], steps[n_iter, active], ratios[n_iter, active] = new_size, step, ratio
        n_iter += 1
        advance("conjugate gradients")
    solution[:, active] = x
    return Iterate(solution, np.sqrt(size / start), steps[:n_iter], ratios[:n_iter])
