"""Time and memory of the tapered likelihoods: `python -m benchmarks.tapering [JOB ...]`."""

import argparse
import os
import time

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_matrix
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel
from threadpoolctl import threadpool_limits

from benchmarks.harness import DATA, machine, measure, print_table
from skcovprec import TaperedMLE
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec.kernels import Matern

RANGE = 0.004  # Short against the tapers, as the one-taper likelihood needs.
TRUTH = ConstantKernel(1.0) * Matern(RANGE, nu=0.5) + WhiteKernel(0.1)
START = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
MILE = 6371.0088 / 3963.34  # The paper's mile, as an angle, in km on our sphere.


def field(n):
    """Uniform sites in the unit square, and a sum of 1,000 waves with the covariance TRUTH."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    frequencies = rng.normal(size=(2, 1000)) / np.abs(rng.normal(size=1000)) / RANGE
    phases = rng.uniform(0, 2 * np.pi, 1000)
    blocks = np.array_split(X, n // 500 + 1)
    waves = [np.cos(x @ frequencies + phases, dtype=np.float32).sum(axis=1) for x in blocks]
    return X, np.concatenate(waves) / np.sqrt(500) + rng.normal(0, np.sqrt(0.1), n)


def reach(n, neighbours):
    return float(np.sqrt(neighbours / (np.pi * n)))


def estimator(kernel, n, neighbours, **settings):
    radius = reach(n, neighbours)
    return TaperedMLE(kernel, trend=None, taper_range=radius, kriging="tapered", **settings)


def seconds(task, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def evaluation_seconds(likelihood, repeats):
    with threads(None), serial_blas:
        return seconds(lambda: likelihood(likelihood.kernel.theta), repeats)


def time_factorisations(n, neighbours):
    from sksparse import cholmod

    likelihood = estimator(TRUTH, n, neighbours, optimizer=None).fit(*field(n))._fitted_objective()
    pattern, values = likelihood.pattern, likelihood.matrix.values[0]
    factorise, matrix = likelihood.solver.prepare(pattern), csc_matrix(pattern.symmetric(values))
    theirs = cholmod.analyze(matrix, mode="supernodal", ordering_method="metis")
    theirs.cholesky_inplace(matrix)
    ours, peer, evaluation = [], [], []
    for _ in range(2):  # In turns, so that a drift in the machine's speed meets all alike.
        for count in (1, os.cpu_count()):
            with threadpool_limits(count):
                peer.append(seconds(lambda: theirs.cholesky_inplace(matrix)))
        with threads(None):
            ours.append(seconds(lambda: factorise(values)))
        evaluation.append(evaluation_seconds(likelihood, 1))
    return min(peer), min(ours), min(evaluation)


def factorisation():
    """Against scikit-sparse 0.4 at its best: METIS, and the better count of BLAS threads."""
    os.environ["OMP_THREAD_LIMIT"] = "1"  # CHOLMOD's own four threads would fight its BLAS's.
    rows = []
    for neighbours in (30, 100):
        peer, *ours = measure(time_factorisations, 100_000, neighbours).result
        rows.append([neighbours, f"{peer:.2f} s", *(f"{t:.2f} s ({t / peer:.2f}×)" for t in ours)])
    del os.environ["OMP_THREAD_LIMIT"]
    print_table(["neighbours", "CHOLMOD", "built-in", "two-taper value and gradient"], rows)


def fit_ours(X, y, neighbours, likelihood):
    return str(estimator(START, len(X), neighbours, likelihood=likelihood).fit(X, y).kernel_)


def fit_gpboost(X, y, neighbours):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=X,
        cov_function="exponential",
        gp_approx="tapering",
        cov_fct_taper_range=reach(len(X), neighbours),
        cov_fct_taper_shape=1,
    )
    return str(np.ravel(model.fit(y).get_cov_pars()))


def one_taper(patience):
    """Whole fits. GPBoost is stopped after `patience` times our time."""
    X, y = field(100_000)
    for neighbours in (30, 100):
        ours = measure(fit_ours, X, y, neighbours, "one-taper")
        peer = measure(fit_gpboost, X, y, neighbours, limit=patience * ours.seconds)
        over = "over " * (peer.result is None)
        ratio = f"{over}{peer.seconds / ours.seconds:.1f}×"
        row = [neighbours, f"{ours.seconds:.1f} s", f"{over}{peer.seconds:.0f} s", ratio]
        print_table(["neighbours", "one-taper fit", "GPBoost", "ratio"], [row])


def anomalies():
    """The paper's data: one two-taper value, with the selected inverse and with a dense one."""
    data = np.load(DATA / "anom1962.npz")
    gp = TaperedMLE(ConstantKernel(0.786) * Matern(37.6 * MILE, nu=0.5), trend=None)
    gp.set_params(metric="lonlat", taper_range=50 * MILE, optimizer=None, kriging="tapered")
    likelihood = gp.fit(np.c_[data["lon"], data["lat"]], data["z"])._fitted_objective()
    pattern, z = likelihood.pattern, likelihood.columns

    def dense():
        matrix = pattern.symmetric(likelihood.matrix.values[0]).toarray(order="F")
        lower = lapack.dpotrf(matrix, lower=True, overwrite_a=True)[0]
        logdet = 2 * np.log(lower.diagonal()).sum()
        inverse = lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
        tapered = inverse[pattern.rows, pattern.lower.indices] * pattern.weights
        value = (
            -(len(z) * np.log(2 * np.pi) + logdet + np.vdot(z, pattern.multiply(tapered, z))) / 2
        )
        assert abs(value - expected) < 1e-6

    expected, gradient = gp.log_marginal_likelihood(), evaluation_seconds(likelihood, 5)
    value, slow = seconds(gp.log_marginal_likelihood, 5), seconds(dense)
    cells = [f"{t * 1000:.0f} ms ({slow / t:.0f}× faster)" for t in (value, gradient)]
    print_table(["dense inverse", "selected inverse", "with gradient"], [[f"{slow:.1f} s", *cells]])


def million():
    """A whole two-taper fit at 30 neighbours."""
    run = measure(fit_ours, *field(1_000_000), 30, "two-taper")
    row = [f"{run.seconds:.0f} s", f"{run.peak_mb / 1000:.1f} GB", run.result]
    print_table(["time", "peak memory", "estimate"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="factorisation, one-taper, anomalies, million")
    parser.add_argument("--patience", type=float, default=20.0, help=one_taper.__doc__)
    arguments = parser.parse_args()
    jobs = {
        "factorisation": factorisation,
        "one-taper": lambda: one_taper(arguments.patience),
        "anomalies": anomalies,
        "million": million,
    }
    if unknown := set(arguments.jobs) - set(jobs):
        parser.error(f"unknown jobs {sorted(unknown)}; choose from {', '.join(jobs)}")
    print(machine(), end="\n\n")
    fit_ours(*field(1000), 30, "two-taper")  # Fills the compiler's cache.
    for name in arguments.jobs or jobs:
        jobs[name]()
