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
from skcovprec.estimators.report._data_notes import unwarped_zeros
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import FREE_NU, Ranges, scaled_kernel
from skcovprec.inference.data._warps import WarpSetting
from skcovprec.inference.selection._candidates import default_warps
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
    if "warp" in dict(options.set):
        raise ValueError("--set warp: give it as --warp.")
    if options.log and options.warp:
        raise ValueError("--log is a warp of its own. Leave out --log or --warp.")
    if options.model is None:
        return None
    for name in ("estimator", "kernel", "anisotropic", "trend", "warp", "family"):
        if getattr(options, name):
            raise ValueError(f"--model settles the {name} option too. Leave out one of them.")
    model = read_model(options.model)
    if len(model.values) != len(getattr(options, "values", ())):
        held = f"the variables {', '.join(model.values)}" if model.values else "one variable"
        raise ValueError(f"{options.model} is a model of {held}. Give krige as many in --value.")
    for name, stored in (("log", model.log), ("lonlat", model.estimator.metric == "lonlat")):
        if getattr(options, name) and not stored:
            raise ValueError(
                f"{options.model} was fitted without --{name}. Leave it out, or refit."
            )
        setattr(options, name, stored)
    return model


def plain_dataset(options: Namespace, coordinates: Any, y: Floats) -> Dataset:
    """Without covariates: enough to choose a warp, and to scale a kernel."""
    sites = Sites.from_coordinates(as_numbers(coordinates), "lonlat" if options.lonlat else "")
    timed = any(dtype.kind == "M" for dtype in coordinates.dtypes)
    sites = replace(sites, axes=replace(sites.axes, timed=timed))
    labels = [str(k) for k in range(sites.points.shape[1])]
    dataset = Dataset(sites, np.empty((len(y), 0)), y[:, None], np.zeros(len(y)), labels)
    return dataset.screened("keep", options.outliers or "downweight")


def scaled_named_kernel(name: str, dataset: Dataset, anisotropic: bool) -> Kernel:
    """Variance × correlation + nugget, with starts and bounds in the units of the data."""
    kind, shape = _KERNELS[name]
    variance = float(np.var(dataset.values)) or 1.0
    ranges = Ranges.TURNED if anisotropic else Ranges.ONE
    return scaled_kernel(dataset.sites, variance, kind, ranges, **shape)


def _warps(options: Namespace, dataset: Dataset, sample: Floats) -> list[WarpSetting]:
    """Those to try with a model that the user states."""
    if options.log or options.warp == "none":
        return [None]
    if options.warp is None:
        return ["boxcox" if unwarped_zeros(sample) else None]
    if options.warp != "auto":
        return [options.warp]
    return [None] if sample.min() < 0 else default_warps(dataset)


def _automatic(choice: str, options: Namespace) -> dict[str, str]:
    """Settings that keep an approximation near the exact model. A given order is Taylor's."""
    if choice == "markov" and "order" not in dict(options.set):
        return {"approximation": "auto"}
    return {"tau": "auto"} if choice == "circulant" else {}


def _neighbourhood(options: Namespace) -> dict[str, Any]:
    """What `--neighbors` sets. With Vecchia's likelihood, nothing solves with all the data."""
    settings = {"kriging": "nearest", "n_neighbors": options.neighbors, "likelihood": "filter"}
    return settings if options.neighbors else {}


def _check_neighbours(options: Namespace, model: Model | None) -> None:
    other = model is not None and not isinstance(model.estimator, skcovprec.DifferenceFilterGP)
    if options.neighbors and (
        other or options.family or options.estimator not in (None, "auto", "exact")
    ):
        raise ValueError(
            "--neighbors is for the exact Gaussian model alone. Leave it out, or else leave out "
            f"{'--model' if other else '--family' if options.family else '--estimator'}."
        )


def _new_estimator(options: Namespace, coordinates: Any, y: Floats, sample: Floats) -> Any:
    stated = options.kernel or options.anisotropic or options.trend or options.neighbors
    names = options.kernel or ["matern" if options.anisotropic else None]
    choice = options.estimator or ("exact" if stated else "auto")
    if choice == "local":
        overall = Namespace(**vars(options) | {"estimator": None})
        return skcovprec.LocalKriging(_new_estimator(overall, coordinates, y, sample))
    if choice == "auto" and not stated:
        unwarped = options.log or options.warp == "none"
        return skcovprec.AutoKriging(warp=None if unwarped else options.warp or "auto")
    kind = getattr(skcovprec, ESTIMATORS["exact" if choice == "auto" else choice])
    trend = {None: "constant", "none": None}.get(options.trend, options.trend)
    if choice == "auto" and not options.kernel:
        names = ["exponential", "matern32", "matern"]
    dataset = plain_dataset(options, coordinates, y)
    models = [
        kind(
            name and scaled_named_kernel(name, dataset.warped(warp), options.anisotropic),
            trend=trend,
            warp=warp,
            **_automatic(choice, options),
            **_neighbourhood(options),
        )
        for warp in _warps(options, dataset, sample)
        for name in names
    ]
    if choice == "auto" or len(models) > 1:
        return skcovprec.AutoKriging(models)
    return models[0].set_params(error_bars="local", outliers="downweight", copies="merge")


def _latent_estimator(options: Namespace, coordinates: Any, y: Floats) -> Any:
    """The family has the noise, so the kernel has no nugget."""
    kernel, plain = None, options.family in ("gaussian", "student-t")
    if options.kernel or options.anisotropic:
        name = options.kernel[0] if options.kernel else "matern" if plain else "exponential"
        unscreened = Namespace(**vars(options) | {"outliers": "keep"})
        dataset = plain_dataset(unscreened, coordinates, y if plain else np.zeros(len(y)))
        kernel = scaled_named_kernel(name, dataset, options.anisotropic).k1
    trend = {None: "constant", "none": None}.get(options.trend, options.trend)
    if options.family == "classes":
        return skcovprec.LatentGPClassifier(kernel, trend=trend)
    return skcovprec.LatentGPRegressor(kernel, family=options.family, trend=trend)


def screens_outliers(options: Namespace, model: Model | None) -> bool:
    default = model.estimator.outliers if model else "downweight"
    return dict(options.set).get("outliers", options.outliers or default) != "keep"


def make_estimator(
    options: Namespace,
    model: Model | None,
    coordinates: Any,
    y: Floats,
    sample: Floats | None = None,
) -> Any:
    """For an `X` that starts with the data frame `coordinates`, which with `y` scales a kernel.

    If `y` is only a window of the data, `sample` stands for all their values.
    """
    _check_neighbours(options, model)
    if model:
        estimator = clone(model.estimator).set_params(**_neighbourhood(options))
    elif options.family:
        estimator = _latent_estimator(options, coordinates, y)
    else:
        estimator = _new_estimator(options, coordinates, y, y if sample is None else sample)
    return with_settings(estimator, options, coordinates)


def with_settings(estimator: Any, options: Namespace, coordinates: Any) -> Any:
    """With what the options say of any estimator, and with `--set`."""
    settings = {
        "coords": list(range(coordinates.shape[1])),
        "metric": "lonlat" if options.lonlat else "euclidean",
        "n_jobs": options.jobs,
        "random_state": options.seed,
    }
    fixed = {*settings, "kernel", "candidates", "estimator", "warp", "family", "coregionalization"}
    free = sorted(estimator.get_params(deep=False).keys() - fixed)
    for name, _ in options.set:
        if name not in free:
            raise ValueError(
                f"--set {name}: {type(estimator).__name__} takes only {', '.join(free)}. "
                "--estimator chooses another."
            )
    flags = {name: getattr(options, name) for name in ("error_bars", "outliers")}
    settings |= {name: value for name, value in flags.items() if value}
    return estimator.set_params(**settings | dict(options.set))
