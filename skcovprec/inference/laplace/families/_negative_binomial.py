"""Counts that vary more than Poisson's: the variance is mean + mean² / `shape`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, betaln, expit

from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._binomial import logistic_terms
from skcovprec.inference.laplace.families._contract import Terms
from skcovprec.inference.laplace.families._links import LOG
from skcovprec.inference.laplace.families._poisson import Poisson
from skcovprec.kernels._parameters import Parameter


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    shape: float = 1.0

    name = "negative-binomial"

    def parameters(self, unit: float) -> list[Parameter]:
        return [Parameter("shape", "shape", (np.log(1e-3), np.log(1e4)))]

    def started(self, y: Floats, noise: float) -> Self:
        return replace(self, shape=1 / max(noise - 1 / (y.mean() + 1e-9), noise / 5))

    def _log_odds(self, f: Floats, exposure: Floats) -> Floats:
        return f + np.log(exposure / self.shape)

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        return logistic_terms(y, self.shape, self._log_odds(f, exposure))

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        return -betaln(y + 1, self.shape) - np.log(y + self.shape)

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        odds, count = self._log_odds(f, exposure), np.floor(y) + 1
        if upper:
            return betainc(count, self.shape, expit(odds))
        return betainc(self.shape, count, expit(-odds))

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        square = LOG.power_mean(mean, std, exposure, 2)
        return super().noise(mean, std, exposure) + square / self.shape

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        return super().draw(f, exposure * rng.gamma(self.shape, 1 / self.shape, f.shape), rng)
