"""The matrix of a `LoadedCovariance`, through the fast products of its structures."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._loaded import LoadedCovariance, Loading
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix


class LoadedMatrix(CovarianceMatrix):
    """Σ Dₖ Kₖ Dₖ + noise. `places` are the sites less the coordinates that only loadings read."""

    covariance: LoadedCovariance

    def __init__(
        self, sites: Sites, places: Sites, covariance: LoadedCovariance, noise: Noise | Floats
    ) -> None:
        super().__init__(sites, covariance, noise)
        silent = np.zeros(len(sites))
        self._structures = [CovarianceMatrix(places, t.structure, silent) for t in covariance.terms]

    def updated(self, covariance: AnyCovariance, noise: Noise | None = None) -> Self:
        other = super().updated(covariance, noise)
        pairs = zip(self._structures, other.covariance.terms, strict=True)
        other._structures = [matrix.updated(term.structure) for matrix, term in pairs]
        return other

    def _terms(self) -> Iterator[tuple[Loading, CovarianceMatrix]]:
        return zip((t.loading for t in self.covariance.terms), self._structures, strict=True)

    def _matmat(self, columns: Floats) -> Floats:
        out = self.noise[:, None] * columns
        for loading, structure in self._terms():
            weights = loading(self.sites.points)[0, :, None]
            out += weights * structure.matmat(weights * columns)
        return out

    def derivative_products(self, columns: Floats) -> Floats:
        out = np.zeros((len(self.covariance.terms[0].structure.derivatives), *columns.shape))
        for loading, structure in self._terms():
            both = loading(self.sites.points)[: 1 + len(out), :, None]
            weights, slopes = both[0], both[1:]
            plain = structure.matmat(weights * columns)
            out += weights * structure.derivative_products(weights * columns) + slopes * plain
            for result, slope in zip(out, slopes, strict=True):
                if slope.any():
                    result += weights * structure.matmat(slope * columns)
        for result, noise_slope in zip(out, self.own_noise.slopes, strict=False):
            result += np.reshape(noise_slope, (-1, 1)) * columns
        return out

    def cross_product(self, targets: Floats, columns: Floats) -> Floats:
        out, places = (
            np.zeros((len(targets), columns.shape[1])),
            targets[:, : self.covariance.n_axes],
        )
        for loading, structure in self._terms():
            loaded = loading(self.sites.points)[0, :, None] * columns
            out += loading(targets)[0, :, None] * structure.cross_product(places, loaded)
        return out
