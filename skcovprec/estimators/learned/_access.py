"""What the rest of the package may ask of a `RegressionKriging`, beyond its public interface."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from skcovprec.estimators.learned._estimator import RegressionKriging
from skcovprec.estimators.learned._influence import Curve


def covariate_curves(estimator: Any, count: int) -> list[Curve]:
    if not isinstance(estimator, RegressionKriging):
        raise TypeError(f"estimator must be a RegressionKriging, not a {type(estimator).__name__}.")
    check_is_fitted(estimator)
    with estimator._running("predict"):
        return estimator._influence.curves(count)


def gain_in_gaps(estimator: RegressionKriging) -> float:
    """The share of the kriging's squared error that the correction removes there."""
    correction = estimator._model.correction
    return correction.gains[1] if correction else 0.0
