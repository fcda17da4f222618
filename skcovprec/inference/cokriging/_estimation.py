"""From the data of several variables to their fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._samples import SampleOrder
from skcovprec.geometry._stencils import N_NEIGHBOURS
from skcovprec.inference.cokriging._likelihoods import CoregionalVecchia, DenseLikelihood
from skcovprec.inference.cokriging._parameters import ModelSpace, local_roughness
from skcovprec.inference.cokriging._posterior import CoregionalPosterior
from skcovprec.inference.cokriging._search import (
    Likelihood,
    Top,
    climb,
    from_starts,
    kernel_starts,
    with_more_structures,
)
from skcovprec.inference.cokriging._solver import CoregionalSolver
from skcovprec.inference.cokriging._structures import default_structure
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.gaussian._exact import GaussianLikelihood
from skcovprec.inference.gaussian._vecchia_search import SAMPLED_ROWS, WIDE_STRETCH
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.kernels._coregional import Coregional
from skcovprec.kernels._parameters import Parameter
from skcovprec.kernels._translate import translate
from skcovprec.operators._coregional_matrix import CoregionalMatrix
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._pcg import PCGSolver

# How near the top a climb stops, in standard errors: as a start, and as the dense estimate.
_ROUGH_TOL, _DENSE_TOL = 0.5, 0.02
# The values in a stencil, and the fewest neighbours of each variable: for the filter, and for a
# search. A stencil's cost grows as the cube of its size.
_WIDE, _NARROW = (48, 12), (20, 8)
_COMPLETION_SWEEPS = 50


@dataclass(frozen=True, eq=False)
class Request:
    """`kernels` of None are the default ones. `sills` are in the units of the variables."""

    kernels: list[Kernel] | None
    sills: Floats | None
    optimize: bool


@dataclass(frozen=True, eq=False)
class CoregionalFit:
    """`top` is None if nothing was estimated."""

    kernels: list[Kernel]
    posterior: CoregionalPosterior
    solver: Solver
    top: Top | None = None
    n_probes: int = 0

    @property
    def sills(self) -> Floats:
        """The matrices, in the units of the variables after any warp."""
        units = self.posterior.variables.units
        return self.posterior.matrix.covariance.sills * np.outer(units, units)

    def log_likelihood(self) -> tuple[float, float]:
        """Its value in those units, and the standard error of that."""
        (value, error), variables = self.posterior.log_likelihood(False), self.posterior.variables
        return value - float(np.log(variables.units) @ variables.shared_counts.diagonal()), error


def _n_neighbours(variables: Variables, budget: tuple[int, int]) -> int:
    return int(np.clip(budget[0] // len(variables.members), budget[1], N_NEIGHBOURS))


def _whitening(variables: Variables, covariance: Coregional) -> Floats:
    shares = np.trace(covariance.sills, axis1=1, axis2=2)
    return covariance.weighted(shares).whitening(variables.sites.points)


def _completed(nugget: Floats, known: Bools) -> Floats:
    """With the entries that no sample tells of set so that their partial correlations are zero."""
    nugget, unknown = nugget.copy(), np.argwhere(np.tril(~known))
    for i, j in np.tile(unknown, (_COMPLETION_SWEEPS, 1)):
        rest = np.setdiff1d(np.arange(len(nugget)), [i, j])
        through = np.linalg.solve(nugget[np.ix_(rest, rest)], nugget[rest, j])
        nugget[i, j] = nugget[j, i] = nugget[i, rest] @ through
    return nugget


class _Probed(GaussianLikelihood):
    """The exact score equations in a `ModelSpace`, with traces from probes."""

    def __init__(self, variables: Variables, top: Top, solver: Solver) -> None:
        matrix = CoregionalMatrix(variables.samples, top.covariance, variables.data.noise)
        super().__init__(variables.data, top.space.kernels[0], matrix, solver, reml=False)
        self._space = top.space

    def covariance(self, theta: Floats) -> Coregional:
        return self._space.covariance(theta)

    def _entries(self) -> list[Parameter]:
        return self._space.entries

    def __call__(self, theta: Floats) -> Evaluation:
        self._latest = super().__call__(theta)
        return self._space.chained(self._latest)

    def _with_full_traces(self, latest: Evaluation) -> Evaluation:
        return self._space.chained(super()._with_full_traces(self._latest))


def _search(variables: Variables, request: Request, dense: bool) -> tuple[Top, SampleOrder | None]:
    """The top of a cheap likelihood, and the order that suits it if that was Vecchia's."""
    kernels = request.kernels or [default_structure(variables.sites)]
    space = ModelSpace(variables, kernels, request.optimize, local_roughness(variables))
    p = len(variables.members)
    even = np.tile(np.eye(p), (len(kernels) + 1, 1, 1))
    start = space.covariance(space.theta(even, np.mean(kernel_starts(variables, kernels), axis=0)))
    likelihood: Likelihood = DenseLikelihood(variables)
    order, count = None, _n_neighbours(variables, _NARROW)
    stationary = all(structure.stationary for structure in start.structures)
    if not dense or (stationary and len(variables.data.values) > FEW_SITES):
        order = SampleOrder(variables.samples, _whitening(variables, start))
        likelihood = CoregionalVecchia.sampled(variables, order, SAMPLED_ROWS, count)
    tol = _ROUGH_TOL * np.sqrt(likelihood.thinning)
    top = from_starts(likelihood, variables, space, bool(request.kernels), request.sills, tol)
    if request.kernels is None and request.optimize:
        top = with_more_structures(likelihood, variables, top, tol)
    if order is None:
        return top, None
    if not order.maximin.suits(whitening := _whitening(variables, top.covariance), WIDE_STRETCH):
        order = SampleOrder(variables.samples, whitening)
    if likelihood.thinning > 1:
        whole = CoregionalVecchia(variables, order.stencils(count))
        top = climb(whole, top.space, top.optimum.theta, 4 * _ROUGH_TOL)
    return top, order


def _conditioned(
    variables: Variables, kernels: Sequence[Kernel], sills: Floats
) -> tuple[Coregional, CoregionalMatrix]:
    covariance = Coregional(
        tuple(translate(x, variables.sites.axes).fixed() for x in kernels), sills
    )
    return covariance, CoregionalMatrix(variables.samples, covariance, variables.data.noise)


def _require_enough(variables: Variables) -> None:
    for member in variables.members:
        n, q = member.data.basis.shape
        if n <= max(q, 1):
            raise ValueError(
                f"{member.name} has {n} sample(s), which leave nothing to estimate its variance "
                f"from, with {q} coefficient(s) in its mean. Give more rows, or kernel, "
                "coregionalization and optimizer=None."
            )


def fit_coregional(variables: Variables, request: Request, solver: Solver) -> CoregionalFit:
    """Estimate what the `request` leaves open, and condition on the data.

    A `PCGSolver` gets the filter of several variables. Any other solver follows a dense fit.
    """
    count = _n_neighbours(variables, _WIDE)
    if not request.optimize and request.sills is not None:
        kernels = request.kernels or [default_structure(variables.sites)]
        covariance, matrix = _conditioned(variables, kernels, request.sills)
        if isinstance(solver, PCGSolver):
            kept = SampleOrder(variables.samples, _whitening(variables, covariance))
            solver = CoregionalSolver(solver, kept.stencils(count))
        posterior = CoregionalPosterior(variables, matrix, solver.factor(matrix))
        return CoregionalFit(kernels, posterior, solver)

    _require_enough(variables)
    top, order = _search(variables, request, not isinstance(solver, PCGSolver))
    exact = None
    if order is not None:
        stencils = order.stencils(count)
        vecchia = CoregionalVecchia(variables, stencils)
        top = climb(
            vecchia, top.space, top.optimum.theta, 2 * _ROUGH_TOL, secants=top.optimum.secants
        )
        if isinstance(solver, PCGSolver):
            solver = CoregionalSolver(solver, stencils)
            exact = _Probed(variables, top, solver)
            top = replace(top, optimum=exact.maximise(top.optimum.theta, top.optimum.secants))
    if exact is None:
        top = climb(DenseLikelihood(variables), top.space, top.optimum.theta, _DENSE_TOL)
    kernels, sills = top.space.kernels_at(top.optimum.theta), top.space.sills(top.optimum.theta)
    sills[-1] = _completed(sills[-1], variables.shared_counts > 0)
    covariance, matrix = _conditioned(variables, kernels, sills)
    if exact is None:
        posterior = CoregionalPosterior(variables, matrix, solver.factor(matrix))
        return CoregionalFit(kernels, posterior, solver, top)
    factorization, matrix = exact.factor(covariance), exact.matrix
    posterior = CoregionalPosterior(variables, matrix, factorization, exact.solution)
    return CoregionalFit(kernels, posterior, solver, top, exact.traces.n_probes)
