"""The covariance matrix of several variables, through the fast product of each structure."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._samples import Samples
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._coregional import Coregional, labelled_points, point_labels
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._table import ENTRY_SHARE


def value_sites(samples: Samples) -> Sites:
    """A labelled point for each value."""
    sample, variable = samples.labels
    return Sites(
        labelled_points(samples.sites.points[sample], variable, sample), samples.sites.axes
    )


def _mixed(matrix: Floats, table: Floats) -> Floats:
    """`matrix` times the axis of variables of a table of shape (n_samples, n_variables, k)."""
    return matrix @ table if table.shape[2] > 1 else (table[..., 0] @ matrix.T)[..., None]


def _low_rank_factor(sill: Floats, finest: Floats) -> Floats | None:
    """A with fewer columns than rows, if A Aᵀ is `sill` to the accuracy that a product has.

    `finest` is the least standard deviation that must be resolved in each variable.
    """
    values, vectors = np.linalg.eigh(sill / np.outer(finest, finest))
    kept = values >= min(ENTRY_SHARE, values[-1])
    roots = np.sqrt(values[kept].clip(min=0.0))
    return None if kept.all() else finest[:, None] * vectors[:, kept] * roots


def slope_products(covariance: Coregional, samples: Samples, fields: Sequence[Floats]) -> Floats:
    """Each derivative times some columns, from each of its parts times their table."""
    slopes, k = covariance.slopes, fields[0].shape[2]
    out = np.empty((len(slopes.parts), len(samples.labels[0]), k))
    for result, part, matrix in zip(out, *slopes, strict=True):
        result[:] = samples.listed(_mixed(matrix, fields[part]))
    return out


class CoregionalMatrix(CovarianceMatrix):
    """Among the values of `samples`. Each structure takes all the variables in one product."""

    covariance: Coregional

    def __init__(self, samples: Samples, covariance: Coregional, noise: Noise | Floats) -> None:
        super().__init__(value_sites(samples), covariance, noise)
        self.samples, silent = samples, np.zeros(len(samples))
        self._factors: list[Floats | None] = [None] * len(covariance.structures)
        self._structures = [
            CovarianceMatrix(samples.sites, structure, silent)
            for structure in covariance.structures
        ]

    @property
    def total_noise(self) -> Noise:
        return Noise(self.noise + self.covariance.sills[-1].diagonal()[self.samples.labels[1]])

    def updated(self, covariance: AnyCovariance, noise: Noise | None = None) -> Self:
        other = super().updated(covariance, noise)
        pairs = zip(self._structures, other.covariance.structures, strict=True)
        other._structures = [matrix.updated(structure) for matrix, structure in pairs]
        other._factors = [None] * len(self._factors)
        return other

    def resolve(self, variances: Floats) -> None:
        """A structure with a small sill needs less accuracy, and one of low rank fewer columns."""
        for sill, structure in zip(self.covariance.sills, self._structures, strict=False):
            own = sill.diagonal()[self.samples.labels[1]]
            structure.resolve(variances / np.maximum(own, variances))
        finest = np.sqrt([variances[own[own >= 0]].min() for own in self.samples.numbers.T])
        self._factors = [_low_rank_factor(sill, finest) for sill in self.covariance.sills[:-1]]

    def _matmat(self, columns: Floats) -> Floats:
        if self._arrays is not None:
            return self._arrays[0] @ columns
        table, sills = self.samples.tabulated(columns), self.covariance.sills
        total = _mixed(sills[-1], table)
        for sill, factor, structure in zip(sills, self._factors, self._structures, strict=False):
            own = table if factor is None else _mixed(factor.T, table)
            field = structure.matmat(own.reshape(len(own), -1)).reshape(own.shape)
            total += _mixed(sill if factor is None else factor, field)
        out = self.samples.listed(total)
        return out + self.noise[:, None] * columns if self.noise.any() else out

    def derivative_products(self, columns: Floats) -> Floats:
        table = self.samples.tabulated(columns)
        each = [
            x.products_with_derivatives(table.reshape(len(table), -1)) for x in self._structures
        ]
        fields = [*(x[0] for x in each), table, *(d for x in each for d in x[1:])]
        return slope_products(
            self.covariance, self.samples, [x.reshape(table.shape) for x in fields]
        )

    def cross_product(self, targets: Floats, columns: Floats) -> Floats:
        """Neighbouring `targets` at one place share their product."""
        places, variables, samples = point_labels(targets)
        new = np.r_[True, np.any(places[1:] != places[:-1], axis=1)]
        wanted, variable = np.unique(variables, return_inverse=True)
        table, sills = self.samples.tabulated(columns), self.covariance.sills
        total = np.zeros((new.sum(), len(wanted) * columns.shape[1]))
        for sill, structure in zip(sills, self._structures, strict=False):
            loaded = _mixed(sill[wanted], table).reshape(len(table), -1)
            total += structure.cross_product(places[new], loaded)
        out = total.reshape(len(total), len(wanted), -1)[np.cumsum(new) - 1, variable]
        own = np.flatnonzero((samples >= 0) & (samples < len(table)))
        out[own] += np.einsum("iv,ivk->ik", sills[-1][variables[own]], table[samples[own]])
        return out
