"""Blocks against points, each with `std`: python -m benchmarks.blocks [CASE ...]."""

import sys
from statistics import median
from timeit import repeat

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from benchmarks.harness import print_table
from skcovprec import DifferenceFilterGP, simulate
from skcovprec.kernels import Matern

KERNEL = Matern(0.05, nu=0.5) + WhiteKernel(0.02)
N_BLOCKS = 100_000


def cells(count, d):
    """The centres of about `count` cells that tile the unit cube, and their side."""
    side = round(count ** (1 / d))
    return (np.argwhere(np.ones((side,) * d)) + 0.5) / side, 1 / side


def scattered(n, d):
    return np.random.default_rng(0).random((n, d))


def with_gaps():
    X = cells(130_000, 2)[0]
    return X[np.sin(20 * X[:, 0]) * np.sin(20 * X[:, 1]) < 0.4]


CASES = {
    "grid": (DifferenceFilterGP(KERNEL), with_gaps),
    "scattered": (DifferenceFilterGP(KERNEL), lambda: scattered(100_000, 2)),
    "volume": (DifferenceFilterGP(KERNEL), lambda: scattered(20_000, 3)),
    "dense": (DifferenceFilterGP(KERNEL), lambda: scattered(1000, 2)),
}


def seconds(method, *arguments, **options):
    """The median of three."""
    return median(repeat(lambda: method(*arguments, **options), number=1, repeat=3))


def main(names):
    rows = []
    for name in names or CASES:
        gp, sites = CASES[name]
        X = sites()
        gp.set_params(optimizer=None).fit(X, simulate(KERNEL, X, random_state=0))
        centres, side = cells(N_BLOCKS, X.shape[1])
        points = seconds(gp.predict, centres, return_std=True)
        blocks = seconds(gp.predict_block, centres, side, return_std=True)
        rows.append(
            [name, f"{len(X):,}", f"{points:.1f}", f"{blocks:.1f}", f"{blocks / points:.1f}"]
        )
    print_table(["case", "sites", "100,000 points, s", "as many blocks, s", "ratio"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
