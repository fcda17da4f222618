"""Filling the cache of compiled loops, by running a small job of each usual kind."""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import skcovprec
from skcovprec._runtime._compile import cache_folder

_N_SITES = 12_000  # Enough for the fast products, and for variances from subsets.
_N_FEWER = 2500  # Enough for the iterative solver.


def _scattered(model: str, n_sites: int, n_axes: int = 2, **settings: Any) -> None:
    rng = np.random.default_rng(0)
    X = 30 * rng.random((2 * n_sites, n_axes))
    kernel = Matern(3.0, nu=0.5) + WhiteKernel(0.1)
    y, other = skcovprec.simulate(kernel, X, 2, random_state=0).T
    if model == "Cokriging":
        y = np.column_stack([y, y + other])
    if "family" in settings:
        y = rng.poisson(np.exp(y))
    gp = getattr(skcovprec, model)(random_state=0, **settings).fit(X[:n_sites], y[:n_sites])
    gp.predict(X[n_sites:], return_std=True)
    gp.summary()


def _raster() -> None:
    rng, (rows, columns) = np.random.default_rng(0), np.indices((150, 150))
    image = np.sin(rows / 9) + np.cos(columns / 7) + rng.normal(0, 0.1, rows.shape)
    image[np.sin(rows / 5) * np.sin(columns / 6) > 0.5] = np.nan
    skcovprec.fill_gaps(image)


JOBS: dict[str, Callable[[], None]] = {
    "points on a plane": partial(_scattered, "AutoKriging", _N_SITES),
    "points on the sphere": partial(_scattered, "AutoKriging", _N_SITES, metric="lonlat"),
    "points in a volume": partial(_scattered, "AutoKriging", _N_SITES, 3),
    "a raster with gaps": _raster,
    "exact score equations": partial(_scattered, "DifferenceFilterGP", _N_SITES),
    "tapering": partial(_scattered, "TaperedMLE", _N_FEWER),
    "a Markov field": partial(_scattered, "TaylorMaternGMRF", _N_FEWER),
    "counts": partial(_scattered, "LatentGPRegressor", _N_FEWER, family="poisson"),
    "several variables": partial(_scattered, "Cokriging", _N_FEWER // 2),
}


def compile_loops() -> None:
    folder, log = cache_folder(), logging.getLogger("skcovprec")
    if folder is None:
        raise OSError("Compiled loops cannot be kept. Set NUMBA_CACHE_DIR to a writable folder.")
    was_disabled, log.disabled = log.disabled, True
    try:
        for number, (name, job) in enumerate(JOBS.items(), 1):
            print(f"{number}/{len(JOBS)} {name}", flush=True)
            with warnings.catch_warnings(action="ignore"):
                job()
    finally:
        log.disabled = was_disabled
    print(f"The loops are compiled for this kind of processor, and kept under {folder}.")
