"""The cost of `loo_predict` and `predict_block`: python -m benchmarks.blocks [CASE ...]."""

import sys
from time import process_time

import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP, TaperedMLE, TaylorMaternGMRF, simulate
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
    "tapered": (TaperedMLE(KERNEL, kriging="tapered"), lambda: scattered(100_000, 2)),
    "markov": (TaylorMaternGMRF(Matern(0.05, nu=1) + WhiteKernel(0.02)), with_gaps),
}


def seconds(method, *arguments, **options):
    start = process_time()
    method(*arguments, **options)
    return f"{process_time() - start:.1f}"


def main(names):
    print("| case | sites | `loo_predict` | 100,000 blocks | with `std` | 100 blocks with `std` |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in names or CASES:
        gp, sites = CASES[name]
        X = sites()
        gp.set_params(optimizer=None).fit(X, simulate(KERNEL, X, random_state=0))
        many, few = cells(N_BLOCKS, X.shape[1]), cells(100, X.shape[1])
        times = (
            seconds(gp.loo_predict),
            seconds(gp.predict_block, *many),
            seconds(gp.predict_block, *many, return_std=True),
            seconds(gp.predict_block, *few, return_std=True),
        )
        print(f"| {name} | {len(X):,} | {' | '.join(times)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
