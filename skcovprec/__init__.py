"""Gaussian-process fitting and kriging for large spatial data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from skcovprec import filters, io, kernels, markov, metrics, model_selection, plot, solvers
    from skcovprec.estimators._circulant_embedding import CirculantEmbeddingGP
    from skcovprec.estimators._cokriging import Cokriging
    from skcovprec.estimators._difference_filter import DifferenceFilterGP
    from skcovprec.estimators._local import LocalKriging
    from skcovprec.estimators._suggest import suggest_sites
    from skcovprec.estimators._tapered import TaperedMLE
    from skcovprec.estimators._taylor_matern import TaylorMaternGMRF
    from skcovprec.estimators.auto._estimator import AutoKriging
    from skcovprec.estimators.latent._classifier import LatentGPClassifier
    from skcovprec.estimators.latent._regressor import LatentGPRegressor
    from skcovprec.estimators.learned._estimator import RegressionKriging
    from skcovprec.filling._fill_gaps import fill_gaps
    from skcovprec.inference.data._variogram import variogram
    from skcovprec.inference.prediction._unconditional import simulate
    from skcovprec.mapping._functions import fill, krige
    from skcovprec.mapping._map import Map

__version__ = "0.3.0.dev0"
__all__ = [
    "AutoKriging",
    "CirculantEmbeddingGP",
    "Cokriging",
    "DifferenceFilterGP",
    "LatentGPClassifier",
    "LatentGPRegressor",
    "LocalKriging",
    "Map",
    "RegressionKriging",
    "TaperedMLE",
    "TaylorMaternGMRF",
    "fill",
    "fill_gaps",
    "filters",
    "io",
    "kernels",
    "krige",
    "markov",
    "metrics",
    "model_selection",
    "plot",
    "simulate",
    "solvers",
    "suggest_sites",
    "variogram",
]

# Each name is imported when it is first used. Those not listed here are modules.
_HOMES = {
    "AutoKriging": "estimators.auto._estimator",
    "CirculantEmbeddingGP": "estimators._circulant_embedding",
    "Cokriging": "estimators._cokriging",
    "DifferenceFilterGP": "estimators._difference_filter",
    "LatentGPClassifier": "estimators.latent._classifier",
    "LatentGPRegressor": "estimators.latent._regressor",
    "LocalKriging": "estimators._local",
    "Map": "mapping._map",
    "RegressionKriging": "estimators.learned._estimator",
    "TaperedMLE": "estimators._tapered",
    "TaylorMaternGMRF": "estimators._taylor_matern",
    "fill": "mapping._functions",
    "fill_gaps": "filling._fill_gaps",
    "krige": "mapping._functions",
    "suggest_sites": "estimators._suggest",
    "simulate": "inference.prediction._unconditional",
    "variogram": "inference.data._variogram",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
