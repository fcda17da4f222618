"""The estimator that the options ask for."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

import skcovprec
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.report._data_notes import unwarped_zeros
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._bounds import check_bounds
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import (
    FREE_NU,
    Ranges,
    scaled_correlation,
    scaled_kernel,
    scaled_sill,
)
from skcovprec.inference.data._warps import WarpSetting
from skcovprec.inference.selection._candidates import default_warps
from skcovprec.io._dates import as_numbers
from skcovprec.io._models import Model, read_model
from skcovprec.kernels import Matern, PowerLaw, Spherical
from skcovprec.mapping._options import ESTIMATORS, Options
from skcovprec.mapping._rows import Rows

_KERNELS: dict[str, tuple[type, dict[str, Any]]] = {
    "exponential": (Matern, {"nu": 0.5}),
    "matern": (Matern, FREE_NU),
    "matern32": (Matern, {"nu": 1.5}),
    "matern52": (Matern, {"nu": 2.5}),
    "gaussian": (Matern, {"nu": np.inf}),
    "spherical": (Spherical, {}),
    "power": (PowerLaw, {"alpha_bounds": (0.1, 1.9)}),
}
_SCREENED: dict[str, Any] = {"error_bars": "local", "outliers": "downweight", "copies": "merge"}


def saved_model(options: Options) -> Model | None:
    """The model of `options.model`, whose family, transform and metric become the options'."""
    if options.model is None:
        return None
    for name in (
        "estimator",
        "kernel",
        "anisotropic",
        "trend",
        "warp",
        "bounds",
        "family",
        "barriers",
    ):
        if getattr(options, name):
            raise ValueError(
                f"{option('model')} settles the {name} option too. Leave out one of them."
            )
    model = read_model(options.model)
    if len(model.values) != len(options.values):
        held = f"the variables {', '.join(model.values)}" if model.values else "one variable"
        raise ValueError(
            f"{options.model} is a model of {held}. Give krige as many in {option('value')}."
        )
    estimator = model.estimator
    logs = model.log or {*np.ravel(getattr(estimator, "warp", ""))} == {"log"}
    for name, stored in (("log", logs), ("lonlat", estimator.metric == "lonlat")):
        if getattr(options, name) and not stored:
            raise ValueError(
                f"{options.model} was fitted without {option(name, True)}. Leave it out, or refit."
            )
    options.log, options.lonlat = model.log, estimator.metric == "lonlat"
    options.exposure = options.exposure or model.exposure
    if is_learned(model):  # The paths that rule it out then say so.
        options.trend = "learned"
    if isinstance(estimator, LatentGP):
        options.family = getattr(estimator, "family", "classes")
    return model


def _dataset(options: Options, rows: Rows, screened: bool = True) -> Dataset:
    """Without covariates: enough to choose a warp, and to scale a kernel."""
    coordinates, n = rows.coordinates, len(rows.y)
    sites = Sites.from_coordinates(as_numbers(coordinates), "lonlat" if options.lonlat else "")
    timed = any(dtype.kind == "M" for dtype in coordinates.dtypes)
    sites = replace(sites, axes=replace(sites.axes, timed=timed))
    labels = [str(k) for k in range(sites.points.shape[1])]
    dataset = Dataset(
        sites, np.empty((n, 0)), rows.y[:, None], np.zeros(n), labels, censored=rows.censored
    )
    outliers = (options.outliers or "downweight") if screened else "keep"
    return dataset.screened("keep", outliers, None if options.warp == "none" else options.warp)


def _named_kernel(name: str, dataset: Dataset, anisotropic: bool, nugget: bool = True) -> Kernel:
    """Variance × correlation + nugget, with starts and bounds in the units of the data."""
    kind, shape = _KERNELS[name]
    variance = float(np.var(dataset.values)) or 1.0
    ranges = Ranges.TURNED if anisotropic else Ranges.ONE
    if nugget:
        return scaled_kernel(dataset.sites, variance, kind, ranges, **shape)
    return scaled_sill(variance) * scaled_correlation(dataset.sites, kind, ranges, **shape)


def _is_stated(options: Options) -> bool:
    return bool(options.kernel or options.anisotropic or options.trend or options.neighbors)


def _trend(options: Options) -> str | None:
    return {None: "constant", "none": None}.get(options.trend, options.trend)


def _warps(options: Options, dataset: Dataset, sample: Floats) -> list[WarpSetting]:
    """Those to try where `AutoKriging` does not choose.

    A model that the user states is warped unasked only if it would else be negative in places:
    for limits of detection, and for many zeros that are no bound.
    """
    if options.warp not in (None, "auto"):
        return [None if options.warp == "none" else options.warp]
    if options.warp or dataset.censored is not None:
        return [None] if sample.min() < 0 else default_warps(dataset, check_bounds(options.bounds))
    return ["boxcox" if unwarped_zeros(sample) and not check_bounds(options.bounds) else None]


def _automatic(choice: str, options: Options) -> dict[str, str]:
    """Settings that keep an approximation near the exact model. A given order is Taylor's."""
    if choice == "markov" and "order" not in dict(options.set):
        return {"approximation": "auto"}
    return {"tau": "auto"} if choice == "circulant" else {}


def _neighbourhood(options: Options) -> dict[str, Any]:
    """What `--neighbors` sets. With Vecchia's likelihood, nothing solves with all the data."""
    settings = {"kriging": "nearest", "n_neighbors": options.neighbors, "likelihood": "filter"}
    return settings if options.neighbors else {}


def _check_neighbours(options: Options, model: Model | None) -> None:
    other = model is not None and not isinstance(model.estimator, skcovprec.DifferenceFilterGP)
    if options.neighbors and (other or options.estimator not in (None, "auto", "exact")):
        raise ValueError(
            f"{option('neighbors')} is for the exact Gaussian model alone. Leave it out, or else "
            f"leave out {option('model' if other else 'estimator')}."
        )


def _check_barriers(options: Options) -> None:
    others = {
        "estimator": options.estimator
        not in (None, "markov", *["auto"] * (not _is_stated(options))),
        "kernel": len(options.kernel or ()) > 1,
        "neighbors": options.neighbors,
        "error_bars": options.error_bars == "local",
    }
    for name in (name for name, asked in others.items() if asked and options.lines):
        raise ValueError(
            f"{option('barriers')} is for one Markov field with its own error bars. Leave out "
            f"{option(name)}."
        )


def _gaussian_estimator(options: Options, rows: Rows, sample: Floats) -> Any:
    stated, names = (
        _is_stated(options),
        options.kernel or ["matern" if options.anisotropic else None],
    )
    choice = options.estimator or ("auto" if not stated else "markov" if options.lines else "exact")
    if choice == "local":
        return skcovprec.LocalKriging(
            _gaussian_estimator(options.changed(estimator=None), rows, sample)
        )
    if choice == "auto" and not stated:
        return skcovprec.AutoKriging(
            warp=None if options.warp == "none" else options.warp or "auto"
        )
    kind = getattr(skcovprec, ESTIMATORS["exact" if choice == "auto" else choice])
    if choice == "auto" and not options.kernel:
        names = ["exponential", "matern32", "matern"]
    dataset, bounds = _dataset(options, rows), check_bounds(options.bounds)
    models = [
        kind(
            name and _named_kernel(name, dataset.warped(warp, bounds), options.anisotropic),
            trend=_trend(options),
            warp=warp,
            **_automatic(choice, options),
            **_neighbourhood(options),
        )
        for warp in _warps(options, dataset, sample)
        for name in names
    ]
    if options.lines:  # No race can follow them.
        return models[-1].set_params(**_SCREENED | {"error_bars": "model"})
    if choice == "auto" or len(models) > 1:
        return skcovprec.AutoKriging(models)
    return models[0].set_params(**_SCREENED)


def _latent_estimator(options: Options, rows: Rows) -> Any:
    """The family has the noise, so the kernel has no nugget."""
    kernel, plain = None, options.family in ("gaussian", "student-t")
    if options.kernel or options.anisotropic:
        name = options.kernel[0] if options.kernel else "matern" if plain else "exponential"
        dataset = _dataset(options, replace(rows, y=rows.y * plain), screened=False)
        kernel = _named_kernel(name, dataset, options.anisotropic, nugget=False)
    if options.family == "classes":
        return skcovprec.LatentGPClassifier(kernel, trend=_trend(options))
    return skcovprec.LatentGPRegressor(kernel, family=options.family, trend=_trend(options))


def _cokriging(options: Options, rows: Rows) -> Any:
    """It has no race, so a variable gets a Box–Cox power wherever a race would try one."""
    chosen = not (_is_stated(options) or options.estimator or options.warp)
    options, warps = options.changed(warp="auto") if chosen else options, []
    for column in rows.y.to_numpy().T:
        own = replace(rows, y=column).take(np.flatnonzero(~np.isnan(column)))
        tried = _warps(options, _dataset(options, own), own.y) if len(own.y) > 2 else [None]
        warps.append("boxcox" if "boxcox" in tried else tried[0])
    blank = _dataset(options, replace(rows, y=np.zeros(len(rows.y))), screened=False)
    names = options.kernel or ["matern"] * options.anisotropic
    kernels = [_named_kernel(name, blank, options.anisotropic) for name in names]
    return skcovprec.Cokriging(kernels or None, trend=_trend(options), warp=warps, **_SCREENED)


def outliers_of(options: Options, model: Model | None) -> str:
    default = model.estimator.outliers if model else "downweight"
    return dict(options.set).get("outliers", options.outliers or default)


def with_learned_mean(kriging: Any, saved: Any = None) -> Any:
    """A `RegressionKriging` about `kriging`, with the regressor and the terms of a `saved` one."""
    shared = {x: getattr(kriging, x) for x in ("coords", "metric", "n_jobs", "random_state")}
    return clone(saved or skcovprec.RegressionKriging()).set_params(estimator=kriging, **shared)


def _learned_estimator(options: Options, model: Model | None, rows: Rows, sample: Any) -> Any:
    if options.neighbors or options.estimator not in (None, "auto", "exact"):
        raise ValueError(
            "A learned mean is for the exact Gaussian model alone. Leave out "
            f"{option('neighbors' if options.neighbors else 'estimator')}."
        )
    inner = model and replace(model, estimator=model.estimator.estimator)
    kriging = make_estimator(options.changed(trend=None), inner, rows, sample)
    return with_learned_mean(kriging, model and model.estimator)


def is_learned(model: Model | None) -> bool:
    return model is not None and isinstance(model.estimator, skcovprec.RegressionKriging)


def make_estimator(
    options: Options, model: Model | None, rows: Rows, sample: Floats | None = None
) -> Any:
    """If the `rows` are only a window of the data, `sample` stands for all their values."""
    if options.trend == "learned" or is_learned(model):
        return _learned_estimator(options, model, rows, sample)
    _check_neighbours(options, model)
    _check_barriers(options)
    if model:
        estimator = clone(model.estimator).set_params(**_neighbourhood(options))
        if model.log_as_warp:
            estimator.set_params(warp="log")
    elif options.family:
        estimator = _latent_estimator(options, rows)
    elif options.values:
        estimator = _cokriging(options, rows)
    else:
        estimator = _gaussian_estimator(options, rows, rows.y if sample is None else sample)
    settings = {
        "coords": list(range(rows.n_coords)),
        "metric": "lonlat" if options.lonlat else "euclidean",
        "n_jobs": options.jobs,
        "random_state": options.seed,
    }
    fixed = {*settings, "kernel", "candidates", "estimator", "warp", "family", "coregionalization"}
    takes = estimator.get_params(deep=False).keys()
    free = sorted(takes - fixed - {"bounds", "barriers"})
    for name, _ in options.set:
        if name not in free:
            raise ValueError(
                f"{option('set')} {name}: {type(estimator).__name__} takes only "
                f"{', '.join(free)}. {option('estimator')} chooses another."
            )
    flags = {name: getattr(options, name) for name in {"error_bars", "outliers", "bounds"} & takes}
    settings |= {name: value for name, value in flags.items() if value}
    settings |= {"barriers": options.lines} if options.lines else {}
    return estimator.set_params(**settings | dict(options.set))
