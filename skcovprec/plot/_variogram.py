"""The data's variogram beside the model's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree
from sklearn.utils import check_array, check_consistent_length, check_scalar
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.base._access import fitted_model, fitted_models, split_rows
from skcovprec.estimators.base._inputs import refuse_masked
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import translate
from skcovprec.plot._axes import axes_for

_MOST_PAIRS, _PILOT = 1_000_000, 1500


def pairs_within(space: Floats, max_lag: float) -> Ints:
    """All pairs within `max_lag`, or if they are too many those of a random sample of sites."""
    order = np.random.default_rng(0).permutation(len(space))
    size = min(_PILOT, len(space))
    while True:
        pairs = order[cKDTree(space[order[:size]]).query_pairs(max_lag, output_type="ndarray")]
        if size == len(space) or len(pairs) > _MOST_PAIRS / 4:
            return pairs
        size = min(2 * size, len(space))


def reach_of(space: Floats, max_lag: float | None) -> float:
    """`max_lag`, or a third of the diagonal of the data."""
    reach = float(np.linalg.norm(np.ptp(space, axis=0)) / 3 if max_lag is None else max_lag)
    if not 0 < reach < np.inf:
        raise ValueError(f"max_lag must be positive, and the sites apart; got {reach}.")
    return reach


def lag_bins(distance: Floats, reach: float, n_bins: int) -> Ints:
    return (np.ceil(distance / reach * n_bins).astype(int) - 1).clip(0, n_bins - 1)


def _bearings(coordinates: Floats, a: Ints, b: Ints, sphere: bool) -> Floats:
    """Degrees anticlockwise from the first axis, which on the sphere is east."""
    east, north = (coordinates[a, :2] - coordinates[b, :2]).T
    if sphere:
        middle = np.radians(coordinates[a, 1] + coordinates[b, 1]) / 2
        east = ((east + 180) % 360 - 180) * np.cos(middle)
    return np.degrees(np.arctan2(north, east))


def model_curve(covariance: Covariance, lags: Floats, n_spatial: int, at: Floats) -> Floats:
    """The model's semivariance at the distances `at`, averaged over the pairs' directions."""
    lags = lags[np.any(lags[:, :n_spatial], axis=1)]
    if not len(lags):
        return np.full(len(at), np.nan)
    lags = lags[np.random.default_rng(0).integers(len(lags), size=500)]
    stretch = at[:, None] / np.linalg.norm(lags[:, :n_spatial], axis=1)
    moved = [h * stretch if axis < n_spatial else h for axis, h in enumerate(lags.T)]
    return covariance.nugget + covariance.variance - covariance.at(moved).mean(axis=1)


class VariogramDisplay:
    """The empirical variogram of the residuals from the trend, against the fitted model's.

    The model is fitted by likelihood, not to these points. It follows the short lags, which
    matter to kriging, and may part from the long ones, which are noisy.

    Parameters
    ----------
    lags, semivariance, counts : ndarray of shape (n_directions, n_bins)
        Each bin's mean distance, half its mean squared difference, and its pairs.
    model_lags : ndarray of shape (n_lags,)
    model : ndarray of shape (n_directions, n_lags)
    directions : list of float, default=None

    Attributes
    ----------
    lines_, points_ : list
        Matplotlib's artists for each direction, once drawn.
    ax_, figure_

    Examples
    --------
    >>> from skcovprec import DifferenceFilterGP
    >>> X = np.random.default_rng(0).random((100, 2))
    >>> gp = DifferenceFilterGP().fit(X, y := np.sin(6 * X[:, 0]))
    >>> VariogramDisplay.from_estimator(gp, X, y, directions=[0, 90]).semivariance.shape
    (2, 15)
    """

    def __init__(
        self,
        lags: Floats,
        semivariance: Floats,
        counts: Floats,
        model_lags: Floats,
        model: Floats,
        directions: Sequence[float] | None = None,
    ) -> None:
        self.lags, self.semivariance, self.counts = lags, semivariance, counts
        self.model_lags, self.model, self.directions = model_lags, model, directions

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure. A point's area shows its number of pairs."""
        self.ax_ = ax = axes_for(ax)
        self.lines_, self.points_ = [], []
        sizes = 6 + 40 * self.counts / max(self.counts.max(), 1)
        isotropic = np.allclose(self.model, self.model[0], rtol=1e-6, atol=0)
        for k, curve in enumerate(self.model):
            label = "data" if self.directions is None else f"{self.directions[k]:g}°"
            self.lines_ += ax.plot(self.model_lags, curve)
            style = {"color": self.lines_[-1].get_color(), "label": label}
            if isotropic:  # One curve serves all the directions.
                self.lines_[-1].set(color="black", label="_model" if k else "model")
            self.points_.append(ax.scatter(self.lags[k], self.semivariance[k], sizes[k], **style))
        ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
        ax.legend(loc="lower right")
        self.figure_ = ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        directions: Sequence[float] | None = None,
        tolerance: float = 22.5,
        n_bins: int = 15,
        max_lag: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw from a fitted estimator and data. Large data are sampled, to a million pairs.

        Parameters
        ----------
        estimator : fitted estimator of skcovprec
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_replicates)
        directions : list of float, default=None
            Degrees anticlockwise from the first coordinate axis. None pools all directions.
        tolerance : float, default=22.5
            Degrees to either side of a direction.
        n_bins : int, default=15
        max_lag : float, default=None
            None is a third of the diagonal of the data. With "lonlat", distances are in km.
        ax : matplotlib axes, default=None
        """
        check_is_fitted(estimator)
        check_scalar(n_bins, "n_bins", int, min_val=1)
        refuse_masked(y=y)
        check_consistent_length(X, y)
        chosen = getattr(estimator, "best_estimator_", estimator)
        if len(fitted_models(chosen)) > 1:
            raise TypeError("The variograms of a Cokriging are drawn by CrossVariogramDisplay.")
        fitted, (coordinates, covariates) = fitted_model(chosen), split_rows(chosen, X)
        posterior, targets = fitted.posterior, fitted.targets(coordinates, covariates)
        points, axes = targets.points, posterior.data.sites.axes
        covariance = translate(fitted.kernel, axes).stationary
        if covariance is None:
            raise ValueError(f"A variogram needs a stationary kernel, not {fitted.kernel}.")
        values = check_array(y, ensure_2d=False, input_name="y").reshape(len(points), -1)
        values = fitted.warp.forward(values) if fitted.warp else values
        residuals = values - targets.basis @ (posterior.data.offset + posterior.trend.coef)
        space = points[:, :3] if axes.sphere else points
        reach = reach_of(space, max_lag)
        a, b = pairs_within(space, reach).T
        distance = np.linalg.norm(space[a] - space[b], axis=1)
        halves = np.mean((residuals[a] - residuals[b]) ** 2, axis=1) / 2
        bins = lag_bins(distance, reach, n_bins)
        groups = [np.ones(len(a), bool)]
        if directions is not None:
            if points.shape[1] < 2 or not len(directions):
                raise ValueError("directions needs at least one angle, and two coordinates.")
            bearing = _bearings(coordinates, a, b, axes.geographic)
            groups = [np.abs((bearing - d + 90) % 180 - 90) <= tolerance for d in directions]
        counts, lags, sums = (
            np.array([np.bincount(bins[g], weights[g], n_bins) for g in groups], float)
            for weights in (np.ones(len(a)), distance, halves)
        )
        pairs, at = np.where(counts > 0, counts, np.nan), reach * np.linspace(0, 1, 101) ** 2
        noise, width = posterior.data.noise.mean(), space.shape[1]
        model = [model_curve(covariance, points[a[g]] - points[b[g]], width, at) for g in groups]
        return cls(
            lags / pairs, sums / pairs, counts, at, noise + np.array(model), directions
        ).plot(ax)
