"""The estimator that the options ask for."""

from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

import skcovprec
from skcovprec._runtime._typing import Floats
from skcovprec.cli._options import ESTIMATORS
from skcovprec.geometry._sites import Sites
from skcovprec.io._models import Model, read_model
from skcovprec.kernels import Matern, PowerLaw, Spherical

_SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "gaussian": np.inf}


def saved_model(options: Namespace) -> Model | None:
    """The model of `--model`, whose transform and metric become the options'."""
    if options.model is None:
        return None
    for name in ("estimator", "kernel", "anisotropic", "trend"):
        if getattr(options, name):
            raise ValueError(f"--model settles the {name} option too. Leave out one of them.")
    model = read_model(options.model)
    for name, stored in (("log", model.log), ("lonlat", model.estimator.metric == "lonlat")):
        if getattr(options, name) and not stored:
            raise ValueError(
                f"{options.model} was fitted without --{name}. Leave it out, or refit."
            )
        setattr(options, name, stored)
    return model


def require_same_columns(model: Model | None, n_coords: int, n_covariates: int) -> None:
    if model and (len(model.coords), len(model.covariates)) != (n_coords, n_covariates):
        raise ValueError(
            f"The model has the coordinates {', '.join(model.coords)} and the covariates "
            f"{', '.join(model.covariates) or 'none'}, but here there are {n_coords} and "
            f"{n_covariates}."
        )


def _kernel(name: str, options: Namespace, coordinates: Floats, y: Floats) -> Kernel:
    """Variance × correlation + nugget, with starts and bounds in the units of the data."""
    lonlat, anisotropic = options.lonlat, options.anisotropic
    sides = np.ptp(Sites.from_coordinates(coordinates, "lonlat" if lonlat else "").points, axis=0)
    whole = float(np.linalg.norm(sides[:3] if lonlat else sides)) or 1.0
    extents = sides if anisotropic else np.array([whole])
    if lonlat:
        extents = np.r_[[whole] * (1 + anisotropic), sides[3:]]
    extents = np.where(extents > 0, extents, whole)
    bounds = [(1e-8 * float(extent), 1e2 * float(extent)) for extent in extents]
    geometry: dict[str, Any] = {"length_scale": 0.1 * whole, "length_scale_bounds": bounds[0]}
    if len(extents) > 1:
        geometry = {"length_scale": 0.1 * extents, "length_scale_bounds": bounds}
        geometry["angle_bounds"] = "fixed" if lonlat else "free"
    variance = float(np.var(y)) or 1.0
    sill = ConstantKernel(0.9 * variance, (1e-6 * variance, 1e3 * variance))
    nugget = WhiteKernel(0.1 * variance, (1e-7 * variance, 1e2 * variance))
    if name == "power":  # Its lengths already scale it.
        geometry["length_scale_bounds"] = np.multiply(geometry["length_scale_bounds"], 1e3).tolist()
        power = PowerLaw(**geometry, alpha_bounds=(0.1, 1.9))
        return ConstantKernel(variance, "fixed") * power + nugget
    if name == "spherical":
        return sill * Spherical(**geometry) + nugget
    if name == "matern":
        return sill * Matern(**geometry, nu=1.0, nu_bounds=(0.1, 10.0)) + nugget
    return sill * Matern(**geometry, nu=_SMOOTHNESS[name]) + nugget


def _new_estimator(options: Namespace, coordinates: Floats, y: Floats) -> Any:
    stated = options.kernel or options.anisotropic or options.trend
    names = options.kernel or ["matern" if options.anisotropic else None]
    choice = options.estimator or ("exact" if stated else "auto")
    if choice == "auto" and not stated:
        return skcovprec.AutoKriging()
    kind = getattr(skcovprec, ESTIMATORS["exact" if choice == "auto" else choice])
    trend = {None: "constant", "none": None}.get(options.trend, options.trend)
    if choice == "auto" and not options.kernel:
        names = ["exponential", "matern32", "matern"]
    models = [kind(name and _kernel(name, options, coordinates, y), trend=trend) for name in names]
    return skcovprec.AutoKriging(models) if choice == "auto" or len(models) > 1 else models[0]


def make_estimator(options: Namespace, model: Model | None, coordinates: Floats, y: Floats) -> Any:
    """For an `X` that starts with `coordinates`. They and `y` set the scales of a kernel."""
    estimator = clone(model.estimator) if model else _new_estimator(options, coordinates, y)
    settings = {
        "coords": list(range(coordinates.shape[1])),
        "metric": "lonlat" if options.lonlat else "euclidean",
        "n_jobs": options.jobs,
        "random_state": options.seed,
    }
    free = sorted(estimator.get_params(deep=False).keys() - {*settings, "kernel", "candidates"})
    for name, _ in options.set:
        if name not in free:
            raise ValueError(
                f"--set {name}: {type(estimator).__name__} takes only {', '.join(free)}. "
                "--estimator chooses another."
            )
    return estimator.set_params(**settings, **dict(options.set))
