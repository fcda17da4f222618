"""Real data sets, split into sites to fit and sites to predict."""

import numpy as np

from benchmarks.contenders import Problem
from benchmarks.harness import DATA

_WINDOW = 150, 250


def clouded(name, row, column, quarter):
    """A window of an elevation model, under a quarter of the Heaton image's clouds."""
    data, (height, width) = np.load(DATA / f"{name}.npz"), _WINDOW
    rows, columns = slice(row, row + height), slice(column, column + width)
    lon, lat = (np.linspace(x[0], x[-1], len(x)) for x in (data["lon"], data["lat"]))
    X = np.stack(np.meshgrid(lon[columns], lat[rows]), axis=-1)
    y = data["elevation"][rows, columns].astype(float)
    seen = np.load(DATA / "heaton_simulated.npz")["train"]
    seen = seen[quarter // 2 * height :, quarter % 2 * width :][:height, :width]
    train, test = seen & np.isfinite(y), ~seen & np.isfinite(y)
    return Problem(X[train], y[train], X[test], y[test])


def published_split(name):
    data = np.load(DATA / f"{name}.npz")
    return Problem(data["X_train"], data["y_train"], data["X_test"], data["y_test"])
