"""The race among the default candidates, where the last coordinate is a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Ints
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._station_stencils import StationOrder
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.selection._race import Candidate, Race, default_candidate
from skcovprec.inference.selection._space_time_kernels import in_space, space_time_kernels
from skcovprec.inference.selection._standings import Standings
from skcovprec.inference.selection._trial import TRIAL_ROWS

_CLOSE = 2.0  # In standard errors, which ten folds give only roughly.


class SpaceTimeRace(Race):
    """All the errors of one date may share a sign, so held-out values often leave a tie.

    For stations the likelihood breaks it, as every candidate then has the same neighbours.
    """

    def __init__(self, dataset: Dataset, folds: list[Fold]) -> None:
        super().__init__(dataset, folds)
        self._criteria: dict[Candidate, float] = {}
        if isinstance(self._maximin, StationOrder):
            self.rule = (
                "Within two standard errors of the best, the candidate with the best Bayesian "
                "information criterion is chosen."
            )

    @staticmethod
    def _first_kernels(data: Observations) -> dict[str, Kernel]:
        return space_time_kernels(data, anisotropic=False)

    def _ordering_kernel(self) -> Kernel:
        return self._first_kernels(self._data)["separable"]

    def _independent_regions(self) -> Ints:
        return np.repeat(np.arange(len(self._folds)), [len(fold.test) for fold in self._folds])

    def _criterion(self, candidate: Candidate) -> float:
        """Half of Schwarz's, for the rows that a trial samples."""
        if candidate not in self._criteria:
            assert self._maximin and candidate.kernel is not None
            data, kernel = self._dataset.pose(candidate.model).data, candidate.kernel
            sample = VecchiaLikelihood.sampled(
                data, kernel, False, self._maximin, TRIAL_ROWS, False
            )
            count = min(len(data.sites), TRIAL_ROWS)
            fit = sample(kernel.theta).height * count / len(data.sites)
            self._criteria[candidate] = candidate.complexity * np.log(count) / 2 - fit
        return self._criteria[candidate]

    def _standings(self, candidates: Sequence[Candidate]) -> tuple[list[int], Standings]:
        ran, table = super()._standings(candidates)
        one_warp = len({candidate.model.warp for candidate in candidates}) == 1
        if not (one_warp and isinstance(self._maximin, StationOrder)):
            return ran, table
        close = np.flatnonzero(table.behind <= _CLOSE * table.std_behind).tolist()
        winner = min(close, key=lambda k: self._criterion(candidates[ran[k]]))
        return ran, replace(table, winner=winner)

    def _with_anisotropy(self, candidates: list[Candidate]) -> list[Candidate]:
        """The winner so far, again with anisotropy in space."""
        ran, table = self._standings(candidates)
        name, warp = candidates[ran[table.winner]].name, candidates[0].model.warp
        data = self._dataset.warped(warp).observations()
        if np.count_nonzero(np.ptp(in_space(data.sites).points, axis=0)) < 2:
            return []
        if (kernel := space_time_kernels(data, anisotropic=True).get(name)) is None:
            return []
        tried = self._run_round([default_candidate(f"{name}, anisotropic", kernel, warp)])[0]
        return [candidate for candidate in tried if candidate.trial]
