"""The variograms and cross-variograms of several variables, beside the model's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from skcovprec._runtime._typing import Floats
from skcovprec.estimators._cokriging import Cokriging, marginal_of
from skcovprec.estimators.base._access import fitted_models
from skcovprec.inference.cokriging._posterior import CoregionalPosterior
from skcovprec.inference.data._variogram import Pairs, reach_of, space_of
from skcovprec.plot._axes import axes_for
from skcovprec.plot._variogram import PAIRS_DRAWN, model_curve

_FEWEST_SHARED = 30  # Samples that have both variables, below which differences give too few pairs.


def _panel(
    posterior: CoregionalPosterior, i: int, j: int, reach: float, n_bins: int, at: Floats
) -> tuple[Floats, Floats]:
    """The bins' lags, semivariances and counts; and the model at the lags `at`."""
    variables, data, model = posterior.variables, posterior.data, posterior.matrix.covariance
    sites, measured = variables.sites, variables.samples.measured
    residuals = variables.samples.tabulated(data.values - data.basis @ posterior.trend.coef)[..., 0]
    both = measured[:, i] & measured[:, j]
    differenced = i == j or both.sum() >= _FEWEST_SHARED
    used = np.flatnonzero(both if differenced else measured[:, i] | measured[:, j])
    near = Pairs.within(sites.take(used), reach, PAIRS_DRAWN)
    a, b = used[near.a], used[near.b]
    covariance = model.weighted(model.sills[:, i, j])
    if differenced:
        differences = residuals[a] - residuals[b]
        halves = differences[:, i] * differences[:, j] / 2
    else:
        a, b = np.r_[a, b], np.r_[b, a]
        a, b = (x[measured[a, i] & measured[b, j]] for x in (a, b))
        halves = covariance.variance + covariance.nugget - residuals[a, i] * residuals[b, j]
    pairs, unit = Pairs(sites, a, b), variables.units[[i, j]].prod()
    found = pairs.binned(unit * halves, np.linspace(0, reach, n_bins + 1))
    known = data.noise[variables.positions[i]].mean() if i == j else 0.0
    return np.vstack(found), unit * (model_curve(covariance, pairs, at) + known)


class CrossVariogramDisplay:
    """The variogram of each variable of a `Cokriging`, and the cross-variogram of each pair.

    They are of the residuals from the trends, after any warp. A cross-variogram is half the mean
    product of the two variables' differences, and is negative where one rises as the other falls.
    If under 30 samples have both, it is the model's cross-sill less the data's cross-covariance.

    Parameters
    ----------
    lags, semivariance, counts : ndarray of shape (n_variables, n_variables, n_bins)
        Each bin's mean distance, its semivariance, and its pairs.
    model_lags : ndarray of shape (n_lags,)
    model : ndarray of shape (n_variables, n_variables, n_lags)
    names : list of str

    Attributes
    ----------
    lines_, points_ : dict
        Matplotlib's artists for each pair (i, j) with j ≤ i, once drawn.
    ax_ : ndarray of shape (n_variables, n_variables)
    figure_

    Examples
    --------
    >>> from skcovprec import Cokriging
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((60, 2))
    >>> Y = np.outer(np.sin(6 * X[:, 0]), [1, -2]) + rng.normal(0, 0.2, (60, 2))
    >>> display = CrossVariogramDisplay.from_estimator(Cokriging().fit(X, Y))
    >>> print(display.semivariance.shape, display.semivariance[1, 0, -1] < 0)
    (2, 2, 15) True
    """

    def __init__(
        self,
        lags: Floats,
        semivariance: Floats,
        counts: Floats,
        model_lags: Floats,
        model: Floats,
        names: Sequence[str],
    ) -> None:
        self.lags, self.semivariance, self.counts = lags, semivariance, counts
        self.model_lags, self.model, self.names = model_lags, model, names

    def plot(self, ax: Any = None) -> Self:
        """Draw in the lower triangle of a square of axes, or of a new figure's."""
        p = len(self.names)
        self.ax_ = axes_for(ax, (p, p), figsize=(1 + 2.6 * p, 0.6 + 2.2 * p))
        self.lines_, self.points_ = {}, {}
        for (i, j), panel in np.ndenumerate(self.ax_):
            if j > i:
                panel.set_visible(False)
                continue
            sizes = 6 + 30 * self.counts[i, j] / max(self.counts[i, j].max(), 1)
            (self.lines_[i, j],) = panel.plot(self.model_lags, self.model[i, j], color="black")
            self.points_[i, j] = panel.scatter(self.lags[i, j], self.semivariance[i, j], sizes)
            panel.axhline(0, color="grey", linewidth=0.5)
            panel.set(
                title=self.names[i] if i == j else f"{self.names[j]} × {self.names[i]}",
                xlabel="distance" if i == p - 1 else "",
                ylabel="" if j else "semivariance",
                xlim=(0, None),
            )
        self.figure_ = self.ax_[0, 0].figure
        return self

    @classmethod
    def from_estimator(
        cls, estimator: Cokriging, *, n_bins: int = 15, max_lag: float | None = None, ax: Any = None
    ) -> Self:
        """Draw from a fitted `Cokriging` and the data that it was fitted to.

        Parameters
        ----------
        estimator : Cokriging
        n_bins : int, default=15
        max_lag : float, default=None
            None is a third of the diagonal of the data. With "lonlat", distances are in km.
        ax : array of matplotlib axes of shape (n_variables, n_variables), default=None
        """
        if not isinstance(estimator, Cokriging):
            raise TypeError(f"Cross-variograms need a Cokriging, not a {type(estimator).__name__}.")
        check_scalar(n_bins, "n_bins", int, min_val=1)
        first = marginal_of(fitted_models(estimator)[0])
        if not first.matrix.covariance.stationary:
            raise ValueError(f"A variogram needs stationary kernels, not {estimator.kernel_}.")
        sites, p = first.joint.variables.sites, len(estimator.variable_names_)
        reach = reach_of(space_of(sites), max_lag)
        at = reach * np.linspace(0, 1, 101) ** 2
        bins, model = np.empty((p, p, 3, n_bins)), np.empty((p, p, len(at)))
        for i, j in np.argwhere(np.tri(p)).tolist():
            bins[i, j], model[i, j] = bins[j, i], model[j, i] = _panel(
                first.joint, i, j, reach, n_bins, at
            )
        lags, means, counts = np.moveaxis(bins, 2, 0)
        return cls(lags, means, counts, at, model, estimator.variable_names_).plot(ax)
