"""Whether the error bars are as wide as the errors."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_consistent_length

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import (
    fields_together,
    fitted_models,
    predictive,
    variable_number,
)
from skcovprec.estimators.base._inputs import refuse_masked
from skcovprec.estimators.latent._access import exposure_keyword, mixture_at, predicts_normals
from skcovprec.estimators.latent._regressor import LatentGPRegressor
from skcovprec.inference.prediction._predictive import Predictive
from skcovprec.inference.prediction._scores import rank_bounds, rank_coverage
from skcovprec.metrics import coverage_score
from skcovprec.plot._axes import axes_for
from skcovprec.rasters._statistics import in_value_units

_LEVELS = np.r_[0.01, np.arange(1, 20) / 20, 0.99]


def coverage_curve(bounds: Floats) -> tuple[Floats, list[float]]:
    """The arguments of a `CalibrationDisplay`."""
    return _LEVELS.copy(), [rank_coverage(bounds, level) for level in _LEVELS]


class CalibrationDisplay:
    """The share of held-out values inside central intervals, against their stated level.

    A curve under the diagonal means that the error bars are too narrow.

    Parameters
    ----------
    levels, coverage : array-like of shape (n_levels,)

    Attributes
    ----------
    line_, ax_, figure_
        Matplotlib's objects, once drawn.

    Examples
    --------
    >>> errors = np.random.default_rng(0).normal(size=2000)
    >>> display = CalibrationDisplay.from_predictions(errors, np.zeros(2000), 1.0)
    >>> print(display.levels[-2], display.coverage[-2].round(2))
    0.95 0.96
    """

    def __init__(self, levels: ArrayLike, coverage: ArrayLike) -> None:
        self.levels, self.coverage = np.asarray(levels), np.asarray(coverage)

    def plot(self, ax: Any = None, *, name: str | None = None, **line_kwargs: Any) -> Self:
        """Draw on `ax`, or on a new figure. `name` labels the curve."""
        self.ax_ = ax = axes_for(ax)
        if not ax.lines:
            ax.plot([0, 1], [0, 1], ":", color="gray")
        style = {"marker": ".", "label": name} | line_kwargs
        (self.line_,) = ax.plot(self.levels, self.coverage, **style)
        ax.set(xlabel="level of the interval", ylabel="share of values inside")
        if style["label"]:
            ax.legend(loc="lower right")
        self.figure_ = ax.figure
        return self

    @classmethod
    def from_predictions(
        cls, y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, **plot_kwargs: Any
    ) -> Self:
        """Draw from predictions of held-out values, such as those of `loo_predict()`."""
        coverage = [coverage_score(y_true, mean, std, level=level) for level in _LEVELS]
        return cls(_LEVELS.copy(), coverage).plot(**plot_kwargs)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        variable: str | int | None = None,
        exposure: ArrayLike | None = None,
        **plot_kwargs: Any,
    ) -> Self:
        """Draw from a fitted estimator, and rows `X` and `y` that it was not fitted to.

        The intervals lie between the estimator's own quantiles. A value that many share, such as
        zero, counts by the part of its chance that is inside. Of a `Cokriging`, `variable` is the
        name or the number of the one whose values are `y`. `exposure` is that of the rows, for a
        `LatentGPRegressor`.
        """
        j, given = variable_number(estimator, variable), exposure_keyword(estimator, exposure)
        if j is None and predicts_normals(estimator):
            return cls.from_predictions(y, *estimator.predict(X, return_std=True), **plot_kwargs)
        refuse_masked(y=y)
        check_consistent_length(X, y)
        truth = check_array(y, dtype=float, ensure_2d=False, input_name="y")
        values: Predictive
        if isinstance(estimator, LatentGPRegressor):
            values = mixture_at(estimator, X, given.get("exposure"), include_noise=True)
        elif j is None:
            values = predictive(estimator, X)
        else:
            values = in_value_units(
                fields_together(estimator, X)[j], fitted_models(estimator)[j].warp
            )
        if truth.size != values.mean().size:
            raise ValueError(
                f"y must have shape {values.mean().squeeze().shape}, got {truth.shape}."
            )
        bounds = rank_bounds(values.exceedance, truth.reshape(values.mean().shape))
        return cls(*coverage_curve(bounds)).plot(**plot_kwargs)
