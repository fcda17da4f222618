"""The lattice solver: conjugate gradients with products by FFT."""

from functools import cached_property, partial

import numpy as np

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._quasi_matern import RandomWalkProfile
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.periodic._embedding import Embedding
from skcovprec.operators.periodic._matrix import PeriodicMatrix
from skcovprec.solvers._cg import Operator, column_dots
from skcovprec.solvers._contract import Factorization, Solver
from skcovprec.solvers._information import exact_information
from skcovprec.solvers._pcg import FilteredFactorization, PCGSolver

PRECONDITIONERS = ("auto", "adaptive", "precision")


class FFTSolver(Solver):
    """Preconditioned conjugate gradients for sites on a grid, with any gaps.

    It serves the periodic matrices of `CirculantEmbeddingGP` as well as stationary ones.
    Traces, the log-determinant and draws are those of `PCGSolver`.

    Parameters
    ----------
    tol : float, default=1e-6
        Relative residual at which a solve stops, as for `PCGSolver`.
    max_iter : int, default=1000
        Iterations after which it stops all the same, and warns.
    n_probes : int or "auto", default="auto"
        Random vectors in a trace.
    random_state : int, default=None
        Seeds the probes. An estimator fills in None from its own `random_state`.
    preconditioner : {"auto", "adaptive", "precision"}, default="auto"
        "precision" is the sites' block of the periodic model's precision matrix (Guinness
        and Fuentes 2014), and "adaptive" is the adaptive filter. "auto" is the faster:
        "adaptive", except where opposite edges of the grid touch (`tau=1`) or the kernel
        is a `QuasiMatern`, whose filter is slow to build.
    """

    name = "fft"

    def __init__(
        self,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_probes: int | str = "auto",
        random_state: int | None = None,
        preconditioner: str = "auto",
    ) -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.n_probes = n_probes
        self.random_state = random_state
        self.preconditioner = preconditioner

    def without_grid(self) -> PCGSolver:
        """The solver with the same settings for sites anywhere."""
        return PCGSolver(self.tol, self.max_iter, self.n_probes, self.random_state)

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        if self.preconditioner not in PRECONDITIONERS:
            raise ValueError(
                f"preconditioner must be one of {PRECONDITIONERS}, got {self.preconditioner!r}."
            )
        if matrix.sites.grid is None:
            raise ValueError("solver='fft' needs sites on a grid. 'pcg' and 'dense' serve any.")
        settings = self.without_grid()
        settings.factor(matrix)  # It checks the settings, and leaves all work for later.
        choice = _faster(matrix) if self.preconditioner == "auto" else self.preconditioner
        return _OnLattice(
            settings, matrix, previous if isinstance(previous, _OnLattice) else None, choice
        )


def solve_roughly(factorization: Factorization, rhs: Floats, guess: Floats | None) -> Floats:
    """K⁻¹ `rhs`, only as accurate as estimating the kernel needs where that is cheaper."""
    if isinstance(factorization, _OnLattice):
        return factorization.solve_roughly(rhs, guess)
    return factorization.solve(rhs, guess)


def _faster(matrix: CovarianceMatrix) -> str:
    factors = (f for term in require_stationary(matrix.covariance).terms for f in term.factors)
    if any(isinstance(factor.profile, RandomWalkProfile) for factor in factors):
        return "precision"
    if isinstance(matrix, PeriodicMatrix):
        embedding = matrix.torus.embedding
        if any(m == n > 1 for m, n in zip(embedding.period, embedding.grid.shape, strict=True)):
            return "precision"
    return "adaptive"


def _precision_block(matrix: CovarianceMatrix) -> Operator:
    """(R⁻¹)₁₁, the inverse of the data's covariance given the rest of the periodic lattice."""
    if not isinstance(matrix, PeriodicMatrix):
        assert matrix.sites.grid is not None
        embedding = Embedding.expanding(matrix.sites.grid, 1.25, "wrapped")
        matrix = PeriodicMatrix(matrix.sites, matrix.covariance.fixed(), matrix.noise, embedding)
    torus, noise = matrix.torus, matrix.total_noise.variances
    counts = np.bincount(torus.cells)[torus.cells]
    if np.any(np.bincount(torus.cells, noise == 0) > 1):
        raise SingularCovariance
    spectrum = matrix.spectra[0].clip(min=0.0) + np.median(noise / counts)
    inverse = partial(torus.convolve, 1 / spectrum.clip(min=1e-16 * spectrum.max()))
    if matrix.one_per_cell:
        return inverse
    weights = 1 / noise.clip(min=1e-8 * noise.max())
    shares = (weights / np.bincount(torus.cells, weights)[torus.cells])[:, None]

    def precondition(columns: Floats) -> Floats:
        # A cell's weighted mean goes through the lattice. The rest is noise alone.
        means = np.column_stack([np.bincount(torus.cells, c) for c in (shares * columns).T])
        within = weights[:, None] * (columns - means[torus.cells])
        return shares * inverse(shares * columns) + within

    return precondition


class _OnLattice(FilteredFactorization):
    """It keeps the filter of `previous` as preconditioner until solves slow down."""

    def __init__(
        self,
        settings: PCGSolver,
        matrix: CovarianceMatrix,
        previous: "_OnLattice | None",
        preconditioner: str,
    ) -> None:
        super().__init__(settings, matrix, previous)
        self._adaptive = preconditioner == "adaptive"
        self._fresh_count = 0  # The iterations of the first solve with this preconditioner.
        if previous and self._adaptive and 0 < previous.n_iter <= 1.25 * previous._fresh_count + 1:
            self._precondition, self._fresh_count = previous._precondition, previous._fresh_count

    @cached_property
    def _precondition(self) -> Operator:
        return self._filter.precondition if self._adaptive else _precision_block(self._matrix)

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        if self._adaptive:
            return super().solve(rhs, guess)
        # The precision block understates the residual beside gaps.
        return self._solve(rhs, guess, self._settings.tol / 30)

    def solve_roughly(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        solution = self._solve(rhs, guess, self._rough_tol / (3 if self._adaptive else 9))
        self._fresh_count = self._fresh_count or self.n_iter
        return solution

    @cached_property
    def _logdet(self) -> tuple[float, float]:
        """F K Fᵀ has a unit diagonal only for the K without a period, which is the control."""
        matrix, F, asked = self._matrix, self._filter, self._settings.n_probes
        if not isinstance(matrix, PeriodicMatrix):
            return super()._logdet
        n, count = matrix.shape[0], 16 if asked == "auto" else int(asked)
        plain = CovarianceMatrix(matrix.sites, self._covariance.fixed(), matrix.noise)
        duals = (F.transpose(self._signs(probes)) for probes in spans(count, self._batch))
        control = np.concatenate([column_dots(s, plain.matmat(s)) for s in duals]) - n
        samples = [n * w @ np.log(nodes) for nodes, w in self._measures(count, 1e-4)] - control
        value = samples.mean() - 2 * np.log(F.diagonal).sum()
        return float(value), float(samples.std(ddof=1) / np.sqrt(count))

    def information(self) -> Floats:
        matrix, rough = self._matrix, partial(self._solve, guess=None, tol=1e-3)
        filtered = CovarianceMatrix(matrix.sites, self._covariance.fixed(), matrix.noise)
        return exact_information(matrix, self._filter, rough, self._signs, filtered)
