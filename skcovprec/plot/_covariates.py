"""Which covariates of a `RegressionKriging` matter, and how."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skcovprec.estimators.learned._access import covariate_curves
from skcovprec.estimators.learned._influence import Curve
from skcovprec.plot._axes import axes_for

_N_COLUMNS = 3


class CovariateDisplay:
    """The importance of each covariate, and then the mean as each one varies.

    A curve is a partial dependence: the mean averaged over the data, on the scale of any warp.

    Parameters
    ----------
    curves : list
        Each has a `name`, a `share` of the importance, its `values` and the `mean` at those.

    Attributes
    ----------
    ax_, figure_
        Matplotlib's objects, once drawn.

    Examples
    --------
    >>> from skcovprec import RegressionKriging
    >>> X = np.random.default_rng(0).random((150, 4))
    >>> model = RegressionKriging(coords=[0, 1]).fit(X, X[:, 0] + np.sin(6 * X[:, 3]))
    >>> CovariateDisplay.from_estimator(model).curves[0].name
    'x3'
    """

    def __init__(self, curves: Sequence[Curve]) -> None:
        self.curves = list(curves)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which holds one more axes than there are curves, or on a new figure."""
        count = len(self.curves) + 1
        if ax is None:
            rows, columns = -(-count // _N_COLUMNS), min(count, _N_COLUMNS)
            ax = axes_for(None, (rows, columns), figsize=(3.6 * columns, 2.9 * rows)).ravel()
            for spare in ax[count:]:
                spare.remove()
            ax = ax[:count]
        self.ax_ = axes_for(ax, (count,))
        bars, *panels = self.ax_
        bars.barh([x.name for x in self.curves], [100 * x.share for x in self.curves])
        bars.set(xlabel="importance, %")
        bars.invert_yaxis()
        for panel, curve in zip(panels, self.curves, strict=True):
            if curve.of_classes:
                panel.plot(list(map(str, curve.values)), curve.mean, "o")
                panel.tick_params(axis="x", labelrotation=45)
            else:
                panel.plot(curve.values, curve.mean, marker=".")
            panel.set(xlabel=curve.name, ylabel="mean")
            if panel is not panels[0]:
                panel.sharey(panels[0])
        means = np.concatenate([curve.mean for curve in self.curves])
        margin = 0.05 * (np.ptp(means) or 1.0)
        panels[0].set_ylim(means.min() - margin, means.max() + margin)
        self.figure_ = bars.figure
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, n_covariates: int = 5, **plot_kwargs: Any) -> Self:
        """Draw those that matter most.

        Parameters
        ----------
        estimator : fitted RegressionKriging
        n_covariates : int, default=5
        """
        if not (curves := covariate_curves(estimator, n_covariates)):
            raise ValueError("No covariate has a part in this model's mean, so none can be drawn.")
        return cls(curves).plot(**plot_kwargs)
