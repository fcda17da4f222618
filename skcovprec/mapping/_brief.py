"""A fitted model in a few lines, with the words and the units of the data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    Kernel,
    KernelOperator,
    Matern,
    WhiteKernel,
)

import skcovprec
from skcovprec.estimators.base._access import fitted_models
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.learned._access import covariate_curves
from skcovprec.estimators.report._overview import variogram_terms, warped_scale
from skcovprec.io._frames import Frame
from skcovprec.kernels._translate import translate

_MATERNS = {0.5: "exponential", np.inf: "Gaussian"}
_KERNELS = {
    "PowerLaw": "power-law",
    "Spherical": "spherical",
    "TwoScaleMatern": "two-scale Matérn",
    "Gneiting": "Gneiting's space-time",
}
_METHODS = {
    "TaperedMLE": "tapered",
    "CirculantEmbeddingGP": "by circulant embedding",
    "TaylorMaternGMRF": "as a Markov field",
    "LocalKriging": "adjusted in local windows",
}
_LEARNED = {
    "linear": "the covariates' slopes",
    "learned": "a learned mean",
    "neighbors": "a correction from the neighbours, which the scores leave out",
}
_LENGTHS = {1.0: "m", 1000.0: "km", 0.3048: "ft", 0.3048006: "ft"}
_MOST_TERMS = 6  # Of the mean. The full summary has them all.


def length_unit(frame: Frame, sphere: bool) -> str:
    """That of the distances of a model that is fitted in `frame`, or nothing if it is not known."""
    if sphere or frame.crs is None:
        return "km" * sphere
    if frame.is_geographic:
        return "degrees" * (frame.turn == 360)
    return _LENGTHS.get(round(frame.unit, 7), f"× {frame.unit:g} m")


def _shapes(kernel: Kernel) -> Iterator[str]:
    if isinstance(kernel, KernelOperator):
        yield from (name for part in (kernel.k1, kernel.k2) for name in _shapes(part))
    elif isinstance(kernel, Matern | skcovprec.kernels.Matern):
        yield _MATERNS.get(kernel.nu, f"Matérn (smoothness {kernel.nu:.2g})")
    elif not isinstance(kernel, ConstantKernel | WhiteKernel):
        name = type(kernel).__name__
        yield "Gaussian" if type(kernel) is RBF else _KERNELS.get(name, name)


def model_in_words(estimator: Any) -> str:
    """Its covariance, its family, and how it was chosen."""
    if isinstance(estimator, skcovprec.RegressionKriging):
        kept = [_LEARNED[term] for term in estimator.terms_] or ["nothing learned that helps"]
        return f"{model_in_words(estimator.estimator_)}; with {', '.join(kept)}"
    shapes = " + ".join(_shapes(fitted_models(estimator)[0].kernel)) or "pure nugget"
    parts = [f"{shapes} covariance"]
    if isinstance(estimator, LatentGP):
        family = getattr(estimator, "family", None)
        parts[0] += f" of a field behind {f'{family} values' if family else 'each class'}"
    chosen = getattr(estimator, "best_estimator_", estimator)
    parts += [_METHODS.get(type(chosen).__name__, "")]
    parts += ["with barriers"] * (getattr(chosen, "barriers", None) is not None)
    if getattr(chosen, "kriging", "") == "nearest":
        parts += [f"kriged from the {chosen.n_neighbors} nearest sites"]
    if (count := len(getattr(estimator, "cv_results_", {}).get("name", ()))) > 1:
        parts += [f"chosen among {count} by cross-validation"]
    return ", ".join(filter(None, parts))


def _trend(model: FittedModel, coef: Any) -> list[tuple[str, str]]:
    """None for a constant, which on a transformed scale tells a user little."""
    names = model.data.trend.names
    if coef is None or len(names) < 2 or np.size(coef) != len(names):
        return []
    terms = [f"{name} {value:.3g}" for name, value in zip(names, np.ravel(coef), strict=True)]
    rest = f"; and {len(terms) - _MOST_TERMS} more" * (len(terms) > _MOST_TERMS)
    return [("trend", "; ".join(terms[:_MOST_TERMS]) + rest)]


def outline(
    estimator: Any, units: Sequence[str], value_unit: str, log: bool
) -> list[tuple[str, str]]:
    """`units` are those of the coordinates. With `log`, the estimator was given logarithms."""
    lines, models = [("model", model_in_words(estimator))], fitted_models(estimator)
    if hasattr(estimator, "classes_"):
        models = models[:1] * (len(estimator.classes_) == 2)
    names = getattr(estimator, "variable_names_", [""] * len(models))
    for name, model in zip(names, models, strict=True):
        sites, scale = model.data.sites, warped_scale(model.warp)
        covariance = translate(model.kernel, sites.axes).stationary
        if isinstance(estimator, LatentGP):
            scale = ", of the hidden field"
        elif log or not scale:
            scale = ", of the logarithms" if log else f" ({value_unit})²" * bool(value_unit)
        if name:
            lines += [("variable", f"{name}, {len(model.data.values):,} values")]
            covariance = model.posterior.matrix.covariance.stationary
        found = variogram_terms(covariance, sites, scale, units)
        # A family has the noise, so its field has no nugget to speak of.
        lines += found[:-1] if isinstance(estimator, LatentGP) and found[1:] else found
        lines += _trend(model, None if name else getattr(estimator, "trend_coef_", None))
    if isinstance(estimator, skcovprec.RegressionKriging):
        curves = covariate_curves(estimator, _MOST_TERMS)
        each = (f"{x.name} {x.share:.0%}: {x.in_words()}" for x in curves)
        lines += [("" if k else "covariates", text) for k, text in enumerate(each)]
    for name, value in getattr(estimator, "family_params_", {}).items():
        lines += [(name, f"{value:.3g}")]
    return lines
