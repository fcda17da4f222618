"""Seeded windows, cloud masks and splits of real data, on which whole maps are judged."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from benchmarks.contenders import Problem
from benchmarks.harness import DATA

WINDOW = 140, 200
CLOUD_WIDTHS = 2.0, 5.0, 11.0  # In cells: the standard deviation of the smoothing of white noise.
MOST_SITES = 20_000


def clouds(shape, width, rng, cover=0.3):
    field = gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field > np.quantile(field, 1 - cover)


def _mountains_and_plains(window):
    west, east = np.array_split(np.abs(np.diff(window, axis=0)), 2, axis=1)
    on_land = np.mean(window > 0) > 0.98 and np.mean(np.diff(window) == 0) < 0.1  # Lakes are flat.
    return on_land and np.nanmean(west) > 2.5 * np.nanmean(east)


RASTERS = {
    "srtm": ("srtm_n44w072", "elevation", lambda window: True),
    "prism": ("prism_elevation", "elevation", _mountains_and_plains),
    "etopo5": ("etopo5", "elevation", lambda window: 0.3 < np.mean(window > 0) < 0.7),
    "levitus": ("levitus_temperature", "temp", lambda window: np.isfinite(window).mean() > 0.6),
}


def raster(name, seed):
    """A random window that suits the data set, under clouds whose width follows the seed."""
    file, key, suits = RASTERS[name]
    data, rng = np.load(DATA / f"{file}.npz"), np.random.default_rng([seed, len(file)])
    values = data[key] if data[key].ndim == 2 else data[key][rng.integers(10)]
    lon, lat = (np.linspace(x[0], x[-1], len(x)) for x in (data["lon"], data["lat"]))
    while True:
        corner = rng.integers(np.subtract(values.shape, WINDOW))
        rows, columns = (slice(k, k + size) for k, size in zip(corner, WINDOW, strict=True))
        if np.abs(lat[rows]).max() < 75 and suits(y := values[rows, columns].astype(float)):
            break
    X = np.stack(np.meshgrid(lon[columns], lat[rows]), axis=-1)
    hidden = clouds(WINDOW, CLOUD_WIDTHS[seed % len(CLOUD_WIDTHS)], rng)
    train, test = ~hidden & np.isfinite(y), hidden & np.isfinite(y)
    return Problem(X[train], y[train], X[test], y[test])


SCATTERED = {
    "baja": ("baja_bathymetry", ["lon", "lat"], "depth", "euclidean"),
    "argo": ("argo2016", ["lon", "lat"], "temp100", "lonlat"),
    "babbitt": ("babbitt_boreholes", ["X"], "cu", "euclidean"),
    "jason3": ("jason3", ["lon", "lat"], "windspeed", "lonlat"),
}


def scattered(name, seed):
    """At most `MOST_SITES` random rows to fit, and 3,000 others to predict."""
    file, coordinates, key, metric = SCATTERED[name]
    data = np.load(DATA / f"{file}.npz")
    X, y = np.column_stack([data[column] for column in coordinates]), data[key]
    order = np.random.default_rng(seed).permutation(np.flatnonzero(np.isfinite(y)))
    test, train = order[:3000], order[3000 : 3000 + MOST_SITES]
    return Problem(X[train], y[train], X[test], y[test], metric=metric)


def stationary(kind, seed):
    """A Matérn field with a nugget, on a clouded grid or at this number of scattered sites."""
    from skcovprec import simulate
    from skcovprec.kernels import Matern

    rng = np.random.default_rng(seed)
    if kind == "grid":
        X = np.argwhere(np.ones((100, 100))) / 100
        test = clouds((100, 100), CLOUD_WIDTHS[seed % 2], rng).ravel()
    else:
        X, test = rng.random((kind + 2000, 2)), np.arange(kind + 2000) >= kind
    kernel = Matern(rng.uniform(0.05, 0.25), nu=rng.choice([0.5, 1.0, 1.5]))
    y = simulate(kernel, X, random_state=seed)[:, 0] + rng.normal(
        0, rng.choice([0.02, 0.3]), len(X)
    )
    return Problem(X[~test], y[~test], X[test], y[test])


def roughness_fifths(problem):
    """Each test point's fifth, from the calmest to the roughest training data around it.

    Roughness is the mean, over its 64 nearest sites, of each one's distance in value from the
    mean of its own 4 nearest.
    """
    X, X_test = problem.X, problem.X_test
    if problem.metric == "lonlat":
        angles = (np.radians(x.T) for x in (X, X_test))
        X, X_test = (
            np.c_[np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)] for a, b in angles
        )
    tree = KDTree(X)
    own = np.abs(problem.y - problem.y[tree.query(X, 5)[1][:, 1:]].mean(axis=1))
    rank = np.argsort(np.argsort(own[tree.query(X_test, 64)[1]].mean(axis=1)))
    return 5 * rank // len(rank)
