"""`AutoKriging` on real data with wild values added, and on skewed data with and without a warp."""

import argparse
import warnings

import numpy as np
from scipy.spatial import KDTree

from benchmarks.harness import DATA, print_table
from benchmarks.map_cases import clouds
from benchmarks.splits import published_split
from skcovprec import AutoKriging
from skcovprec.model_selection import neg_crps_scorer


def wild(seed):
    """RMSE over the half of the test sites that is farthest from the raised values."""
    rows, rng = [], np.random.default_rng(seed)
    for name in ("sic97", "sic2004", "jura"):
        p = published_split(name)
        clean, changes = AutoKriging().fit(p.X, p.y).predict(p.X_test), []
        for count in (1, 1, 2, 2):
            raised, y = rng.choice(len(p.y), count, replace=False), p.y.copy()
            y[raised] += 30 * p.y.std()
            distance = KDTree(p.X[raised]).query(p.X_test)[0]
            far, gp = distance > np.median(distance), AutoKriging().fit(p.X, y)
            errors = (np.linalg.norm((m - p.y_test)[far]) for m in (gp.predict(p.X_test), clean))
            changes.append((np.divide(*errors) - 1, set(gp.outliers_) == set(raised)))
        worst, named = np.max(changes, axis=0)[0], int(np.sum(changes, axis=0)[1])
        rows.append([name, f"{worst:+.1%}", f"{named} of {len(changes)}"])
    print_table(["", "worst change in RMSE", "fits that name just those rows"], rows)


def _warp_change(X, y, test):
    fits = [
        AutoKriging(warp=warp, random_state=0).fit(X[~test], y[~test]) for warp in ("auto", None)
    ]
    return np.divide(*(neg_crps_scorer(gp, X[test], y[test]) for gp in fits)) - 1


def _chlorophyll(rng):
    chl = np.load(DATA / "chlorophyll.npz")["chl"].astype(float)
    while True:
        row, column = rng.integers(260, size=2)
        if (
            seen := np.isfinite(window := chl[row : row + 100, column : column + 100])
        ).mean() > 0.5:
            return np.argwhere(seen), window[seen], clouds(seen.shape, 3.0, rng)[seen]


def _wet_day(rng):
    """One on which it rains at half of the stations or more."""
    data = np.load(DATA / "noaa_daily.npz")
    rain = data["precip"][rng.choice(np.flatnonzero(np.mean(data["precip"] > 0, axis=1) >= 0.5))]
    X = np.column_stack([data["lon"], data["lat"]])[np.isfinite(rain)]
    return X, rain[np.isfinite(rain)].astype(float), rng.random(len(X)) < 0.25


def warps(seed):
    rows, rng = [], np.random.default_rng(seed)
    for name, draw, count in (("chlorophyll", _chlorophyll, 3), ("wet days", _wet_day, 12)):
        changes = np.array([_warp_change(*draw(rng)) for _ in range(count)])
        rows.append([name, f"{changes.mean():+.1%}", f"{np.sum(changes < 0)} of {count}"])
    print_table(["", "mean change in CRPS", "lower in"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.awkward_values", description=__doc__)
    parser.add_argument("study", choices=["wild", "warps"])
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning)
    {"wild": wild, "warps": warps}[options.study](options.seed)
