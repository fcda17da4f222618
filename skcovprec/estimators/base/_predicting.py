"""The methods of prediction that all estimators share."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from skcovprec._runtime._memory import explaining_shortage
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._progress import progress
from skcovprec._runtime._seeds import generator_from
from skcovprec._runtime._sklearn import num_samples
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._inputs import (
    check_levels,
    check_size,
    check_threshold,
    refuse_masked,
)
from skcovprec.estimators.base._zones import ZonesMixin
from skcovprec.estimators.report._data_notes import exploded
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.prediction._predictive import JointPredictive, Predictive


def squeezed(array: Floats) -> Floats:
    """Without the axis of replicates if there is only one."""
    return array[:, 0] if array.shape[1] == 1 else array


class FieldEstimator(ZonesMixin, BaseEstimator):
    """Checks new rows against the `FittedModel` that a subclass supplies."""

    _computed_on_demand: ClassVar[tuple[str, ...]] = ("theta_cov_",)
    """The fitted attributes that run solves when they are first read."""

    _shrinks: bool = True
    """False keeps every covariate a fixed effect, as the model files of formats 1 and 2 mean."""

    n_jobs: int | None
    verbose: bool

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        if not self._shrinks:
            twin._shrinks = False
        return twin

    @abstractmethod
    def _fitted_model(self) -> FittedModel:
        """What `fit` found. It is called only on a fitted estimator."""

    def _fitted_models(self) -> list[FittedModel]:
        """One for each variable that has a covariance of its own."""
        return [self._fitted_model()]

    def _report(self, validated: bool) -> str:
        """`summary()`. A caller that validates the map in its own way does without `validated`."""
        raise NotImplementedError

    def _stored_parameters(self) -> dict[str, Any] | None:
        """The arguments that rebuild the fitted model without estimating it, if there are such."""
        return None

    def __dir__(self) -> list[str]:
        # scikit-learn reads every attribute that is listed here, to list it or to display it.
        names = (name for name in object.__dir__(self) if name not in self._computed_on_demand)
        return [name for name in names if hasattr(self, name)]

    @contextmanager
    def _running(
        self, task: str, remedy: str = "Pass fewer rows of X at a time."
    ) -> Iterator[None]:
        """Threads, the progress bar, and the `remedy` to name if memory runs out."""
        title = f"{type(self).__name__}.{task}"
        with (
            explaining_shortage(title, remedy),
            threads(self.n_jobs),
            serial_blas,
            progress(title, bool(self.verbose)),
        ):
            yield

    def _split(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """The coordinates and the covariates of new rows."""
        check_is_fitted(self)
        refuse_masked(X=X)
        model = self._fitted_model()
        if hasattr(X, "columns"):  # Their names and number are checked before any is encoded.
            validate_data(self, X, reset=False, skip_check_array=True)
            table = check_array(
                model.encoding.apply(X), dtype=np.float64, input_name="X", estimator=self
            )
        else:
            table = validate_data(self, model.encoding.apply(X), dtype=np.float64, reset=False)
        return table[:, model.columns.coordinates], model.encoding.covariates(table, model.columns)

    def _boxes(self, centres: Floats, size: ArrayLike) -> Boxes:
        axes = self._fitted_model().data.sites.axes
        return Boxes(centres, check_size(size, centres.shape[1], axes.geographic), axes.sphere)


class PredictingEstimator(MultiOutputMixin, RegressorMixin, FieldEstimator):
    """Kriges with that model."""

    def _checked(self, mean: Floats) -> Floats:
        """`mean` as the user gets it, after a warning if a back-transform has exploded."""
        for message in exploded(mean, self._fitted_model().sampled_range):
            warnings.warn(message, stacklevel=3)
        return squeezed(mean)

    def _predictive(self, X: ArrayLike, include_noise: bool) -> JointPredictive:
        rows, model = self._split(X), self._fitted_model()
        return model.predictor.at(model.targets(*rows), include_noise)

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
    ) -> Any:
        """Krige. A point's result does not depend on the other points asked for.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        return_std : bool, default=False
            Also return the standard deviation, which includes the trend's uncertainty.
        return_cov : bool, default=False
            Also return the joint covariance. It costs one solve per point.
        include_noise : bool, default=True
            Count the nugget, as for a new measurement. False gives the field alone.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, n_replicates)
        std : ndarray of the same shape, with `return_std`
        cov : ndarray of shape (m, m) or (m, m, n_replicates), with `return_cov`
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        predictive = self._predictive(X, include_noise)
        with self._running("predict"):
            if return_std:
                mean, std = predictive.moments()
                return self._checked(mean), squeezed(std)
            mean = self._checked(predictive.mean())
            if not return_cov:
                return mean
            cov = predictive.covariance()
            return mean, cov[..., 0] if mean.ndim == 1 else cov * np.ones(mean.shape[1])

    def predict_quantiles(
        self, X: ArrayLike, quantiles: ArrayLike, include_noise: bool = True
    ) -> Floats:
        """Quantiles of a new measurement at each point, in the units of `y`.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1.
        include_noise : bool, default=True
            False leaves out the nugget, and describes the field alone.

        Returns
        -------
        values : ndarray of shape (m, n_quantiles) or (m, n_replicates, n_quantiles)

        Examples
        --------
        >>> from skcovprec import DifferenceFilterGP
        >>> rng = np.random.default_rng(0)
        >>> X = rng.random((200, 2))
        >>> y = np.exp(3 * X[:, 0] + rng.normal(0, 0.5, 200))
        >>> gp = DifferenceFilterGP(warp="log").fit(X, y)
        >>> print(gp.predict_quantiles([[0.5, 0.5]], [0.05, 0.5, 0.95]).round())
        [[ 2.  5. 10.]]
        """
        levels, predictive = check_levels(quantiles), self._predictive(X, include_noise)
        with self._running("predict_quantiles"):
            return squeezed(predictive.quantiles(levels))

    def predict_exceedance(
        self, X: ArrayLike, threshold: ArrayLike, include_noise: bool = True
    ) -> Floats:
        """The chance that a new measurement at each point is above `threshold`.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        threshold : float or array-like of shape (m,)
            In the units of `y`.
        include_noise : bool, default=True
            False leaves out the nugget, and describes the field alone.

        Returns
        -------
        chance : ndarray of shape (m,) or (m, n_replicates)
        """
        predictive = self._predictive(X, include_noise)
        thresholds = check_threshold(threshold, num_samples(X))
        with self._running("predict_exceedance"):
            return squeezed(predictive.exceedance(thresholds))

    def _averages(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return self._fitted_model().predictor.over(boxes, covariates)

    def predict_block(self, X: ArrayLike, size: ArrayLike, return_std: bool = False) -> Any:
        """Krige the field's average over boxes, such as raster cells or mining blocks.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The centre of each box, and the averages of any covariates over it.
        size : float or array-like of shape (n_coordinates,)
            The sides of the boxes, in the units and order of the coordinates. With "lonlat"
            the first two are degrees, and the average is by area. A side may be zero.
        return_std : bool, default=False
            Also return the standard deviation of the average, of which the nugget is no part.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, n_replicates)
        std : ndarray of the same shape, with `return_std`

        Examples
        --------
        >>> from skcovprec import DifferenceFilterGP
        >>> X = np.random.default_rng(0).random((200, 2))
        >>> gp = DifferenceFilterGP().fit(X, X[:, 0] ** 2 + np.sin(2 * np.pi * X[:, 1]))
        >>> print(gp.predict_block([[0.5, 0.5]], size=1.0).round(2))
        [0.33]
        """
        coordinates, covariates = self._split(X)
        boxes = self._boxes(coordinates, size)
        if not boxes.size.any():
            return self.predict(X, return_std, include_noise=False)
        with self._running("predict_block"):
            averages = self._averages(boxes, covariates)
            if not return_std:
                return self._checked(averages.mean())
            mean, std = averages.moments()
            return self._checked(mean), squeezed(std)

    def loo_predict(self) -> tuple[Floats, Floats]:
        """Predict each training row from all the others, without estimating the kernel again.

        The trend is estimated anew for each. As in `predict`, `std` includes the nugget and
        not `noise_var`. Exact repeats that count once are left out together.

        Returns
        -------
        mean, std : ndarray of shape (n_samples,) or (n_samples, n_replicates)
            In the order of the rows given to `fit`.

        Examples
        --------
        >>> from skcovprec import DifferenceFilterGP
        >>> rng = np.random.default_rng(0)
        >>> X = rng.random((200, 2))
        >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 200)
        >>> mean, std = DifferenceFilterGP().fit(X, y).loo_predict()
        >>> print(np.std((y - mean) / std).round(1))
        1.0
        """
        check_is_fitted(self)
        model = self._fitted_model()
        with self._running("loo_predict"):
            mean, std = map(model.data.in_user_order, model.predictor.left_out().moments())
        return squeezed(mean), squeezed(std)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, include_noise: bool = True
    ) -> Floats:
        """Draw jointly from the distribution that `predict` describes.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        n_samples : int, default=1
        random_state : int, RandomState instance or None, default=0
        include_noise : bool, default=True
            False leaves out the nugget, and describes the field alone.

        Returns
        -------
        draws : ndarray of shape (m, n_samples) or (m, n_replicates, n_samples)
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        predictive, rng = self._predictive(X, include_noise), generator_from(random_state)
        with self._running("sample_y"):
            return squeezed(predictive.draws(n_samples, rng))
