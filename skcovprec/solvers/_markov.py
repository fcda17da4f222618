"""Solving with a Markov field's covariance through its sparse precision given the data.

For K = A Q⁻¹ Aᵀ + R, that precision is P = Q + Aᵀ R⁻¹ A. Then K⁻¹ = R⁻¹ − R⁻¹ A P⁻¹ Aᵀ R⁻¹ and
det K = det P det R / det Q.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, vstack

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._lattice import Interpolation
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.markov._field import ILL_CONDITIONED
from skcovprec.operators.markov._matrix import MarkovMatrix
from skcovprec.solvers._contract import Factorization, Solver, Traces
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._markov_pattern import MarkovPattern, Structure
from skcovprec.solvers._sparse import (
    Cholmod,
    Factor,
    NotPositiveDefinite,
    SelectedInverse,
    factorise,
)
from skcovprec.solvers._sparse._cholmod import import_cholmod

# The number of probes that steer a fit is this over that of the sites or nodes.
_STEERING_SAMPLES = 200_000
_REFINEMENTS = 3


def _beyond_float64(condition: float) -> SingularCovariance:
    return SingularCovariance(
        "The precision matrix is singular to working precision: the prior's condition number is "
        f"{condition:.0e}, and grows with the order and with the cells in a range. Use a lower "
        "order, a larger spacing or a rougher kernel, add WhiteKernel(), or use DifferenceFilterGP."
    )


def factor_of(numeric: Callable[[Floats], Factor], values: Floats, condition: float) -> Factor:
    """Or an error that blames the prior's `condition` number."""
    try:
        return numeric(values)
    except NotPositiveDefinite:
        raise _beyond_float64(condition) from None


class MarkovSolver(Solver):
    """What "cholesky" and "cholmod" stand for with a Markov field."""

    def __init__(self, cholmod: bool = False) -> None:
        self.cholmod = cholmod

    @property
    def name(self) -> str:
        return "cholmod" if self.cholmod else "cholesky"

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        """`previous` gives up its memory, and can serve only as `previous` again."""
        assert isinstance(matrix, MarkovMatrix)
        field = matrix.covariance.field
        if not 0 < field.condition < ILL_CONDITIONED:
            raise _beyond_float64(field.condition)
        changes = [field, *(slope.field for slope in matrix.covariance.slopes)]
        rotated = any(np.triu(change.diffusion, 1).any() for change in changes)
        structure = Structure(field.shape, field.degrees, rotated, len(matrix.weights.corners) > 1)
        if isinstance(previous, MarkovCholesky):
            previous.recycle()
            if previous.pattern.structure in (structure, structure._replace(rotated=True)):
                return MarkovCholesky(matrix, previous.pattern, previous.numeric)
        if self.cholmod:
            import_cholmod()
        pattern = MarkovPattern(structure)
        if self.cholmod:
            return MarkovCholesky(matrix, pattern, Cholmod(pattern.analysis).factorise)
        return MarkovCholesky(matrix, pattern, partial(factorise, pattern.analysis))


class MarkovCholesky(Factorization):
    """The factor of P. `numeric` factorises any matrix on the pattern."""

    def __init__(
        self, matrix: MarkovMatrix, pattern: MarkovPattern, numeric: Callable[[Floats], Factor]
    ) -> None:
        self._matrix, self.pattern, self.numeric = matrix, pattern, numeric
        self._field, self._noise = matrix.covariance.field, matrix.diagonals()[0]
        self._count = len(self._field.polynomials)
        gram = matrix.weights.gram(1 / self._noise)
        values = pattern.assemble(self._field.stencils(), gram)
        self.factor = factor_of(numeric, values, self._field.condition)

    def recycle(self) -> None:
        """Hand the memory on to the next factorisation."""
        if factor := vars(self).pop("factor", None):
            factor.analysis.spare.append(factor.panels)

    def shrink(self) -> None:
        """Free the memory that was kept for a further factorisation."""
        self.pattern.analysis.spare.clear()

    def _summed(self, fields: Floats) -> Floats:
        return fields.reshape(self._count, -1, fields.shape[1]).sum(axis=0)

    def _woodbury(self, rhs: Floats) -> Floats:
        A, noise = self._matrix.weights.matrix, self._noise[:, None]
        fields = self.factor.solve(np.tile(A.T @ (rhs / noise), (self._count, 1)))
        return (rhs - A @ self._summed(fields)) / noise

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        """Woodbury's formula loses digits as R vanishes. Products by FFT win them back."""
        solution = np.empty(rhs.shape)
        for span in spans(rhs.shape[1], 8 + 2**22 // len(self.pattern.analysis.order)):
            part, size = rhs[:, span], np.linalg.norm(rhs[:, span], axis=0)
            solution[:, span] = self._woodbury(part)
            for _ in range(_REFINEMENTS):
                residual = part - self._matrix @ solution[:, span]
                if np.all(np.linalg.norm(residual, axis=0) <= 1e-9 * size):
                    break
                solution[:, span] += self._woodbury(residual)
        return solution

    def logdet(self) -> tuple[float, float]:
        value = self.factor.log_determinant() - self._field.log_determinant()
        return value + float(np.log(self._noise).sum()), 0.0

    def draw(self, normals: Floats) -> Floats:
        """A square root of K with only n columns is dense. `draw_nodes` is the fast way."""
        return DenseSolver().factor(self._matrix).draw(normals)

    def draw_nodes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the field on the nodes given the data, less its mean."""
        normals = rng.standard_normal((len(self.pattern.analysis.order), count))
        return self._summed(self.factor.solve_upper(normals))

    @cached_property
    def _inverse(self) -> tuple[list[Floats], Floats]:
        inverse = SelectedInverse(self.factor)
        inverse.recycle()
        return self.pattern.reduce(inverse.values)

    def variances(self, at: Interpolation) -> Floats:
        """Of the interpolated field given the data: from the selected inverse, where it reaches."""
        variances = at.quadratic_forms(self._inverse[1])
        if not self.pattern.structure.cells and len(off := np.flatnonzero(at.depth)):
            variances[off] = self.node_variances(at.matrix[off])
        return variances.clip(min=0.0)

    def node_variances(self, rows: csr_array) -> Floats:
        """Of the combinations `rows` of the nodes given the data, for a sparse solve each."""
        return self.factor.inverse_quadratic(vstack([rows.T] * self._count, format="csc"))

    def inverse_diagonal(self, n: int) -> Floats:
        share = 1 - self.variances(self._matrix.weights) / self._noise
        # Where R all but vanishes so does this share, and rounding decides it.
        out, lost = share / self._noise, np.flatnonzero(share < 1e-9)
        for span in spans(len(lost), 1 + 2**22 // n):
            out[lost[span]] = self.quadratic_forms(np.equal.outer(np.arange(n), lost[span]) * 1.0)
        return out

    def average_information(self, solved: Floats) -> Floats:
        """½ (Kⱼ u)ᵀ K⁻¹ (Kₖ u), summed over the columns u of `solved`."""
        moved = np.moveaxis(self._matrix.derivative_products(solved), 0, 2)
        again, p = self._woodbury(moved.reshape(len(moved), -1)), moved.shape[2]
        total = moved.reshape(-1, p).T @ again.reshape(-1, p)
        return (total + total.T) / 4

    def _information(self, n_probes: int) -> Floats:
        """The mean of `average_information`, where K u is a draw of the data."""
        rng, p = np.random.default_rng(0), len(self._matrix.covariance.slopes)
        total, size = np.zeros((p, p)), max(len(self._noise), self._field.spectrum.size)
        for span in spans(n_probes, 1 + 2**18 // size):
            probes = self._woodbury(self._matrix.draws(span.stop - span.start, rng)[1])
            total += self.average_information(probes)
        return total / n_probes

    def _n_probes(self) -> int:
        size = max(len(self._noise), self._field.spectrum.size)
        return int(np.clip(_STEERING_SAMPLES // size, 2, 16))

    def traces(self) -> Traces:
        """Exact values. The information, which only steers, is from a few fixed probes."""
        field, matrix, sums = self._field, self._matrix, self._inverse[0]
        by_noise = (1 - self.variances(matrix.weights) / self._noise) / self._noise
        values = np.array([by_noise @ diagonal for diagonal in matrix.diagonals()[1:]])
        for j, slope in enumerate(matrix.covariance.slopes):
            values[j] += sum(map(np.vdot, sums, field.stencil_slopes(slope.field)))
            values[j] -= np.sum(np.divide(field.eigenvalue_slopes(slope.field), field.eigenvalues))
        return Traces(values, self._information(self._n_probes()))

    def information(self) -> Floats:
        return self._information(8 * self._n_probes())
