"""The distribution of the averages over blocks, of which `predict_block` gives two moments."""

from typing import Any

from numpy.typing import ArrayLike

from skcovprec.estimators.latent._regressor import LatentGPRegressor
from skcovprec.inference.prediction._predictive import Predictive


def block_averages(estimator: Any, X: ArrayLike, size: ArrayLike) -> list[Predictive]:
    """One for each variable."""
    coordinates, covariates = estimator._split(X)
    boxes = estimator._boxes(coordinates, size)
    if isinstance(estimator, LatentGPRegressor):
        return [x.over(boxes, covariates, x.fit.model.family.link) for x in estimator._fields]
    return [model.predictor.over(boxes, covariates) for model in estimator._fitted_models()]
