"""What the rest of the package may ask of a latent regressor, beyond its public interface."""

from numpy.typing import ArrayLike

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.latent._regressor import LatentGPRegressor
from skcovprec.estimators.report._latent import runaway_mean
from skcovprec.inference.laplace._mixture import Mixture


def mixture_at(
    estimator: LatentGPRegressor, X: ArrayLike, exposure: Floats | None, include_noise: bool
) -> Mixture:
    """The predictive distribution, from one kriging for all that is read from it."""
    return estimator._mixture(X, exposure, include_noise)


def mixture_left_out(estimator: LatentGPRegressor) -> Mixture:
    return estimator._left_out()


def warnings_of_means(estimator: LatentGPRegressor, means: Floats) -> list[str]:
    return runaway_mean(estimator._fields[0].fit, means)
