"""The exact model's Fisher information, as a random correction to the filter's."""

from collections.abc import Callable

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.filters._triangular import AdaptiveFilter
from skcovprec.operators._covariance_matrix import CovarianceMatrix

_BATCH, _MOST = 8, 256
_ERROR = 0.03  # The relative error that the probes may leave in each variance of the estimate.


def _corrections(
    matrix: CovarianceMatrix,
    F: AdaptiveFilter,
    solve: Callable[[Floats], Floats],
    directions: Floats,
    u: Floats,
    filtered: CovarianceMatrix,
) -> Floats:
    """For each probe, an estimate of exact minus filter information along `directions`.

    With Gⱼ = Fⱼ F⁻¹, the filter's information is tr(Fⱼ K Fₖᵀ) + tr(Gⱼ Gₖ). It is estimated
    in a form that errs as the exact one does, so that the difference has little noise.
    """

    def along(products: Floats) -> Floats:
        return np.tensordot(directions, products, (0, 0))

    def each(operator: Callable[[Floats], Floats], stack: Floats) -> Floats:
        return np.stack(np.hsplit(operator(np.hstack(list(stack))), len(stack)))

    def pairs(a: Floats, b: Floats) -> Floats:
        return np.einsum("jnc,knc->cjk", a, b)

    z = F.solve(u)
    solved = each(solve, along(matrix.derivative_products(F.transpose(u))))
    exact = pairs(solved, along(matrix.derivative_products(solve(z))))
    moved = along(F.transpose_derivatives(u))
    upper = each(F.solve_transpose, moved)
    both = upper + along(F.apply_derivatives(z))
    own = pairs(both, both) / 2 - pairs(upper, upper) + pairs(moved, each(filtered.matmat, moved))
    return (exact + exact.transpose(0, 2, 1)) / 4 - own


def exact_information(
    matrix: CovarianceMatrix,
    F: AdaptiveFilter,
    solve: Callable[[Floats], Floats],
    signs: Callable[[slice], Floats],
    filtered: CovarianceMatrix | None = None,
) -> Floats:
    """½ tr(K⁻¹Kⱼ K⁻¹Kₖ), at p + 1 rough solves per probe.

    `filtered` is the matrix that `F` was made for, if that is not `matrix`.
    """
    filtered = matrix if filtered is None else filtered
    # Along directions in which the filter's information is the identity, nothing cancels.
    scale = np.sqrt(F.information.diagonal()).clip(min=1e-150)
    values, vectors = np.linalg.eigh(F.information / np.outer(scale, scale))
    roots, vectors = np.sqrt(values[values > 1e-10]), vectors[:, values > 1e-10]
    if not len(roots):
        return F.information
    directions, back = vectors / roots / scale[:, None], vectors * roots * scale[:, None]
    rows = directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(min=1e-300)
    samples = np.empty((0, len(roots), len(roots)))
    while True:
        u = signs(slice(len(samples), len(samples) + _BATCH))
        samples = np.vstack([samples, _corrections(matrix, F, solve, directions, u, filtered)])
        ratio = np.eye(len(roots)) + samples.mean(axis=0)
        deviation = np.einsum("ij,cjk,ik->ci", rows, samples, rows).std(axis=0, ddof=1)
        settled = deviation / np.sqrt(len(samples)) <= _ERROR * np.sum(rows @ ratio * rows, axis=1)
        if settled.all() or len(samples) >= _MOST:
            return back @ ratio @ back.T
