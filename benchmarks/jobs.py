"""The jobs that `python -m benchmarks` runs: data, model and contenders."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import fft, ndimage

from benchmarks.contenders import Problem, given_kernel, gpboost, krigekit, ours, with_no_settings
from benchmarks.harness import DATA

TUNED = {"GPBoost, tuned": partial(gpboost, tuned=True), "exact, exponential": ours}
EVERYONE = TUNED | {
    "`DifferenceFilterGP()`": partial(with_no_settings, estimator="DifferenceFilterGP"),
    "`AutoKriging()`": with_no_settings,
    "GPBoost as it comes": gpboost,
}


@dataclass(frozen=True)
class Job:
    """The first contender is the one that the others are compared with."""

    load: Callable[[], Problem]
    contenders: dict[str, Callable] = field(default_factory=lambda: EVERYONE)


def heaton(name, trend="linear"):
    data = np.load(DATA / f"heaton_{name}.npz")
    X, y = np.stack(np.meshgrid(data["lon"], data["lat"]), axis=-1), data["temp"]
    train, test = data["train"], data["test"]
    return Problem(X[train], y[train], X[test], y[test], trend=trend)


def held_out(X, y, most=None, **settings):
    """A random tenth of the rows is the test set. At `most` so many of the others are fitted."""
    X, y, rng = X[np.isfinite(y)], y[np.isfinite(y)], np.random.default_rng(0)
    test = rng.random(len(y)) < 0.1
    train = np.sort(rng.permutation(np.flatnonzero(~test))[:most])
    return Problem(X[train], y[train], X[test], y[test], **settings)


def scattered(name, coordinates, value, **settings):
    data = np.load(DATA / f"{name}.npz")
    return held_out(np.column_stack([data[key] for key in coordinates]), data[value], **settings)


def uniform(n, share=0.1):
    """`n` sites to fit in the unit square: exponential field of range 0.1, nugget 0.01.

    The field is drawn on a lattice of step 1 / 3072, independently of any contender.
    """
    rng, side = np.random.default_rng(0), 3072
    lags = fft.fftfreq(2 * side, 1 / 2)
    spectrum = fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / 0.1)).real.clip(min=0)
    noise = fft.rfft2(rng.standard_normal((2 * side, 2 * side)))
    image = fft.irfft2(np.sqrt(spectrum) * noise)
    X = rng.random((n + round(share * n), 2))
    y = ndimage.map_coordinates(image, X.T * side, order=1) + rng.normal(0, 0.1, len(X))
    return Problem(X[:n], y[:n], X[n:], y[n:])


JOBS = {
    "argo": Job(
        partial(scattered, "argo2016", ["lon", "lat"], "temp100", most=28_000, metric="lonlat")
    ),
    "baja": Job(partial(scattered, "baja_bathymetry", ["lon", "lat"], "depth", most=40_000)),
    "babbitt": Job(partial(scattered, "babbitt_boreholes", ["X"], "cu", most=20_000)),
    "heaton-satellite": Job(partial(heaton, "satellite", "constant")),
    "given-kernel": Job(
        partial(uniform, 250_000, 0.2),
        {
            "KrigeKit": krigekit,
            '`kriging="nearest"`': partial(given_kernel, kriging="nearest"),
            "exact": given_kernel,
        },
    ),
    "uniform-100k": Job(partial(uniform, 100_000), {"exact, exponential": ours}),
    "uniform-1m": Job(partial(uniform, 1_000_000), {"exact, exponential": ours}),
}
