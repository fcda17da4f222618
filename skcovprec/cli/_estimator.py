"""The estimator that the options ask for."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

import skcovprec
from skcovprec._runtime._typing import Floats
from skcovprec.cli._options import ESTIMATORS
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._default_kernels import FREE_NU, scaled_kernel
from skcovprec.io._dates import as_numbers
from skcovprec.io._models import Model, read_model
from skcovprec.kernels import Matern, PowerLaw, Spherical

_KERNELS: dict[str, tuple[type, dict[str, Any]]] = {
    "exponential": (Matern, {"nu": 0.5}),
    "matern": (Matern, FREE_NU),
    "matern32": (Matern, {"nu": 1.5}),
    "matern52": (Matern, {"nu": 2.5}),
    "gaussian": (Matern, {"nu": np.inf}),
    "spherical": (Spherical, {}),
    "power": (PowerLaw, {"alpha_bounds": (0.1, 1.9)}),
}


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


def _kernel(name: str, options: Namespace, coordinates: Any, y: Floats) -> Kernel:
    """Variance × correlation + nugget, with starts and bounds in the units of the data."""
    sites = Sites.from_coordinates(as_numbers(coordinates), "lonlat" if options.lonlat else "")
    timed = any(dtype.kind == "M" for dtype in coordinates.dtypes)
    sites = replace(sites, axes=replace(sites.axes, timed=timed))
    kind, shape = _KERNELS[name]
    return scaled_kernel(sites, float(np.var(y)) or 1.0, kind, options.anisotropic, **shape)


def _new_estimator(options: Namespace, coordinates: Any, y: Floats) -> Any:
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


def make_estimator(options: Namespace, model: Model | None, coordinates: Any, y: Floats) -> Any:
    """For an `X` that starts with the data frame `coordinates`, which with `y` scales a kernel."""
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
