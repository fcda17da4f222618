"""The jobs that `python -m benchmarks` runs: data, model and contenders."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import fft, ndimage

from benchmarks.contenders import Problem, auto, gpboost, ours
from benchmarks.harness import DATA


@dataclass(frozen=True)
class Job:
    """The first contender is the one that the others are compared with."""

    load: Callable[[], Problem]
    contenders: dict[str, Callable] = field(
        default_factory=lambda: {"GPBoost": gpboost, "DifferenceFilterGP": ours}
    )


def heaton(name):
    data = np.load(DATA / f"heaton_{name}.npz")
    X, y = np.stack(np.meshgrid(data["lon"], data["lat"]), axis=-1), data["temp"]
    train, test = data["train"], data["test"]
    return Problem(X[train], y[train], X[test], y[test], trend="linear")


def held_out(X, y, **settings):
    """A random tenth of the rows is the test set."""
    X, y = X[np.isfinite(y)], y[np.isfinite(y)]
    test = np.random.default_rng(0).random(len(y)) < 0.1
    return Problem(X[~test], y[~test], X[test], y[test], **settings)


def scattered(name, coordinates, value, **settings):
    data = np.load(DATA / f"{name}.npz")
    return held_out(np.column_stack([data[key] for key in coordinates]), data[value], **settings)


def uniform(n):
    """`n` sites to fit in the unit square: exponential field of range 0.1, nugget 0.01.

    The field is drawn on a lattice of step 1 / 3072, independently of any contender.
    """
    rng, side = np.random.default_rng(0), 3072
    lags = fft.fftfreq(2 * side, 1 / 2)
    spectrum = fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / 0.1)).real.clip(min=0)
    noise = fft.rfft2(rng.standard_normal((2 * side, 2 * side)))
    image = fft.irfft2(np.sqrt(spectrum) * noise)
    X = rng.random((n + n // 10, 2))
    y = ndimage.map_coordinates(image, X.T * side, order=1) + rng.normal(0, 0.1, len(X))
    return Problem(X[:n], y[:n], X[n:], y[n:])


JOBS = {
    "heaton-satellite": Job(
        partial(heaton, "satellite"),
        {
            "GPBoost": gpboost,
            "DifferenceFilterGP": ours,
            '`likelihood="filter"`': partial(ours, likelihood="filter"),
            "rotated anisotropy": partial(ours, rotated=True),
            "AutoKriging": auto,
            "CirculantEmbeddingGP": partial(ours, estimator="CirculantEmbeddingGP"),
            "TaylorMaternGMRF, rational": partial(
                ours, estimator="TaylorMaternGMRF", approximation="rational"
            ),
        },
    ),
    "heaton-simulated": Job(
        partial(heaton, "simulated"),
        {
            "GPBoost": gpboost,
            "DifferenceFilterGP": ours,
            '`likelihood="filter"`': partial(ours, likelihood="filter"),
        },
    ),
    "baja": Job(partial(scattered, "baja_bathymetry", ["lon", "lat"], "depth")),
    "babbitt": Job(partial(scattered, "babbitt_boreholes", ["X"], "cu")),
    "argo": Job(partial(scattered, "argo2016", ["lon", "lat"], "temp100", metric="lonlat")),
    "cenogrid": Job(partial(scattered, "cenogrid", ["age"], "d18o")),
    "uniform-200k": Job(partial(uniform, 200_000)),
    "uniform-100k": Job(partial(uniform, 100_000), {"DifferenceFilterGP": ours}),
    "uniform-1m": Job(partial(uniform, 1_000_000), {"DifferenceFilterGP": ours}),
}
