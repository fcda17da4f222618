"""Wild high values, which steer nothing around them but are shown at their own places.

Such a value may be a slip, or the finding of the survey. At its site a new measurement has an even
chance of repeating it, and that chance falls to zero halfway to the nearest other site.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._boxes import Boxes
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.prediction._predictive import (
    JointPredictive,
    Predictive,
    Predictor,
    Targets,
)
from skcovprec.kernels._translate import translate

_CHANCE = 0.5


@dataclass(frozen=True, eq=False)
class HotSpots:
    """`centres` and `radii` are in the space of `whitening`. `values` have a row for each."""

    whitening: Floats
    centres: Floats
    radii: Floats
    values: Floats

    @classmethod
    def of(cls, dataset: Dataset, data: Observations, kernel: Kernel) -> "HotSpots | None":
        """`data` are the observations of `dataset`, and `kernel` says which sites are near."""
        if dataset.high_values is None:
            return None
        (rows, values), points = dataset.high_values, data.in_user_order(data.sites.points)
        covariance = translate(kernel, data.sites.axes).stationary
        whitening = covariance.whitening(points) if covariance else np.eye(points.shape[1])
        centres = points[rows] @ whitening
        others = KDTree(np.delete(points, rows, axis=0) @ whitening, balanced_tree=False)
        radii = others.query(centres)[0] / 2
        apart = radii > 0  # Another sample at the same place has shown it to be a slip.
        return cls(whitening, centres[apart], radii[apart], values[apart]) if apart.any() else None

    def near(self, points: Floats) -> tuple[Ints, Floats]:
        """For each point, the nearest hot spot, and the chance of its value as a column."""
        distances, spots = KDTree(self.centres).query(points @ self.whitening)
        spots = spots.clip(max=len(self.radii) - 1)  # Where distances overflow, none is found.
        return spots, _CHANCE * (1 - distances / self.radii[spots]).clip(min=0.0)[:, None] ** 2

    def mixed_into(self, usual: Any, points: Floats) -> JointPredictive:
        """The `usual` distribution of the values at `points`, with the hot spots' chances."""
        spots, weights = self.near(points)
        return _Mixed(usual, spots, weights, self.values[spots]) if weights.any() else usual


@dataclass(frozen=True, eq=False)
class _Mixed(JointPredictive):
    """`usual`, or with the chance `weights` the `values` of the hot spots numbered `spots`."""

    usual: JointPredictive
    spots: Ints
    weights: Floats
    values: Floats

    def mean(self) -> Floats:
        mean = self.usual.mean()
        return mean + self.weights * (self.values - mean)

    def moments(self) -> tuple[Floats, Floats]:
        (mean, std), w = self.usual.moments(), self.weights
        gap = self.values - mean
        return mean + w * gap, np.sqrt(1 - w) * np.hypot(std, np.sqrt(w) * gap)

    def quantiles(self, levels: Floats) -> Floats:
        w = self.weights[..., None]
        low, high = ((x / (1 - w)).clip(1e-12, 1 - 1e-12) for x in (levels - w, levels + 0 * w))
        low = np.where(levels > w, self.usual.quantiles(low), -np.inf)
        high = np.where(levels < 1 - w, self.usual.quantiles(high), np.inf)
        return np.clip(self.values[..., None], low, high)

    def exceedance(self, threshold: Floats) -> Floats:
        chance = self.usual.exceedance(threshold)
        return chance + self.weights * ((self.values > threshold) - chance)

    def covariance(self) -> Floats:
        w, gap = self.weights, self.values - self.usual.mean()
        shared = (self.spots == self.spots[:, None])[..., None]
        switches = shared * (np.minimum(w, w[:, None]) - w * w[:, None])
        return (
            self.usual.covariance() * ((1 - w) * (1 - w[:, None]) + switches)
            + switches * gap * gap[:, None]
        )

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        draws = self.usual.draws(count, rng)
        real = rng.random((self.spots.max() + 1, count))[self.spots] < self.weights
        return np.where(real[:, None], self.values[..., None], draws)


@dataclass(frozen=True, eq=False)
class WithHotSpots:
    """The `usual` predictor of the values. A hot spot is too small to count in a block."""

    usual: Predictor
    hot_spots: HotSpots

    def at(self, targets: Targets, include_noise: bool) -> JointPredictive:
        return self.hot_spots.mixed_into(self.usual.at(targets, include_noise), targets.points)

    def over(self, boxes: Boxes, covariates: Floats) -> Predictive:
        return self.usual.over(boxes, covariates)

    def left_out(self) -> Predictive:
        return self.usual.left_out()
