"""Vecchia's likelihood of a whole layer, as a sum of terms that stay on the workers.

The coarse sample comes first in the order, and is one term. Each chunk's other cells are
conditioned on it and on each other, so the sum is one Vecchia likelihood, in which the
coarse cells carry what is known of the range and the trend.
"""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._extras import optional
from skcovprec._runtime._lanes import in_lanes
from skcovprec._runtime._parallel import serial_blas
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._field import Mean
from skcovprec.distributed._space import Space
from skcovprec.distributed._survey import Cells, Spans, Survey
from skcovprec.filters._sums import FilterSums
from skcovprec.geometry._nearest import Ranking
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.gaussian._vecchia import vecchia_evaluation, vecchia_sums
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.kernels._family import stationary_family

MOST_ROWS = 400_000  # Beyond these, each chunk gives a sample of its rows.
_LEAST_ROWS = 128


@dataclass(frozen=True, eq=False)
class _Term:
    """Rows of the filter, each standing for `counts` cells, and only the sites that they use."""

    points: Floats
    columns: Floats
    stencils: Stencils
    counts: Floats


@dataclass(frozen=True, eq=False)
class _Setting:
    space: Space
    mean: Mean
    warp: Warp | None
    whitening: Floats

    def term(self, cells: Cells, n_given: int, share: float) -> _Term | None:
        """A `share` of the rows of all `cells` but the first `n_given`, which only condition."""
        if not (count := len(cells) - n_given):
            return None
        points = self.space.sites(cells.indices).points
        maximin = Maximin(points, self.whitening)
        maximin.order = maximin.order[np.argsort(maximin.order >= n_given, kind="stable")]
        maximin.ranking = Ranking.of(maximin.ranking.tree, maximin.order)
        ranks, size = np.arange(count), max(_LEAST_ROWS, int(share * count))
        if size < count:  # Coarse rows are few and differ most, so the sample favours them.
            ranks = np.unique((np.linspace(0, 1, size, endpoint=False) ** 2 * count).astype(int))
        index = maximin.stencils(True, maximin.order[n_given + ranks]).index
        used, renumbered = np.unique(index, return_inverse=True)
        stencils = Stencils(renumbered.reshape(index.shape).astype(index.dtype), maximin.order[:0])
        rows = self.space.rows(cells[used])
        values = self.warp.forward(rows.values) if self.warp else rows.values
        columns = self.mean.columns(points[used], rows.covariates, values)
        return _Term(points[used], columns, stencils, np.diff(ranks, append=count).astype(float))


def _chunk_term(
    setting: _Setting, coarse: Cells, block: Any, spans: Spans, margin: int, share: float
) -> _Term | None:
    given = coarse[setting.space.within(coarse, spans, (margin, margin))]
    own = given[setting.space.within(given, spans, (0, 0))]
    block = block.astype(float)
    block[0, own.rows - spans[0].start, own.columns - spans[1].start] = np.nan
    with serial_blas:
        return setting.term(Cells.joined([given, Cells.observed(block, spans)]), len(given), share)


def _sums(covariance: Covariance, term: _Term | None) -> list[FilterSums] | None:
    """Those of the term, if there is one. None if the covariance matrix is singular."""
    if term is None:
        return []
    rows = term.stencils, term.counts, in_lanes(term.columns), term.columns.shape[1]
    with serial_blas:
        try:
            return [vecchia_sums(covariance, term.points, np.zeros(len(term.points)), *rows)]
        except SingularCovariance:
            return None


class SummedLikelihood:
    """An objective for `fisher_scoring`. One call is a small task for each chunk.

    The terms are results of tasks, so the scheduler makes anew those that a worker takes with
    it. They are added in a fixed order, so the result does not depend on the workers.
    """

    def __init__(
        self,
        layer: Any,
        survey: Survey,
        space: Space,
        mean: Mean,
        kernel: Kernel,
        reml: bool,
        warp: Warp | None = None,
        prior: Prior | None = None,
    ) -> None:
        self._dask, self._layer, self._survey = optional("dask"), layer, survey
        self._space, self._mean, self._kernel, self._reml = space, mean, kernel, reml
        self._warp, self._prior = warp, prior
        self._n, self._q = survey.n_observed, len(mean.coef)
        self._family = stationary_family(kernel, space.axes)
        self.share = min(1.0, MOST_ROWS / survey.n_observed)

    @cached_property
    def _terms(self) -> tuple[Any, ...]:
        space, survey, delayed = self._space, self._survey, self._dask.delayed
        points = space.sites(survey.coarse.indices).points
        whitening = space.covariance(self._kernel).whitening(points)
        setting = delayed(_Setting(space, self._mean, self._warp, whitening), traverse=False)
        coarse, blocks = (
            delayed(survey.coarse, traverse=False),
            survey.bands(self._layer).to_delayed()[0],
        )
        terms = [
            delayed(_chunk_term)(
                setting, coarse, blocks[at], c.spans, 4 * survey.stride, self.share
            )
            for at, c in survey.chunks.items()
            if c.n_observed
        ]
        return self._dask.persist(setting.term(coarse, 0, 1.0), *terms)

    def _total(self, covariance: Covariance) -> FilterSums:
        task = self._dask.delayed(partial(_sums, covariance))
        parts = self._dask.compute(*map(task, self._terms))
        if any(part is None for part in parts):
            raise SingularCovariance
        return reduce(add, (sums for part in parts for sums in part))

    def trend(self, kernel: Kernel) -> GeneralisedLeastSquares:
        """What `kernel` adds to the coefficients that the terms were made with."""
        gram = self._total(self._space.covariance(kernel).fixed()).products[0]
        return GeneralisedLeastSquares.from_gram(gram, self._q)

    def __call__(self, theta: Floats) -> Evaluation:
        sums = self._total(self._family(theta))
        return vecchia_evaluation(theta, sums, self._n, self._q, self._reml).with_prior(self._prior)
