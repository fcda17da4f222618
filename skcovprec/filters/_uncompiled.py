"""The sums of the adaptive filter in NumPy, for sites so few that compiling would take longer.

Every array has the rows of F along its last axis, so each step of the algebra serves them all.
"""

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.filters._sums import FilterSums
from skcovprec.geometry._stencils import Stencils
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance, SingularCovariance, evaluate


def _cholesky(matrix: Floats, floor: Floats) -> None:
    """In the lower triangle, with its diagonal inverted, or zero for a pivot under `floor`."""
    for j in range(len(matrix)):
        column = matrix[j:, j]
        column -= np.einsum("ikn,kn->in", matrix[j:, :j], matrix[j, :j])
        scale = np.where(column[0] > floor[j], column[0], np.inf) ** -0.5
        column *= scale
        column[0] = scale


def _forward_substitute(factor: Floats, x: Floats) -> None:
    for i in range(len(factor)):
        x[:, i] = (x[:, i] - np.einsum("kn,ckn->cn", factor[i, :i], x[:, :i])) * factor[i, i]


class UncompiledSums:
    """Gives what `filter_sums` does, for these sites and `stencils`."""

    def __init__(self, points: Floats, stencils: Stencils) -> None:
        index = self._index = stencils.index.T.astype(np.int64)
        codes = np.minimum(index, index[:, None]) * len(points) + np.maximum(index, index[:, None])
        wanted = np.zeros(len(points) ** 2, bool)
        wanted[codes] = True
        first, second = np.divmod(np.flatnonzero(wanted), len(points))
        self._lags, self._pair = (
            (points[first] - points[second]).T.copy(),
            (np.cumsum(wanted) - 1)[codes],
        )
        self._filler = index == index[-1]
        self._filler[-1] = False

    def __call__(
        self, covariance: Covariance, noise: Floats, counts: Floats, columns: Floats
    ) -> FilterSums:
        parts, size = (covariance, *covariance.derivatives), len(self._index)
        fields = evaluate(parts, self._lags.__getitem__, self._lags.shape[1:])
        factor, diagonal = fields[0].take(self._pair), (np.arange(size),) * 2
        errors = noise[self._index] + covariance.nugget
        factor[diagonal] += errors
        _cholesky(factor, np.where(self._filler, np.inf, SMALLEST_PIVOT * factor[diagonal]))
        if not np.all(factor[-1, -1] > 0):
            raise SingularCovariance
        row = np.zeros(self._index.shape)  # Of F.
        row[-1] = factor[-1, -1]
        for i in reversed(range(size - 1)):
            row[i] = -np.einsum("kn,kn->n", factor[i + 1 :, i], row[i + 1 :]) * factor[i, i]

        # Each derivative times the row, then the columns, all whitened.
        n_slopes = len(parts) - 1
        whole = np.array([part.terms == covariance.terms for part in parts[1:]], bool)
        white = np.concatenate([np.empty((n_slopes, *row.shape)), columns.T[:, self._index]])
        for j, (part, field) in enumerate(zip(parts[1:], fields[1:], strict=True)):
            white[j] = (part.nugget - whole[j] * errors) * row
            if part.terms and not whole[j]:
                white[j] += np.einsum("ikn,kn->in", field.take(self._pair), row)
        _forward_substitute(factor, white)
        slopes, data = white[:n_slopes], white[n_slopes:]
        slopes[:, -1] = (slopes[:, -1] + whole[:, None]) / 2
        last, filtered = slopes[:, -1], data[:, -1]
        information = np.einsum("jin,kin->jk", slopes * counts, slopes) + (last * counts) @ last.T
        applied = np.concatenate([filtered[None], -np.einsum("jin,cin->jcn", slopes, data)])
        return FilterSums.of(applied.swapaxes(1, 2), row[-1], -last, counts, information)
