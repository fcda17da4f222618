"""Kriging along the stack, for a layer that sees too little to say what its donors are worth."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import nnls
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, WhiteKernel

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.kernels._radial import Matern
from skcovprec.rasters.stacks._increments import semivariances

_N_BINS, _N_RANGES = 8, 12  # Of the lags in time, and of the ranges that are tried.
_FEWEST_BINS = 3  # With fewer, the variogram is taken as flat or as a line, whichever is larger.
_TINY = 1e-300


@dataclass(frozen=True)
class _Variogram:
    """Between two different layers. Even those of one date differ by the nugget."""

    nugget: float
    sill: float
    range: float

    def __call__(self, lags: Floats) -> Floats:
        return self.nugget - self.sill * np.expm1(-lags / self.range)

    @classmethod
    def fitted(cls, lags: Floats, halves: Floats, n_layers: int) -> "_Variogram":
        """To half the squared differences of pairs, by relative errors in bins of log lag."""
        shortest, longest = (lags[lags > 0].min(), lags.max()) if lags.any() else (1.0, 1.0)
        edges = np.geomspace(shortest, longest * 1.001, _N_BINS + 1)[1:]
        bins = np.unique(np.searchsorted(edges, lags), return_inverse=True)[1]
        counts = np.bincount(bins)
        at, seen = np.bincount(bins, lags) / counts, np.bincount(bins, halves) / counts
        if len(counts) < _FEWEST_BINS or not seen.all():
            return cls(float(halves.mean()), float(1e3 * halves.mean()), 1e3 * float(longest))
        fits, shares = [], np.sqrt(counts.clip(max=n_layers))  # Pairs share their layers.
        for reach in np.geomspace(shortest, 3 * longest, _N_RANGES):
            design, expected = np.column_stack([np.ones(len(at)), -np.expm1(-at / reach)]), seen
            for _ in range(3):
                coef = nnls(design * (shares / expected)[:, None], seen * shares / expected)[0]
                expected = design @ coef
            deviance = shares**2 @ (seen / expected + np.log(expected))
            fits.append((deviance, cls(float(coef[0]), float(coef[1]), float(reach))))
        return min(fits, key=lambda fit: fit[0])[1]

    def of_errors(self, lags: Floats) -> Floats:
        """The covariance of the differences between each layer and one at these signed `lags`."""
        between = self(np.abs(lags[:, None] - lags)) * (1 - np.eye(len(lags)))
        return self(np.abs(lags))[:, None] + self(np.abs(lags)) - between


def _pair_moments(layers: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """The pairs that share cells, with the mean and the variance of their differences there."""
    flat = layers.reshape(len(layers), -1)
    known = np.isfinite(flat).astype(float)
    flat = np.nan_to_num(flat - np.nanmean(flat))
    counts, sums, squares = known @ known.T, flat @ known.T, flat**2 @ known.T
    a, b = np.nonzero(np.triu(counts >= max(np.triu(counts, 1).max() / 10, 1), 1))
    mean = (sums - sums.T)[a, b] / counts[a, b]
    variance = (squares + squares.T - 2 * flat @ flat.T)[a, b] / counts[a, b] - mean**2
    return a, b, mean, variance.clip(0)


def _pattern_kernel(differences: Floats, step: int, variance: float) -> Kernel:
    """In cells, with the shape that the `differences` of layers have at every `step`-th cell."""
    lag, cells = max(max(differences.shape[1:]) // 8, 2), np.ones(differences.shape[1:], bool)
    centred = differences - np.nanmean(differences, axis=(1, 2), keepdims=True)
    shares = semivariances(centred, cells, (1, lag)) / max(np.nanmean(centred**2), _TINY)
    rough, far = shares.clip(0.01, 0.95)
    smooth = ConstantKernel((1 - rough) * variance) * Matern(-lag * step / np.log1p(-far), nu=0.5)
    return smooth + WhiteKernel(rough * variance)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Weights of the layers `chosen`, and the covariance of the error: a level and a pattern."""

    chosen: Ints
    weights: Floats
    kernel: Kernel


def interpolation(thumbnails: Floats, step: int, lags: Floats, most: int) -> Interpolation | None:
    """From at `most` so many of the layers at these signed `lags`. None if no two share a cell."""
    a, b, mean, variance = _pair_moments(thumbnails)
    if not len(a):
        return None
    apart, count = np.abs(lags[a] - lags[b]), len(lags)
    level, pattern = (_Variogram.fitted(apart, x / 2, count) for x in (mean**2, variance))
    seen = np.isfinite(thumbnails).sum(axis=(1, 2))
    chosen = np.argsort(np.abs(lags), kind="stable")[:most]
    of_level, of_pattern = level.of_errors(lags[chosen]), pattern.of_errors(lags[chosen])
    of_pattern += np.diag(1 - seen[chosen] / seen.max()) * variance.mean() / 2  # Their own gaps.
    floor = (1e-7 * np.nanmax(np.abs(thumbnails))) ** 2 or _TINY**0.5
    total = of_level + of_pattern
    weights = np.linalg.solve(
        total + (1e-9 * total.max() + floor) * np.eye(len(chosen)), np.ones(len(chosen))
    )
    weights /= weights.sum()
    # The level's variance is estimated from one number a layer, so its intervals are Student's.
    student = (stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)) ** 2
    nearest = np.argsort(apart, kind="stable")[:count]
    differences = thumbnails[a[nearest]] - thumbnails[b[nearest]]
    kernel = _pattern_kernel(differences, step, weights @ of_pattern @ weights + floor)
    kernel += ConstantKernel(student * (weights @ of_level @ weights) + floor)
    return Interpolation(chosen, weights, kernel)
