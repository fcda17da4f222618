"""Fields among islands: how often intervals hold, and what the barriers cost in time."""

import argparse
import time
import warnings

import numpy as np
import shapely
from sklearn.gaussian_process.kernels import WhiteKernel

from benchmarks.harness import measure, print_table
from skcovprec import AutoKriging, TaylorMaternGMRF
from skcovprec.kernels import Matern

NUGGET = 0.02


def archipelago(n_islands, n_places, length, seed):
    """The land, places in the water, and a draw there of the field that does not cross it."""
    rng = np.random.default_rng(seed)
    ends = rng.random((n_islands, 1, 2)) + rng.normal(0, 0.35 / n_islands**0.5, (n_islands, 2, 2))
    land = shapely.union_all(shapely.buffer(shapely.linestrings(ends), 0.06 / n_islands**0.5, 2))
    places = rng.random((2 * n_places, 2))
    places = places[~shapely.contains_xy(land, *places.T)][:n_places]
    kernel = 1.0 * Matern(length, nu=1) + WhiteKernel(NUGGET)
    prior = TaylorMaternGMRF(kernel, trend=None, optimizer=None, barriers=land)
    prior.fit(places, np.zeros(n_places), noise_var=1e12)
    return land, places, prior.sample_y(places, random_state=seed)[:, 0]


def coverage(n_sites, seed):
    """Everywhere, and at the fifth of the places that is nearest to the shore."""
    land, X, y = archipelago(20, n_sites + 2000, 0.15, seed)
    gp = AutoKriging(barriers=land, random_state=0).fit(X[:n_sites], y[:n_sites])
    mean, std = gp.predict(X[n_sites:], return_std=True)
    inside = np.abs(y[n_sites:] - mean) < 1.96 * std
    offshore = shapely.distance(land, shapely.points(X[n_sites:]))
    return inside.mean(), inside[offshore < np.quantile(offshore, 0.2)].mean()


def timed(barriers, X, y):
    warnings.simplefilter("ignore")
    gp, start = TaylorMaternGMRF(approximation="fitted", barriers=barriers), time.perf_counter()
    mean, std = gp.fit(X[:-10_000], y[:-10_000]).predict(X[-10_000:], return_std=True)
    errors = np.abs(y[-10_000:] - mean)
    return time.perf_counter() - start, np.mean(errors**2) ** 0.5, np.mean(errors < 1.96 * std)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.barriers", description=__doc__)
    parser.add_argument("part", choices=["coverage", "time"])
    warnings.simplefilter("ignore")
    if parser.parse_args().part == "coverage":
        found = {n: np.mean([coverage(n, 100 + k) for k in range(3)], 0) for n in (200, 2500)}
        rows = [[n, *(f"{x:.1%}" for x in both)] for n, both in found.items()]
        print_table(["sites", "95% intervals cover", "by the shore"], rows)
    else:
        land, X, y = archipelago(1000, 110_000, 0.05, 100)
        runs = {name: measure(timed, x, X, y) for name, x in (("without", None), ("with", land))}
        rows = [[k, *(f"{x:.3g}" for x in v.result), f"{v.peak_mb:.0f}"] for k, v in runs.items()]
        print_table(["barriers", "seconds", "RMSE", "coverage", "peak MB"], rows)
