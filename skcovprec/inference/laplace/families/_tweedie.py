"""Amounts with exact zeros, as of rain or a catch: a Poisson number of gamma amounts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, gammainc, gammaincc, gammaln, logit, logsumexp, ndtr

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.inference.laplace.families._contract import Family, Terms, refuse_rows
from skcovprec.inference.laplace.families._links import LOG
from skcovprec.inference.laplace.families._quadrature import over_points
from skcovprec.kernels._parameters import Parameter, Transform

_OFFSETS = np.arange(-26, 39)  # Terms about the largest of a series: over 7 of its widths each way.
_MANY_AMOUNTS = 30.0  # Beyond this expected number, the saddlepoint tail errs by under 1e-4.


def _stride(centre: Floats, shape: float) -> Floats:
    """Of a series over the number of amounts. A long one is smooth, so some terms stand for all."""
    return np.where(centre > 25, np.floor(np.sqrt(centre / (1 + shape)) / 1.5).clip(min=1.0), 1.0)


def _to_theta(power: Floats) -> Floats:
    return logit(power - 1)


def _to_power(theta: Floats) -> Floats:
    return 1 + expit(theta)


@dataclass(frozen=True)
class Tweedie(Family):
    """The variance is `dispersion` × mean to the `power`, which is between 1 and 2."""

    dispersion: float = 1.0
    power: float = 1.5

    name, link, least = "tweedie", LOG, 0.0

    def parameters(self, unit: float) -> list[Parameter]:
        return [
            Parameter("dispersion", "shape", (-50.0, 50.0)),
            Parameter("power", "shape", (-3.0, 4.0), Transform(_to_theta, _to_power)),
        ]

    def started(self, y: Floats, noise: float) -> Self:
        return replace(self, dispersion=noise * (y.mean() or 1.0) ** (2 - self.power))

    def check(self, y: Floats, exposure: Floats) -> None:
        refuse_rows(y < 0, y, f"{option('family', 'tweedie')} needs values of zero or more")

    def rough(self, y: Floats, exposure: Floats) -> Floats:
        rates = y / exposure
        if not rates.any():
            return np.full(len(y), -2 * np.log(len(y) + 1.0))
        logs = np.log(rates + np.median(rates[rates > 0]) / 5)
        return logs + (np.log(rates.mean()) - logs.mean()) / 2

    @property
    def _shape(self) -> float:
        """That of one amount."""
        return (2 - self.power) / (self.power - 1)

    def _amounts(self, f: Floats, exposure: Floats) -> tuple[Floats, Floats]:
        """Their expected number, and the scale of each."""
        mean, p = exposure * LOG.mean(f), self.power
        rate = mean ** (2 - p) / (self.dispersion * (2 - p))
        return rate, mean / (rate * self._shape)

    def terms(self, y: Floats, f: Floats, exposure: Floats) -> Terms:
        (rate, scale), up, down = self._amounts(f, exposure), 2 - self.power, self.power - 1
        size = y / scale
        return Terms(
            -size - rate,
            down * size - up * rate,
            down**2 * size + up**2 * rate,
            up**3 * rate - down**3 * size,
        )

    def constant(self, y: Floats, exposure: Floats) -> Floats:
        """A series over the number of amounts."""
        shape, p, dispersion = self._shape, self.power, self.dispersion

        def series(y: Floats) -> Floats:
            likeliest = (y ** (2 - p) / (dispersion * (2 - p)))[:, None]
            stride = _stride(likeliest, shape)
            counts = np.ceil(likeliest) + stride * _OFFSETS
            j, each = counts.clip(min=1.0), (1 + shape) * np.log(likeliest) + shape * np.log(shape)
            logs = np.where(counts < 1, -np.inf, j * each - gammaln(j + 1) - gammaln(j * shape))
            return logsumexp(logs, axis=1) + np.log(stride[:, 0] / y)

        out = np.zeros(y.shape)
        out[y > 0] = over_points(series, y[y > 0])
        return out

    def _saddlepoint(self, size: Floats, rate: Floats) -> Floats:
        """Barndorff-Nielsen's normal score of a sum of `size` scales."""
        shape = self._shape
        tilt = np.log(np.maximum(size / (rate * shape), 1e-300)) / (1 + shape)
        tilt = np.where(np.abs(tilt) < 1e-5, 1e-5, tilt)  # At the mean the formula is 0 / 0.
        grown = np.exp(shape * tilt)
        gap = rate * (shape * grown * np.expm1(tilt) - np.expm1(shape * tilt))
        root = np.sign(tilt) * np.sqrt(2 * gap)
        wald = np.expm1(tilt) * np.sqrt(rate * shape * (1 + shape) * grown)
        return root + np.log(wald / root) / root

    def tail(self, y: Floats, f: Floats, exposure: Floats, upper: bool) -> Floats:
        rate, scale = self._amounts(f, exposure)
        size, rate = np.broadcast_arrays(y / scale, rate)
        out = -np.expm1(-rate) if upper else np.exp(-rate)
        many = (size > 0) & (rate * min(self._shape, 1.0) > _MANY_AMOUNTS)
        out[many] = ndtr(self._saddlepoint(size[many], rate[many]) * (-1 if upper else 1))
        rows = np.flatnonzero((size > 0) & ~many)
        size, rate, flat = size.ravel()[rows], rate.ravel()[rows], out.reshape(-1)
        flat[rows] *= not upper
        stride = _stride(rate, self._shape)
        count = np.floor(rate - 6 * np.sqrt(rate)).clip(min=1.0)
        while len(rows):
            chance = stride * np.exp(count * np.log(rate) - rate - gammaln(count + 1))
            flat[rows] += chance * (gammaincc if upper else gammainc)(count * self._shape, size)
            going = (count < rate) | (chance > 1e-8)
            rows, size, rate, stride = rows[going], size[going], rate[going], stride[going]
            count = count[going] + stride
        return out

    def noise(self, mean: Floats, std: Floats, exposure: Floats) -> Floats:
        return self.dispersion * LOG.power_mean(mean, std, exposure, self.power)

    def draw(self, f: Floats, exposure: Floats, rng: np.random.Generator) -> Floats:
        rate, scale = self._amounts(f, exposure)
        return rng.gamma(rng.poisson(np.minimum(rate, 1e18)) * self._shape, scale)
