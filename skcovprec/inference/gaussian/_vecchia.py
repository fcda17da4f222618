"""Vecchia's likelihood, which treats the adaptively filtered data as white noise."""

import numpy as np

from skcovprec._runtime._lanes import in_lanes
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.filters._adaptive import filter_sums
from skcovprec.filters._spare import SpareFilter
from skcovprec.filters._sums import FilterSums
from skcovprec.filters._triangular import AdaptiveFilter
from skcovprec.filters._uncompiled import UncompiledSums
from skcovprec.geometry._stencils import Maximin, Stencils
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._family import stationary_family
from skcovprec.kernels._noise import Noise


def vecchia_sums(
    covariance: Covariance,
    points: Floats,
    noise: Floats,
    stencils: Stencils,
    counts: Floats,
    columns: Floats,
    width: int,
    kept: Floats | None = None,
) -> FilterSums:
    """The sums over the rows in `stencils`, for the `width` columns [basis, values].

    `columns` are those, padded by `in_lanes`.
    """
    return filter_sums(covariance, points, Noise(noise), stencils, counts, columns, width, kept)


def vecchia_evaluation(theta: Floats, sums: FilterSums, n: int, q: int, reml: bool) -> Evaluation:
    """The likelihood of `n` rows from their `sums`, whose first `q` columns are the trend's."""
    trend = GeneralisedLeastSquares.from_gram(sums.products[0], q)
    return Evaluation(
        theta,
        trend.log_likelihood(n, sums.logdet[0], reml),
        trend.score(2 * sums.products[1:], sums.logdet[1:], reml),
        trend.coef.shape[1] * sums.information,
        None if sums.observed is None else sums.observed[q:].sum(axis=0),
    )


def sampled_ranks(n: int, size: int) -> Ints:
    """About `size` places in an order of `n` rows: all of the first, and then ever fewer."""
    if n <= size:
        return np.arange(n)
    fine = np.linspace(np.sqrt(size // 8), np.sqrt(n), size - size // 8) ** 2
    return np.unique(np.r_[np.arange(size // 8), fine.astype(int).clip(max=n - 1)])


class VecchiaLikelihood:
    """A sum over the rows in `stencils`, each counted `counts` times. One call is O(rows)."""

    def __init__(
        self,
        problem: Problem,
        stencils: Stencils,
        counts: Floats | None = None,
        uncompiled: UncompiledSums | None = None,
    ) -> None:
        data, kernel = problem.data, problem.kernel
        self._data, self._reml, self._stencils = data, problem.reml, stencils
        self._uncompiled, self._prior = uncompiled, problem.prior
        self._family = stationary_family(kernel, data.sites.axes)
        self._counts = np.ones(len(stencils.index)) if counts is None else counts
        self._columns = np.hstack([data.basis, data.values])
        self._columns = self._columns if uncompiled else in_lanes(self._columns)
        self._width = data.basis.shape[1] + data.values.shape[1]

    @classmethod
    def sampled(
        cls, problem: Problem, maximin: Maximin, size: int, narrow: bool = True
    ) -> "VecchiaLikelihood":
        """From about `size` rows: the coarsest, which tell of the range, then ever fewer.

        With few sites it is always `narrow`, and compiles nothing.
        """
        n, few = len(maximin.order), problem.plan.few
        narrow = narrow or few

        def rows() -> tuple[Stencils, Floats, UncompiledSums | None]:
            ranks = sampled_ranks(n, size)
            stencils = maximin.stencils(True, maximin.order[ranks])
            stencils = stencils.narrowed() if narrow else stencils
            uncompiled = UncompiledSums(problem.data.sites.points, stencils) if few else None
            return stencils, np.diff(ranks, append=n).astype(float), uncompiled

        return cls(problem, *maximin.once(("sample", min(size, n), narrow), rows))

    def _sums(self, covariance: Covariance, noise: Floats) -> FilterSums:
        if self._uncompiled:
            return self._uncompiled(covariance, noise, self._counts, self._columns)
        rows = self._stencils, self._counts, self._columns, self._width
        return vecchia_sums(covariance, self._data.sites.points, noise, *rows)

    def trend(self, covariance: Covariance, used: Bools) -> GeneralisedLeastSquares:
        """The trend's estimate from the sites `used` alone: the others get a vast noise."""
        data, vast = self._data, 1e12 * (abs(covariance.variance) + covariance.nugget)
        sums = self._sums(covariance.fixed(), np.where(used, data.noise, vast))
        return GeneralisedLeastSquares.from_gram(sums.products[0], data.basis.shape[1])

    def __call__(self, theta: Floats) -> Evaluation:
        sums, (n, q) = self._sums(self._family(theta), self._data.noise), self._data.basis.shape
        return vecchia_evaluation(theta, sums, n, q, self._reml).with_prior(self._prior)


class FilterKeeping(VecchiaLikelihood):
    """On all the rows. It keeps its latest filter for the solves that follow.

    That has its derivatives only for `exact_steps`.
    """

    spare: SpareFilter | None = None

    def __init__(self, problem: Problem, exact_steps: bool) -> None:
        assert problem.data.sites.stencils is not None
        super().__init__(problem, problem.data.sites.stencils)
        self._kept = np.empty(
            (1 + exact_steps * problem.kernel.n_dims, *self._stencils.index.shape)
        )

    def _sums(self, covariance: Covariance, noise: Floats) -> FilterSums:
        self.spare, stencils = None, self._stencils
        rows = stencils, self._counts, self._columns, self._width, self._kept
        sums = vecchia_sums(covariance, self._data.sites.points, noise, *rows)
        F = AdaptiveFilter(stencils.index, stencils.order, self._kept, sums.information)
        self.spare = SpareFilter(F, covariance, noise)
        return sums

    def serves(self, theta: Floats) -> bool:
        """Whether the kept filter is as good as that of `theta`."""
        where = self._data.sites.points, self._data.noise
        return bool(self.spare and self.spare.serving(self._family(theta), *where))
