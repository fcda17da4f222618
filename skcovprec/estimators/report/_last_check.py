"""The last check on a fit: that it beats a constant, and that its map is at the data's level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import skew
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._terms import either, setting
from skcovprec._runtime._typing import Floats
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._exact_model import exact_posterior
from skcovprec.inference.prediction._predictive import KnownNormal
from skcovprec.inference.prediction._scores import held_out_scores
from skcovprec.solvers._dense import DenseSolver

_CLEARLY_WORSE = 0.03  # As a share of the constant's score.
_N_ERRORS = 2.0
_FAR = 1.5  # The factor between two means, each counted from the least possible value.
_FEWEST_JUDGED = 12
# Values at least this skewed, with so many 5% quantiles under zero, call for a warp.
_VERY_SKEWED, _OFTEN_NEGATIVE = 1.0, 0.1


class CollapseWarning(UserWarning):
    """A fit failed its last check."""


def clearly_worse(scores: Floats, others: Floats, rival: str = "a constant") -> list[str]:
    """From the held-out scores of each row under the model and under its `rival`; low is good."""
    excess, usual = scores - others, others.mean()
    margin = max(_CLEARLY_WORSE * usual, _N_ERRORS * excess.std() / np.sqrt(len(excess)))
    if not excess.mean() > margin or usual <= 0:
        return []
    return [f"it predicts held-out values {excess.mean() / usual:.0%} worse than {rival} does"]


def off_level(means: Floats, values: Floats, least: float) -> list[str]:
    """From the map's `means` at the sites of `values`, none of which is under `least`."""
    mapped, level = means.mean() - least, values.mean() - least
    noise = _N_ERRORS * values.std() / np.sqrt(values.size)
    if level / _FAR - noise <= mapped <= level * _FAR + noise:
        return []
    return [f"its mean at the sites is {means.mean():.3g}, and the data's is {values.mean():.3g}"]


def collapsed(flaws: Sequence[str], remedy: str) -> list[Warning]:
    message = f"The fit fails its last check: {', and '.join(flaws)}. {remedy}"
    return [CollapseWarning(message)] if flaws else []


@dataclass(frozen=True)
class LastCheck:
    """The `flaws` of a Gaussian fit, and the share of its 5% quantiles that cannot be right."""

    flaws: tuple[str, ...] = ()
    negative: float = 0.0

    @classmethod
    def of(cls, posterior: Conditioned, kernel: Kernel, warp: Warp | None) -> "LastCheck":
        """Each of a sample of the rows is kriged from the others, by the exact model."""
        data = posterior.data
        rows = np.flatnonzero(data.reported[1] <= 100 * data.residual_variance)  # None is wild.
        if len(rows) < _FEWEST_JUDGED:
            return cls()
        data = data.take(sample := rows[:: -(-len(rows) // FEW_SITES)])
        data, rows = replace(data, sites=replace(data.sites, grid=None)), np.arange(len(data.sites))
        try:
            if posterior.follows_kernel:
                posterior, sample = exact_posterior(data, kernel, DenseSolver()), rows
            with np.errstate(divide="raise"):  # As where a class has one row in the sample.
                mean, std = (x[sample] for x in posterior.left_out().moments())
        except (ValueError, FloatingPointError):
            # The sample cannot determine the trend, or the matrix is singular.
            return cls()
        truth, noise = data.reported
        field = KnownNormal(mean, np.sqrt(std**2 + noise[:, None]))
        errors, scores, _ = held_out_scores(data, rows, field, warp)
        flaws = []
        if data.limits is None:
            level, spread = (x(truth, axis=0) * np.ones(mean.shape) for x in (np.mean, np.std))
            constant = held_out_scores(data, rows, KnownNormal(level, spread), warp)[1]
            flaws += clearly_worse(scores.mean(axis=1), constant.mean(axis=1))
        if warp and data.limits is None:
            flaws += off_level(warp.inverse(truth) - errors, warp.inverse(truth), warp.least)
        skewed = warp is None and truth.min() > 0 and skew(truth, axis=None) > _VERY_SKEWED
        return cls(tuple(flaws), skewed * float(np.mean(field.quantiles(np.array([0.05])) < 0)))

    def negative_quantiles(self) -> list[Warning]:
        message = (
            f"The values are positive and skewed, but {self.negative:.0%} of the 5% quantiles "
            f"are negative. Use {setting('warp', 'boxcox')}, or {setting('warp', 'auto')}"
            f"{either(' for AutoKriging', '')}."
        )
        return [UserWarning(message)] if self.negative > _OFTEN_NEGATIVE else []
