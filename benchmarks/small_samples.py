"""`AutoKriging(warp="auto")` on small samples of large real fields, tested on the whole field.

To compare two releases, run the older one with `--save FILE`, then the newer with `--against FILE`.
"""

import argparse
import json
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.contenders import Problem
from benchmarks.harness import DATA, print_table
from skcovprec import AutoKriging
from skcovprec.metrics import quantile_crps_score

FRESH_SEEDS = 100, 101  # The method was developed on seeds 0 to 3.
LAYOUTS = {"40 sites": 40, "150 sites": 150, "120 in a band": 120}
LEVELS = (np.arange(100) + 0.5) / 100
N_TESTED = 400

# The file, its coordinates and its values. Each case of a raster takes a random window of it.
SCATTERED = {
    "walker": ("walker", ["X_test"], "y_test"),
    "baja": ("baja_bathymetry", ["lon", "lat"], "depth"),
    "canopy": ("bcef_canopy", ["X"], "height"),
    "rain anomaly": ("anom1962", ["lon", "lat"], "z"),
    "glacier": ("glacier", ["X"], "y"),
    "house prices": ("house_prices", ["X_train"], "y_train"),
}
RASTERS = {
    "srtm": ("srtm_n44w072", "elevation"),
    "prism": ("prism_elevation", "elevation"),
    "etopo5": ("etopo5", "elevation"),
    "heaton": ("heaton_satellite", "temp"),
    "chlorophyll": ("chlorophyll", "chl"),
    "radiance": ("modis_cloud", "radiance"),
    "levitus": ("levitus_temperature", "temp"),
    "hillside": ("bei_trees", "slope"),
}


@cache
def _array(file, key):
    return np.load(DATA / f"{file}.npz")[key]


def field(name, rng):
    if name in SCATTERED:
        file, coordinates, key = SCATTERED[name]
        return np.column_stack([_array(file, x) for x in coordinates]), _array(file, key)
    values = _array(*RASTERS[name])
    values = values if values.ndim == 2 else values[rng.integers(10)]
    shape = np.minimum(values.shape, rng.integers(80, 250))
    while True:
        top, left = rng.integers(np.subtract(values.shape, shape) + 1)
        window = values[top : top + shape[0], left : left + shape[1]].astype(float)
        seen = np.isfinite(window)
        if seen.mean() > 0.5 and np.mean(np.diff(window) == 0) < 0.3:  # Lakes are flat.
            return np.argwhere(seen).astype(float), window[seen]


def case(name, layout, seed):
    rng = np.random.default_rng([seed, LAYOUTS[layout], *name.encode()])
    X, y = field(name, rng)
    order = rng.permutation(len(y))
    test, rest = order[:N_TESTED], order[N_TESTED:]
    if "band" in layout:
        across = (X[rest] - X.mean(axis=0)) / X.std(axis=0) @ [1, rng.choice([-1, 1])]
        rest = rest[np.abs(across) < np.quantile(np.abs(across), 0.4)]
    train = rest[: LAYOUTS[layout]]
    return Problem(X[train], y[train], X[test], y[test])


def scores(problem):
    """CRPS, the coverage of 95% intervals, and the longest length scale in diagonals."""
    gp = AutoKriging(warp="auto", random_state=0, n_jobs=1).fit(problem.X, problem.y)
    quantiles = gp.predict_quantiles(problem.X_test, [0.025, 0.975, *LEVELS])
    inside = (quantiles[:, 0] <= problem.y_test) & (problem.y_test <= quantiles[:, 1])
    radial = gp.kernel_.k1.k2
    longest = np.max(radial.length_scale) * max(getattr(radial, "ratio", 1.0), 1.0)
    crps = quantile_crps_score(problem.y_test, quantiles[:, 2:], LEVELS)
    return [crps, inside.mean(), longest / np.linalg.norm(np.ptp(problem.X, axis=0))]


def table_row(label, found, earlier):
    _, coverage, lengths = np.transpose(list(found.values()))
    row = [label, len(found), f"{coverage.mean():.3f}", np.sum(coverage < 0.9)]
    row.append(np.sum(lengths > 10))
    if earlier:
        row.append(f"{np.mean([x[0] / earlier[key][0] for key, x in found.items()]) - 1:+.1%}")
    return row


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.small_samples", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=FRESH_SEEDS)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning)
    cases = product([*SCATTERED, *RASTERS], LAYOUTS, options.seeds)
    found = {", ".join(map(str, key)): scores(case(*key)) for key in cases}
    if options.save:
        options.save.write_text(json.dumps(found))
    earlier = json.loads(options.against.read_text()) if options.against else {}
    groups = {x: {key: found[key] for key in found if x in key} for x in LAYOUTS} | {"all": found}
    header = ["", "cases", "coverage", "under 90%", "ranges over ten diagonals"]
    rows = [table_row(label, group, earlier) for label, group in groups.items()]
    print_table(header + ["CRPS"] * bool(earlier), rows)


if __name__ == "__main__":
    main()
