"""The covariance matrix of data under a Markov field."""

import numpy as np

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._lattice import Interpolation
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.markov._covariance import MarkovCovariance
from skcovprec.operators.markov._field import apply_spectrum


class MarkovMatrix(CovarianceMatrix):
    """K = A Q⁻¹ Aᵀ + R with a diagonal R. A product costs O(sites) and an FFT of the lattice."""

    covariance: MarkovCovariance

    @property
    def weights(self) -> Interpolation:
        return self.covariance.placement.weights

    def diagonals(self) -> list[Floats]:
        """R, then its derivatives."""
        own, *slopes = self.covariance.row_variances(self.weights)
        return [own + self.noise, *slopes]

    def kriged_nodes(self, columns: Floats) -> Floats:
        """Q⁻¹ Aᵀ `columns`, on the nodes."""
        return self.covariance.field.multiply(self.weights.matrix.T @ columns)

    def _matmat(self, columns: Floats) -> Floats:
        return (
            self.weights.matrix @ self.kriged_nodes(columns)
            + self.diagonals()[0][:, None] * columns
        )

    def derivative_products(self, columns: Floats) -> Floats:
        if self._arrays is not None:
            return self._arrays[1:] @ columns
        A, spectra = self.weights.matrix, self.covariance.spectra[1:]
        out, on_nodes = np.empty((len(spectra), *columns.shape)), A.T @ columns
        for result, spectrum, diagonal in zip(out, spectra, self.diagonals()[1:], strict=True):
            result[:] = A @ apply_spectrum(spectrum, on_nodes) + diagonal[:, None] * columns
        return out

    def cross_product(self, targets: Floats, columns: Floats) -> Floats:
        placement = self.covariance.placement
        at, rows = placement.scheme.lattice.interpolation(targets), placement.match(targets)[0]
        out = (self.covariance.fine_variance(at) * (rows >= 0))[:, None] * columns[rows]
        for span in spans(columns.shape[1], 1 + 2**22 // at.n_nodes):
            out[:, span] += at.matrix @ self.kriged_nodes(columns[:, span])
        return out

    def draws(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of the field on the nodes, and of the data."""
        field, deviation = self.covariance.field.draw(count, rng), np.sqrt(self.diagonals()[0])
        noise = deviation[:, None] * rng.standard_normal((len(deviation), count))
        return field, self.weights.matrix @ field + noise
