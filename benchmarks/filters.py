"""Iterations and seconds of every filter: `python -m benchmarks.filters [CASE ...]`."""

import sys
import time

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.gaussian_process.kernels import WhiteKernel

from benchmarks.harness import machine, print_table
from benchmarks.layouts import olive, square
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec.filters import augmented_filter
from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.filters._select import select_preconditioner
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.kernels import Matern
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._block_cg import block_conjugate_gradients
from skcovprec.solvers._cg import conjugate_gradients

N_COLUMNS, TOL, MAX_ITER = 16, 1e-6, 500


def cloudy(side):
    clouds = gaussian_filter(np.random.default_rng(0).standard_normal((side, side)), 4).ravel()
    return square(side, 100)[clouds < np.quantile(clouds, 0.8)]


ON_GRIDS = [None, "circulant 0", "laplacian", "augmented", "mesh", "circulant", "adaptive"]
CASES = {
    "grid": (square(128, 100), Matern(7, nu=1.0), ON_GRIDS),
    "gaps": (cloudy(128), Matern(7, nu=1.0) + WhiteKernel(0.01), ON_GRIDS),
    "mesh": (olive(64)[0], Matern(0.1, nu=1.5), [None, "mesh", "adaptive"]),
    "line": (
        100 * np.random.default_rng(0).random((4000, 1)),
        Matern(7, nu=0.5),
        [None, "difference", "adaptive"],
    ),
}


def preconditioner(name, matrix, kernel):
    if name == "adaptive":
        return adaptive_filter(matrix.covariance, matrix.sites, matrix.noise).precondition
    if name == "augmented":
        return augmented_filter(matrix.sites.points).completed(kernel).preconditioner().matmat
    name, tau = ("circulant", 0) if name == "circulant 0" else (name, "auto")
    return select_preconditioner(name, tau, matrix.covariance, matrix.sites, matrix.noise)


def timed(task, *args):
    start = time.perf_counter()
    return task(*args), f"{time.perf_counter() - start:.2f}"


def rows(case):
    X, kernel, names = CASES[case]
    sites = Sites.from_coordinates(X[spatial_order(X)]).gridded()
    matrix = CovarianceMatrix(sites, translate(kernel, sites.axes).fixed(), np.zeros(len(X)))
    rhs = np.random.default_rng(1).standard_normal((len(X), N_COLUMNS))
    warm = preconditioner("adaptive", matrix, kernel)  # Compiling is not timed.
    conjugate_gradients(matrix.matmat, warm, rhs, None, TOL, 2)
    for name in names:
        M, setup = timed(preconditioner, name, matrix, kernel)
        row = [case, name, setup]
        for method in (conjugate_gradients, block_conjugate_gradients):
            result, seconds = timed(method, matrix.matmat, M, rhs, None, TOL, MAX_ITER)
            over = "> " * bool(result.residuals.max() > TOL)
            row += [f"{over}{len(result.steps)}", f"{over}{seconds}"]
        yield row


if __name__ == "__main__":
    print(machine(), end="\n\n")
    with threads(None), serial_blas:
        table = [row for case in sys.argv[1:] or CASES for row in rows(case)]
    print_table(["case", "filter", "set-up s", "iterations", "s", "block iterations", "s"], table)
