"""The model that an approximation stands for, at the least cost."""

from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec.inference._plan import Plan
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._estimation import fit_roughly
from skcovprec.inference.gaussian._vecchia_search import with_stencils
from skcovprec.inference.optimize._objective import Optimum
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Solver
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._pcg import PCGSolver

_PILOT_SITES = 2**17


def pilot_estimate(problem: Problem) -> tuple[Observations, Optimum]:
    """By the exact likelihood on few sites, and else by Vecchia's, on a sample of very many.

    The data come back with their neighbours, if the estimate used them all.
    """
    if (n := len(problem.data.sites)) <= _PILOT_SITES:
        return fit_roughly(problem, 0.01, 0.2)
    rows = np.sort(np.random.default_rng(0).choice(n, _PILOT_SITES, replace=False))
    return problem.data, fit_roughly(replace(problem, data=problem.data.take(rows)), 0.01, 0.2)[1]


def exact_solver(n_sites: int, seed: int) -> Solver:
    return DenseSolver() if Plan(n_sites).dense else PCGSolver(random_state=seed)


def exact_posterior(data: Observations, kernel: Kernel, solver: Solver) -> Posterior:
    """Kriging with `kernel` itself."""
    if not isinstance(solver, DenseSolver) and data.sites.stencils is None:
        data = with_stencils(data, kernel)
    matrix = CovarianceMatrix(data.sites, translate(kernel, data.sites.axes).fixed(), data.noise)
    return Posterior(data, matrix, solver.factor(matrix))
