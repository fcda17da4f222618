"""`AutoKriging` with no settings, against its best candidate in hindsight and two peers."""

import argparse
import warnings

import numpy as np
from scipy.spatial import KDTree

from benchmarks.auto_data import SETS
from benchmarks.contenders import gpboost
from benchmarks.harness import print_table
from skcovprec import AutoKriging, DifferenceFilterGP
from skcovprec.metrics import coverage_score, crps_score

_MOST_DENSE = 2000


def pykrige(problem):
    """Ordinary kriging with its default variogram. Large data go by region, 2,000 sites each."""
    from pykrige.ok import OrdinaryKriging

    X, targets = problem.X, problem.X_test
    kind = "geographic" if problem.metric == "lonlat" else "euclidean"
    regions = [np.arange(len(targets))]
    if len(X) > _MOST_DENSE:
        cells = np.floor(4.999 * (targets - targets.min(axis=0)) / np.ptp(targets, axis=0)) @ [5, 1]
        regions = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
    mean, variance = np.empty((2, len(targets)))
    for rows in regions:
        near = np.argsort(KDTree(targets[rows]).query(X)[0])[:_MOST_DENSE]
        model = OrdinaryKriging(*X[near].T, problem.y[near], coordinates_type=kind)
        mean[rows], variance[rows] = model.execute("points", *targets[rows].T)
    return mean, np.sqrt(variance.clip(min=0.0))


def compare(name):
    problem = SETS[name]()
    X, y, truth = problem.X, problem.y, problem.y_test
    auto = AutoKriging(metric=problem.metric, random_state=0).fit(X, y)
    ours, results = auto.predict(problem.X_test, return_std=True), auto.cv_results_
    scores = [crps_score(truth, *ours)]
    for kernel, trend in zip(results["kernel"], results["trend"], strict=True):
        model = DifferenceFilterGP(kernel, trend=trend, metric=problem.metric, optimizer=None)
        scores.append(crps_score(truth, *model.fit(X, y).predict(problem.X_test, return_std=True)))
    defaults = {"gp_approx": "none" if len(X) <= _MOST_DENSE else "vecchia"}
    peers = gpboost(problem, defaults)[:2], pykrige(problem)
    ratios = [scores[0] / other for other in (min(scores), *(crps_score(truth, *p) for p in peers))]
    chosen = f"{results['name'][auto.best_index_]}, {auto.best_estimator_.trend}"
    coverage = " / ".join(f"{coverage_score(truth, *result):.3f}" for result in (ours, *peers))
    return [f"`{name}`", f"{len(y):,}", chosen, f"{scores[0]:#.4g}"], ratios, coverage


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.auto", description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"any of {', '.join(SETS)}; the default is all")
    warnings.filterwarnings("ignore", category=UserWarning)
    found = [compare(name) for name in parser.parse_args().sets or SETS]
    found.append((["mean", "", "", ""], np.mean([ratios for _, ratios, _ in found], axis=0), ""))
    header = ["", "sites", "chosen", "CRPS", "to hindsight", "to GPBoost", "to PyKrige"]
    rows = [[*left, *(f"{x - 1:+.1%}" for x in ratios), right] for left, ratios, right in found]
    print_table([*header, "coverage: ours / GPBoost / PyKrige"], rows)


if __name__ == "__main__":
    main()
