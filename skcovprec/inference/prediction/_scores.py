"""Scores of predictions of held-out values, in the units of the values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._crps import CRPS_LEVELS, crps, crps_from_quantiles
from skcovprec.inference.prediction._predictive import Predictive
from skcovprec.inference.prediction._warped import WarpedNormal


def held_out_scores(data: Observations, rows: Ints, field: Predictive, warp: Warp | None) -> Floats:
    """Error, CRPS and whether the 95% interval holds, stacked, for the `field` at these `rows`.

    With censored data, a prediction and its value are both cut off at the limits.
    """
    (mean, std), truth = field.moments(), data.reported[0][rows]
    reach = ndtri(0.975) * std
    if warp is None and data.limits is None:
        return np.array(
            [truth - mean, crps(np.abs(truth - mean), std), np.abs(truth - mean) <= reach]
        )
    low, high = np.array(-np.inf), np.array(np.inf)
    above: Floats | float = 0.0  # At its limit itself, an indicator has its lower value.
    if data.limits:
        low, high = (x[rows, None] for x in data.limits.scored_range())
        above = 1e-300 * data.limits.sides[rows, None]
    inside = ((mean - reach).clip(low, high) <= truth) & (truth <= (mean + reach).clip(low, high))
    if warp:
        field = WarpedNormal(warp, field)
        low, high = (np.where(np.isinf(x), x, warp.inverse(x)) for x in (low, high + 1e-300))
        truth = warp.inverse(truth + above)
    quantiles = field.quantiles(CRPS_LEVELS).clip(low[..., None], high[..., None])
    errors = truth - (quantiles.mean(axis=-1) if data.limits else field.mean())
    return np.array([errors, crps_from_quantiles(truth, quantiles, CRPS_LEVELS), inside])


def rank_bounds(exceedance: Callable[[Floats], Floats], y: Floats) -> Floats:
    """The chances of a value under each of `y`, and of one that is not above it, as two rows."""
    just_under = y - 1e-9 * (np.abs(y) + np.ptp(y)) - 1e-300
    return 1 - np.array([exceedance(just_under), exceedance(y)]).reshape(2, -1)


def rank_coverage(bounds: Floats, level: float) -> float:
    """The share of values inside central intervals, from their `rank_bounds`.

    A value that has a chance of its own, as a zero of rain does, counts by the part of that chance
    which is inside. Otherwise intervals of every level would cover all the zeros.
    """
    (low, high), ends = bounds, ((1 - level) / 2, (1 + level) / 2)
    inside = 1.0 * ((ends[0] <= high) & (high <= ends[1]))
    np.divide(high.clip(*ends) - low.clip(*ends), high - low, out=inside, where=high > low)
    return float(inside.mean())


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of values that were left out in the way that `name` says.

    `losses` have an entry for each value. `ranks` are its `rank_bounds`, unless it is a class.
    """

    name: str
    losses: dict[str, Floats]
    ranks: Floats | None = None

    @classmethod
    def of_values(
        cls, name: str, losses: dict[str, Floats], values: Predictive, y: Floats, sides: Any = 0
    ) -> "HeldOut":
        """The rank of a value that its `sides` mark as censored is anywhere beyond its limit."""
        low, high = rank_bounds(values.exceedance, y)
        return cls(name, losses, np.array([low * (sides >= 0), np.maximum(high, sides > 0)]))

    @classmethod
    def of_field(
        cls, name: str, data: Observations, rows: Ints, field: Predictive, warp: Warp | None
    ) -> "HeldOut":
        """From a Gaussian `field` at these `rows`, which includes their known errors."""
        errors, score, _ = held_out_scores(data, rows, field, warp).reshape(3, -1)
        truth, sides = data.reported[0][rows], data.limits.sides[rows] if data.limits else 0
        if warp:
            truth = warp.inverse(truth + 1e-300 * np.reshape(sides, (-1, 1)))
            field = WarpedNormal(warp, field)
        return cls.of_values(name, {"error": -errors, "CRPS": score}, field, truth, sides)

    @classmethod
    def joined(cls, parts: Sequence["HeldOut"]) -> "HeldOut":
        keys = [key for key in parts[0].losses if all(key in part.losses for part in parts)]
        losses = {key: np.concatenate([part.losses[key] for part in parts]) for key in keys}
        ranks = [part.ranks for part in parts if part.ranks is not None]
        return cls(parts[0].name, losses, np.hstack(ranks) if ranks else None)

    @property
    def scores(self) -> dict[str, float]:
        scores: dict[str, Any] = {"values": len(next(iter(self.losses.values())))}
        for key, x in self.losses.items():
            sizes = {"bias": x.mean(), "MAE": np.abs(x).mean(), "RMSE": np.sqrt(np.mean(x**2))}
            scores |= sizes if key == "error" else {key: x.mean()}
        if self.ranks is not None:
            scores["95% coverage"] = rank_coverage(self.ranks, 0.95)
        return scores
