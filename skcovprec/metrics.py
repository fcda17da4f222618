"""Scores of predictions, which judge the error bars as well as the mean."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils import check_array

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._inputs import check_levels
from skcovprec.inference.prediction._crps import crps, crps_from_quantiles

__all__ = ["coverage_score", "crps_score", "interval_score", "log_score", "quantile_crps_score"]


def _errors(y_true: ArrayLike, mean: ArrayLike, std: ArrayLike) -> tuple[Floats, Floats]:
    """Absolute errors and standard deviations, checked."""
    arrays = []
    for name, values in {"y_true": y_true, "mean": mean, "std": std}.items():
        if np.ma.is_masked(values):
            raise ValueError(f"{name} has masked values. Pass only the points to be scored.")
        arrays.append(
            check_array(
                np.atleast_1d(values), dtype=float, ensure_2d=False, allow_nd=True, input_name=name
            )
        )
    truth, centre, deviation = arrays
    if centre.shape != truth.shape or (np.ndim(std) and deviation.shape != truth.shape):
        raise ValueError(
            f"y_true, mean and std must have one shape, got {truth.shape}, {centre.shape} and "
            f"{deviation.shape}."
        )
    if np.any(deviation < 0):
        raise ValueError(f"std must not be negative, got {deviation.min()}.")
    return np.abs(truth - centre), deviation


def _quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
    return float(ndtri((1 + level) / 2))


def crps_score(y_true: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """Mean continuous ranked probability score, in the units of `y_true`. Lower is better.

    Parameters
    ----------
    y_true, mean, std : array-like of one shape
        `std` may also be a number. Where it is zero, the score is the absolute error.

    Examples
    --------
    >>> round(crps_score([0.0], [0.0], [1.0]), 4)
    0.2337
    """
    return float(np.mean(crps(*_errors(y_true, mean, std))))


def log_score(y_true: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """Mean negative log density of `y_true`. Lower is better.

    Parameters
    ----------
    y_true, mean, std : array-like of one shape
        `std` may also be a number, and must be positive.

    Examples
    --------
    >>> round(log_score([0.0], [0.0], [1.0]), 4)
    0.9189
    """
    error, deviation = _errors(y_true, mean, std)
    if not deviation.all():
        raise ValueError(
            "The log score needs a positive std, and one is zero. Add a nugget (WhiteKernel) "
            "to the kernel, or use crps_score."
        )
    return float(np.mean(np.log(deviation) + (np.log(2 * np.pi) + (error / deviation) ** 2) / 2))


def interval_score(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, *, level: float = 0.95
) -> float:
    """Mean width of the central intervals, plus 2 / (1 - level) times each miss. Lower is better.

    Parameters
    ----------
    y_true, mean, std : array-like of one shape
    level : float, default=0.95

    Examples
    --------
    >>> round(interval_score([0.0], [0.0], [1.0]), 2)
    3.92
    """
    error, deviation = _errors(y_true, mean, std)
    half = _quantile(level) * deviation
    return float(np.mean(2 * half + 2 / (1 - level) * (error - half).clip(min=0.0)))


def coverage_score(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, *, level: float = 0.95
) -> float:
    """The share of `y_true` inside the central intervals. It should be close to `level`.

    Parameters
    ----------
    y_true, mean, std : array-like of one shape
    level : float, default=0.95

    Examples
    --------
    >>> coverage_score([0.0, 3.0], [0.0, 0.0], [1.0, 1.0])
    0.5
    """
    error, deviation = _errors(y_true, mean, std)
    return float(np.mean(error <= _quantile(level) * deviation))


def quantile_crps_score(y_true: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Mean CRPS of predictions of any distribution, from their quantiles. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (m,) or (m, n_replicates)
    quantiles : array-like of the shape of `y_true`, with a last axis of `levels`
        As `predict_quantiles` gives them.
    levels : array-like of shape (n_levels,)
        Ascending. Each stands for the levels nearest to it. A hundred even ones give the
        integral to about 0.01%.

    Examples
    --------
    >>> levels = (np.arange(100) + 0.5) / 100
    >>> round(quantile_crps_score([0.0], [ndtri(levels)], levels), 3)
    0.234
    """
    at, values = check_levels(levels), np.asarray(quantiles, dtype=float)
    if np.any(np.diff(at) <= 0) or values.shape != (*np.shape(y_true), len(at)):
        raise ValueError(
            f"levels must ascend, and quantiles must have the shape {(*np.shape(y_true), len(at))} "
            f"of y_true and levels together; got {values.shape}."
        )
    for ends in (values[..., 0], values[..., -1]):
        _errors(y_true, ends, 0.0)
    return float(np.mean(crps_from_quantiles(np.asarray(y_true, dtype=float), values, at)))
