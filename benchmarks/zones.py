"""Zones and suggested sites, from random samples of real fields that are known everywhere."""

import argparse
import warnings

import numpy as np

from benchmarks.harness import DATA, print_table
from benchmarks.jobs import heaton
from benchmarks.map_cases import raster
from skcovprec import AutoKriging, suggest_sites

N_SAMPLES, SIDES, MOST_CELLS, CUT_OFFS = 400, (8, 5), 8000, (100, 300, 500, 700)


def field(name, rng):
    """Random cells of it. They are the whole population, whose means are to be estimated."""
    if name == "walker":
        data = np.load(DATA / "walker.npz")
        X, y = data["X_test"], data["y_test"]
    else:
        whole = heaton("satellite") if name == "heaton" else raster(name, rng.integers(2**31))
        X, y = np.vstack([whole.X, whole.X_test]), np.r_[whole.y, whole.y_test]
    rows = rng.permutation(len(y))
    return X[rows].astype(float), y[rows].astype(float)


def fitted(X, y):
    return AutoKriging(warp="auto", random_state=0, n_jobs=1).fit(X, y)


def zones_covered(name, seed):
    """For each of 40 rectangles, whether the 90% interval holds its mean."""
    X, y = field(name, np.random.default_rng(seed))
    boxes = ((X - X.min(axis=0)) / np.ptp(X, axis=0) * SIDES).clip(max=np.subtract(SIDES, 1))
    zones, cells = boxes.astype(int) @ [SIDES[1], 1], slice(-MOST_CELLS, None)
    gp = fitted(X[:N_SAMPLES], y[:N_SAMPLES])
    found = gp.predict_zones(X[cells], zones[cells], quantiles=[0.05, 0.95])
    truth = np.bincount(zones[cells], y[cells]) / np.bincount(zones[cells])
    return (found["quantile_0.05"] <= truth) & (truth <= found["quantile_0.95"])


def tonnages_covered(seed):
    X, y = field("walker", np.random.default_rng(seed))
    gp, X, y = fitted(X[:N_SAMPLES], y[:N_SAMPLES]), X[-1500:], y[-1500:]
    found = gp.predict_zones(X, np.zeros(len(X)), above=CUT_OFFS)
    ends = [[found[f"weight_above_{t}_{end}"][0] for end in ("low", "high")] for t in CUT_OFFS]
    return [low <= np.sum(y > t) <= high for t, (low, high) in zip(CUT_OFFS, ends, strict=True)]


def errors_after_more_sites(seed, first=100, more=30):
    """RMSE on Walker Lake: at first, with suggested sites, and with random ones."""
    X, y = field("walker", np.random.default_rng(seed))
    start, test = np.arange(first), slice(-MOST_CELLS, None)
    picks = first + suggest_sites(fitted(X[start], y[start]), X[first : first + 1500], more)
    designs = start, np.r_[start, picks], np.arange(first + more)
    return [np.mean((fitted(X[k], y[k]).predict(X[test]) - y[test]) ** 2) ** 0.5 for k in designs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--samples", type=int, default=8, help="for each field")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first_seed, options.first_seed + 3 * options.samples)
    rows = [
        (name, f"{np.mean([zones_covered(name, x) for x in seeds[: options.samples]]):.1%}")
        for name in ("walker", "srtm", "heaton")
    ]
    tonnages = np.mean([tonnages_covered(x) for x in seeds], axis=0)
    rows += [(f"walker above {t}", f"{x:.1%}") for t, x in zip(CUT_OFFS, tonnages, strict=True)]
    print_table(["field", "90% intervals cover"], rows)
    errors = np.mean([errors_after_more_sites(x) for x in seeds], axis=0)
    print_table(["RMSE at first", "30 suggested", "30 random"], [[f"{x:.1f}" for x in errors]])
