"""Counts of independent events."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, xlogy

from skcovprec._runtime._terms import either, option
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._contract import Family, Terms, check_counts, unshrunk
from skcovprec.inference.laplace.families._links import LOG

_LARGEST_RATE = 1e18  # NumPy draws no larger counts.


@dataclass(frozen=True)
class Poisson(Family):
    name, link, discrete, least = "poisson", LOG, True, 0.0

    def check(self, y: Floats, exposure: Floats) -> None:
        remedy = (
            f"For a rate, give the count and its {either('exposure', '--exposure')}; for an "
            f"amount, {option('family', 'tweedie')}."
        )
        check_counts(self.name, y, remedy)

    def rough(self, y: Floats, exposure: Floats) -> Floats:
        total = y.sum() + 0.5
        logs = np.log(y + 0.5) - np.log(exposure * total / exposure.sum() + 0.5)
        # Large counts tell their own level, and small ones need that of their sum.
        level = np.log(total / exposure.sum()) + logs.mean() * np.mean(y > 0)
        return unshrunk(logs, level, total / len(y))

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        mean = exposure * LOG.mean(f)
        # About the saturated fit, so that large counts cost no digits.
        return Terms(y * np.log(mean / np.maximum(y, 1)) + y - mean, y - mean, mean, mean)

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        return xlogy(y, y) - y - gammaln(y + 1)

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        return (gammainc if upper else gammaincc)(np.floor(y) + 1, exposure * LOG.mean(f))

    def edge(self, y: Floats, exposure: Floats) -> tuple[Floats, Floats, Floats]:
        return y + 1, exposure, y + 1

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        return LOG.power_mean(mean, std, exposure, 1)

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.minimum(exposure * LOG.mean(f), _LARGEST_RATE)).astype(float)
