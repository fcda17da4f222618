"""Choosing among trials by CRPS, without mistaking noise for merit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.selection._trial import Trial

_SAME_MISFIT = np.log(1.2)  # Sample variograms at long lags are not more accurate than this.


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


def standings(trials: Sequence[Trial], complexity: Sequence[int], regions: Ints) -> Standings:
    """Of the trials within a standard error of the best, the least complex wins.

    But one whose variogram fits clearly better at long lags goes before it. Errors are dependent
    within each of the test sites' `regions`.
    """
    common = np.all([~np.isnan(trial.errors[:, 0]) for trial in trials], axis=0)
    scores = np.array([trial.crps[common].mean(axis=1) for trial in trials])
    mean = scores.mean(axis=1)
    behind = mean - mean.min()

    deviations = scores - scores[np.argmin(mean)] - behind[:, None]
    regions = np.unique(regions[common], return_inverse=True)[1]
    sums = np.array([np.bincount(regions, deviation) for deviation in deviations]) / len(regions)
    error = np.sqrt(np.sum(sums**2, axis=1) * sums.shape[1] / max(sums.shape[1] - 1, 1))
    misfit, close = np.array([trial.misfit for trial in trials]), behind <= error
    fitting = np.flatnonzero(close & (misfit <= misfit[close].min() + _SAME_MISFIT)).tolist()
    winner = min(fitting, key=lambda k: (complexity[k], mean[k]))
    rmse = np.sqrt([np.mean(trial.errors[common] ** 2) for trial in trials])
    coverage = np.array([trial.inside[common].mean() for trial in trials])
    return Standings(mean, rmse, coverage, behind, error, misfit, int(winner))
