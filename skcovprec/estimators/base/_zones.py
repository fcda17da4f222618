"""`predict_zones`, for every estimator."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._seeds import generator_from
from skcovprec._runtime._sklearn import num_samples
from skcovprec.estimators.base._inputs import check_levels, refuse_masked
from skcovprec.inference.prediction._zones import Joint, zone_columns


def _weights_by_zone(zones: Any, weights: Any, n_rows: int) -> tuple[Any, csr_array]:
    """The distinct labels in order, and a row of weights for each."""
    refuse_masked(zones=zones, weights=weights)
    labels, each = np.asarray(zones), np.asarray(1.0 if weights is None else weights, dtype=float)
    if labels.shape != (n_rows,):
        raise ValueError(f"zones must have a label for each of the {n_rows} rows of X.")
    if each.shape not in ((), (n_rows,)) or not np.all(np.isfinite(each) & (each >= 0)):
        raise ValueError(
            f"weights must be a finite number of zero or more, or one for each of the {n_rows} "
            "rows of X."
        )
    try:
        if np.any(labels != labels):
            raise TypeError
        names, members = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError("zones has a missing label, or mixes text and numbers.") from None
    matrix = csr_array((each * np.ones(n_rows), (members, np.arange(n_rows))))
    if len(empty := names[matrix.sum(axis=1) == 0]):
        raise ValueError(f"The zone {empty.tolist()[0]!r} has no weight, and so no mean.")
    return names, matrix


class ZonesMixin(ABC):
    @abstractmethod
    def _predictive(self, X: ArrayLike, include_noise: bool) -> Joint:
        """The joint distribution at these rows."""

    @abstractmethod
    def _running(self, task: str) -> AbstractContextManager[None]: ...

    def predict_zones(
        self,
        X: ArrayLike,
        zones: ArrayLike,
        weights: ArrayLike | None = None,
        quantiles: ArrayLike = (),
        above: ArrayLike = (),
        include_noise: bool = True,
        random_state: Any = 0,
    ) -> dict[str, Any]:
        """Means and totals over zones, and how much of each is above thresholds.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
            Points that fill the zones. Where zones overlap, repeat the points.
        zones : array-like of shape (m,)
            The label of each point's zone.
        weights : float or array-like of shape (m,), default=None
            The area, mass or exposure that each point stands for. None is one.
        quantiles : array-like of shape (n_quantiles,), default=()
            Levels for the quantiles of each zone's mean.
        above : array-like of shape (n_thresholds,), default=()
            Thresholds, in the units of `y`. Several give a grade–tonnage curve.
        include_noise : bool, default=True
            Whether a point is above a threshold when a new measurement is, or when the field
            alone is. A zone's mean and total are always those of the field.
        random_state : int, RandomState instance or None, default=0
            For the draws, which serve all that is not Gaussian.

        Returns
        -------
        columns : dict of ndarrays with a row for each zone, in the order of the labels
            `zone`, `weight`, `mean`, `std`, `total` and `total_std`; and such as `quantile_0.05`.
            For a threshold of 500, `above_500` is the chance that the mean is above it.
            `weight_above_500`, `total_above_500` and `mean_above_500` describe the part of the
            zone that is, each with a 90% interval from `_low` to `_high`. Replicates, variables
            and the classes of a classifier are along a second axis.

        Examples
        --------
        >>> from skcovprec import DifferenceFilterGP
        >>> rng = np.random.default_rng(0)
        >>> X, cells = rng.random((200, 2)), (np.argwhere(np.ones((20, 20))) + 0.5) / 20
        >>> gp = DifferenceFilterGP().fit(X, 4 * X[:, 0] + rng.normal(0, 0.1, 200))
        >>> print(gp.predict_zones(cells, cells[:, 0] > 0.5)["mean"].round(1))
        [1. 3.]
        """
        check_is_fitted(self)
        names, matrix = _weights_by_zone(zones, weights, num_samples(X))
        levels = check_levels(quantiles) if np.size(quantiles) else np.empty(0)
        thresholds = np.atleast_1d(np.asarray(above, dtype=float))
        if thresholds.ndim > 1 or not np.isfinite(thresholds).all():
            raise ValueError(f"above must list finite thresholds; got {above!r}.")
        asked = levels, thresholds, include_noise, generator_from(random_state)
        with self._running("predict_zones"):
            columns = zone_columns(partial(self._predictive, X), matrix, *asked)
        flat = {name: x[:, 0] if x.shape[1] == 1 else x for name, x in columns.items()}
        return {"zone": names, "weight": matrix.sum(axis=1)} | flat
