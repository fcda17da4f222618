"""Presence and classes over Gaussian fields."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel
from sklearn.utils import assert_all_finite, check_scalar, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._seeds import generator_from
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._inputs import Inputs, refuse_masked
from skcovprec.estimators.latent._base import LatentGP, Rows
from skcovprec.estimators.report._summary import Report
from skcovprec.inference.data._problem import Model
from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace.families._links import LOGIT
from skcovprec.inference.prediction._zones import Drawn
from skcovprec.solvers._contract import Solver


def _shares(chances: Floats) -> Floats:
    """The chance of each class along axis 1, from that of each field."""
    if chances.shape[1] == 1:
        return np.concatenate([1 - chances, chances], axis=1)
    chances = chances.clip(min=1e-300)
    return chances / chances.sum(axis=1, keepdims=True)


class LatentGPClassifier(ClassifierMixin, LatentGP):
    """Presence and absence, or more classes, through Gaussian fields with a logit link.

    The field keeps its exact covariance, and is integrated out by Laplace's method. With more
    than two classes, each has a field and a kernel of its own against the rest, and their
    chances are scaled to a sum of one.

    Parameters
    ----------
    kernel : kernel, default=None
        That of the log odds. None is variance × Matérn under weak priors, with the smoothness and
        any anisotropy that the data earn. One value at a site
        cannot tell a `WhiteKernel` from chance. A `CompoundKernel` has a kernel for each class.
    trend : {None, "constant", "linear", "quadratic"}, default="constant"
        The mean of the field in the coordinates. It is always estimated.
    <coords>
    <metric>
    solver : {"auto", "dense", "pcg"}, DenseSolver or PCGSolver, default="auto"
        "auto" is dense up to 2,000 distinct sites.
    optimizer : "auto" or None, default="auto"
        None keeps the kernel as given.
    <n_jobs, random_state and verbose>
    level : {"auto", "data", "free"}, default="auto"
        "data" is a prior that far from the sites the map has the data's mean. "auto" is that for
        the default kernel, and "free" for a given one.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    kernel_ : kernel
        A `CompoundKernel` for more than two classes.
    theta_cov_ : ndarray of shape (p, p)
        The covariance of `kernel_.theta`, from the observed information of each field. It is
        computed when first asked for.
    trend_coef_ : ndarray of shape (n_terms,) or (n_classes, n_terms)
        Intercept, trend terms and covariates, in log odds.
    n_iter_ : int
    converged_ : bool
    solver_ : str
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 2))
    >>> y = np.where(rng.logistic(size=300) < 3 * np.sin(6 * X[:, 0]), "present", "absent")
    >>> gp = LatentGPClassifier().fit(X, y)
    >>> print(gp.predict([[0.25, 0.5], [0.75, 0.5]]))
    ['present' 'absent']
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        trend: str | None = "constant",
        coords: Any = None,
        metric: str = "euclidean",
        solver: str | Solver = "auto",
        optimizer: str | None = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        level: str = "auto",
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.coords = coords
        self.metric = metric
        self.solver = solver
        self.optimizer = optimizer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.level = level

    def _kernels(self, n_classes: int) -> list[Kernel | None]:
        count = 1 if n_classes == 2 else n_classes
        if not isinstance(self.kernel, CompoundKernel):
            return [self.kernel] * count
        if len(self.kernel.kernels) != count:
            raise ValueError(
                f"The kernel has {len(self.kernel.kernels)} parts, one for each class, but the "
                f"data have {n_classes} classes."
            )
        return list(self.kernel.kernels)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Estimate the kernel and the trend of each field, and find the fields.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Coordinates and covariates, in any row order. A grid is recognised from them.
        y : array-like of shape (n_samples,)
            Labels of two or more classes.

        Returns
        -------
        self : object
            If the fit fails or is interrupted, the estimator stays as it was.
        """
        self._validate_params()
        refuse_masked(y=y)
        labels = column_or_1d(y, warn=True)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        inputs, n = Inputs.read(self, X, codes, None), len(codes)
        if len(classes) < 2:
            raise ValueError(
                f"All {n:,} sample(s) are of one class, {classes.tolist()[0]!r}, and a classifier "
                "needs two or more. For presence data, add rows of absences."
            )
        return self._fit_inputs(replace(inputs, names=classes))

    def _observed_fields(self, model: Model, inputs: Inputs) -> list[tuple[Model, Measurements]]:
        codes, count = inputs.values[:, 0], len(inputs.names)
        return [
            (
                replace(model, kernel=kernel, family="binomial"),
                Measurements(1.0 * (codes == k), np.ones(len(codes)), np.zeros(len(codes))),
            )
            for k, kernel in enumerate(self._kernels(count), count == 2)
        ]

    def _publish(self, inputs: Inputs) -> None:
        kernels, coef = zip(*((x.kernel, x.trend_coef) for x in self._fields), strict=True)
        self.kernel_ = kernels[0] if len(kernels) == 1 else CompoundKernel(list(kernels))
        self.trend_coef_ = coef[0] if len(kernels) == 1 else np.array(coef)
        self.classes_ = inputs.names

    def _chances(self, rows: Rows | None) -> Floats:
        mean, std = self._moments(rows)
        with self._running("predict_proba"):
            return _shares(LOGIT.moments(mean.ravel(), std.ravel())[0].reshape(mean.shape))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The chance of each class, averaged over the uncertainty of the fields.

        Parameters
        ----------
        X : array-like of shape (m, n_features)

        Returns
        -------
        chances : ndarray of shape (m, n_classes)
            In the order of `classes_`.
        """
        return self._chances(self._split(X))

    def predict_block_proba(self, X: ArrayLike, size: ArrayLike) -> Floats:
        """The share of each box that each class is expected to take.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            The centre of each box, and the averages of any covariates over it.
        size : float or array-like of shape (n_coordinates,)
            The sides of the boxes, in the units and order of the coordinates.

        Returns
        -------
        shares : ndarray of shape (m, n_classes)
            In the order of `classes_`.
        """
        coordinates, covariates = self._split(X)
        boxes = self._boxes(coordinates, size)
        if not boxes.size.any():
            return self.predict_proba(X)
        with self._running("predict_block_proba"):
            return _shares(
                np.hstack([x.over(boxes, covariates, LOGIT).mean() for x in self._fields])
            )

    def predict(self, X: ArrayLike) -> Any:
        """The likeliest class.

        Parameters
        ----------
        X : array-like of shape (m, n_features)

        Returns
        -------
        labels : ndarray of shape (m,)
        """
        check_is_fitted(self)
        if len(self.classes_) == 2:  # The sign of the field decides, whatever its variance.
            return self.classes_[1 * (self.predict_latent(X, centre="mean") > 0)]
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def loo_predict_proba(self) -> Floats:
        """The chances for each training row from the others, approximately and without a new fit.

        Returns
        -------
        chances : ndarray of shape (n_samples, n_classes)
            In the order of the rows given to `fit`.
        """
        return self._chances(None)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Any:
        """Draw the fields jointly, and then a class at each point.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        n_samples : int, default=1
        random_state : int, RandomState instance or None, default=0

        Returns
        -------
        labels : ndarray of shape (m, n_samples)
        """
        check_scalar(n_samples, "n_samples", Integral, min_val=1)
        chances, rng = self._predictive(X, False), generator_from(random_state)
        with self._running("sample_y"):
            below = chances.draws(n_samples, rng).cumsum(axis=1)[:, :-1]
        return self.classes_[np.sum(below < rng.random((len(below), 1, n_samples)), axis=1)]

    def _predictive(self, X: ArrayLike, include_noise: bool) -> Drawn:
        """Of the classes' chances."""
        rows = self._split(X)

        def draws(count: int, rng: np.random.Generator) -> Floats:
            fields = [field.at(rows).draws(count, rng)[:, 0] for field in self._fields]
            return _shares(LOGIT.mean(np.stack(fields, axis=1)))

        return Drawn(lambda: self.predict_proba(X), draws)

    def summary(self) -> str:
        """Estimates with 95% intervals, each approximation made, and where that may be poor."""
        check_is_fitted(self)
        labels, name = self.classes_.tolist(), type(self).__name__
        titles = [f"{name}, {label!r} against the rest" for label in labels]
        titles = titles if len(labels) > 2 else [f"{name}, {labels[1]!r} against {labels[0]!r}"]
        with self._running("summary"):
            parts = [x.summary(title) for x, title in zip(self._fields, titles, strict=True)]
        # What is said of the method is said once.
        lines = [line for part in parts[:-1] for line in part[: part.index("Approximations:")]]
        return Report("\n".join(lines + parts[-1]))
