"""Choosing among trials by CRPS, without mistaking noise for merit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.prediction._crps import crps
from skcovprec.inference.selection._trial import Trial


@dataclass(frozen=True, eq=False)
class Standings:
    """One entry per trial. `behind` is the lead of the best, and `std_behind` its error."""

    crps: Floats
    rmse: Floats
    coverage: Floats
    behind: Floats
    std_behind: Floats
    winner: int


def standings(
    trials: Sequence[Trial], complexity: Sequence[int], regions: Ints, n_values: int
) -> Standings:
    """The winner is the least complex trial within a standard error of the best.

    Errors are dependent within each of the test sites' `regions`. A kernel has seen the test
    values, which flatters its score by about 1 / `n_values` a parameter; that is put back.
    """
    common = np.all([np.isfinite(trial.errors[:, 0]) for trial in trials], axis=0)
    errors = np.abs([trial.errors[common] for trial in trials])
    std = np.array([trial.std[common] for trial in trials])
    optimism = 1 + np.array([trial.n_parameters for trial in trials]) / n_values
    scores = optimism[:, None] * crps(errors, std).mean(axis=2)
    mean = scores.mean(axis=1)
    behind = mean - mean.min()

    strays = scores - scores[np.argmin(mean)] - behind[:, None]
    regions = np.unique(regions[common], return_inverse=True)[1]
    sums = np.array([np.bincount(regions, stray) for stray in strays]) / len(regions)
    error = np.sqrt(np.sum(sums**2, axis=1) * sums.shape[1] / max(sums.shape[1] - 1, 1))
    close = np.flatnonzero(behind <= error).tolist()
    winner = min(close, key=lambda k: (complexity[k], mean[k]))
    rmse = np.sqrt(np.mean(errors**2, axis=(1, 2)))
    coverage = np.mean(errors <= ndtri(0.975) * std, axis=(1, 2))
    return Standings(mean, rmse, coverage, behind, error, int(winner))
