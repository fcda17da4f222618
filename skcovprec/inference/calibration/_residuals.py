"""Standardised errors of kriging each site from a few others."""

import numpy as np

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.filters._adaptive import filter_rows
from skcovprec.geometry._sites import spatial_order
from skcovprec.geometry._stencils import Stencils
from skcovprec.geometry._tree import search_space
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import SMALLEST_PIVOT
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix

_LEAST_NOISE = 10 * SMALLEST_PIVOT  # Of the variance. It keeps twins from making a row singular.


def _own_axes(centred: Floats) -> Floats:
    """Orthogonal axes, each towards the point that lies farthest from those before it."""
    axes, rest = [], centred
    for _ in range(centred.shape[1]):
        squares = np.einsum("ij,ij->i", rest, rest)
        axes.append(rest[np.argmax(squares >= (1 - 1e-6) * squares.max())])
        rest = rest - np.outer(rest @ axes[-1], axes[-1] / (axes[-1] @ axes[-1] or 1.0))
    frame, upper = np.linalg.qr(np.transpose(axes))
    return frame * np.where(upper.diagonal() < 0, -1.0, 1.0)


class Residuals:
    """The data about their trend, under the covariance that they were fitted with.

    `space` has the sites in coordinates where distance ranks correlation. Neither they nor `order`
    change if the map is turned or mirrored.
    """

    def __init__(
        self,
        matrix: CovarianceMatrix,
        stand_in: AnyCovariance,
        values: Floats,
        hidden: Bools | None = None,
    ) -> None:
        """`stand_in` serves many sites if the matrix's own covariance is not stationary.

        The values of the `hidden` rows are working values, which stand for limits.
        """
        self._hidden = hidden
        self.points, self._values, self._noise = matrix.sites.points, values, matrix.noise
        self._covariance = (matrix.covariance.stationary or stand_in).fixed().stationary
        self._matrix = matrix if len(values) <= DENSE_LIMIT or not self._covariance else None
        self.whitening = np.eye(self.points.shape[1])
        if self._covariance:
            self.whitening = self._covariance.whitening(self.points)
        self._origin = self.points.mean(axis=0)
        self.whitening = self.whitening @ _own_axes(self.whitened(self.points))
        self.order, self.space = (
            spatial_order(self.whitened(self.points)),
            np.empty(self.points.shape),
        )
        self.space[self.order] = search_space(self.points[self.order], self.whitening)

    def __len__(self) -> int:
        return len(self.points)

    def whitened(self, points: Floats) -> Floats:
        return (points - self._origin) @ self.whitening

    def _dense_weights(self, matrix: Floats, index: Ints, absent: Bools) -> Floats:
        blocks, unit = matrix[index[:, :, None], index[:, None, :]], np.eye(index.shape[1])
        blocks *= np.where(absent[:, :, None] | absent[:, None, :], unit, 1 + _LEAST_NOISE * unit)
        last = np.linalg.solve(blocks, unit[:, -1:])[..., 0]
        return last / np.sqrt(np.abs(last[:, -1:]))

    def sizes(self, rows: Ints, neighbours: Ints) -> Floats:
        """|error| / std of each of `rows` given its `neighbours`, averaged over the replicates.

        A negative neighbour is none.
        """
        absent = np.column_stack([neighbours < 0, np.zeros(len(rows), bool)])
        index = np.where(absent, rows[:, None], np.column_stack([neighbours, rows])).astype(
            np.int32
        )
        if not len(rows):
            return np.empty(0)
        if self._matrix is not None:
            weights = self._dense_weights(self._matrix.arrays()[0], index, absent)
        else:
            assert self._covariance is not None
            noise = Noise(self._noise + _LEAST_NOISE * self._covariance.variance)
            stencils, counts = Stencils(index, rows[:0]), np.ones(len(rows))
            weights = filter_rows(self._covariance, self.points, noise, stencils, counts).weights[0]
        each = (np.einsum("ij,ij->i", weights, y[index]) for y in self._values.T)
        if self._hidden is not None:
            # A limit shows only a part of its error. A draw of the rest keeps the errors' spread.
            unseen = self._hidden[rows] * (self._noise[rows] * weights[:, -1] ** 2).clip(max=1.0)
            draws = np.random.default_rng(0).standard_normal(len(self))[rows]
            each = (x * np.sqrt(1 - unseen) + draws * np.sqrt(unseen) for x in each)
        return sum(map(np.abs, each), np.zeros(len(rows))) / self._values.shape[1]
