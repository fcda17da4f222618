"""The race among the default candidates, where the last coordinate is a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Ints
from skcovprec.geometry._station_stencils import StationOrder
from skcovprec.inference.data._default_kernels import Ranges
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._vecchia import VecchiaLikelihood
from skcovprec.inference.gaussian._vecchia_search import LARGE_SAMPLE
from skcovprec.inference.optimize._steps import Steps
from skcovprec.inference.selection._candidates import Shape, Structure
from skcovprec.inference.selection._race import Candidate, Race, Rule, default_candidate
from skcovprec.inference.selection._space_time_kernels import (
    in_space,
    space_time_kernels,
    with_lasting_part,
)
from skcovprec.kernels._parameters import parameters

_CLOSE = 2.0  # In standard errors, which ten folds give only roughly.
_STEP = 1.0  # In theta. So far, the gain that Fisher scoring expects is taken on trust.


class SpaceTimeRace(Race):
    """All the errors of one date may share a sign, so held-out values often leave a tie.

    For stations the likelihood breaks it, as every candidate then has the same neighbours.
    """

    @staticmethod
    def _first_kernels(data: Observations) -> dict[Shape, Kernel]:
        return space_time_kernels(data, Ranges.ONE)

    def _ordering_kernel(self) -> Kernel:
        return self._first_kernels(self._data)[Shape(Structure.SEPARABLE)]

    def _independent_regions(self) -> Ints:
        return np.repeat(np.arange(len(self._folds)), [len(fold.test) for fold in self._folds])

    def _log_evidence(self, candidate: Candidate) -> float:
        """For stations it is Schwarz's, from a sample of rows and the top that one step reaches."""
        if not isinstance(self._maximin, StationOrder):
            return super()._log_evidence(candidate)
        model, kernel = candidate.model, candidate.kernel
        problem = replace(self._under(model.warp).pose(model), kernel=kernel, reml=False)
        sample = VecchiaLikelihood.sampled(problem, self._maximin, LARGE_SAMPLE, narrow=False)
        at, n = sample(problem.kernel.theta), len(problem.data.sites)
        top, count = (
            at.height + Steps(parameters(kernel)).propose(at, _STEP)[1],
            min(n, LARGE_SAMPLE),
        )
        return float(top * count / n - candidate.complexity * np.log(count) / 2)

    def _rule(self, candidates: Sequence[Candidate]) -> Rule:
        alike = len({candidate.model.warp for candidate in candidates}) == 1
        if not (alike and isinstance(self._maximin, StationOrder)):
            return super()._rule(candidates)
        words = "two standard errors of the best, the best Bayesian information criterion"
        return Rule(_CLOSE, lambda x: -self._evidence(x), words)

    def _leading_sums(self, candidates: list[Candidate]) -> list[Candidate]:
        """The sums that are close to the best, best first."""
        ran, table = self._standings(candidates)
        close = (candidates[ran[k]] for k in table.within(_CLOSE))
        return [x for x in close if x.structure is Structure.SUMMED]

    def _tried(self, variants: list[Candidate]) -> list[Candidate]:
        return [candidate for candidate in self._run_round(variants)[0] if candidate.trial]

    def _with_anisotropy(self, candidates: list[Candidate]) -> list[Candidate]:
        """The leaders again, with anisotropy in space."""
        leaders = [self._winner(candidates), *self._leading_sums(candidates)]
        warp = candidates[0].model.warp
        data = self._under(warp).observations()
        if np.count_nonzero(np.ptp(in_space(data.sites).points, axis=0)) < 2:
            return []
        leading, kernels = (
            {x.structure for x in leaders},
            space_time_kernels(data, Ranges.TURNED),
        )
        return self._tried(
            [default_candidate(x, kernels[x], warp) for x in kernels if x.structure in leading]
        )

    def _with_lasting_part(self, candidates: list[Candidate]) -> list[Candidate]:
        """The best sum again, with a field in space that lasts."""
        tried, warp = [], candidates[0].model.warp
        for best in self._leading_sums(candidates)[:1]:
            assert best.shape is not None
            data, ranges = self._under(warp).observations(), best.shape.ranges
            kernel = with_lasting_part(best.kernel, ranges, data)
            variant = default_candidate(Shape(Structure.LASTING, ranges), kernel, warp)
            tried = self._tried([replace(variant, order=best.found_order, refit=True)])
        return tried
