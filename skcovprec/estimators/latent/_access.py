"""What the rest of the package may ask of a latent regressor, beyond its public interface."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_consistent_length, column_or_1d

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import fitted_models
from skcovprec.estimators.base._inputs import refuse_masked
from skcovprec.estimators.base._predicting import FieldEstimator
from skcovprec.estimators.latent._regressor import LatentGPRegressor
from skcovprec.estimators.report._latent import runaway_mean
from skcovprec.inference.laplace._mixture import Mixture
from skcovprec.inference.prediction._predictive import NORMAL_TAILS


def mixture_at(
    estimator: LatentGPRegressor, X: ArrayLike, exposure: ArrayLike | None, include_noise: bool
) -> Mixture:
    """The predictive distribution, from one kriging for all that is read from it."""
    return estimator._mixture(X, exposure, include_noise)


def log_densities(
    estimator: LatentGPRegressor, X: ArrayLike, y: ArrayLike, exposure: ArrayLike | None
) -> Floats:
    """Of new measurements `y`, which must be possible under the family."""
    refuse_masked(y=y)
    check_consistent_length(X, y)
    values = column_or_1d(check_array(y, dtype=float, ensure_2d=False, input_name="y"))
    mixture, measured = estimator._mixture(X, exposure, True), np.zeros(len(values))
    mixture.family.check(values, mixture.exposure)
    return mixture.log_density(values, measured)


def exposure_keyword(estimator: Any, exposure: ArrayLike | None) -> dict[str, Any]:
    """For the methods of prediction of any estimator, or an error if it takes no exposure."""
    if exposure is not None and not isinstance(estimator, LatentGPRegressor):
        raise ValueError(
            f"exposure is for a LatentGPRegressor, and {type(estimator).__name__} has none."
        )
    return {} if exposure is None else {"exposure": exposure}


def predicts_normals(estimator: Any) -> bool:
    """Whether a mean and a std say all. They are taken to, for another library's estimator."""
    if isinstance(estimator, LatentGPRegressor):
        return False
    models = fitted_models(estimator) if isinstance(estimator, FieldEstimator) else []
    return not any(
        x.warp or x.hot_spots or (x.scale and x.scale.tails != NORMAL_TAILS) for x in models
    )


def mixture_left_out(estimator: LatentGPRegressor) -> Mixture:
    return estimator._left_out()


def warnings_of_means(estimator: LatentGPRegressor, means: Floats) -> list[str]:
    return runaway_mean(estimator._fields[0].fit, means)
