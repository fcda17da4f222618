"""The data's covariance matrix under a periodic model."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._contract import AnyCovariance, require_stationary
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._noise import Noise
from skcovprec.operators._covariance_matrix import CovarianceMatrix, require_dense_memory
from skcovprec.operators.periodic._embedding import Embedding

Waves = NDArray[np.complex128]


class Torus:
    """Moves values between sites and the unitary Fourier transform of a periodic lattice."""

    def __init__(self, embedding: Embedding, points: Floats) -> None:
        self.embedding, self._box = embedding, embedding.grid.shape
        self.nodes = embedding.grid.indices(points)
        self.cells = np.ravel_multi_index(tuple(self.nodes.T), self._box)

    def to_waves(self, values: Floats) -> Waves:
        """The transform of the image that holds the sum of the `values` in each cell."""
        # One axis at a time, so that lines which hold only padding are not transformed.
        period = self.embedding.period
        image = np.bincount(self.cells, values, np.prod(self._box)).reshape(self._box)
        waves = fft.rfft(image, period[-1], norm="ortho")
        for axis in reversed(range(len(period) - 1)):
            waves = fft.fft(waves, period[axis], axis, "ortho", overwrite_x=True)
        return waves

    def to_sites(self, waves: Waves) -> Floats:
        """The inverse transform, at the sites. It overwrites `waves`."""
        for axis, size in enumerate(self._box[:-1]):
            waves = fft.ifft(waves, axis=axis, norm="ortho", overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(size),)]
        image = fft.irfft(waves, self.embedding.period[-1], norm="ortho")
        return np.take(image[..., : self._box[-1]], self.cells)

    def white_noise(self, rng: np.random.Generator) -> Waves:
        """The transform of an image of independent standard normals."""
        return fft.rfftn(rng.standard_normal(self.embedding.period), norm="ortho")

    def convolve(self, spectrum: Floats, columns: Floats) -> Floats:
        """The sites' block of the circulant with these eigenvalues, times `columns`."""
        out = np.empty(columns.shape[::-1])

        def fill(k: int) -> None:
            waves = self.to_waves(columns[:, k])
            waves *= spectrum
            out[k] = self.to_sites(waves)

        thread_map(fill, range(len(out)))
        return out.T

    def block(self, spectrum: Floats) -> Floats:
        """That block, dense."""
        period = self.embedding.period
        image = np.tile(fft.irfftn(spectrum, period), (2,) * len(period))
        place = np.ravel_multi_index(tuple(self.nodes.T), image.shape)
        return np.take(image, place[:, None] + np.ravel_multi_index(period, image.shape) - place)


class PeriodicMatrix(CovarianceMatrix):
    """R₁₁ + nugget + diag(`noise`), for the sites' block R₁₁ of a nested block circulant.

    `covariance` stays the stationary one that it approximates. `on_product` is told the number of
    columns in each product, if it is set.
    """

    on_product: Callable[[int], None] | None = None

    def __init__(
        self, sites: Sites, covariance: AnyCovariance, noise: Floats, embedding: Embedding
    ) -> None:
        super().__init__(sites, require_stationary(covariance), noise)
        self.torus = Torus(embedding, sites.points)
        self.one_per_cell = len(np.unique(self.torus.cells)) == len(sites)
        self._spectra: Floats | None = None

    def updated(self, covariance: AnyCovariance, noise: Noise | None = None) -> Self:
        other = super().updated(covariance, noise)
        other._spectra = None
        return other

    def scaled(self, covariance: AnyCovariance, factor: float) -> Self:
        """`updated`, for a covariance without derivatives that is `factor` times this one."""
        other = self.updated(covariance)
        other._spectra = None if self._spectra is None else factor * self._spectra[:1]
        return other

    @property
    def parts(self) -> tuple[Covariance, ...]:
        """The covariance, then its derivatives."""
        covariance = require_stationary(self.covariance)
        return (covariance, *covariance.derivatives)

    @property
    def nuggets(self) -> Floats:
        """The nugget of each of `parts`."""
        return np.array([part.nugget for part in self.parts])

    @property
    def spectra(self) -> Floats:
        """The eigenvalues of the field of each of `parts`."""
        if self._spectra is None:
            self._spectra = self.torus.embedding.spectra(self.parts)
        return self._spectra

    def arrays(self) -> Floats:
        if self._arrays is None:
            require_dense_memory(self.shape[0], len(self.parts) - 1)
            arrays = np.array([self.torus.block(spectrum) for spectrum in self.spectra])
            for array, nugget in zip(arrays, self.nuggets, strict=True):
                array.flat[:: len(array) + 1] += nugget
            self._arrays = self._with_own_noise(arrays)
        return self._arrays

    def _fields(self, parts: Sequence[Covariance], columns: Floats) -> Iterable[Floats]:
        if self.on_product:
            self.on_product(len(parts) * columns.shape[1])
        return (self.torus.convolve(self.spectra[self.parts.index(p)], columns) for p in parts)
