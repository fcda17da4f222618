"""`LocalKriging` against `AutoKriging`, on terrain under clouds and on two scattered sets.

    python -m benchmarks.local [--seeds 100 101 102] [--only auto|local] [NAME ...]

`--only auto` runs on any version of the package, which gives an older release's figures.
"""

import argparse
import time

import numpy as np

import skcovprec
from benchmarks.contenders import Problem
from benchmarks.harness import DATA
from benchmarks.map_cases import raster
from skcovprec.metrics import crps_score

TERRAIN = ("srtm", "prism", "etopo5")
SCATTERED = {"cocons_holes": ["test"], "house_prices": ["inter", "extra"]}
ESTIMATORS = {"auto": "AutoKriging", "local": "LocalKriging"}


def problems(names, seeds):
    for name in names:
        if name in SCATTERED:
            data = np.load(DATA / f"{name}.npz")
            tests = (
                np.concatenate([data[f"{v}_{part}"] for part in SCATTERED[name]]) for v in "Xy"
            )
            yield name, Problem(data["X_train"], data["y_train"], *tests)
        else:
            yield from ((f"{name} {seed}", raster(name, seed)) for seed in seeds)


def scores(kind, problem):
    """RMSE, CRPS, the coverage of 95% intervals, and the CPU seconds of fit and prediction."""
    start = time.process_time()
    gp = getattr(skcovprec, kind)(n_jobs=1, random_state=0).fit(problem.X, problem.y)
    mean, std = gp.predict(problem.X_test, return_std=True)
    seconds, errors = time.process_time() - start, problem.y_test - mean
    crps = crps_score(problem.y_test, mean, std)
    return np.sqrt(np.mean(errors**2)), crps, np.mean(np.abs(errors) < 1.96 * std), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[*TERRAIN, *SCATTERED])
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--only", choices=ESTIMATORS)
    options = parser.parse_args()
    kinds = [ESTIMATORS[options.only]] if options.only else list(ESTIMATORS.values())
    X = np.argwhere(np.ones((50, 50))).astype(float)
    y = np.sin(X[:, 0] / 3) + np.random.default_rng(0).normal(0, 0.1, len(X))
    for kind in kinds:  # Load the compiled code before anything is timed.
        scores(kind, Problem(X, y, X[:9], y[:9]))
    print("| data | estimator | RMSE | CRPS | coverage | CPU s |\n" + "| --- " * 6 + "|")
    for name, problem in problems(options.names, options.seeds):
        for kind in kinds:
            row = "{:.4g} | {:.4g} | {:.3f} | {:.1f}".format(*scores(kind, problem))
            print(f"| {name} | {kind} | {row} |", flush=True)


if __name__ == "__main__":
    main()
