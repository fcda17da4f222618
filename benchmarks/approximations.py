"""The tapered, circulant and Markov estimators against the exact one, on real data.

python -m benchmarks.approximations [JOB ...] [--seed SEED]

A job is a data set, `heaton` or `levitus`. Times are CPU seconds on one thread, for the fit and
the mean and `std` at every test point. They include those of the process that orders a large
sparse matrix.
"""

import argparse
import os
import re
import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from benchmarks.approximations_data import SETS, atlantic
from benchmarks.harness import machine, measure, print_table
from benchmarks.jobs import heaton
from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, TaperedMLE, TaylorMaternGMRF
from skcovprec.kernels import Matern
from skcovprec.metrics import crps_score

ESTIMATORS = {
    "tapered": TaperedMLE(),
    "circulant": CirculantEmbeddingGP(),
    "circulant, auto": CirculantEmbeddingGP(tau="auto"),
    "Markov": TaylorMaternGMRF(),
    "Markov, auto": TaylorMaternGMRF(approximation="auto"),
}


@dataclass(frozen=True)
class Result:
    """`stated` is the estimator's own measure of its loss, and `used` its approximation."""

    crps: float
    rmse: float
    seconds: float
    stated: float
    used: str
    warning: str


def advice(warning):
    """The settings that a warning names."""
    return dict(re.findall(r"(\w+)='([\w-]+)'", warning.partition(" Use ")[2]))


def _used(gp):
    if isinstance(gp, TaperedMLE):
        return "none" if gp._fitted.untapered else gp.taper_
    return getattr(gp, "approximation_", getattr(gp, "embedding_", ""))


def run(estimator, problem):
    gp = clone(estimator).set_params(trend=problem.trend, n_jobs=1, random_state=0)
    start = sum(os.times()[:4])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean, std = gp.fit(problem.X, problem.y).predict(problem.X_test, return_std=True)
    seconds, truth = sum(os.times()[:4]) - start, problem.y_test
    scores = crps_score(truth, mean, std), float(np.sqrt(np.mean((truth - mean) ** 2)))
    warning = " ".join(str(each.message) for each in caught)
    return Result(*scores, seconds, getattr(gp, "prediction_loss_", 0.0), _used(gp), warning)


def real_data(names, seed):
    print("| data | estimator | CRPS | stated loss | time | approximation | warning |")
    print("| --- " * 7 + "|")
    run(TaylorMaternGMRF(), SETS["sic97"](seed))  # It imports what the others need.
    for name in names:
        problem = SETS[name](seed)
        exact = run(DifferenceFilterGP(), problem)
        print(f"| `{name}` | exact | {exact.crps:.4g} | | {exact.seconds:.1f} s | | |", flush=True)
        for label, estimator in ESTIMATORS.items():
            ours = run(estimator, problem)
            cells = [label, f"{ours.crps / exact.crps - 1:+.1%}", f"{ours.stated:+.1%}"]
            cells += [f"{ours.seconds / exact.seconds:.1f}×", ours.used, ours.warning[:18]]
            print(f"| | {' | '.join(cells)} |", flush=True)
    print()


def satellite():
    wide, problem = (1e-5, 1e10), heaton("satellite")
    kernel = ConstantKernel(1, wide) * Matern(nu=0.5) + WhiteKernel(1, wide)
    estimators = {"exact": DifferenceFilterGP(kernel)} | {
        name: TaylorMaternGMRF(kernel, approximation=name) for name in ("auto", "fitted")
    }
    rows = []
    for label, estimator in estimators.items():
        taken = measure(run, estimator, problem)
        scores = f"{taken.result.rmse:.4f}", f"{taken.result.crps:.4f}"
        costs = f"{taken.result.seconds:.1f}", f"{taken.peak_mb:.0f}"
        rows.append([label, *scores, *costs, taken.result.used])
    print_table(["Heaton satellite", "RMSE", "CRPS", "CPU s", "peak MB", "approximation"], rows)


def levitus():
    def kernel(nu):
        return ConstantKernel() * Matern([1, 1, 1], nu=nu) + WhiteKernel()

    set_ups = {
        "defaults": CirculantEmbeddingGP(),
        "ν = 0.5": CirculantEmbeddingGP(kernel(0.5)),
        "ν = 1.5": CirculantEmbeddingGP(kernel(1.5)),
        "ν = 1.5, wrapped": CirculantEmbeddingGP(kernel(1.5), embedding="wrapped"),
    }
    results = {label: run(estimator, atlantic()) for label, estimator in set_ups.items()}
    rows = [
        [k, f"{r.rmse:.4f}", f"{r.seconds:.1f}", r.used, r.warning[:15]] for k, r in results.items()
    ]
    print_table(["Levitus", "RMSE", "CPU s", "embedding", "warning"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*SETS, "heaton", "levitus"])
    parser.add_argument("--seed", type=int, default=1, help="of the splits and the terrain window")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    if names := [name for name in options.jobs if name in SETS]:
        real_data(names, options.seed)
    for name, job in {"heaton": satellite, "levitus": levitus}.items():
        if name in options.jobs:
            job()


if __name__ == "__main__":
    main()
