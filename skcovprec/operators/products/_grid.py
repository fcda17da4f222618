"""Exact covariance products on a lattice with gaps, by FFT."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import fft

from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._covariance import Covariance, evaluate


class GridProduct:
    """Multiplies by the covariance between two sets of lattice nodes, in O(N log N).

    The box of N cells around the nodes is padded to twice its size, where the convolution
    is periodic. That changes no entry of the matrix, and needs no positive definiteness.
    """

    def __init__(self, spacing: Floats, sources: Ints, targets: Ints | None = None) -> None:
        both = sources if targets is None else np.vstack([sources, targets])
        corner = both.min(axis=0)
        self._box = tuple(int(size) for size in both.max(axis=0) - corner + 1)
        self._period = tuple(fft.next_fast_len(2 * size - 1, real=True) for size in self._box)
        self._spacing = spacing
        cells = np.ravel_multi_index(tuple((both - corner).T), self._box)
        self._sources = cells[: len(sources)]
        self._targets = cells if targets is None else cells[len(sources) :]
        self._spectra: dict[Covariance, Floats] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_spectra": {}}

    def _spectrum(self, part: Covariance) -> Floats:
        # An even function needs half of its lags: those that are not negative on the last axis.
        steps = [fft.fftfreq(size, 1 / size) for size in self._period[:-1]]
        lags = np.ix_(*map(np.multiply, self._spacing, [*steps, np.arange(self._box[-1])]))
        (half,) = evaluate([part], lags.__getitem__, (*self._period[:-1], self._box[-1]))
        half[..., 0] /= 2
        return 2 * fft.rfftn(half, self._period).real

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """It is exact for any stationary covariance."""
        return True

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""
        known = self._spectra
        new = [part for part in parts if part not in known]
        if new:
            known = dict(list(known.items())[-len(parts) :]) if len(new) == len(parts) else known
            known = known | dict(zip(new, thread_map(self._spectrum, new), strict=True))
            self._spectra = known
        out = np.empty((len(parts), columns.shape[1], len(self._targets)))
        box, period = self._box, self._period

        def convolve(column: int) -> None:
            # One axis at a time, so that lines which hold only padding are not transformed.
            image = np.bincount(self._sources, columns[:, column], prod(box)).reshape(box)
            waves = fft.rfft(image, period[-1])
            for axis in reversed(range(len(box) - 1)):
                waves = fft.fft(waves, period[axis], axis, overwrite_x=True)
            for k, part in enumerate(parts):
                back = np.multiply(waves, known[part], out=waves if k == len(parts) - 1 else None)
                for axis in range(len(box) - 1):
                    back = fft.ifft(back, axis=axis, overwrite_x=True)
                    back = back[(slice(None),) * axis + (slice(box[axis]),)]
                image = fft.irfft(back, period[-1])[..., : box[-1]]
                np.take(image, self._targets, out=out[k, column], mode="clip")

        thread_map(convolve, range(columns.shape[1]))
        return out.transpose(0, 2, 1)
