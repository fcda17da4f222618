"""Measurements of CirculantEmbeddingGP and simulate.

Run `python -m benchmarks.circulant NAME`, for a name in `JOBS`.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from benchmarks.harness import machine, measure, print_table
from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, simulate
from skcovprec.kernels import Matern, PoweredExponential
from skcovprec.solvers import FFTSolver


def effective_share(n_axes, seed, n_draws, **settings):
    """Effective samples per iteration in the paper's section 4, as it counts them.

    That is (1 - ρ) / (1 + ρ), for the chain's correlation ρ at lag one. A slow chain does not
    show its own variance, so 1 - ρ is its mean squared jump over twice the exact model's.
    """
    side = {2: 32, 3: 10}[n_axes]
    X = np.argwhere(np.ones((side,) * n_axes)) / (side * np.sqrt(n_axes))
    shape = PoweredExponential(0.1, "fixed", power=1.0, power_bounds=(0.01, 2))
    kernel = ConstantKernel(4, "fixed") * shape + WhiteKernel(0.01, "fixed")
    gp = CirculantEmbeddingGP(kernel, trend=None, method="mcmc", n_draws=n_draws, n_chains=1)
    y = simulate(kernel, X, random_state=seed)[:, 0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not mixed")
        ((draws,),) = gp.set_params(random_state=seed, **settings).fit(X, y).chain_.values()
    exact = DifferenceFilterGP(gp.kernel_, trend=None, optimizer=None).fit(X, y)
    rho = 1 - np.mean(np.diff(np.log(draws)) ** 2) / (2 * exact.theta_cov_[0, 0])
    return (1 - rho) / (1 + rho), gp.embedding_shape_, draws.mean()


def gain(n_axes, n_sets=1, n_draws=1000):
    """The periodic model's effective samples per iteration over the cutoff embedding's."""
    rows, shares = [], []
    for settings in ({"tau": {2: 1.25, 3: 1.6}[n_axes]}, {"embedding": "cutoff"}):
        each, shapes, means = zip(
            *(effective_share(n_axes, seed, n_draws, **settings) for seed in range(n_sets)),
            strict=True,
        )
        shares.append(np.mean(each))
        listed = (", ".join(f"{x:.4f}" for x in values) for values in (each, means))
        rows.append([settings, shapes[0], *listed])
    print_table(["", "lattice", "effective samples per iteration", "posterior means"], rows)
    print(f"The gain in {n_axes}-D is {shares[0] / shares[1]:.1f}.\n")
    return shares[0] / shares[1]


def preconditioners():
    """The CPU time of one fit with each, on a grid with a hole and scattered gaps."""
    rows = []
    for side, nu in [(48, 0.5), (48, 1.5), (96, 0.5)]:
        X = np.argwhere(np.random.default_rng(0).random((side, side)) < 0.9)
        X = X[np.hypot(*(X - side / 3).T) > side / 5]
        kernel = ConstantKernel() * Matern(side / 10, nu=nu) + WhiteKernel(0.01)
        y, row = simulate(kernel, X, random_state=0), [f"{side}², ν = {nu}"]
        CirculantEmbeddingGP(kernel, solver="fft", n_draws=64).fit(X[:300], y[:300])  # Warms up.
        for name in ("adaptive", "precision"):
            gp = CirculantEmbeddingGP(kernel, solver=FFTSolver(preconditioner=name), n_jobs=1)
            start = time.process_time()
            gp.set_params(random_state=0).fit(X, y)
            row.append(f"{time.process_time() - start:.2f} s")
        rows.append(row)
    print_table(["", "adaptive", "precision"], rows)


def _field(package, seed=0):
    axis = np.arange(512.0)
    if package == "GSTools":
        import gstools

        start = time.perf_counter()
        field = gstools.SRF(gstools.Exponential(2, len_scale=10), seed=seed).structured([axis] * 2)
    else:
        X, start = np.argwhere(np.ones((512, 512))), time.perf_counter()
        field = simulate(Matern(10.0, nu=0.5), X, random_state=seed).reshape(512, 512)
    return time.perf_counter() - start, field


def fields():
    """An exponential field of range 10 on a 512 × 512 grid: the first call in a process."""
    rows, lags = [], np.array([1, 5, 20])
    for package in ("GSTools", "skcovprec"):
        seconds, field = measure(_field, package).result
        ratios = [np.mean((field[h:] - field[:-h]) ** 2) / 2 / -np.expm1(-h / 10) for h in lags]
        rows.append([package, f"{seconds:.3f}", *(f"{ratio:.3f}" for ratio in ratios)])
    print_table(["", "seconds", *(f"variogram over its model at lag {h}" for h in lags)], rows)


JOBS = {
    "gain-2d": partial(gain, 2),
    "gain-3d": partial(gain, 3),
    "preconditioners": preconditioners,
    "fields": fields,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.circulant", description=__doc__)
    parser.add_argument("jobs", nargs="+", choices=JOBS)
    jobs = parser.parse_args().jobs
    print(machine(), end="\n\n")
    for job in jobs:
        JOBS[job]()
