"""The real data on which the tapered, circulant and Markov estimators are judged."""

from functools import partial

import numpy as np

from benchmarks.contenders import Problem
from benchmarks.harness import DATA
from benchmarks.splits import clouded, published_split


def _split(X, y, n_train, seed):
    train, test = np.split(np.random.default_rng(seed).permutation(len(y)), [n_train])
    return Problem(X[train], y[train], X[test], y[test])


def glacier(seed):
    data = np.load(DATA / "glacier.npz")
    return _split(data["X"], data["y"], 7500, seed)


def anom1962(seed):
    data = np.load(DATA / "anom1962.npz")
    return _split(np.column_stack([data["lon"], data["lat"]]), data["z"], 6600, seed)


def house_prices(seed):
    data = np.load(DATA / "house_prices.npz")
    return Problem(data["X_train"], data["y_train"], data["X_inter"], data["y_inter"])


def terrain(seed):
    """Another seed gives another window of the SRTM tile, under other clouds."""
    row, column = np.random.default_rng(seed).integers(900, size=2)
    return clouded("srtm_n44w072", row, column, seed % 4)


def atlantic():
    """The top 12 levels of Levitus's west Atlantic, whose ranges exceed the region."""
    data = np.load(DATA / "levitus_temperature.npz")
    level, lat, lon = np.meshgrid(np.arange(20), data["lat"], data["lon"], indexing="ij")
    X, y = np.stack([lon, lat, level], axis=-1), data["temp"].astype(float)
    wet = (level < 12) & (lat > 20) & (lat < 45) & (lon > 280) & (lon < 305) & np.isfinite(y)
    test = np.random.default_rng(0).random(y.shape[1:]) < 0.1
    return Problem(X[wet & ~test], y[wet & ~test], X[wet & test], y[wet & test])


def _published(name, seed):
    return published_split(name)


SETS = {
    **{name: partial(_published, name) for name in ("sic97", "jura", "walker")},
    **{make.__name__: make for make in (anom1962, glacier, house_prices, terrain)},
}
"""Each makes a `Problem` from a seed, which a published split ignores."""
