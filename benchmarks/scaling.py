"""How time and memory grow with the data: python -m benchmarks.scaling [--sites N] [CASE ...].

Each case runs at N and at 10 N sites of the same density, and predicts at a fifth as many
points, in a fresh process on one thread. Time is CPU time, after a small run has loaded the
compiled loops. Memory is the process's peak, less what it held before it had any data.
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from time import process_time

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from benchmarks.harness import _peak_mb, machine, measure
from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec.kernels import Matern

TRUTH = Matern(5.0, nu=1.0) + WhiteKernel(0.05)
START = ConstantKernel() * Matern(3.0, nu=1.0) + WhiteKernel(0.1)
# What ten times the data may cost in time and in memory. A sparse factor holds n log n entries.
LINEAR, SPARSE = (13, 11), (10**1.5, 14)
CASES = {
    "scattered": (DifferenceFilterGP(START), False, LINEAR),
    "grid": (DifferenceFilterGP(START), True, LINEAR),
    "circulant": (CirculantEmbeddingGP(START), True, LINEAR),
    "auto": (AutoKriging(), True, LINEAR),
    "tapered": (TaperedMLE(START, taper_range=3.1, kriging="tapered"), False, SPARSE),
    "markov": (TaylorMaternGMRF(START), True, SPARSE),
}


def problem(n, on_grid):
    """Sites, values and targets, with one point to a unit of area."""
    rng, side = np.random.default_rng(0), int(np.ceil(np.sqrt(1.2 * n)))
    cells = rng.permutation(np.argwhere(np.ones((side, side)))).astype(float)
    X = cells if on_grid else side * rng.random(cells.shape)
    return {"X": X[:n], "y": simulate(TRUTH, X[:n], random_state=0)[:, 0], "new": X[n : n + n // 5]}


def run(name, warm_up, data):
    """Seconds and megabytes for `fit`, then for `predict`."""
    warnings.simplefilter("ignore")
    gp, start = clone(CASES[name][0]).set_params(n_jobs=1, random_state=0), _peak_mb()
    for path in (warm_up, data):
        X, y, new = map(np.load(path).get, ("X", "y", "new"))
        began = process_time()
        gp.fit(X, y)
        fitted, held = process_time(), _peak_mb()
        gp.predict(new, return_std=True)
    return np.array([fitted - began, held - start, process_time() - fitted, _peak_mb() - start])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--sites", type=int, default=10_000)
    options = parser.parse_args()
    print(machine(), "\n\n| case | fit s | fit MB | predict s | predict MB | law |")
    print("| --- " * 6 + "|")
    sizes = 2500, options.sites, 10 * options.sites
    with tempfile.TemporaryDirectory() as folder:
        for name in options.cases:
            _, on_grid, law = CASES[name]
            paths = [Path(folder, f"{n}-{on_grid}.npz") for n in sizes]
            for n, path in zip(sizes, paths, strict=True):
                if not path.exists():
                    np.savez(path, **problem(n, on_grid))
            small, large = (measure(run, name, paths[0], path).result for path in paths[1:])
            cells = [f"{a:.3g} → {b:.4g} ({b / a:.1f}×)" for a, b in zip(small, large, strict=True)]
            verdict = "met" if np.all(large / small <= np.tile(law, 2)) else "MISSED"
            print(f"| {name} | {' | '.join(cells)} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
