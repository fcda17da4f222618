"""Algebra with A = K + W⁻¹, for one covariance K and changing weights W."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skcovprec._runtime._lanes import LANES
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.laplace._groups import GroupedFilter, Groups
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._cg import column_dots, conjugate_gradients
from skcovprec.solvers._pcg import PCGSolver

_STALE = 0.7  # A filter is kept until a weight has changed by this, in its logarithm.
_COARSER = 10.0  # Products then err by about 1e-3 of the noise, far less than the method does.
_WEAK = 0.01  # A site with under this share of the mean weight does not set a tolerance.


class Probed(NamedTuple):
    """Samples, along the last axis, of tr(A⁻¹ Kⱼ) and of each site's leverage 1 - A⁻¹ᵢᵢ / Wᵢ.

    The leverage is W times the field's variance given the data. One sample is an exact result.
    `controls` have mean zero, and vary against the `raw` samples of the traces.
    """

    raw: Floats
    controls: Floats
    leverages: Floats

    def traces(self, cov: Floats) -> Floats:
        """With the share of the controls that best steadies an estimate of this covariance.

        It is near one if the filter is good, and near zero if the noise hides the field from it.
        """
        raw, controls = (x - x.mean(axis=1, keepdims=True) for x in (self.raw, self.controls))
        weighted = cov @ controls
        share = -np.vdot(weighted, raw) / max(np.vdot(weighted, controls), 1e-300)
        return self.raw + np.clip(share, 0.0, 1.0) * self.controls


class System(ABC):
    """`matrix` is K, with any nugget. `weigh` comes before all else."""

    exact: bool

    def __init__(self, matrix: CovarianceMatrix) -> None:
        self.matrix, self.weights = matrix, np.empty(0)

    def multiply(self, columns: Floats) -> Floats:
        """K times one column or several."""
        return self.matrix.matmat(columns.reshape(len(columns), -1)).reshape(columns.shape)

    @abstractmethod
    def weigh(self, weights: Floats) -> None:
        """Set W."""

    @abstractmethod
    def solve(self, rhs: Floats, tol: float, guess: Floats | None = None) -> Floats:
        """A⁻¹ `rhs`, of shape (n, k), to a relative residual of `tol` or better."""

    @abstractmethod
    def solve_and_probe(self, rhs: Floats) -> tuple[Floats, Probed]:
        """What a gradient needs, and to the accuracy that it needs."""

    @abstractmethod
    def logdet(self) -> tuple[float, float]:
        """log det A, and its standard error."""


class DenseSystem(System):
    exact = True

    def weigh(self, weights: Floats) -> None:
        if np.array_equal(weights, self.weights):
            return
        array = self.matrix.toarray()
        array.flat[:: len(array) + 1] += 1 / weights
        self._lower, failed = lapack.dpotrf(array.T, lower=True, overwrite_a=True)
        if failed:
            raise SingularCovariance
        self.weights = weights

    def solve(self, rhs: Floats, tol: float, guess: Floats | None = None) -> Floats:
        return lapack.dpotrs(self._lower, rhs, lower=True)[0] if rhs.size else rhs

    def solve_and_probe(self, rhs: Floats) -> tuple[Floats, Probed]:
        triangle = lapack.dpotri(self._lower, lower=True)[0].T
        diagonal = triangle.diagonal()
        traces = [
            2 * np.vdot(triangle, slope) - diagonal @ slope.diagonal()
            for slope in self.matrix.arrays()[1:]
        ]
        leverages = 1 - diagonal / self.weights
        raw = np.reshape(traces, (-1, 1))
        return self.solve(rhs, 0.0), Probed(raw, 0 * raw, leverages[:, None])

    def logdet(self) -> tuple[float, float]:
        return 2 * float(np.log(self._lower.diagonal()).sum()), 0.0


@dataclass(eq=False)
class Probes:
    """What the iterative systems of one fit share: groups, signs, and solutions to start from.

    `slack` is the most that an unfinished solve may shift a score, in standard errors.
    """

    solver: PCGSolver
    count: int
    slack: float = 0.1
    corrections: dict[int, Floats] = field(default_factory=dict)
    groups: Groups = field(init=False)

    def group(self, sites: Sites, covariance: Covariance, weights: Floats) -> None:
        """The groups are kept while they serve, since the probes change with them."""
        precisions = 1 / (1 / weights + covariance.nugget)
        if not hasattr(self, "groups") or self.groups.outgrown(covariance, precisions):
            self.groups, self.corrections = Groups.for_filter(sites, covariance, precisions), {}

    def signs(self, n: int, numbers: range) -> Floats:
        streams = (np.random.default_rng([self.solver.random_state or 0, k]) for k in numbers)
        return np.column_stack([2.0 * rng.integers(2, size=n, dtype=bool) - 1 for rng in streams])


class IterativeSystem(System):
    """Conjugate gradients with the filter's model P of A. One fast product serves every W.

    A random probe z of covariance P and its dual s = P⁻¹z have E (A⁻¹z) sᵀ = A⁻¹. That gives
    the traces and the diagonal at once. The same estimates for the filter's own model, whose
    means are known, cancel some of their noise.
    """

    exact = False

    def __init__(self, matrix: CovarianceMatrix, probes: Probes) -> None:
        super().__init__(matrix)
        self._probes, self._covariance = probes, require_stationary(matrix.covariance)
        self._filtered = np.empty(0)

    def _make_filter(self, covariance: Covariance) -> None:
        self._filter = GroupedFilter(self._probes.groups, covariance, 1 / self.weights)
        self._filtered = self.weights

    def weigh(self, weights: Floats) -> None:
        self.weights, first = weights, not len(self._filtered)
        if first or np.abs(np.log(weights / self._filtered)).max() > _STALE:
            self._probes.group(self.matrix.sites, self._covariance, weights)
            self._make_filter(self._covariance.fixed())
        if first:
            self.matrix.resolve(_COARSER * np.minimum(self._filter.variances, 10 / weights))

    def _with_noise(self, columns: Floats) -> Floats:
        return self.multiply(columns) + columns / self.weights[:, None]

    def solve(self, rhs: Floats, tol: float, guess: Floats | None = None) -> Floats:
        if not rhs.size:
            return rhs
        # The working value of a weak site is vast and trivial to solve for, and would make a
        # relative residual look small at once.
        squares = rhs**2 / self._filter.variances[:, None]
        shares = (self.weights / (_WEAK * self.weights.mean())).clip(max=1.0)
        tols = tol * np.sqrt(shares @ squares / squares.sum(axis=0).clip(min=1e-300))
        tols, most = tols.clip(min=1e-12), self._probes.solver.max_iter
        found = conjugate_gradients(
            self._with_noise, self._filter.precondition, rhs, guess, tols, most
        )
        if np.any(found.residuals > tols):
            raise SingularCovariance(
                f"Conjugate gradients did not converge in {most} iterations. Try a rougher kernel, "
                "or solver=PCGSolver(max_iter=...) with more iterations."
            )
        return found.solution

    def _probe(self, numbers: range, rhs: Floats) -> tuple[Floats, Probed]:
        """A⁻¹ `rhs`, and the samples of these probes."""
        F, known, n, k = self._filter, self._probes.corrections, *rhs.shape
        z, dual, controls = F.probes(self._probes.signs(F.n_signs, numbers))
        roots = np.sqrt(self.weights)[:, None]
        guess = dual + roots * np.column_stack([known.get(j, np.zeros(n)) for j in numbers])
        # A relative residual δ shifts a score by at most about δ √n of its standard error.
        tol = self._probes.slack / np.sqrt(n)
        guess = np.hstack([F.precondition(rhs) if k else rhs, guess])
        solution, solved = np.hsplit(self.solve(np.hstack([rhs, z]), tol, guess), [k])
        known.update(zip(numbers, ((solved - dual) / roots).T.astype(np.float32), strict=True))
        raw = controls
        if len(controls):
            raw = column_dots(self.matrix.derivative_products(dual), solved)
        diagonal = F.inverse_diagonal[:, None] + (solved - dual) * dual
        return solution, Probed(raw, controls, 1 - diagonal / roots**2)

    def solve_and_probe(self, rhs: Floats) -> tuple[Floats, Probed]:
        self._make_filter(self._covariance)
        first = min(self._probes.count, 2 * LANES - rhs.shape[1] % LANES)
        solution, probed = self._probe(range(first), rhs)
        return solution, self.probe_more(probed)

    def probe_more(self, probed: Probed) -> Probed:
        """With as many samples as the probes now count."""
        rest, parts = range(probed.raw.shape[1], self._probes.count), [probed]
        for span in spans(len(rest), 2 * LANES):
            parts.append(self._probe(rest[span], np.empty((len(self.weights), 0)))[1])
        return Probed(*map(np.hstack, zip(*parts, strict=True)))

    def logdet(self) -> tuple[float, float]:
        matrix = self.matrix.updated(self._covariance.fixed(), Noise(1 / self.weights))
        return self._probes.solver.factor(matrix).logdet()
