"""The sparse direct solvers, for tapered covariance matrices."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance
from skcovprec.kernels._taper import Taper, support
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.tapered._matrix import TaperedMatrix
from skcovprec.operators.tapered._pattern import TaperPattern
from skcovprec.solvers._contract import Factorization, Solver, Traces
from skcovprec.solvers._footprint import analyse_within_memory
from skcovprec.solvers._sparse import Factor, NotPositiveDefinite, SelectedInverse, factorise
from skcovprec.solvers._sparse._cholmod import Cholmod, import_cholmod

_STEERING_SAMPLES = 20_000  # Sites times probes, for the information that steers a fit.


class CholeskySolver(Solver):
    """The built-in supernodal Cholesky factorisation.

    It is exact, and needs no compiler or system library. It suits a tapered matrix or a
    compactly supported kernel: in two dimensions, with m neighbours a site, it takes
    O((n m)^1.5) time and O(n m log n) memory. Any other kernel makes the factor dense.
    """

    name = "cholesky"

    def _analyse(self, pattern: TaperPattern) -> Callable[[Floats], Factor]:
        return partial(factorise, analyse_within_memory(pattern))

    def prepare(self, pattern: TaperPattern) -> Callable[[Floats], Factor]:
        """What factorises matrices on `pattern`. The analysis is made once, and kept with it."""
        if self.name not in pattern.analyses:
            pattern.analyses[self.name] = self._analyse(pattern)
        return pattern.analyses[self.name]

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        covariance = require_stationary(matrix.covariance)
        if not isinstance(matrix, TaperedMatrix):
            last = previous.pattern if isinstance(previous, SparseCholesky) else None
            pattern = _own_pattern(matrix.sites, covariance, last)
            matrix = TaperedMatrix(pattern, covariance, matrix.own_noise)
        return SparseCholesky(matrix, self.prepare(matrix.pattern))


def _own_pattern(sites: Sites, covariance: Covariance, last: TaperPattern | None) -> TaperPattern:
    """The pairs at which an untapered covariance is not zero, with room for its range to move."""
    diameter = float(np.linalg.norm(np.ptp(sites.points, axis=0)))
    radius = min(support(covariance, sites.axes), diameter)
    if last and last.sites is sites and radius <= last.taper.range <= 1.5 * radius:
        return last
    return TaperPattern(sites, Taper("none", 1.1 * radius, sites.axes))


class CholmodSolver(CholeskySolver):
    """`CholeskySolver` with the numeric factorisation left to CHOLMOD.

    It needs scikit-sparse 0.4 or 0.5: ``pip install ".[cholmod]"`` in a clone.
    """

    name = "cholmod"

    def _analyse(self, pattern: TaperPattern) -> Callable[[Floats], Factor]:
        import_cholmod()
        return Cholmod(analyse_within_memory(pattern)).factorise


class SparseCholesky(Factorization):
    """The factor of a tapered matrix. `numeric` factorises any matrix on its pattern."""

    def __init__(self, matrix: TaperedMatrix, numeric: Callable[[Floats], Factor]) -> None:
        self._matrix, self.pattern = matrix, matrix.pattern
        values = matrix.values[0]
        try:
            self.factor = numeric(values)
        except NotPositiveDefinite:
            raise SingularCovariance from None
        if not np.all(self.factor.pivots**2 > SMALLEST_PIVOT * values[self.pattern.diagonal]):
            raise SingularCovariance

    @cached_property
    def inverse(self) -> SelectedInverse:
        return SelectedInverse(self.factor)

    def recycle(self) -> None:
        """Hand the memory on to the next factorisation. This object cannot be used again."""
        if inverse := vars(self).pop("inverse", None):
            inverse.recycle()
        self.factor.analysis.spare.append(self.factor.panels)
        del self.factor

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        return self.factor.solve(rhs)

    def logdet(self) -> tuple[float, float]:
        return self.factor.log_determinant(), 0.0

    def draw(self, normals: Floats) -> Floats:
        return self.factor.multiply_lower(normals)

    def quadratic_forms(self, rhs: Floats) -> Floats:
        whitened = self.factor.solve_lower(rhs)
        return np.einsum("ij,ij->j", whitened, whitened)

    def inverse_diagonal(self, n: int) -> Floats:
        return SelectedInverse(self.factor).values[self.pattern.diagonal]

    def traces(self) -> Traces:
        """Exact values. The information, which only steers, is from a few fixed probes."""
        slopes, n = self._matrix.values[1:], self._matrix.shape[0]
        values = self.pattern.traces(slopes, self.inverse.values)
        # With K = G Gᵀ, it is half the Gram matrix of the G⁻¹ Kⱼ G⁻ᵀ.
        count = int(np.clip(_STEERING_SAMPLES // n, 1, 64))
        probes = self.factor.solve_upper(np.random.default_rng(0).choice([-1.0, 1.0], (n, count)))
        moved = np.moveaxis(self._matrix.derivative_products(probes), 0, 2)
        whitened = self.factor.solve_lower(moved).reshape(n * count, len(slopes))
        return Traces(values, whitened.T @ whitened / (2 * count))

    def information(self) -> Floats:
        """Exact, for one derivative of the selected inverse a parameter."""
        slopes = self._matrix.values[1:]
        rows = [self.pattern.traces(slopes, self.inverse.sandwich(slope)) for slope in slopes]
        information = np.reshape(rows, (len(slopes), len(slopes)))
        return (information + information.T) / 4
