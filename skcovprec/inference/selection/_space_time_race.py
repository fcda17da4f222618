"""The race among the default candidates, where the last coordinate is a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Ints
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._station_stencils import StationOrder
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import Ranges
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.data._warps import Bounds
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import LARGE_SAMPLE
from skcovprec.inference.optimize._steps import Steps
from skcovprec.inference.selection._candidates import Shape, Structure
from skcovprec.inference.selection._race import Candidate, Race, default_candidate
from skcovprec.inference.selection._space_time_kernels import (
    in_space,
    space_time_kernels,
    with_lasting_part,
)
from skcovprec.inference.selection._standings import Standings
from skcovprec.kernels._parameters import parameters

_CLOSE = 2.0  # In standard errors, which ten folds give only roughly.
_STEP = 1.0  # In theta. So far, the gain that Fisher scoring expects is taken on trust.


class SpaceTimeRace(Race):
    """All the errors of one date may share a sign, so held-out values often leave a tie.

    For stations the likelihood breaks it, as every candidate then has the same neighbours.
    """

    def __init__(self, dataset: Dataset, folds: list[Fold], bounds: Bounds = None) -> None:
        super().__init__(dataset, folds, bounds)
        self._criteria: dict[Candidate, float] = {}
        if isinstance(self._maximin, StationOrder):
            self.rule = (
                "Within two standard errors of the best, the candidate with the best Bayesian "
                "information criterion is chosen."
            )

    @staticmethod
    def _first_kernels(data: Observations) -> dict[Shape, Kernel]:
        return space_time_kernels(data, Ranges.ONE)

    def _ordering_kernel(self) -> Kernel:
        return self._first_kernels(self._data)[Shape(Structure.SEPARABLE)]

    def _independent_regions(self) -> Ints:
        return np.repeat(np.arange(len(self._folds)), [len(fold.test) for fold in self._folds])

    def _criterion(self, candidate: Candidate) -> float:
        """Half of Schwarz's, for a sample of rows, at the top that one more step would reach."""
        if candidate not in self._criteria:
            assert self._maximin and candidate.kernel is not None
            model, kernel = candidate.model, candidate.kernel
            data = self._under(model.warp).pose(model).data
            problem = Problem(data, kernel, reml=False, estimate=True)
            sample = VecchiaLikelihood.sampled(problem, self._maximin, LARGE_SAMPLE, narrow=False)
            at, count = sample(kernel.theta), min(len(data.sites), LARGE_SAMPLE)
            top = at.height + Steps(parameters(kernel)).propose(at, _STEP)[1]
            penalty = candidate.complexity * np.log(count) / 2
            self._criteria[candidate] = penalty - top * count / len(data.sites)
        return self._criteria[candidate]

    def _standings(self, candidates: Sequence[Candidate]) -> tuple[list[int], Standings]:
        ran, table = super()._standings(candidates)
        one_warp = len({candidate.model.warp for candidate in candidates}) == 1
        if not (one_warp and isinstance(self._maximin, StationOrder)):
            return ran, table
        close = np.flatnonzero(table.behind <= _CLOSE * table.std_behind).tolist()
        winner = min(close, key=lambda k: self._criterion(candidates[ran[k]]))
        return ran, replace(table, winner=winner)

    def _leaders(self, candidates: list[Candidate]) -> tuple[Candidate, list[Candidate]]:
        """The winner so far, and the sums that are close to the best, best first."""
        ran, table = self._standings(candidates)
        close = np.flatnonzero(table.behind <= _CLOSE * table.std_behind)
        ranked = [candidates[ran[k]] for k in close[np.argsort(table.crps[close], kind="stable")]]
        return candidates[ran[table.winner]], [x for x in ranked if x.structure is Structure.SUMMED]

    def _tried(self, variants: list[Candidate]) -> list[Candidate]:
        return [candidate for candidate in self._run_round(variants)[0] if candidate.trial]

    def _with_anisotropy(self, candidates: list[Candidate]) -> list[Candidate]:
        """The leaders again, with anisotropy in space."""
        (winner, sums), warp = self._leaders(candidates), candidates[0].model.warp
        data = self._under(warp).observations()
        if np.count_nonzero(np.ptp(in_space(data.sites).points, axis=0)) < 2:
            return []
        leading, kernels = (
            {x.structure for x in (winner, *sums)},
            space_time_kernels(data, Ranges.TURNED),
        )
        return self._tried(
            [default_candidate(x, kernels[x], warp) for x in kernels if x.structure in leading]
        )

    def _with_trend(self, candidates: list[Candidate]) -> list[Candidate]:
        """The mean may be a field in space that lasts, as well as a plane."""
        tried, warp = [], candidates[0].model.warp
        for best in self._leaders(candidates)[1][:1]:
            assert best.shape is not None
            data, ranges = self._under(warp).observations(), best.shape.ranges
            kernel = with_lasting_part(best.kernel, ranges, data)
            variant = default_candidate(Shape(Structure.LASTING, ranges), kernel, warp)
            tried = self._tried([replace(variant, order=best.found_order, refit=True)])
        return tried + super()._with_trend(candidates + tried)
