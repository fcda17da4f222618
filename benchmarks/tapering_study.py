"""Kaufman, Schervish and Nychka's simulation: `python -m benchmarks.tapering_study [COUNT]`."""

import sys

import numpy as np
from joblib import Parallel, delayed
from sklearn.gaussian_process.kernels import ConstantKernel

from benchmarks.harness import print_table
from skcovprec import DifferenceFilterGP, TaperedMLE
from skcovprec.kernels import Matern

KERNEL = ConstantKernel(1.0) * Matern(0.2, nu=0.5)
ESTIMATORS = {"full likelihood": DifferenceFilterGP(KERNEL, trend=None)} | {
    f"{likelihood}, γ = {gamma}": TaperedMLE(
        KERNEL, trend=None, taper_range=gamma, likelihood=likelihood, solver="cholesky"
    )
    for likelihood in ("one-taper", "two-taper")
    for gamma in (0.6, 0.2)
}
# The mean of the estimated variances, then the simulated variances, of σ², ρ and c = σ²/ρ.
TABLE_1 = {
    "full likelihood": [[0.131, 0.006, 0.202], [0.100, 0.005, 0.210]],
    "two-taper, γ = 0.2": [[0.148, 0.007, 0.275], [0.094, 0.004, 0.271]],
}
TO_LOGS = np.array([[1, 0], [0, 1], [1, -1]])  # From theta to log σ², log ρ and log c.


def fit(name, X, y):
    gp = ESTIMATORS[name].fit(X, y)
    estimates = np.exp(TO_LOGS @ gp.kernel_.theta)
    cov = gp.theta_cov_ if name in TABLE_1 else np.full((2, 2), np.nan)
    return estimates, estimates**2 * np.diag(TO_LOGS @ cov @ TO_LOGS.T)


def design(count):
    """300 points of a perturbed grid, and `count` fields on them."""
    rng = np.random.default_rng(0)
    grid = 0.03 * np.argwhere(np.ones((34, 34)))
    X = rng.permutation(grid + rng.uniform(-0.01, 0.01, grid.shape))[:300]
    return X, rng.normal(size=(count, 300)) @ np.linalg.cholesky(KERNEL(X)).T


def simulate(count=1000):
    """Each estimator's σ², ρ and c, then their stated variances: shape (2, count, 3)."""
    X, fields = design(count)
    with Parallel(n_jobs=-1) as parallel:
        return {
            name: np.stack(parallel(delayed(fit)(name, X, y) for y in fields), axis=1)
            for name in ESTIMATORS
        }


def report(results):
    rows = []
    for name, (estimates, _) in results.items():
        quartiles = np.percentile(estimates, [50, 25, 75], axis=0).T
        rows.append([name, *("{:.3f} ({:.3f} to {:.3f})".format(*each) for each in quartiles)])
    print_table(["median (quartiles)", "σ² = 1", "ρ = 0.2", "c = 5"], rows)
    rows = []
    for name, paper in TABLE_1.items():
        estimates, variances = results[name]
        ours = variances.mean(axis=0), estimates.var(axis=0, ddof=1)
        for label, a, b in zip(("mean estimated", "simulated"), ours, paper, strict=True):
            rows.append([name, label, *(f"{x:.4f} ({y:.3f})" for x, y in zip(a, b, strict=True))])
    print_table(["ours (paper's)", "variance", "σ²", "ρ", "c"], rows)


if __name__ == "__main__":
    report(simulate(*map(int, sys.argv[1:2])))
