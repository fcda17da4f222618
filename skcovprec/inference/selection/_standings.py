"""Choosing among trials by CRPS, without mistaking noise for merit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.selection._trial import Trial

_CLEARLY = np.log(1.05)  # The least gain in misfit that is worth a more complex model.
_LEVEL = 1.005  # And its CRPS may be at most this many times the simpler one's.
# Kriging from neighbours gains up to this share more from a trend than exact kriging does.
_TREND_BIAS = 0.01
_VARIOGRAM_ERROR = np.log(1.2)  # Sample variograms at long lags are not more accurate than this.


@dataclass(frozen=True, eq=False)
class Standings:
    """One entry per trial. `behind` is the lead of the best, and `std_behind` its error."""

    crps: Floats
    rmse: Floats
    coverage: Floats
    behind: Floats
    std_behind: Floats
    misfit: Floats
    winner: int


def _fits_where_other_fails(trial: Trial, other: Trial) -> bool:
    """At long lags. Under another trend or warp, the sample variogram is of other values."""
    fits = (
        trial.misfit <= _VARIOGRAM_ERROR < other.misfit and other.misfit - trial.misfit > _CLEARLY
    )
    return bool(fits and trial.residuals == other.residuals)


def standings(trials: Sequence[Trial], complexity: Sequence[int], regions: Ints) -> Standings:
    """Of the trials within a standard error of the best, the least complex wins.

    But if its variogram fails at long lags, the least complex that fits there goes before it.
    Errors are dependent within each of the test sites' `regions`.
    """
    common = np.all([~np.isnan(trial.errors[:, 0]) for trial in trials], axis=0)
    scores = np.array([trial.crps[common].mean(axis=1) for trial in trials])
    mean = scores.mean(axis=1)
    behind = mean - mean.min()

    deviations = scores - scores[np.argmin(mean)] - behind[:, None]
    regions = np.unique(regions[common], return_inverse=True)[1]
    sums = np.array([np.bincount(regions, deviation) for deviation in deviations]) / len(regions)
    error = np.sqrt(np.sum(sums**2, axis=1) * sums.shape[1] / max(sums.shape[1] - 1, 1))
    best = trials[int(np.argmin(mean))]
    flattered = [x.from_neighbours and x.residuals[0] < best.residuals[0] for x in trials]
    margin = np.maximum(error, _TREND_BIAS * mean * np.array(flattered))
    close = sorted(
        np.flatnonzero(behind <= margin).tolist(), key=lambda k: (complexity[k], mean[k])
    )
    level = (k for k in close if mean[k] <= _LEVEL * mean[close[0]])
    winner = next(
        (k for k in level if _fits_where_other_fails(trials[k], trials[close[0]])), close[0]
    )
    misfit = np.array([trial.misfit for trial in trials])
    rmse = np.sqrt([np.mean(trial.errors[common] ** 2) for trial in trials])
    coverage = np.array([trial.inside[common].mean() for trial in trials])
    return Standings(mean, rmse, coverage, behind, error, misfit, int(winner))
