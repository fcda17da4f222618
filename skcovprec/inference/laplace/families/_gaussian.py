"""The field plus normal noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._contract import Family, Terms
from skcovprec.inference.laplace.families._links import IDENTITY
from skcovprec.kernels._parameters import Parameter


@dataclass(frozen=True)
class Gaussian(Family):
    noise_variance: float = 1.0

    name, link = "gaussian", IDENTITY

    @property
    def nugget(self) -> float:
        return self.noise_variance

    def parameters(self, unit: float) -> list[Parameter]:
        bounds = np.log(1e-8 * unit**2), np.log(1e2 * unit**2)
        return [Parameter("noise_variance", "nugget", bounds)]

    def started(self, y: Floats, noise: float) -> Self:
        return replace(self, noise_variance=noise)

    def check(self, y: Floats, exposure: Floats) -> None:
        """Any number can occur."""

    def rough(self, y: Floats, exposure: Floats) -> Floats:
        return y

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        slope = (y - f) / self.noise_variance
        curvature = np.full(slope.shape, 1 / self.noise_variance)
        return Terms(-slope * (y - f) / 2, slope, curvature, np.zeros(slope.shape))

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        return np.full(y.shape, -np.log(2 * np.pi * self.noise_variance) / 2)

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        return ndtr((f - y if upper else y - f) / np.sqrt(self.noise_variance))

    def edge(self, y: Floats, exposure: Floats) -> tuple[Floats, Floats, float]:
        return y, exposure, 1.0

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        return np.full(mean.shape, self.noise_variance)

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(f, np.sqrt(self.noise_variance))
