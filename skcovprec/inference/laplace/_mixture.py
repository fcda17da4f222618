"""A family's distribution, averaged over a normal field."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.laplace._measurements import Measurements
from skcovprec.inference.laplace.families._contract import Family
from skcovprec.inference.laplace.families._gaussian import Gaussian
from skcovprec.inference.laplace.families._links import IDENTITY, LOGIT
from skcovprec.inference.laplace.families._quadrature import normal_rule, over_points
from skcovprec.inference.prediction._predictive import Predictive, normal_exceedance

_SCORE_TOL = 1e-5  # How near a quantile's normal score is to that of its level.
_MOST_ROUNDS = 200


def _rule(
    family: Family, y: Floats, mean: Floats, std: Floats, exposure: Floats
) -> tuple[Floats, Floats]:
    """Nodes and weights that resolve the span of the field in which `y` is a likely value."""
    usual = y
    if family.link is LOGIT:
        usual = (y.clip(max=exposure) + 0.5) * exposure / (exposure + 1)
    elif family.discrete:
        usual = y + 0.5
    place = family.link.field(usual / exposure)
    if family.link is not IDENTITY:  # An amount of zero has no place of its own.
        usual, place = np.where(np.isfinite(place), [usual, place], [exposure, mean])
    width = family.terms(usual, place, exposure).curvature.clip(min=1e-300) ** -0.5
    return normal_rule(mean, std, place, width if family.link is IDENTITY else width.clip(max=2))


def _exceedance(family: Family, y: Floats, mean: Floats, std: Floats, exposure: Floats) -> Floats:
    if isinstance(family, Gaussian):
        return normal_exceedance(mean, np.sqrt(std**2 + family.noise_variance), y)
    within = y.clip(max(family.least, -1e150), 1e150)
    within = np.floor(within) if family.discrete else within
    nodes, weights = _rule(family, within, mean, std, exposure)
    chances = family.tail(within[:, None], nodes, exposure[:, None], upper=True)
    return np.where(y < family.least, 1.0, np.sum(weights * chances, axis=1).clip(0.0, 1.0))


def _quantile(family: Family, level: float, mean: Floats, std: Floats, exposure: Floats) -> Floats:
    """By false position on normal scores, in a variable t in which those are nearly linear."""
    typical = exposure * family.link.mean(mean)
    noise = np.sqrt(family.noise(mean, 0 * std, exposure))

    def value(t: Floats, rows: Ints) -> Floats:
        if family.link is IDENTITY:
            return mean[rows] + t * np.hypot(std, noise)[rows]
        y = (typical[rows] + family.discrete) * np.exp(t.clip(-300, 300))
        return np.floor(y) if family.discrete else y

    def miss(y: Floats, rows: Ints) -> Floats:
        chance = _exceedance(family, y, mean[rows], std[rows], exposure[rows])
        return -ndtri(chance.clip(1e-16, 1 - 1e-16)) - ndtri(level)

    out, rows = np.full(len(mean), family.least), np.arange(len(mean))
    step = np.ones(len(mean))
    if family.link is not IDENTITY:
        step = np.hypot(std, (noise / typical).clip(max=1.0))
        rows = rows[miss(out, rows) < 0]
    t, step = ndtri(level) * step[rows], step[rows]
    ends, misses = (
        np.array([[-np.inf], [np.inf]]).repeat(len(rows), axis=1),
        np.ones((2, len(rows))),
    )
    last = np.full(len(rows), -1)
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        off, each = miss(value(t, rows), rows), np.arange(len(rows))
        side = 1 * (off >= 0)
        again = side == last
        misses[1 - side, each] /= 1 + again  # The Illinois rule, so that both ends move.
        ends[side, each], misses[side, each], last = t, np.abs(off), side
        low, high = value(ends[0], rows), value(ends[1], rows)
        if family.discrete:
            done, out[rows] = high - low <= np.maximum(1, 1e-12 * low), high
        else:
            done, out[rows] = (
                (np.abs(off) < _SCORE_TOL) | (np.diff(ends, axis=0)[0] < 1e-9),
                value(t, rows),
            )
        step = step * (1 + again)
        t = t - np.sign(off + 1e-300) * step * np.clip(1.2 * np.abs(off), 0.05, 3.0)
        closed = np.isfinite(ends).all(axis=0)
        share = misses[0, closed] / misses[:, closed].sum(axis=0)
        share = share.clip(0.25, 0.75) if family.discrete else share
        t[closed] = ends[0, closed] + share * (ends[1, closed] - ends[0, closed])
        rows, t, step, last = rows[~done], t[~done], step[~done], last[~done]
        ends, misses = ends[:, ~done], misses[:, ~done]
    return out


@dataclass(frozen=True, eq=False)
class Mixture(Predictive):
    """Of a new measurement where the field is normal, or without `include_noise` of its mean.

    The arrays have shape (m,).
    """

    family: Family
    field_mean: Floats
    field_std: Floats
    exposure: Floats
    include_noise: bool = True

    @property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.field_mean, self.field_std, self.exposure

    def moments(self) -> tuple[Floats, Floats]:
        mean, variance = self.family.link.moments(self.field_mean, self.field_std)
        variance = variance * self.exposure**2
        if self.include_noise:
            variance += self.family.noise(*self._arrays)
        return (mean * self.exposure)[:, None], np.sqrt(variance)[:, None]

    def quantiles(self, levels: Floats) -> Floats:
        family, (mean, std, exposure) = self.family, self._arrays
        if isinstance(family, Gaussian) and self.include_noise:
            std = np.sqrt(std**2 + family.noise_variance)
        elif self.include_noise:
            each = [over_points(partial(_quantile, family, x), *self._arrays) for x in levels]
            return np.reshape(each, (len(levels), 1, len(mean))).T
        field = mean[:, None] + std[:, None] * ndtri(levels)
        return (exposure[:, None] * family.link.mean(field))[:, None]

    def exceedance(self, threshold: Floats) -> Floats:
        y = np.broadcast_to(threshold, (len(self.exposure), 1))[:, 0].astype(float)
        if self.include_noise:
            return over_points(partial(_exceedance, self.family), y, *self._arrays)[:, None]
        field = self.family.link.field(y / self.exposure)
        return normal_exceedance(self.field_mean, self.field_std, field)[:, None]

    def log_density(self, y: Floats, censored: Floats) -> Floats:
        """Of new measurements, or the log of the chance of those that are censored."""
        family = self.family
        if isinstance(family, Gaussian):
            std = np.sqrt(self.field_std**2 + family.noise_variance)
            scores = (y - self.field_mean) / std
            tails = np.log(ndtr(-censored * scores).clip(min=1e-300))
            return np.where(censored, tails, -(scores**2) / 2 - np.log(np.sqrt(2 * np.pi) * std))

        def integrate(y: Floats, censored: Floats, *arrays: Floats) -> Floats:
            nodes, weights = _rule(family, y, *arrays)
            rows = Measurements(y, arrays[2], censored)
            repeated = rows.take(np.arange(len(y)).repeat(nodes.shape[1]))
            values = repeated.terms(family, nodes.ravel()).value.reshape(nodes.shape)
            return logsumexp(values, b=weights, axis=1) + rows.constant(family)

        return over_points(integrate, y, censored, *self._arrays)
