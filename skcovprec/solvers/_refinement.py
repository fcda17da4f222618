"""Repeating a solve on its residual, until that is small in a norm that can be trusted."""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcovprec._runtime._typing import Floats
from skcovprec.solvers._cg import Iterate, Operator


def refine(
    iterate: Callable[[Floats, Floats | None, Floats], Iterate],
    multiply: Operator,
    whiten: Operator,
    rhs: Floats,
    guess: Floats | None,
    tol: float,
    harmless: float,
) -> tuple[Floats, int]:
    """The solution whose whitened residual is within `tol`, and the iterations that it took.

    `iterate(rhs, guess, tol)` stops by its preconditioner's norm, in which a small residual can
    hide a large error. A residual that rounding holds above `tol` warns if it is over `harmless`.
    """
    size = np.linalg.norm(whiten(rhs), axis=0).clip(min=1e-300)
    solution, residual, wanted, n_iter = np.zeros(rhs.shape), rhs, np.full(len(size), tol), 0
    for margin in (1e-1, 1e-2, 1e-4, 1e-4):
        last = iterate(residual, guess, wanted)
        solution, guess, n_iter = solution + last.solution, None, n_iter + len(last.steps)
        residual = rhs - multiply(solution)
        left = np.linalg.norm(whiten(residual), axis=0) / size
        # `iterate` has already warned that it did not converge.
        if np.all(left <= tol) or np.any(last.residuals > wanted):
            return solution, n_iter
        wanted = np.where(left > tol, margin * tol / left.clip(min=tol), 1.0)
    if left.max() > harmless:
        warnings.warn(
            f"With this filter the relative residual stalls at {left.max():.1e}. Try "
            "filter='adaptive', or a lower tau.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution, n_iter
