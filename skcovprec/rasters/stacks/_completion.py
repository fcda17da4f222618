"""Cokriging the gaps of several layers at once, under a Markov model that is quick to solve.

The precision is C⁻¹ ⊗ (L + κ² I), where L is the Laplacian of the cells and C is the correlation
of the layers' increments. A gap so takes its texture from the layers that see it, and its level
from its own rim, without a seam.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.rasters.stacks._increments import pairs_at

_RANGE = 100.0  # 1 / κ, in cells. It gives a value to an island that no layer sees.
# The result only feeds a guess, whose flaws the kriging of the departures from it measures.
_TOLERANCE, _MOST_STEPS = 0.01, 40


def _laplacian(domain: Bools) -> sparse.csr_array:
    number, n = np.cumsum(domain) - 1, int(domain.sum())
    first, second = (number[cells] for cells in pairs_at(domain, 1))
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (n, n))
    links = (links + links.T).tocsr()
    return (sparse.diags_array(links.sum(axis=1) + _RANGE**-2) - links).tocsr()


def _factor(laplacian: sparse.csr_array, gaps: Bools) -> Any:
    block = laplacian[gaps][:, gaps].tocsc()
    return splu(block, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def completed(
    layers: Floats, domain: Bools, correlation: Floats, tolerance: float = _TOLERANCE
) -> Floats:
    """`layers`, which have a mean near zero and increments of one size, without their gaps.

    Cells outside the `domain` are zero, and nothing passes through them.
    """
    values = layers[:, domain]
    gaps, result = np.isnan(values), np.zeros(layers.shape)
    if gaps.any():
        laplacian, precision = _laplacian(domain), np.linalg.inv(correlation)
        ends, work = np.cumsum(gaps.sum(axis=1)), np.zeros(values.shape)
        factors = {k: _factor(laplacian, own) for k, own in enumerate(gaps) if own.any()}

        def gradient(field: Floats) -> Floats:
            return (precision @ (laplacian @ field.T).T)[gaps]

        def multiply(x: Floats) -> Floats:
            work[gaps] = x
            return gradient(work)

        def each_alone(x: Floats) -> Floats:
            parts = np.split(x, ends[:-1])
            return np.concatenate([f.solve(parts[k]) / precision[k, k] for k, f in factors.items()])

        matrix, inverse = (
            LinearOperator((ends[-1],) * 2, f, dtype=float) for f in (multiply, each_alone)
        )
        pull = -gradient(np.nan_to_num(values))
        values[gaps] = cg(matrix, pull, rtol=tolerance, maxiter=_MOST_STEPS, M=inverse)[0]
    result[:, domain] = values
    return result
