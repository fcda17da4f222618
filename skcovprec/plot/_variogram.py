"""The data's variogram beside the model's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_consistent_length, check_scalar
from sklearn.utils.validation import check_is_fitted

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import fitted_model, fitted_models, split_rows
from skcovprec.estimators.base._inputs import refuse_masked
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._variogram import Pairs, chords, reach_of, space_of, variogram
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import translate
from skcovprec.plot._axes import axes_for

PAIRS_DRAWN = 1_000_000


def model_curve(covariance: Covariance, pairs: Pairs, at: Floats) -> Floats:
    """The model's semivariance at the distances `at`, averaged over the pairs' directions."""
    sites, apart = pairs.sites, np.flatnonzero(pairs.distances)
    if not len(apart):
        return np.full(len(at), np.nan)
    some = pairs[apart[np.random.default_rng(0).integers(len(apart), size=500)]]
    lags, n_spatial = some.differences(sites.points), space_of(sites).shape[1]
    straight = chords(at) if sites.axes.sphere else at
    stretch = straight[:, None] / np.linalg.norm(lags[:, :n_spatial], axis=1)
    moved = [h * stretch if axis < n_spatial else h for axis, h in enumerate(lags.T)]
    return covariance.nugget + covariance.variance - covariance.at(moved).mean(axis=1)


class VariogramDisplay:
    """The sample variogram, of data alone or of a model's residuals beside the model's own.

    The model is fitted by likelihood, not to these points. It follows the short lags, which
    matter to kriging, and may part from the long ones, which are noisy.

    Parameters
    ----------
    lags, semivariance, counts : ndarray of shape (n_directions, n_bins)
        Each bin's mean distance, half its mean squared difference, and its pairs.
    model_lags : ndarray of shape (n_lags,) or None
    model : ndarray of shape (n_directions, n_lags) or None
    directions : list of float or "vertical", default=None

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
        model_lags: Floats | None,
        model: Floats | None,
        directions: Sequence[float | str] | None = None,
    ) -> None:
        self.lags, self.semivariance, self.counts = lags, semivariance, counts
        self.model_lags, self.model, self.directions = model_lags, model, directions

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure. A point's area shows its number of pairs."""
        self.ax_ = ax = axes_for(ax)
        self.lines_, self.points_ = [], []
        sizes = 6 + 40 * self.counts / max(self.counts.max(), 1)
        model = self.model
        isotropic = model is not None and np.allclose(model, model[0], rtol=1e-6, atol=0)
        for k, direction in enumerate(["data"] if self.directions is None else self.directions):
            label = direction if isinstance(direction, str) else f"{direction:g}°"
            if model is None:
                known = self.counts[k] > 0
                self.lines_ += ax.plot(self.lags[k][known], self.semivariance[k][known], lw=0.8)
            else:
                self.lines_ += ax.plot(self.model_lags, model[k])
            style = {"color": self.lines_[-1].get_color(), "label": label}
            if isotropic:  # One curve serves all the directions.
                self.lines_[-1].set(color="black", label="_model" if k else "model")
            self.points_.append(ax.scatter(self.lags[k], self.semivariance[k], sizes[k], **style))
        ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
        ax.legend(loc="best" if model is None else "lower right")
        self.figure_ = ax.figure
        return self

    @classmethod
    def from_data(cls, X: ArrayLike, y: ArrayLike, *, ax: Any = None, **settings: Any) -> Self:
        """Draw the sample variogram, with no model. `settings` are those of `skcovprec.variogram`.

        Examples
        --------
        >>> X = np.random.default_rng(0).random((100, 2))
        >>> VariogramDisplay.from_data(X, X[:, 0], directions=[0, 90]).semivariance.shape
        (2, 15)
        """
        found, asked = variogram(X, y, **settings), settings.get("directions")
        lags, means, counts = np.atleast_2d(found.lags, found.semivariance, found.counts)
        directions = None if asked is None else list(np.ravel(np.array(asked, object)))
        return cls(lags, means, counts, None, None, directions).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        directions: Sequence[float | str] | None = None,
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
        directions : list of float or "vertical", default=None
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
        sites = Sites(points, axes)
        reach = reach_of(space_of(sites), max_lag)
        pairs = Pairs.within(sites, reach, PAIRS_DRAWN)
        groups, at = pairs.groups(directions, tolerance), reach * np.linspace(0, 1, 101) ** 2
        found = pairs.binned(pairs.halves(residuals), np.linspace(0, reach, n_bins + 1), groups)
        model = np.array([model_curve(covariance, pairs[group], at) for group in groups])
        return cls(*found, at, posterior.data.noise.mean() + model, directions).plot(ax)
