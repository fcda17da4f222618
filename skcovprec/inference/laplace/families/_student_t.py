"""The field plus noise with heavy tails."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betaln, stdtr

from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._contract import Family, Terms
from skcovprec.inference.laplace.families._links import IDENTITY
from skcovprec.kernels._parameters import Parameter, Transform

_ROUNDING = 0.1  # The width of the rounded corner of max(curvature, 0), in units of 1 / scale².


def _to_theta(df: Floats) -> Floats:
    return np.log(df - 2)


def _to_df(theta: Floats) -> Floats:
    return 2 + np.exp(theta)


@dataclass(frozen=True)
class StudentT(Family):
    """`df` stays above 2, so that a prediction has a standard deviation."""

    scale: float = 1.0
    df: float = 4.0

    name, link, log_concave = "student-t", IDENTITY, False

    def parameters(self, unit: float) -> list[Parameter]:
        return [
            Parameter("scale", "shape", (np.log(1e-3 * unit), np.log(10 * unit))),
            Parameter("df", "shape", (np.log(0.1), np.log(98)), Transform(_to_theta, _to_df)),
        ]

    def started(self, y: Floats, noise: float) -> Self:
        return replace(self, scale=float(np.sqrt(noise / 2)))

    def check(self, y: Floats, exposure: Floats) -> None:
        """Any number can occur."""

    def rough(self, y: Floats, exposure: Floats) -> Floats:
        """Wild values are brought in, so that they set no scale."""
        low, high = np.quantile(y, [0.1, 0.9])
        return y.clip(2 * low - high, 2 * high - low) if high > low else y

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        error, spread, power = y - f, self.df * self.scale**2, self.df + 1
        total = spread + error**2
        return Terms(
            -power / 2 * np.log1p(error**2 / spread),
            power * error / total,
            power * (2 * spread / total - 1) / total,
            2 * power * error / total * (4 * spread / total - 1) / total,
        )

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        return np.full(y.shape, -betaln(self.df / 2, 0.5) - np.log(np.sqrt(self.df) * self.scale))

    def weights(self, curvature: Floats, unit: float) -> tuple[Floats, Floats]:
        """An outlier's curvature is negative, which no noise variance can stand for."""
        root = np.hypot(curvature, _ROUNDING / self.scale**2)
        return (curvature + root) / 2, (1 + curvature / root) / 2

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        return stdtr(self.df, (f - y if upper else y - f) / self.scale)

    def edge(self, y: Floats, exposure: Floats) -> tuple[Floats, Floats, float]:
        return y, exposure, 1.0

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        return np.full(mean.shape, self.scale**2 * self.df / (self.df - 2))

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        return f + self.scale * rng.standard_t(self.df, f.shape)
