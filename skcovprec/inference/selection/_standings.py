"""How trials compare by CRPS, and how much of that is noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.selection._trial import Trial


@dataclass(frozen=True, eq=False)
class Standings:
    """One entry per trial. `behind` is the lead of the best, and `std_behind` its error."""

    crps: Floats
    rmse: Floats
    coverage: Floats
    behind: Floats
    std_behind: Floats
    misfit: Floats

    def within(self, n_errors: float) -> list[int]:
        """The trials that are no more than so many standard errors behind, the best first."""
        ranked = np.argsort(self.crps, kind="stable")
        return ranked[(self.behind <= n_errors * self.std_behind)[ranked]].tolist()


def standings(trials: Sequence[Trial], regions: Ints) -> Standings:
    """Errors are dependent within each of the test sites' `regions`."""
    common = np.all([~np.isnan(trial.errors[:, 0]) for trial in trials], axis=0)
    scores = np.array([trial.crps[common].mean(axis=1) for trial in trials])
    mean = scores.mean(axis=1)
    behind = mean - mean.min()

    deviations = scores - scores[np.argmin(mean)] - behind[:, None]
    regions = np.unique(regions[common], return_inverse=True)[1]
    sums = np.array([np.bincount(regions, deviation) for deviation in deviations]) / len(regions)
    error = np.sqrt(np.sum(sums**2, axis=1) * sums.shape[1] / max(sums.shape[1] - 1, 1))
    misfit = np.array([trial.misfit for trial in trials])
    rmse = np.sqrt([np.mean(trial.errors[common] ** 2) for trial in trials])
    coverage = np.array([trial.inside[common].mean() for trial in trials])
    return Standings(mean, rmse, coverage, behind, error, misfit)
