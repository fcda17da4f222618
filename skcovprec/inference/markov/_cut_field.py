"""A Markov field on a lattice whose edges are cut where they cross a barrier.

Its precisions are the same polynomials, in the Laplacian of the graph that is left. That would
raise the variance along a barrier, so each node is scaled back to the sill.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components, laplacian
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._barriers import CutLattice
from skcovprec.geometry._lattice import Interpolation
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.markov._kriging import MarkovPosterior
from skcovprec.operators.markov._covariance import MarkovCovariance, Placement
from skcovprec.operators.markov._field import MarkovField
from skcovprec.operators.markov._matern import Scheme
from skcovprec.operators.markov._matrix import MarkovMatrix
from skcovprec.solvers._markov import MarkovCholesky, factor_of
from skcovprec.solvers._markov_pattern import MarkovPattern, Structure
from skcovprec.solvers._sparse import SelectedInverse, factorise


def _laplacian(lattice: CutLattice, diffusion: Floats) -> csr_array:
    """A turned anisotropy takes one diagonal, so that every edge has a positive weight."""
    turn = diffusion[0, 1]
    weights = {(1, 0): diffusion[0, 0] - abs(turn), (0, 1): diffusion[1, 1] - abs(turn)}
    if min(weights.values()) < 0:
        raise ValueError(
            "With barriers, cells must be about as long as the kernel's range along each axis is. "
            "Give a spacing in that proportion, or use an isotropic kernel."
        )
    weights |= {(1, int(np.sign(turn))): abs(turn)} if turn else {}
    graph = csr_array((lattice.size,) * 2)
    for step, weight in weights.items():
        if step not in lattice.kept:
            lattice.kept[step] = lattice.edges(step)
        a, b = lattice.kept[step]
        graph = graph + csr_array((np.full(len(a), weight), (a, b)), shape=graph.shape)
    return csr_array(laplacian(graph + graph.T))


def _polynomial(coefficients: Floats, matrix: csr_array) -> csr_array:
    unit = eye_array(matrix.shape[0], format="csr")
    out = coefficients[-1] * unit
    for coefficient in coefficients[-2::-1]:
        out = out @ matrix + coefficient * unit
    return csr_array(out)


@dataclass(frozen=True, eq=False)
class CutField(MarkovField):
    """Every node has this `variance`. Its `spectrum` is that of the open lattice."""

    lattice: CutLattice
    variance: float

    @cached_property
    def _laplacian(self) -> csr_array:
        return _laplacian(self.lattice, self.diffusion)

    @cached_property
    def pattern(self) -> MarkovPattern:
        structure = Structure(self.shape, self.degrees, bool(self.diffusion[0, 1]), True)
        if structure not in self.lattice.kept:
            self.lattice.kept[structure] = MarkovPattern(structure)
        return self.lattice.kept[structure]

    @cached_property
    def _unscaled(self) -> tuple[list[csr_array], Any, Floats]:
        """The precisions, their factor, and the covariances of neighbouring nodes."""
        precisions = [_polynomial(b, self._laplacian) for b in self.polynomials]
        values = self.pattern.assemble(precisions, np.zeros((9, self.lattice.size)))
        factor = factor_of(partial(factorise, self.pattern.analysis), values, self.condition)
        inverse = SelectedInverse(factor)
        inverse.recycle()
        return precisions, factor, self.pattern.reduce(inverse.values)[1]

    @cached_property
    def _scales(self) -> Floats:
        return np.sqrt(self.variance / self._unscaled[2][4])[:, None]

    def parts(self) -> Ints:
        """The number of the connected part that each node is in."""
        return connected_components(self._laplacian, directed=False)[1]

    def stencils(self) -> Sequence[Any]:
        """Each node has its own, so these are the whole precisions."""
        shrink = diags_array(1 / self._scales[:, 0])
        return [csr_array(shrink @ x @ shrink) for x in self._unscaled[0]]

    def precision(self) -> csr_array:
        return csr_array(block_diag(self.stencils(), format="csr"))

    def log_determinant(self) -> float:
        scaling = 2 * len(self.polynomials) * float(np.log(self._scales).sum())
        return self._unscaled[1].log_determinant() - scaling

    def _summed(self, fields: Floats) -> Floats:
        return self._scales * fields.reshape(len(self.polynomials), self.lattice.size, -1).sum(0)

    def multiply(self, columns: Floats) -> Floats:
        repeated = np.tile(self._scales * columns, (len(self.polynomials), 1))
        return self._summed(self._unscaled[1].solve(repeated))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((len(self.pattern.analysis.order), count))
        return self._summed(self._unscaled[1].solve_upper(normals))

    def variances(self, at: Interpolation) -> Floats:
        weights = at.weights * self._scales[at.nodes, 0]
        scaled = Interpolation(at.corners, at.nodes, weights, at.fade, at.depth, at.n_nodes)
        return scaled.quadratic_forms(self._unscaled[2])


class CutCovariance(MarkovCovariance):
    """It has no derivatives. A site that sees no node is independent of all else."""

    @cached_property
    def field(self) -> CutField:
        open_field, lattice = self._discrete[0], self.placement.scheme.lattice
        assert isinstance(lattice, CutLattice)
        parts = open_field.shape, open_field.diffusion, open_field.polynomials
        variance = self.matern.variance
        return CutField(*parts, lattice, max(variance - self.fine[0], 1e-3 * variance))

    def fixed(self) -> "CutCovariance":
        return self

    def row_variances(self, at: Interpolation) -> list[Floats]:
        return [super().row_variances(at)[0] + (1 - at.fade**2) * self.matern.variance]

    def between_nodes(self, a: csr_array, b: csr_array) -> Floats:
        if a.shape[0] < b.shape[0]:
            return self.between_nodes(b, a).T
        parts = spans(b.shape[0], 1 + 2**22 // a.shape[1])
        return np.hstack([a @ self.field.multiply(b[span].T.toarray()) for span in parts])

    def matrices(self, points: Floats) -> Floats:
        at = self.placement.scheme.lattice.interpolation(points)
        return (self.between_nodes(at.matrix, at.matrix) + np.diag(self.row_variances(at)[0]))[None]

    def _interpolated_variance(self, at: Interpolation) -> Floats:
        return self.field.variances(at)


class CutPosterior(MarkovPosterior):
    follows_kernel = False

    @classmethod
    def of(cls, data: Observations, kernel: Kernel, scheme: Scheme) -> "CutPosterior":
        """The lattice of `scheme` is a `CutLattice`."""
        covariance = CutCovariance(kernel, Placement(data.sites, scheme), differentiate=False)
        matrix, pattern = MarkovMatrix(data.sites, covariance, data.noise), covariance.field.pattern
        factorization = MarkovCholesky(matrix, pattern, partial(factorise, pattern.analysis))
        factorization.shrink()
        return cls(data, matrix, factorization)
