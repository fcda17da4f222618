"""The largest experiment of Stein, Chen and Anitescu (2012, figure 4.3).

Usage: `python -m benchmarks.whittle [--filter NAME] [SIDE ...]`.
"""

import argparse
import time

import numpy as np
from scipy import fft, special

from benchmarks.harness import machine, measure, print_table
from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Matern

RANGES, SIZE = np.array([7.0, 10.0]), 100.0


def simulate(side, seed=0):
    """An exact draw by circulant embedding, with no use of the package."""
    period = 4 * side
    lags = np.arange(period // 2 + 1) * SIZE / side
    x = np.sqrt(2) * np.hypot(lags[:, None] / RANGES[0], lags / RANGES[1]).clip(min=1e-30)
    quarter = fft.dctn(x * special.k1(x), type=1)
    if quarter.min() < 0:
        raise RuntimeError("The embedding is not positive definite.")
    root = np.sqrt(np.vstack([quarter, quarter[-2:0:-1]]))
    noise = np.random.default_rng(seed).standard_normal((period, period))
    return fft.irfft2(root * fft.rfft2(noise))[:side, :side].ravel()


def fit(side, y, name):
    def run(side, y):
        X = np.argwhere(np.ones((side, side))) * (SIZE / side)
        kernel = Matern([1.0, 1.0], nu=1.0)
        return DifferenceFilterGP(kernel, trend=None, filter=name, random_state=0).fit(X, y)

    run(64, simulate(64))  # Loads the compiled loops, which is not timed.
    start = time.perf_counter()
    gp = run(side, y)
    seconds = time.perf_counter() - start
    errors = (np.sqrt(cov.diagonal()) for cov in (gp.theta_cov_, gp.theta_probe_cov_))
    return seconds, gp.kernel_.length_scale, *errors, gp.n_probes_


def row(side, name):
    run = measure(fit, side, simulate(side), name)
    seconds, ranges, statistical, probes, n_probes = run.result
    z = np.log(ranges / RANGES) / np.hypot(statistical, probes)
    return [
        f"{side}²",
        *(f"{r:.4f} ± {r * error:.4f}" for r, error in zip(ranges, statistical, strict=True)),
        f"{z[0]:.1f}, {z[1]:.1f}",
        f"{np.max(probes / statistical):.1%} ({n_probes})",
        f"{seconds:.1f}",
        f"{1e6 * seconds / side**2:.1f}",
        f"{run.peak_mb:.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[128, 256, 512, 1024])
    parser.add_argument("--filter", default="auto")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    header = ["grid", "range 7", "range 10", "errors in s.e.", "probe error (probes)"]
    table = [row(side, options.filter) for side in options.sides]
    print_table([*header, "s", "µs per site", "peak MB"], table)
