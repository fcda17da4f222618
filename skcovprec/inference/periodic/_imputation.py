"""The complete data of a periodic model: values on the whole lattice, in Fourier space."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.operators.periodic._embedding import is_definite
from skcovprec.operators.periodic._matrix import PeriodicMatrix, Waves


def nugget_on_lattice(matrix: PeriodicMatrix) -> bool:
    """Whether each row is a value of the lattice itself, nugget included, as in the paper."""
    return matrix.one_per_cell and not matrix.noise.any()


@dataclass(frozen=True, eq=False)
class Realisation:
    """The transform of a lattice's values, and each row's error from its cell's value."""

    waves: Waves
    errors: Floats


@dataclass(frozen=True, eq=False)
class Power:
    """The squares of a `Realisation`, summed over `count` of them."""

    waves: Floats
    errors: Floats
    count: int = 1

    @classmethod
    def of(cls, *drawn: Realisation) -> "Power":
        waves = np.sum([one.waves.real**2 + one.waves.imag**2 for one in drawn], axis=0)
        return cls(waves, np.sum([one.errors**2 for one in drawn], axis=0), len(drawn))


class CompleteModel:
    """Independent waves of variances `spectrum`, and row errors of variances `noise`.

    Rows have errors of their own only if they share cells or have known noise. Every method
    costs O(m log m) for m cells.
    """

    def __init__(self, matrix: PeriodicMatrix) -> None:
        self._torus, self._weights = matrix.torus, matrix.torus.embedding.multiplicity
        shared = nugget_on_lattice(matrix) * matrix.nuggets
        spectra = matrix.spectra + shared.reshape(-1, *[1] * (matrix.spectra.ndim - 1))
        if not is_definite(spectra[0]):
            raise SingularCovariance(
                f"The {self._torus.embedding.kind} embedding is not positive definite at these "
                "parameters. Use embedding='wrapped', a larger tau, or a nugget (WhiteKernel)."
            )
        self.spectrum = spectra[0].clip(min=1e-16 * spectra[0].max() + 1e-300)
        self.noise = matrix.noise + matrix.nuggets[0] - shared[0]
        self._slopes, self._noise_slopes = spectra[1:], (matrix.nuggets - shared)[1:]
        self._precision = 1 / np.where(self.noise > 0, self.noise, np.inf)

    @property
    def size(self) -> int:
        """The number of independent values."""
        return self._torus.embedding.size + int(np.count_nonzero(self.noise))

    def draw(self, rng: np.random.Generator) -> Realisation:
        waves = np.sqrt(self.spectrum) * self._torus.white_noise(rng)
        if not self.noise.any():
            return Realisation(waves, self.noise)
        return Realisation(waves, np.sqrt(self.noise) * rng.standard_normal(len(self.noise)))

    def observe(self, drawn: Realisation) -> Floats:
        """The data that `drawn` would give."""
        return self._torus.to_sites(drawn.waves.copy()) + drawn.errors

    def krige(self, solved: Floats) -> Realisation:
        """The mean of the complete data given y, from `solved` = K⁻¹ y."""
        return Realisation(self.spectrum * self._torus.to_waves(solved), self.noise * solved)

    def condition(self, drawn: Realisation, solved: Floats) -> Realisation:
        """A draw given y, from `solved` = K⁻¹ (y - `observe(drawn)`)."""
        mean = self.krige(solved)
        return Realisation(drawn.waves + mean.waves, drawn.errors + mean.errors)

    def logdet(self) -> float:
        rows = np.log(self.noise[self.noise > 0]).sum()
        return float(np.sum(np.log(self.spectrum) @ self._weights) + rows)

    def quadratic(self, power: Power) -> float:
        """zᵀ R⁻¹ z."""
        lattice = np.sum(power.waves / self.spectrum @ self._weights)
        return float(lattice + power.errors @ self._precision)

    def slope_forms(self, power: Power) -> Floats:
        """zᵀ R⁻¹ Rⱼ R⁻¹ z for each derivative Rⱼ."""
        whitened = power.waves / self.spectrum / self.spectrum * self._weights
        lattice = np.tensordot(self._slopes, whitened, whitened.ndim)
        return lattice + self._noise_slopes * (power.errors @ self._precision**2)

    def traces(self) -> Floats:
        """tr(R⁻¹ Rⱼ)."""
        return self.slope_forms(Power(self.spectrum, self.noise))

    def information(self) -> Floats:
        """½ tr(R⁻¹ Rⱼ R⁻¹ Rₖ)."""
        ratios = self._slopes / self.spectrum * np.sqrt(self._weights)
        flat = ratios.reshape(len(ratios), -1)
        rows = np.outer(self._noise_slopes, self._noise_slopes) * np.sum(self._precision**2)
        return (flat @ flat.T + rows) / 2
