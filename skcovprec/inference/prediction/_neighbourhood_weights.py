"""Kriging weights for places that each have their own few neighbours."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.gaussian._least_squares import GeneralisedLeastSquares
from skcovprec.kernels._covariance import Covariance
from skcovprec.solvers._small_systems import SmallSystems

PLACES_AT_ONCE = 1024
"""Their arrays stay in the processor's cache."""

_UNDETERMINED = 1e-11  # Under this share of the most, a neighbourhood's information is rounding.
# Under this share it barely determines a term. That term is faded out at a place where it would add
# more variance than these multiples of the sill, and of what the overall estimate adds, together.
_BARELY, _MOST_SILLS, _MOST_OVERALL = 1e-3, 2.0, 10.0


@dataclass(frozen=True, eq=False)
class Weights:
    """Each place's `weights` on the sites `index`.

    `explained` is what they take from its prior variance, and `unexplained` the part of the trend's
    basis there that they do not reproduce.
    """

    index: Ints
    weights: Floats
    explained: Floats
    unexplained: Floats

    def times(self, columns: Floats) -> Floats:
        return np.einsum("ij,ijk->ik", self.weights, columns[self.index])

    def krige(self, values: Floats, trend: GeneralisedLeastSquares) -> tuple[Floats, Floats]:
        """The mean and the change in variance, where `trend` stands in for what is unexplained."""
        mean = self.times(values) + self.unexplained @ trend.coef
        return mean, trend.variance(self.unexplained) - self.explained


def _pseudo_solve(information: Floats, rhs: Floats, root: Floats, sill: float) -> Floats:
    """Solve in the directions that are well determined, and fade out the others.

    `root` is that of the overall trend's covariance, in whose terms the directions are orthogonal.
    """
    if rhs.shape[1] == 1:
        return rhs / np.where(information[:, 0] > 0, information[:, 0], np.inf)
    values, vectors = np.linalg.eigh(root.T @ information @ root)
    barely = values < _BARELY * values[:, -1:]
    values = np.where(values > _UNDETERMINED * values[:, -1:].clip(min=0.0), values, np.inf)
    vectors = root @ vectors
    wanted = np.einsum("mij,mi->mj", vectors, rhs)
    added, most = wanted**2 / values, _MOST_SILLS * sill + _MOST_OVERALL * wanted**2
    share = np.where(barely, most / np.maximum(added, most), 1.0) ** 2
    return np.einsum("mij,mj->mi", vectors, share * wanted / values)


class Weigher:
    """Simple kriging; or, given the overall `trend`, universal kriging in each neighbourhood.

    The overall one then serves only for the terms that a neighbourhood barely determines.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        trend: GeneralisedLeastSquares | None = None,
    ) -> None:
        self._data, self._covariance, self._trend = data, covariance, trend
        noise = data.noise + covariance.nugget
        self._systems = SmallSystems(covariance, data.sites.points, noise)

    def cross(self, points: Floats, index: Ints) -> Floats:
        """The covariance of each of `points` with its sites."""
        pairs = zip(points.T, self._data.sites.points.T, strict=True)
        return self._covariance.at([own[:, None] - sites[index] for own, sites in pairs])

    def __call__(self, index: Ints, cross: Floats, basis: Floats) -> Weights:
        """For places with the covariances `cross`, and the trend's `basis`."""
        near = self._data.basis[index].swapaxes(1, 2)
        local = near if self._trend else near[:, :0]
        solved = self._systems.solve(index, np.concatenate([cross[:, None], local], axis=1))
        weights, solved_basis = solved[:, 0], solved[:, 1:]
        explained = np.einsum("ij,ij->i", weights, cross)
        unexplained = basis - np.einsum("iqj,ij->iq", near, weights)
        if self._trend and local.size:
            information = np.einsum("iqj,irj->iqr", near, solved_basis)
            sill = abs(self._covariance.variance) + self._covariance.nugget
            multipliers = _pseudo_solve(information, unexplained, self._trend.coef_root, sill)
            reproduced = np.einsum("iqr,ir->iq", information, multipliers)
            weights = weights + np.einsum("iq,iqj->ij", multipliers, solved_basis)
            explained -= np.einsum("iq,iq->i", multipliers, reproduced)
            unexplained -= reproduced
        return Weights(index, weights, explained, unexplained)
