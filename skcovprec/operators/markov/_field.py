"""Fields on a periodic lattice whose precisions are polynomials in a difference operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import prod

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import fft
from scipy.signal import convolve
from scipy.sparse import block_diag, csr_array

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._lattice import neighbours

WELL_CONDITIONED = 1e12
"""The condition number up to which a precision matrix is chosen."""

ILL_CONDITIONED = 1e14
"""The condition number from which rounding spoils its factor."""


def operator_stencil(diffusion: Floats) -> Floats:
    """L = −∇·(H∇) by central differences, for H = `diffusion` in units of cells."""
    d = len(diffusion)
    stencil, unit = np.zeros((3,) * d), np.eye(d, dtype=int)
    stencil[(1,) * d] = 2 * np.trace(diffusion)
    for sign in (1, -1):
        for p in range(d):
            stencil[tuple(1 + sign * unit[p])] = -diffusion[p, p]
        for p, q in combinations(range(d), 2):
            stencil[tuple(1 + sign * (unit[p] + unit[q]))] = -diffusion[p, q] / 2
            stencil[tuple(1 + sign * (unit[p] - unit[q]))] = diffusion[p, q] / 2
    return stencil


def operator_symbol(diffusion: Floats, shape: tuple[int, ...]) -> Floats:
    """The eigenvalues of L, in the order of an FFT."""
    angles = np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in shape))
    symbol = np.zeros(shape)
    for p, angle in enumerate(angles):
        symbol += 4 * diffusion[p, p] * np.sin(angle / 2) ** 2
    for p, q in combinations(range(len(shape)), 2):
        symbol += 2 * diffusion[p, q] * np.sin(angles[p]) * np.sin(angles[q])
    return symbol


def polynomial_stencil(coefficients: Floats, stencil: Floats) -> Floats:
    """The stencil of Σ bₖ Lᵏ, by Horner's rule."""
    out = np.full((1,) * stencil.ndim, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        out = convolve(out, stencil, method="direct")
        out.flat[out.size // 2] += coefficient
    return out


def periodic_matrix(stencil: Floats, shape: tuple[int, ...]) -> csr_array:
    """The matrix that applies a centred stencil on a periodic lattice, with nodes in C order."""
    steps, n = np.argwhere(stencil) - np.array(stencil.shape) // 2, prod(shape)
    values, indptr = np.tile(stencil[stencil != 0], n), len(steps) * np.arange(n + 1)
    matrix = csr_array((values, neighbours(shape, steps).ravel(), indptr), shape=(n, n))
    matrix.sum_duplicates()
    return matrix


def apply_spectrum(spectrum: Floats, columns: Floats) -> Floats:
    """The circulant matrix with these eigenvalues, times `columns` of shape (nodes, k)."""
    shape, axes = spectrum.shape, tuple(range(1, spectrum.ndim + 1))
    waves = fft.rfftn(columns.T.reshape(-1, *shape), axes=axes)
    waves *= spectrum[..., : shape[-1] // 2 + 1]
    return fft.irfftn(waves, shape, axes).reshape(-1, spectrum.size).T


@dataclass(frozen=True, eq=False)
class MarkovField:
    """A sum of independent fields, each of precision Σ bₖ Lᵏ for one b of `polynomials`.

    The change of a field with a parameter is given in the same form.
    """

    shape: tuple[int, ...]
    diffusion: Floats
    polynomials: Sequence[Floats]

    @cached_property
    def symbol(self) -> Floats:
        """The eigenvalues of L."""
        return operator_symbol(self.diffusion, self.shape)

    @cached_property
    def eigenvalues(self) -> list[Floats]:
        """Of each precision."""
        return [np.asarray(polyval(self.symbol, b), float) for b in self.polynomials]

    @cached_property
    def spectrum(self) -> Floats:
        """The eigenvalues of the covariance matrix of the sum."""
        return np.sum([1 / values for values in self.eigenvalues], axis=0)

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(len(b) - 1 for b in self.polynomials)

    @property
    def condition(self) -> float:
        """The largest condition number among the precisions."""
        return max(float(values.max() / values.min()) for values in self.eigenvalues)

    def log_determinant(self) -> float:
        """Of the precision of all the fields together."""
        return sum(float(np.log(values).sum()) for values in self.eigenvalues)

    def stencils(self) -> Sequence[Floats]:
        stencil = operator_stencil(self.diffusion)
        return [polynomial_stencil(b, stencil) for b in self.polynomials]

    def precision(self) -> csr_array:
        """One diagonal block for each field."""
        blocks = [periodic_matrix(stencil, self.shape) for stencil in self.stencils()]
        return csr_array(block_diag(blocks, format="csr"))

    def multiply(self, columns: Floats) -> Floats:
        """The covariance matrix of the sum, times `columns` of shape (nodes, k)."""
        return apply_spectrum(self.spectrum, columns)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the sum, of shape (nodes, count)."""
        normals = rng.standard_normal((count, self.spectrum.size)).T
        return apply_spectrum(np.sqrt(self.spectrum), normals)

    def eigenvalue_slopes(self, change: "MarkovField") -> list[Floats]:
        pairs, symbol = zip(self.polynomials, change.polynomials, strict=True), self.symbol
        moved = operator_symbol(change.diffusion, self.shape)
        return [polyval(symbol, db) + polyval(symbol, polyder(b)) * moved for b, db in pairs]

    def stencil_slopes(self, change: "MarkovField") -> list[Floats]:
        stencil, moved = operator_stencil(self.diffusion), operator_stencil(change.diffusion)
        slopes = [polynomial_stencil(db, stencil) for db in change.polynomials]
        for slope, b in zip(slopes, self.polynomials, strict=True):
            if len(b) > 1:
                derivative = polynomial_stencil(polyder(b).astype(float), stencil)
                slope += convolve(derivative, moved, method="direct")
        return slopes
