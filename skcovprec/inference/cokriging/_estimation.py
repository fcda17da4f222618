"""From the data of several variables to their fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._samples import SampleOrder, SampleStencils
from skcovprec.geometry._stencils import N_NEIGHBOURS
from skcovprec.inference._plan import Plan
from skcovprec.inference.cokriging._likelihoods import CoregionalVecchia, DenseLikelihood
from skcovprec.inference.cokriging._parameters import ModelSpace, local_roughness
from skcovprec.inference.cokriging._posterior import CoregionalPosterior
from skcovprec.inference.cokriging._probed import PROBED_TOL, ProbedLikelihood
from skcovprec.inference.cokriging._search import (
    Likelihood,
    Top,
    climb,
    from_starts,
    kernel_starts,
    tol_for,
    with_more_structures,
)
from skcovprec.inference.cokriging._solver import CoregionalSolver
from skcovprec.inference.cokriging._structures import default_structure
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.data._problem import Model
from skcovprec.inference.gaussian._vecchia_search import SAMPLED_ROWS, WIDE_STRETCH
from skcovprec.inference.selection._probable import Probable
from skcovprec.kernels._coregional import Coregional
from skcovprec.kernels._translate import translate
from skcovprec.operators._coregional_matrix import CoregionalMatrix
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._pcg import PCGSolver

# How near the top a climb stops, in standard errors: as a start, and as the dense estimate.
_ROUGH_TOL, _DENSE_TOL = 0.5, 0.05
# And on all of Vecchia's likelihood. On few samples its steps are cheap, and a ridge may be long
# and flat. On many, its top is some standard errors from the exact one anyway.
_CHEAP_TOL, _DEAR_TOL = 0.1, 2.0
# The values in a stencil, and the fewest neighbours of each variable: for the filter, and for a
# search. A stencil's cost grows as the cube of its size.
_WIDE, _NARROW = (64, 14), (24, 8)
# In log-likelihood a value. Far neighbours also speed up solves, so they win a tie this close.
_FAR_ALLOWANCE = 1e-3
_COMPLETION_SWEEPS = 50


@dataclass(frozen=True, eq=False)
class CoregionalFit:
    """`top` is None if nothing was estimated. `probe_cov` is what probes add to its error."""

    kernels: list[Kernel]
    posterior: CoregionalPosterior
    solver: Solver
    top: Top | None = None
    n_probes: int = 0
    probe_cov: Floats | None = None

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


def _stencil_shape(variables: Variables, order: SampleOrder, model: Coregional) -> tuple[int, bool]:
    """The filter's number of neighbours, and whether some should be far.

    Far ones pay where noise keeps the near ones from screening the rest, as the likelihood shows.
    """
    count, theta = _n_neighbours(variables, _WIDE), np.empty(0)
    near, far = (
        CoregionalVecchia.sampled(variables, order, SAMPLED_ROWS, count, x)(theta, model.fixed())
        for x in (False, True)
    )
    return count, far.height > near.height - _FAR_ALLOWANCE * len(variables.data.values)


def _search(
    variables: Variables, model: Model, alone: Sequence[Probable], dense: bool
) -> tuple[Top, SampleOrder | None]:
    """The top of a cheap likelihood, and the order that suits it if that was Vecchia's."""
    kernels = model.kernel or [default_structure(variables.sites, alone)]
    space = ModelSpace(variables, kernels, model.estimate, local_roughness(variables), bool(alone))
    even = np.tile(np.eye(len(variables.members)), (len(kernels) + 1, 1, 1))
    start = space.covariance(space.theta(even, np.mean(kernel_starts(variables, kernels), axis=0)))
    likelihood: Likelihood = DenseLikelihood(variables)
    order, count = None, _n_neighbours(variables, _NARROW)
    stationary = all(structure.stationary for structure in start.structures)
    if not (dense and Plan(len(variables.data.values), stationary).dense_search):
        order = SampleOrder(variables.samples, _whitening(variables, start))
        likelihood = CoregionalVecchia.sampled(variables, order, SAMPLED_ROWS, count, True)
    tol = _ROUGH_TOL * np.sqrt(likelihood.thinning)
    top = from_starts(
        likelihood, variables, space, bool(model.kernel or alone), model.coregionalization, tol
    )
    if model.kernel is None and model.estimate:
        top = with_more_structures(likelihood, variables, top, alone, tol)
    if order and not order.maximin.suits(x := _whitening(variables, top.covariance), WIDE_STRETCH):
        order = SampleOrder(variables.samples, x)
    return top, order


def _refined(variables: Variables, top: Top, order: SampleOrder) -> tuple[Top, SampleStencils]:
    """The top of Vecchia's likelihood with the filter's stencils: on a sample, then on all."""
    shape, n = _stencil_shape(variables, order, top.covariance), len(variables.samples)
    tol = _CHEAP_TOL
    if n > 2 * SAMPLED_ROWS:
        tol = _DEAR_TOL
        some = CoregionalVecchia.sampled(variables, order, SAMPLED_ROWS, *shape)
        top = climb(some, top.space, top.optimum.theta, _ROUGH_TOL * np.sqrt(some.thinning))
    stencils, tol = order.stencils(*shape), tol_for(top.space, tol)
    return climb(
        CoregionalVecchia(variables, stencils), top.space, top.optimum.theta, tol
    ), stencils


def _covariance(variables: Variables, kernels: Sequence[Kernel], sills: Floats) -> Coregional:
    return Coregional(tuple(translate(x, variables.sites.axes).fixed() for x in kernels), sills)


def _settled(variables: Variables, top: Top) -> tuple[list[Kernel], Coregional]:
    kernels, sills = top.space.kernels_at(top.optimum.theta), top.space.sills(top.optimum.theta)
    sills[-1] = _completed(sills[-1], variables.shared_counts > 0)
    return kernels, _covariance(variables, kernels, sills)


def _conditioned(variables: Variables, model: Coregional, solver: Solver) -> CoregionalPosterior:
    matrix = CoregionalMatrix(variables.samples, model, variables.data.noise)
    return CoregionalPosterior(variables, matrix, solver.factor(matrix))


def _require_enough(variables: Variables) -> None:
    for member in variables.members:
        n, q = member.data.basis.shape
        if n <= max(q, 1):
            raise ValueError(
                f"{member.name} has {n} sample(s), which leave nothing to estimate its variance "
                f"from, with {q} coefficient(s) in its mean. Give more rows, or kernel, "
                "coregionalization and optimizer=None."
            )


def fit_coregional(
    variables: Variables, model: Model, solver: Solver, alone: Sequence[Probable] = ()
) -> CoregionalFit:
    """Estimate what `model` leaves open, and condition on the data.

    Its kernel is a list of structures or None, and its matrices are in the units of `variables`.
    For the default structures, `alone` has each variable's own most probable kernel.
    A `PCGSolver` gets the filter of several variables. Any other solver follows a dense fit.
    """
    if model.kernel and model.coregionalization is not None and not model.estimate:
        covariance = _covariance(variables, model.kernel, model.coregionalization)
        if isinstance(solver, PCGSolver):
            kept = SampleOrder(variables.samples, _whitening(variables, covariance))
            solver = CoregionalSolver(
                solver, kept.stencils(*_stencil_shape(variables, kept, covariance))
            )
        return CoregionalFit(model.kernel, _conditioned(variables, covariance, solver), solver)

    _require_enough(variables)
    top, order = _search(variables, model, alone, not isinstance(solver, PCGSolver))
    if order:
        top, stencils = _refined(variables, top, order)
    if not isinstance(solver, PCGSolver):
        tol, secants = _DENSE_TOL, top.optimum.secants if order else ()
        tol = tol_for(top.space, PROBED_TOL) if order else tol  # Such steps are as dear as probes.
        top = climb(DenseLikelihood(variables), top.space, top.optimum.theta, tol, secants=secants)
        kernels, covariance = _settled(variables, top)
        return CoregionalFit(kernels, _conditioned(variables, covariance, solver), solver, top)
    exact = ProbedLikelihood(variables, top, CoregionalSolver(solver, stencils))
    top = exact.climb(top)
    kernels, covariance = _settled(variables, top)
    factorization = exact.factor(covariance)
    posterior = CoregionalPosterior(variables, exact.matrix, factorization, exact.solution)
    return CoregionalFit(kernels, posterior, exact.solver, top, *exact.probes(top))
