"""What skcovprec adds to the bare work: an iteration, a second core, an import."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy import fft
from sklearn.gaussian_process.kernels import WhiteKernel

from benchmarks.contenders import ours
from benchmarks.harness import machine, measure, print_table
from benchmarks.jobs import heaton
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.kernels import Matern
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._cg import conjugate_gradients


def quickest(job, repeats=5):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def iteration(problem, n_columns):
    """Seconds on one core of a PCG iteration, and of the plain FFTs of its padded grid."""
    sites = Sites.from_coordinates(problem.X[spatial_order(problem.X)]).gridded()
    covariance = translate(16 * Matern(1.3, nu=0.5) + WhiteKernel(0.05), sites.axes).fixed()
    matrix = CovarianceMatrix(sites, covariance, np.zeros(len(sites)))
    rng = np.random.default_rng(0)
    rhs = rng.normal(size=(len(sites), n_columns))
    image = rng.normal(size=[fft.next_fast_len(2 * side - 1, True) for side in sites.grid.shape])
    with threads(1), serial_blas:
        F = adaptive_filter(covariance, sites, matrix.noise)
        short, long = (
            quickest(
                lambda k=k: conjugate_gradients(matrix.matmat, F.precondition, rhs, None, 0, k)
            )
            for k in (1, 6)
        )
    return (long - short) / 5, n_columns * quickest(lambda: fft.irfft2(fft.rfft2(image)), 25)


def on_cores(problem, n_jobs):
    return ours(problem, n_jobs=n_jobs)[2]


def importing(statement, environment):
    command = [sys.executable, "-c", statement]
    return quickest(lambda: subprocess.run(command, check=True, env=environment))


def main():
    print(machine(), end="\n\n")
    problem, pairs = heaton("simulated"), {}
    for k in (1, 2, 8):
        pairs[f"an iteration with {k} right-hand side(s), against its FFTs"] = iteration(problem, k)
    pairs["Heaton on one core, against two"] = [
        min(measure(on_cores, problem, n_jobs).result for _ in range(2)) for n_jobs in (1, 2)
    ]
    with tempfile.TemporaryDirectory() as bytecode:  # As after an install.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        theirs = importing("import sklearn.gaussian_process", environment)
        for statement in ("import skcovprec", "from skcovprec import DifferenceFilterGP"):
            label = f"`{statement}`, against `sklearn.gaussian_process`"
            pairs[label] = importing(statement, environment), theirs
    rows = [[label, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}"] for label, (a, b) in pairs.items()]
    print_table(["", "seconds", "against", "ratio"], rows)


if __name__ == "__main__":
    main()
