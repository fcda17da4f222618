"""Likelihoods of several variables, with derivatives as `Coregional` has them."""

import numpy as np
from scipy.linalg import lapack

from skcovprec._runtime._typing import Floats
from skcovprec.filters._coregional import coregional_sums
from skcovprec.geometry._samples import SampleOrder, SampleStencils
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.inference.gaussian._vecchia import sampled_ranks, vecchia_evaluation
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.kernels._coregional import Coregional
from skcovprec.kernels._covariance import SMALLEST_PIVOT, SingularCovariance
from skcovprec.operators._coregional_matrix import slope_products


class DenseLikelihood:
    """The exact one, at the cost of one inverse however many parameters there are.

    The information is the average of the observed and the expected one, less its terms of mean
    zero: ½ (Kⱼα)ᵀ K⁻¹ (Kₖα) for the kriging weights α. It needs no product of matrices.
    """

    thinning = 1.0

    def __init__(self, variables: Variables) -> None:
        self._data, self._samples = variables.data, variables.samples
        self._columns = np.hstack([self._data.basis, self._data.values])

    def __call__(self, theta: Floats, covariance: Coregional) -> Evaluation:
        samples, (n, q) = self._samples, self._data.basis.shape
        sample, variable = samples.labels
        parts = covariance.parts(samples.sites.points)
        spread = [part[:, sample][sample] for part in parts]
        matrix = np.diag(self._data.noise)
        for sill, part in zip(covariance.sills, spread, strict=False):
            matrix += sill[:, variable][variable] * part
        lower, failed = lapack.dpotrf(matrix.T, lower=True)
        if failed or not np.all(lower.diagonal() ** 2 > SMALLEST_PIVOT * matrix.diagonal()):
            raise SingularCovariance
        solution = lapack.dpotrs(lower, self._columns, lower=True)[0]
        trend = GeneralisedLeastSquares.from_gram(self._columns.T @ solution, q)
        value = trend.log_likelihood(n, 2 * float(np.log(lower.diagonal()).sum()), False)

        weights, slopes = solution @ trend.contrast, covariance.slopes
        table = samples.tabulated(weights)[..., 0]
        moved = slope_products(covariance, samples, [(x @ table)[..., None] for x in parts])[..., 0]
        white = lapack.dtrtrs(lower, moved.T, lower=True)[0]
        # Half of the inverse's diagonal and one triangle, since every derivative is symmetric.
        half = lapack.dpotri(lower, lower=True)[0].T
        half.flat[:: n + 1] /= 2
        member = np.eye(table.shape[1])[variable]
        sums = np.array([member.T @ (half * part) @ member for part in spread])
        half_traces = np.einsum("jab,jab->j", slopes.matrices, sums[slopes.parts])
        return Evaluation(
            theta, value, moved @ weights[:, 0] / 2 - half_traces, white.T @ white / 2
        )


class CoregionalVecchia:
    """Vecchia's, as a sum over the samples in `stencils`, each counted `counts` times."""

    def __init__(
        self, variables: Variables, stencils: SampleStencils, counts: Floats | None = None
    ) -> None:
        self._data, self._samples, self._stencils = variables.data, variables.samples, stencils
        self._counts = np.ones(len(stencils.index)) if counts is None else counts
        self._columns = np.asfortranarray(np.hstack([self._data.basis, self._data.values]))

    @classmethod
    def sampled(
        cls, variables: Variables, order: SampleOrder, size: int, count: int, far: bool
    ) -> "CoregionalVecchia":
        """From about `size` samples, among which a rare variable has its share.

        `count` and `far` are as in `SampleOrder.stencils`.
        """
        measured, ranked = variables.samples.measured, order.maximin.order
        if len(measured) <= size:
            return cls(variables, order.stencils(count, far))
        rarest = np.where(measured, measured.sum(axis=0), np.inf).argmin(axis=1)[ranked]
        counts, kinds = np.zeros(len(measured)), np.unique(rarest)
        for members in (ranked[rarest == kind] for kind in kinds):
            ranks = sampled_ranks(len(members), size // len(kinds))
            counts[members[ranks]] = np.diff(ranks, append=len(members))
        if variables.data.basis.size:
            needed = variables.samples.labels[0][variables.data.spanning_rows()]
            counts[needed] = counts[needed].clip(min=1.0)
        chosen = np.flatnonzero(counts)
        return cls(variables, order.stencils(count, far, chosen), counts[chosen])

    @property
    def thinning(self) -> float:
        """The factor by which sampling raises the variance of the score."""
        return float(self._counts @ self._counts / self._counts.sum())

    def __call__(self, theta: Floats, covariance: Coregional) -> Evaluation:
        rows = self._data.noise, self._stencils, self._counts, self._columns
        sums = coregional_sums(covariance, self._samples, *rows)
        n, q = self._data.basis.shape
        return vecchia_evaluation(theta, sums, n, q, reml=False)
