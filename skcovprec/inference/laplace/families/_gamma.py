"""Positive amounts, whose standard deviation is the mean over √`shape`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._contract import Family, Terms, refuse_rows
from skcovprec.inference.laplace.families._links import LOG
from skcovprec.kernels._parameters import Parameter


@dataclass(frozen=True)
class Gamma(Family):
    shape: float = 1.0

    name, link, least = "gamma", LOG, 0.0

    def parameters(self, unit: float) -> list[Parameter]:
        return [Parameter("shape", "shape", (np.log(1e-2), np.log(1e5)))]

    def started(self, y: Floats, noise: float) -> Self:
        return replace(self, shape=1 / noise + 0.4)

    def check(self, y: Floats, exposure: Floats) -> None:
        remedy = f"{option('family', 'tweedie')} takes zeros." if y.min() == 0 else ""
        refuse_rows(y <= 0, y, f"{option('family', 'gamma')} needs positive values", remedy)

    def rough(self, y: Floats, exposure: Floats) -> Floats:
        return np.log(y / exposure)

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        ratio, shape = y / exposure * LOG.mean(-f), self.shape
        value = shape * (np.log(ratio) - (ratio - 1))
        return Terms(value, shape * (ratio - 1), shape * ratio, -shape * ratio)

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        return self.shape * (np.log(self.shape) - 1) - gammaln(self.shape) - np.log(y)

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        return (gammaincc if upper else gammainc)(
            self.shape, self.shape * y / exposure * LOG.mean(-f)
        )

    def edge(self, y: Floats, exposure: Floats) -> tuple[Floats, Floats, Floats]:
        return y, exposure, y

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        return LOG.power_mean(mean, std, exposure, 2) / self.shape

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        return rng.gamma(self.shape, exposure * LOG.mean(f) / self.shape)
