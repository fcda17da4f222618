"""The iterative solver: fast products, a filter as preconditioner, random probes."""

import copy
import warnings
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skcovprec._runtime._lanes import LANES
from skcovprec._runtime._parallel import has_workers, spans, thread_map, worker_map
from skcovprec._runtime._typing import Floats
from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.filters._select import check_choice, select_preconditioner
from skcovprec.filters._spare import SpareFilter
from skcovprec.filters._triangular import AdaptiveFilter
from skcovprec.kernels._contract import require_stationary
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._contract import FieldProduct
from skcovprec.solvers._block_cg import block_conjugate_gradients
from skcovprec.solvers._cases import Case, choose_case
from skcovprec.solvers._cg import Iterate, Operator, column_dots, conjugate_gradients
from skcovprec.solvers._contract import Factorization, Solver, Traces
from skcovprec.solvers._information import exact_information
from skcovprec.solvers._low_rank import low_rank
from skcovprec.solvers._matrix_functions import mean_log, spectral_measures, square_root
from skcovprec.solvers._refinement import refine
from skcovprec.solvers._tridiagonal import Tridiagonal

PROBE_SHARE = 0.06
"""The error from the probes that `n_probes="auto"` allows, in statistical standard errors."""
_FEWEST_PROBES, _MOST_PROBES = 6, 512


class PCGSolver(Solver):
    """Preconditioned conjugate gradients, in near-linear time and memory.

    Solves are exact up to `tol`. Traces and the log-determinant are random estimates, and
    state their error.

    Parameters
    ----------
    tol : float, default=1e-6
        Relative residual, in the adaptive filter's norm, at which a solve stops. It is
        lowered where kriging can leave under 1/30 of the field's standard deviation. The
        steps of a fit need less, and stop at 90,000 / √n times that.
    max_iter : int, default=1000
        Iterations after which it stops all the same, and warns.
    n_probes : int or "auto", default="auto"
        Random vectors in a trace. "auto" adds them until they move the estimate of
        `theta` by at most 6% of its standard error.
    random_state : int, default=None
        Seeds the probes. An estimator fills in None from its own `random_state`.
    filter : {"auto", "adaptive", "difference", "laplacian", "mesh", "circulant"} or None
        Preconditions the solves; "auto", the default, is "adaptive", unless there is a
        direct way: an exponential kernel on a line, or a field so smooth next to its noise
        that a low-rank factor is exact. Probes, the
        log-determinant and draws always go through the adaptive filter.
    tau : int or "auto", default="auto"
        How often the filter is applied. "auto" follows the kernel's spectral decay.
    block : bool or "auto", default="auto"
        Let the right-hand sides share their search directions (O'Leary's block method).
        "auto" does so with every filter but the adaptive one, which it does not speed up.
    """

    name = "pcg"

    def __init__(
        self,
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_probes: int | str = "auto",
        random_state: int | None = None,
        filter: str | None = "auto",
        tau: int | str = "auto",
        block: bool | str = "auto",
    ) -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.n_probes = n_probes
        self.random_state = random_state
        self.filter = filter
        self.tau = tau
        self.block = block

    def _check_settings(self) -> None:
        if not (0 < self.tol < 1 and self.max_iter >= 1):
            raise ValueError(f"PCGSolver needs 0 < tol < 1 and max_iter >= 1, got {self}.")
        if self.n_probes != "auto" and int(self.n_probes) < 2:
            raise ValueError(f"n_probes must be 'auto' or at least 2, got {self.n_probes}.")
        if self.block not in ("auto", True, False):
            raise ValueError(f"block must be 'auto', True or False, got {self.block!r}.")
        check_choice(self.filter, self.tau)

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        self._check_settings()
        covariance = require_stationary(matrix.covariance)
        case, noise = choose_case("pcg", matrix, self.filter == "auto"), matrix.total_noise
        if case is Case.LINE:
            return Tridiagonal(matrix.sites.points[:, 0], covariance, noise)
        if case is Case.LOW_RANK and (direct := low_rank(covariance, matrix.sites, noise)):
            matrix.resolve(noise.variances)
            return direct
        if not isinstance(previous, FilteredFactorization):
            return FilteredFactorization(self, matrix, None)
        return FilteredFactorization(self, matrix, previous, previous.spare)


class FilteredFactorization(Factorization):
    """Works with A = F K Fᵀ, which is close to the identity for the adaptive filter F.

    For a Rademacher vector u, the probe z = F⁻¹u and its dual s = Fᵀu give
    tr(K⁻¹Kⱼ) = E (K⁻¹z)ᵀ Kⱼ s (Stein, Chen and Anitescu 2012, eq. 4.1).

    Solves and traces take the `spare` filter of another covariance if it serves. They leave there
    the one that they used.
    """

    iterative = True

    def __init__(
        self,
        settings: PCGSolver,
        matrix: CovarianceMatrix,
        previous: "FilteredFactorization | None",
        spare: SpareFilter | None = None,
    ) -> None:
        self._settings, self._matrix, self.spare = settings, matrix, spare
        self._seed: int = previous._seed if previous else self._new_seed()
        # K⁻¹z for each probe, as a warm start.
        self._solved: dict[int, Floats] = dict(previous._solved) if previous else {}
        self._samples = np.empty((0, 0))
        self.n_iter = 0

    def _new_seed(self) -> int:
        return int(np.random.default_rng(self._settings.random_state).integers(2**62))

    def __getstate__(self) -> dict[str, object]:
        rebuilt = ("_filter", "_working_filter", "_precondition")
        state = {name: x for name, x in vars(self).items() if name not in rebuilt}
        return state | {"_solved": {}, "spare": None}

    def approximations(self) -> tuple[str, ...]:
        solves = f"Solves are iterative, to a relative residual of {self._settings.tol:g}."
        return solves, *super().approximations()

    @property
    def _noise(self) -> Floats:
        return self._matrix.total_noise.variances

    @property
    def _covariance(self) -> Covariance:
        return require_stationary(self._matrix.covariance)

    @property
    def _variance(self) -> float:
        return self._covariance.variance

    def _new_filter(self) -> AdaptiveFilter:
        return adaptive_filter(self._covariance, self._matrix.sites, self._matrix.own_noise)

    def _resolving(self, F: AdaptiveFilter) -> AdaptiveFilter:
        """`F`, once the matrix has learnt from it how accurate its products must be."""
        if not self._matrix.resolution:
            # Each site's variance given its neighbours. Without noise, a point beside a site has
            # far less.
            left = F.diagonal**-2
            self._matrix.resolve((10 * self._noise).clip(left / 30, left))
        return F

    @cached_property
    def _filter(self) -> AdaptiveFilter:
        return self._resolving(self._new_filter())

    @cached_property
    def _working_filter(self) -> AdaptiveFilter:
        matrix, covariance = self._matrix, self._matrix.covariance
        if not isinstance(covariance, Covariance) or matrix.own_noise.slopes:
            self.spare = None
            return self._filter
        if self.spare:
            self.spare = self.spare.serving(covariance, matrix.sites.points, matrix.noise)
        self.spare = self.spare or SpareFilter(self._filter, covariance, matrix.noise)
        return self._resolving(self.spare.filter)

    @cached_property
    def _precondition(self) -> Operator:
        name, tau, matrix = self._settings.filter, self._settings.tau, self._matrix
        if name in ("auto", "adaptive"):
            return self._working_filter.precondition
        return select_preconditioner(name, tau, self._covariance, matrix.sites, matrix.noise)

    def _signs(self, probes: slice) -> Floats:
        """Rademacher vectors. Each is the same however many are asked for, at any θ."""
        streams = (np.random.default_rng([self._seed, k]) for k in range(probes.start, probes.stop))
        bits = [stream.integers(2, size=self._matrix.shape[0], dtype=bool) for stream in streams]
        return np.where(np.column_stack(bits), 1.0, -1.0)

    def _iterate(
        self,
        precondition: Operator,
        rhs: Floats,
        guess: Floats | None,
        tol: float | Floats,
        block: bool = False,
    ) -> Iterate:
        limit = self._settings.max_iter
        method = block_conjugate_gradients if block else conjugate_gradients
        iterate = method(self._matrix.matmat, precondition, rhs, guess, tol, limit)
        self.n_iter = len(iterate.steps)
        if np.any(iterate.residuals > tol):
            warnings.warn(
                f"Conjugate gradients did not converge: the relative residual is "
                f"{iterate.residuals.max():.1e} after {limit} iterations. Try filter='adaptive', "
                "a nugget (WhiteKernel), a rougher kernel, or solver=PCGSolver(max_iter=...) "
                "with more iterations.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return iterate

    def _solve_batch(self, rhs: Floats, guess: Floats | None, tol: float) -> Floats:
        """The adaptive filter, whose norm is close to that of K⁻¹, judges every other one."""
        adaptive = self._settings.filter in ("auto", "adaptive")
        block = not adaptive if self._settings.block == "auto" else bool(self._settings.block)
        iterate = partial(self._iterate, self._precondition, block=block)
        if adaptive:
            return iterate(rhs, guess, tol).solution
        solution, self.n_iter = refine(
            iterate,
            self._matrix.matmat,
            self._working_filter.apply,
            rhs,
            guess,
            tol,
            self._rough_tol,
        )
        return solution

    def _solve(self, rhs: Floats, guess: Floats | None, tol: float) -> Floats:
        out = np.empty(rhs.shape)
        for span in spans(rhs.shape[1], self._batch):
            start = None if guess is None else guess[:, span]
            out[:, span] = self._solve_batch(rhs[:, span], start, tol)
        return out

    @property
    def _batch(self) -> int:
        """Columns to work on at once: as many as keep an array near 32 MB."""
        return LANES * max(1, 2**19 // self._matrix.shape[0])

    @property
    def _rough_tol(self) -> float:
        """A relative residual δ shifts a score by at most about δ √n of its standard error."""
        return self._settings.tol * max(1.0, 9e4 / np.sqrt(self._matrix.shape[0]))

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        # A prediction errs by about the residual times the prior standard deviation, and is
        # judged against the kriging one, which a smooth or intrinsic field makes far smaller.
        # Beside a site, only the noise keeps it from vanishing.
        finest = np.maximum(self._noise, (100 * self._working_filter.diagonal) ** -2)
        ratio = np.sqrt(self._variance / np.median(finest))
        return self._solve(rhs, guess, self._settings.tol / np.clip(ratio / 30, 1, 1e4))

    def _probe(self, probes: slice, rhs: Floats, guess: Floats) -> tuple[Floats, Floats, Floats]:
        """Trace samples of shape (p, k), K⁻¹ `rhs`, and each Kⱼ times that."""
        F, u, k = self._working_filter, self._signs(probes), rhs.shape[1]
        z, s = thread_map(lambda apply: apply(u), (F.solve, F.transpose))
        numbers = range(probes.start, probes.stop)
        starts = [self._solved.get(number, dual) for number, dual in zip(numbers, s.T, strict=True)]
        both = self._solve(np.hstack([rhs, z]), np.column_stack([guess, *starts]), self._rough_tol)
        self._solved.update(zip(numbers, both.T[k:], strict=True))
        products = self._matrix.derivative_products(np.hstack([both[:, :k], s]))
        samples = column_dots(products[..., k:], both[:, k:]) + self._control(u, z)
        return samples, both[:, :k].copy(), products[..., :k].copy()

    def _control(self, u: Floats, z: Floats) -> Floats:
        """The filter's own trace, less the probes' estimate of it. That cancels their noise."""
        F = self._working_filter
        known = F.diagonal_slopes.sum(axis=1, keepdims=True)
        return 2 * (column_dots(F.apply_derivatives(z), u) - known)

    def _probes_wanted(self, traces: Traces) -> int:
        """Eq. 1.4: the probes' variance in θ falls as 1 / N."""
        assert traces.covariance is not None
        scale = np.sqrt(traces.information.diagonal()).clip(min=1e-150)
        unit = np.outer(scale, scale)
        inverse = np.linalg.inv(traces.information / unit + 1e-9 * np.eye(len(scale)))
        noise = np.diagonal(inverse @ (traces.covariance / (4 * unit)) @ inverse)
        # A parameter that is unknown to a factor of e¹⁰, like a vanished nugget, needs none.
        known = inverse.diagonal() < 100 * scale**2
        share = np.max(noise / inverse.diagonal(), initial=0.0, where=known) / PROBE_SHARE**2
        return int(min(np.ceil(traces.n_probes * share), _MOST_PROBES))

    def _summary(self) -> Traces:
        count, mean = self._samples.shape[1], self._samples.mean(axis=1)
        centred = self._samples - mean[:, None]
        covariance = centred @ centred.T / (count * (count - 1))
        return Traces(mean, self._working_filter.information, covariance, count)

    def _add_probes(self, wanted: int) -> None:
        size = LANES if has_workers() else self._batch
        firsts = range(self._samples.shape[1], wanted, size)
        batches = [slice(first, min(wanted, first + size)) for first in firsts]
        if len(batches) > 1 and has_workers():
            task = partial(_probe_apart, copy.copy(self), self._matrix._field_product())
            known = self._solved.items()
            jobs = [(b, {k: x for k, x in known if b.start <= k < b.stop}) for b in batches]
            results = worker_map(task, jobs)
            self._solved.update(pair for _, solved in results for pair in solved.items())
            samples = [samples for samples, _ in results]
        else:
            nothing = np.empty((self._matrix.shape[0], 0))
            samples = [self._probe(batch, nothing, nothing)[0] for batch in batches]
        self._samples = np.hstack([self._samples, *samples])

    def _fewest_probes(self, n_columns: int) -> int:
        return _FEWEST_PROBES

    def solve_with_traces(self, rhs: Floats, guess: Floats | None) -> tuple[Floats, Traces]:
        """With as many probes as the step before. `rhs` shares the products of the first."""
        asked, fewest = self._settings.n_probes, self._fewest_probes(rhs.shape[1])
        wanted = len(self._solved) or (fewest if asked == "auto" else int(asked))
        room = 0 if has_workers() else self._batch - rhs.shape[1]
        first = slice(0, min(wanted, max(room, fewest)))
        start = self._precondition(rhs) if guess is None else guess
        self._samples, solution, products = self._probe(first, rhs, start)
        self._add_probes(wanted)
        return solution, replace(self._summary(), products=products)

    def traces(self) -> Traces:
        if not self._samples.size:
            self.solve_with_traces(np.empty((self._matrix.shape[0], 0)), None)
        while True:
            traces = self._summary()
            more = self._probes_wanted(traces) - traces.n_probes
            if self._settings.n_probes != "auto" or more <= 0:
                return traces
            self._add_probes(traces.n_probes + LANES * -(-min(more, 2 * traces.n_probes) // LANES))

    def information(self) -> Floats:
        return exact_information(
            self._matrix, self._filter, lambda rhs: self._solve(rhs, None, 1e-3), self._signs
        )

    def _measures(self, count: int, tol: float) -> list[tuple[Floats, Floats]]:
        """The spectrum of A, as `count` probes see it."""
        F, measures = self._filter, []
        for probes in spans(count, self._batch):
            z = F.solve(self._signs(probes))
            measures += spectral_measures(self._iterate(F.precondition, z, None, tol))
        return measures

    @cached_property
    def _logdet(self) -> tuple[float, float]:
        n, count = self._matrix.shape[0], self._settings.n_probes
        mean, error = mean_log(self._measures(16 if count == "auto" else int(count), 1e-4))
        return n * mean - 2 * float(np.log(self._filter.diagonal).sum()), n * error

    def logdet(self) -> tuple[float, float]:
        return self._logdet

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        """Bounds on the spectrum of A, with a margin for what Lanczos has not found."""
        nodes = np.concatenate([nodes for nodes, _ in self._measures(LANES, 1e-8)])
        return 0.7 * nodes.min(), 1.1 * nodes.max()

    def draw(self, normals: Floats) -> Floats:
        F, out = self._filter, np.empty(normals.shape)

        def filtered(x: Floats) -> Floats:
            return F.apply(self._matrix.matmat(F.transpose(x)))

        for span in spans(normals.shape[1], self._batch):
            out[:, span] = F.solve(square_root(filtered, *self._extremes, normals[:, span], 1e-4))
        return out


def _probe_apart(
    factorization: FilteredFactorization,
    product: FieldProduct,
    job: tuple[slice, dict[int, Floats]],
) -> tuple[Floats, dict[int, Floats]]:
    """Some probes on a worker, from their last solutions. A pickle leaves out `product`."""
    own, (probes, solved) = copy.copy(factorization), job
    own._matrix._product, own._solved = product, dict(solved)
    nothing = np.empty((own._matrix.shape[0], 0))
    return own._probe(probes, nothing, nothing)[0], own._solved
