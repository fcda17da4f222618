"""Which layers inform a layer, and with what weights. Only samples of the stack are read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.rasters.stacks._guess import Donors, Recipe, variogram, weighted
from skcovprec.rasters.stacks._in_time import interpolation
from skcovprec.rasters.stacks._increments import (
    increment_correlation,
    increments,
    positive_definite,
    relative_sizes,
    seen_by_any,
    without_wild,
)
from skcovprec.rasters.stacks._regression import donor_weights

_THUMBNAIL_CELLS = 4096
_POOL, _MOST_DONORS = 48, 20  # The layers nearest in time, and those of them that are used.
_LEAST_WORTH = 0.02  # Of the best donor's. One with less is not worth its completion.
_N_COMPARED = 8  # The best donors, whose departures say how large a layer's usually are.
_FEW_CELLS = 100  # With fewer, a layer has no say in its own weights or kernel.
_WINDOW, _N_WINDOWS = 128, 4  # A map with more cells than these have is sampled by them.
_SEPARATION = 33  # Between windows that are laid side by side. No lag or blur reaches across.


def thumbnails_of(values: Any) -> tuple[Floats, int]:
    """Every so many cells of each layer, and that step."""
    height, width = values.shape[1:]
    step = 1
    while -(-height // step) * -(-width // step) > _THUMBNAIL_CELLS:
        step += 1
    return np.asarray(values[:, ::step, ::step], dtype=float), step


def _steps(sample: Floats) -> Floats:
    """Cells two apart are compared, as resampling ties each cell to the next."""
    return without_wild(increments(sample, seen_by_any(sample), 2))


@dataclass(frozen=True, eq=False)
class Plan:
    """With no `recipe`, a layer is filled alone. With a `kernel`, its departures have that one."""

    recipe: Recipe | None = None
    kernel: Kernel | None = None


class Planner:
    """For `values` of shape (layers, y, x) with NaN in the gaps, in memory or in chunks."""

    def __init__(self, values: Any, times: Floats, area: Bools) -> None:
        self._values, self._times, self._area = values, times, area
        thumbnails, self._step = thumbnails_of(values)
        self._thumbnails = without_wild(thumbnails)
        self.counts: Ints = np.asarray(np.isfinite(values).sum(axis=(1, 2)))
        self._few = max(min(_FEW_CELLS, self.counts.max() / 4), 2)  # The map itself may be small.
        self._is_rich = (self.counts >= self._few) & np.isfinite(self._thumbnails).any(axis=(1, 2))

    def _pool(self, layer: int) -> Ints:
        order = np.argsort(np.abs(self._times - self._times[layer]), kind="stable")
        return order[self._is_rich[order] & (order != layer)][:_POOL]

    def _windows(self, cells: Bools) -> list[tuple[slice, ...]]:
        """Spread over the parts of the map that have many of these `cells` of the thumbnail."""
        shape = self._area.shape
        if self._area.size <= _N_WINDOWS * _WINDOW**2:
            return [np.s_[:, :]]
        sides = np.minimum(shape, _WINDOW**2 // np.minimum(shape, _WINDOW)[::-1])
        boxes, counts = np.unique(
            np.argwhere(cells) * self._step // sides, axis=0, return_counts=True
        )
        order = np.argsort(-counts, kind="stable")
        boxes = boxes[np.sort(order[: max(_N_WINDOWS, np.sum(counts >= counts.max() / 2))])]
        picked = np.unique(((np.arange(_N_WINDOWS) + 0.5) * len(boxes) / _N_WINDOWS).astype(int))
        corners = np.minimum(boxes[picked] * sides, shape - sides)
        return [tuple(map(slice, corner, corner + sides)) for corner in corners]

    def _sample(self, layers: Ints, cells: Bools) -> tuple[Floats, Bools]:
        """Windows of the `layers` side by side, and the cells in which they are completed."""
        windows, margin = self._windows(cells), ((0, 0), (_SEPARATION, 0))
        parts = [np.asarray(self._values[:, *at][layers], dtype=float) for at in windows]
        parts = [np.pad(x, ((0, 0), *margin), constant_values=np.nan) for x in parts]
        sample = np.concatenate(parts, axis=2)[..., _SEPARATION:]
        area = np.hstack([np.pad(self._area[at], margin) for at in windows])[:, _SEPARATION:]
        return sample, area | seen_by_any(sample)

    def _compared(self, steps: Floats) -> tuple[Floats, Floats]:
        sizes, correlation = increment_correlation(steps)
        usual = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        return np.where(sizes > 0, sizes, usual), correlation

    def _donors(self, pool: Ints, chosen: Ints, sizes: Floats, correlation: Floats) -> Donors:
        means = np.nanmean(self._thumbnails[pool[chosen]], axis=(1, 2))
        among = positive_definite(correlation[np.ix_(chosen, chosen)])
        return Donors(pool[chosen], means, sizes[chosen], among)

    def _by_regression(self, layer: int, pool: Ints) -> Plan | None:
        sample, domain = self._sample(np.r_[pool, layer], np.isfinite(self._thumbnails[layer]))
        if np.isfinite(sample[-1]).sum() < self._few:
            return None
        if not np.nanmax(sample[-1]) > np.nanmin(sample[-1]):  # Such as a day without rain.
            return Plan()
        sizes, correlation = self._compared(steps := _steps(sample))
        gaps = np.isnan(self._thumbnails[layer]) & self._area[:: self._step, :: self._step]
        seen = np.isfinite(self._thumbnails[pool])
        cover = seen[:, gaps].sum(axis=1) + seen.mean(axis=(1, 2))
        worth = cover * np.abs(correlation[-1, :-1]).clip(0.05) ** 2
        chosen = np.argsort(-worth, kind="stable")[:_MOST_DONORS]
        chosen = chosen[worth[chosen] >= _LEAST_WORTH * worth.max()]
        donors = self._donors(pool, chosen, sizes, correlation)
        patterns = donors.patterns(sample[chosen], domain)
        own = (sample[-1] - np.nanmean(sample[-1])) / sizes[-1]
        weights = sizes[-1] * donor_weights(
            own, patterns, domain, donors.correlation, correlation[-1, chosen]
        )
        images = np.array([weighted(patterns, domain, x) for x in weights])
        seen = seen_by_any(sample)
        texture, doubt = variogram(images[:1], seen), variogram(images[1:], seen)
        offset = float(np.nanmean(sample[-1] - images[0]))
        others = np.where(np.isfinite(sample[chosen]), donors.departures(patterns), np.nan)
        others *= relative_sizes(steps, sizes)[chosen, None, None]  # In the units of this layer.
        others = others[np.isfinite(others).any(axis=(1, 2))][:_N_COMPARED]
        usual = variogram(others, seen) if len(chosen) > 1 and len(others) else 0 * doubt
        n_seen = int(self.counts[layer])
        return Plan(Recipe(donors, weights[0], offset, texture, doubt, usual, n_seen))

    def _in_time(self, layer: int, pool: Ints) -> Plan:
        lags = self._times[pool] - self._times[layer]
        found = interpolation(self._thumbnails[pool], self._step, lags, _MOST_DONORS)
        if found is None:
            return Plan()
        pool = pool[found.chosen]
        sample, domain = self._sample(pool, seen_by_any(self._thumbnails[pool]))
        donors = self._donors(pool, np.arange(len(pool)), *self._compared(_steps(sample)))
        weights = (found.weights * donors.sizes)[None]
        guess = weighted(donors.patterns(sample, domain), domain, weights)
        texture = variogram(guess[None], seen_by_any(sample))
        offset, none = float(found.weights @ donors.means), 0 * texture
        recipe = Recipe(donors, weights, offset, texture, none, none, 0)
        return Plan(recipe, found.kernel)

    def plan(self, layer: int) -> Plan:
        if not len(pool := self._pool(layer)):
            return Plan()
        found = self._by_regression(layer, pool) if self._is_rich[layer] else None
        return found or self._in_time(layer, pool)
