"""A field so smooth, next to its noise, that a few hundred sites determine it.

Its covariance matrix is then L Lᵀ plus a diagonal, up to a negligible remainder, and Woodbury's
identity does everything directly. A filter does worst on just these matrices.
"""

from math import comb

import numpy as np
from scipy.linalg import lapack, solve_triangular

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, evaluate
from skcovprec.kernels._noise import Noise
from skcovprec.solvers._contract import Factorization, Traces

_CANDIDATES, _MOST_RANK, _MOST_BYTES = 1500, 700, 3e9
# The trace of what is left out, over the noise. It bounds the error in log det K.
_REMAINDER = 1e-4
_ROUNDING = 100 * SMALLEST_PIVOT


def _allowance(covariance: Covariance, noise: Floats) -> float:
    """The variance per site that the factor may leave out."""
    return max(_REMAINDER * noise.min() / len(noise), _ROUNDING * covariance.variance)


def looks_low_rank(covariance: Covariance, points: Floats, noise: Floats) -> bool:
    """A quick test: whether eighth differences on a coarse lattice are lost in `noise`."""
    if not (noise.min() > _ROUNDING * covariance.variance > 0):
        return False
    sides = np.ptp(points, axis=0)
    steps = np.diag(sides)[sides > 0] / _MOST_RANK ** (1 / max(int(np.count_nonzero(sides)), 1))
    weights = np.array([(-1) ** k * comb(16, k) for k in range(17)]) / comb(16, 8)
    variances = covariance.at(list(steps.T[..., None] * np.arange(-8, 9))) @ weights
    return bool(np.all(variances < 1e3 * _allowance(covariance, noise)))


def _whitened(covariance: Covariance, points: Floats, basis: Floats, lower: Floats) -> Floats:
    """K(points, basis) `lower`⁻ᵀ, then the same of each derivative: shape (1 + p, n, r)."""
    parts = (covariance, *covariance.derivatives)
    out = np.empty((len(parts), len(points), len(basis)))

    def fill(span: slice) -> None:
        lags = points[span].T[..., None] - basis.T[:, None]
        for result, block in zip(
            out, evaluate(parts, lags.__getitem__, lags.shape[1:]), strict=True
        ):
            result[span] = solve_triangular(lower, block.T, lower=True, check_finite=False).T

    thread_map(fill, spans(len(points), 1 + 2**18 // len(basis)))
    return out


def low_rank(covariance: Covariance, sites: Sites, noise: Noise) -> "LowRank | None":
    """The factorization, or None if the rank is too high. `noise` includes the nugget."""
    points = sites.points
    order = (sites.stencils or Maximin(points, covariance.whitening(points))).order[:_CANDIDATES]
    allowance = _allowance(covariance, noise.variances)
    matrix = Covariance(covariance.terms).matrices(points[order])[0]
    lower, pivots, rank, _ = lapack.dpstrf(matrix, tol=allowance / 30, lower=True)
    n_bytes = 8 * len(points) * rank * (len(covariance.derivatives) + 5)
    if not 0 < rank <= _MOST_RANK or n_bytes > _MOST_BYTES:
        return None
    chosen, lower = order[pivots[:rank] - 1], np.tril(lower[:rank, :rank])
    factors = _whitened(covariance, points, points[chosen], lower)
    if covariance.variance - np.vdot(factors[0], factors[0]) / len(points) > allowance:
        return None
    for slope in factors[1:]:  # So that each derivative of L Lᵀ is V Lᵀ + L Vᵀ.
        slope -= factors[0] @ solve_triangular(lower, slope[chosen], lower=True) / 2
    return LowRank(points[chosen], lower, factors, noise)


class LowRank(Factorization):
    """K = D^½ (I + Q S² Qᵀ) D^½, for the noise D and orthonormal Q, in O(n r²)."""

    iterative = True  # A solve per predicted point would be too slow; see `landmarks`.

    def __init__(self, chosen: Floats, lower: Floats, factors: Floats, noise: Noise) -> None:
        self._chosen, self._lower = chosen, lower
        self._nuggets = np.array(noise.slopes)
        self._scale = np.sqrt(noise.variances)[:, None]
        factors /= self._scale
        basis, upper = np.linalg.qr(factors[0])
        left, self._sizes, self._right = np.linalg.svd(upper)
        self._basis, self._slopes = basis @ left, factors[1:] @ self._right.T
        self.rank = len(self._sizes)

    def _power(self, exponent: float, columns: Floats) -> Floats:
        """(I + Q S² Qᵀ) to a power, times `columns`."""
        along = self._basis.T @ columns
        rest = columns - self._basis @ along
        # What rounding leaves along Q would outweigh a large eigenvalue's own small share.
        along = (1 + self._sizes[:, None] ** 2) ** exponent * along - self._basis.T @ rest
        return rest + self._basis @ along

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        return self._power(-1, rhs / self._scale) / self._scale

    def logdet(self) -> tuple[float, float]:
        return float(2 * np.log(self._scale).sum() + np.log1p(self._sizes**2).sum()), 0.0

    def approximations(self) -> tuple[str, ...]:
        return (
            f"The field is smooth enough to be solved directly, at rank {self.rank}. What that "
            "leaves out is negligible next to the noise.",
        )

    def landmarks(self) -> Floats:
        return self._chosen

    def explained(self, cross: Floats) -> Floats:
        """In O(r²) a target."""
        along = self._right @ solve_triangular(self._lower, cross, lower=True, check_finite=False)
        return self._sizes**2 / (1 + self._sizes**2) @ along**2

    def inverse_diagonal(self, n: int) -> Floats:
        gain = self._sizes**2 / (1 + self._sizes**2)
        explained = np.einsum("ij,ij,j->i", self._basis, self._basis, gain)
        return (1 - explained) / self._scale[:, 0] ** 2

    def draw(self, normals: Floats) -> Floats:
        return self._scale * self._power(0.5, normals)

    def solve_with_traces(self, rhs: Floats, guess: Floats | None) -> tuple[Floats, Traces]:
        solution, traces = self.solve(rhs), self.traces()
        scaled, sizes = solution * self._scale, self._sizes[:, None]
        field = self._slopes @ (sizes * (self._basis.T @ scaled))
        field += self._basis @ (sizes * (self._slopes.transpose(0, 2, 1) @ scaled))
        products = self._scale * field + np.multiply.outer(self._nuggets, solution)
        return solution, Traces(traces.values, traces.information, products=products)

    def traces(self) -> Traces:
        # Whitened, derivative j is (Vⱼ S Qᵀ + its transpose) + nuggetⱼ D⁻¹. Each Vⱼ is split
        # into its parts along Q and across it, on which K⁻¹ is diag(`damping`) and I.
        Q, sizes, nuggets = self._basis, self._sizes, self._nuggets
        damping, precision = 1 / (1 + sizes**2), self._scale**-2
        along = Q.T @ self._slopes * sizes
        inner = (along + along.transpose(0, 2, 1)) * np.sqrt(np.outer(damping, damping))
        across = np.empty_like(self._slopes)
        for out, slope, part in zip(across, self._slopes, along, strict=True):
            out[:] = (slope * sizes - Q @ part) * np.sqrt(damping)
        noise_along = Q.T @ (precision * Q)
        noise_inner = noise_along * np.sqrt(np.outer(damping, damping))
        noise_across = (precision * Q - Q @ noise_along) * np.sqrt(damping)
        inner += np.multiply.outer(nuggets, noise_inner)
        for out, nugget in zip(across, nuggets, strict=True):
            out += nugget * noise_across
        # The noise alone acts across Q.
        rest = precision.sum() - np.trace(noise_along)
        squares = np.sum(precision**2) - 2 * np.sum((precision * Q) ** 2) + np.sum(noise_along**2)
        flat, wide = (a.reshape(len(a), a.shape[1] * a.shape[2]) for a in (inner, across))
        information = flat @ flat.T / 2 + wide @ wide.T + np.outer(nuggets, nuggets) * squares / 2
        return Traces(np.trace(inner, axis1=1, axis2=2) + nuggets * rest, information)
