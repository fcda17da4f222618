"""Kriging many places from a cloud of points, a chunk of places at a time.

Each chunk takes a halo of the points around it, as that of a raster does. The logarithm of the
factor on `std` is also found in a margin beyond it, and is blended there, so there is no seam.
"""

from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import n_threads, spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.distributed._cloud import as_rows, box_of, joined, points_of, priorities
from skcovprec.distributed._cloud_fit import CloudModel
from skcovprec.distributed._error_bars import LayerScale
from skcovprec.distributed._field import Field, Rows
from skcovprec.distributed._halo import Halo
from skcovprec.distributed._stream import as_they_finish
from skcovprec.geometry._sites import Sites
from skcovprec.inference.prediction._predictive import NORMAL_TAILS, KnownNormal
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.rasters._statistics import Statistics, in_value_units

SIDE = 400
"""A chunk has at most the square of this in points, and in places."""

TILES_PER_CHUNK = 4
MOST_SITES = 350_000  # Of one task. They take under 1 GB.
_MOST_READ = 8 * MOST_SITES  # Beyond these, a task reads only a sample of the farther tiles.
_N_COARSE = 1000  # Points from all over the cloud, which tell a chunk of the far field.
_MARGIN = 0.08  # Of a chunk's longest side.
_N_NEAR = 8  # Sampled points that measure the density at a place.
_PLACES_AT_ONCE = 2**15


def _apart(boxes: Floats, box: Floats) -> Floats:
    """The distance of each of the `boxes` from `box`."""
    gaps = np.maximum(boxes[:, 0] - box[1], box[0] - boxes[:, 1]).clip(min=0)
    return np.linalg.norm(gaps, axis=1)


def _chunks(places: Floats, rows: Ints, sample: Floats, most: float, share: float) -> list[Ints]:
    """Halve the `rows` of `places` until each part has, and covers, no more than `most`."""
    low, high = box_of(places[rows])
    sample = sample[np.all((low <= sample) & (sample <= high), axis=1)]
    count = np.ceil(max(len(rows), len(sample) / share) / most)
    if count <= 1 or (low == high).all():
        return [rows]
    axis = int((high - low).argmax())
    crowded = sample if len(sample) / share > len(rows) else places[rows]
    at = np.quantile(crowded[:, axis], count // 2 / count)
    under = places[rows, axis] <= (at if at < high[axis] else (low + high)[axis] / 2)
    return [x for half in (under, ~under) for x in _chunks(places, rows[half], sample, most, share)]


@dataclass(frozen=True, eq=False)
class _Task:
    """`targets` are in the chunk and its margin, and the first `n_own` are its own."""

    field: Field
    scale: LayerScale | None
    halo: Halo
    targets: Rows
    n_own: int
    coarse: Floats

    def _data(self, tables: list[Floats]) -> Floats:
        """If they are too many, those are thinned that lie farthest behind the nearest."""
        table, whitening = joined(tables), self.halo.whitening
        sites, places = (
            points_of(table, self.field.estimator.metric),
            self.field.points(self.targets),
        )
        chosen = self.halo.select(sites, places)
        table, sites = table[chosen], sites[chosen]
        if len(table) > MOST_SITES:
            sites, places = sites @ whitening, places @ whitening
            depths = KDTree(sites, balanced_tree=False).query(places)[0]
            away, nearest = KDTree(places, balanced_tree=False).query(sites, eps=0.05)
            behind = (away - depths[nearest]).clip(min=0) / self.halo.least
            cost = priorities(table) * (0.25 + behind) ** 3
            table = table[np.sort(np.argsort(cost)[:MOST_SITES])]
        return table

    def __call__(self, tables: list[Floats]) -> tuple[Floats, Floats, Floats]:
        """The field's mean and std at its own places, and the logarithm of the factor at all."""
        table, targets = self._data(tables), self.targets
        far = self.coarse[~np.isin(priorities(self.coarse), priorities(table))]
        mean, std = self.field.krige(as_rows(np.vstack([table, far])), targets[: self.n_own])
        if self.scale is None:
            return mean, std, np.zeros(len(targets))
        return mean, std, self.scale.logarithms(self.field, as_rows(table), targets)


class _Planner:
    """Finds each chunk's tiles and halo from the cloud's sample. Lengths are whitened."""

    def __init__(self, model: CloudModel, targets: Rows) -> None:
        self._model, self._targets, cloud = model, targets, model.cloud
        sites = Sites.from_coordinates(cloud.sample[:, :2], cloud.metric)
        self._covariance = stationary_covariance(model.field.estimator.kernel, sites.axes)
        self._whitening = self._covariance.whitening(sites.points)
        self._sample, self._share = sites.points @ self._whitening, len(sites) / cloud.n_points
        self._tree = KDTree(self._sample)
        self.places = model.field.points(targets) @ self._whitening
        centres = cloud.boxes.mean(axis=1) @ self._whitening
        halves = np.ptp(cloud.boxes, axis=1) @ np.abs(self._whitening) / 2
        self._boxes = np.stack([centres - halves, centres + halves], axis=1)

    def chunks(self, most: int) -> list[Ints]:
        return _chunks(self.places, np.arange(len(self.places)), self._sample, most, self._share)

    def _halo(self, places: Floats) -> tuple[Halo, float]:
        """And a bound on its reach."""
        depths, nearest = self._tree.query(places, workers=n_threads())
        count = min(_N_NEAR, len(self._sample) - 1)
        radii = self._tree.query(self._sample[np.unique(nearest)], [count + 1])[0]
        spacing = np.quantile(radii, 0.75) * np.sqrt(np.pi * self._share / max(count, 1))
        estimator = self._model.field.estimator
        n_nearest = estimator.n_neighbors * (estimator.kriging == "nearest")
        halo = Halo.for_spacing(self._covariance, self._whitening, spacing or 1.0, 1.0, n_nearest)
        return halo, float(max(halo.reach(depths.max()), depths.max()))

    def _tables(self, box: Floats, reach: float) -> list[Any]:
        cloud, away = self._model.cloud, _apart(self._boxes, box)
        near = np.flatnonzero(away <= max(reach, away.min()))
        away, counts = away[near] - away.min(), cloud.counts[near]
        wanted, scale = counts, away.max()
        while wanted.sum() > _MOST_READ and scale > 1e-6 * away.max():
            scale /= 2
            wanted = np.ceil(counts / (1 + (away / scale) ** 2)).astype(int)
        if wanted.sum() > _MOST_READ:  # A few places may lie over very many points.
            wanted = np.ceil(wanted * (_MOST_READ / wanted.sum())).astype(int)
        first = optional("dask").delayed(getitem)
        return [
            cloud.tiles[k] if count == cloud.counts[k] else first(cloud.tiles[k], slice(count))
            for k, count in zip(near, wanted, strict=True)
        ]

    def task(self, own: Ints, others: Ints) -> Any:
        model, rows = self._model, np.r_[own, others]
        halo, reach = self._halo(self.places[rows])
        coarse = model.cloud.sample[:_N_COARSE]
        coarse = coarse[np.unique(priorities(coarse), return_index=True)[1]]
        task = _Task(model.field, model.scale, halo, self._targets[rows], len(own), coarse)
        return optional("dask").delayed(task, traverse=False)(
            self._tables(box_of(self.places[rows]), reach)
        )


def _weights(places: Floats, box: Floats) -> Floats:
    """One well inside the `box`, a half at its edge, and zero beyond its margin."""
    margin = _MARGIN * np.ptp(box, axis=0).max() or 1e-300
    inside = np.minimum(places - box[0], box[1] - places).clip(-margin, margin)
    return np.prod((1 + inside / margin) / 2, axis=1)


def _margins(places: Floats, chunks: list[Ints], boxes: Floats) -> list[Ints]:
    """For each chunk, the places of other chunks that have a weight in it."""
    found = []
    for k, box in enumerate(boxes):
        near = np.flatnonzero(_apart(boxes, box) <= 2 * _MARGIN * np.ptp(box, axis=0).max())
        rows = np.concatenate([chunks[k][:0], *(chunks[j] for j in near if j != k)])
        found.append(rows[_weights(places[rows], box) > 0])
    return found


def _statistics(
    model: CloudModel, statistics: Statistics, targets: Rows, moments: Floats
) -> Floats:
    tails, spots = model.scale.tails if model.scale else NORMAL_TAILS, model.hot_spots
    field = KnownNormal(moments[0, :, None], moments[1, :, None], moments[2, :, None], tails)
    if not spots or statistics.log:
        return statistics.of(field, model.field.warp)
    values = in_value_units(field, model.field.warp)
    return statistics.of(spots.mixed_into(values, model.field.points(targets)), None)


def krige_cloud(
    model: CloudModel, targets: Rows, statistics: Statistics, side: int = SIDE
) -> Floats:
    """The `statistics` at the `targets`, with a row for each."""
    planner = _Planner(model, targets)
    places, chunks = planner.places, planner.chunks(side**2)
    boxes = np.array([box_of(places[rows]) for rows in chunks])
    margins = _margins(places, chunks, boxes) if model.scale else [rows[:0] for rows in chunks]
    moments, (sums, totals) = np.empty((3, len(targets))), np.zeros((2, len(targets)))
    tasks = list(map(planner.task, chunks, margins))
    for done, (k, (mean, std, logarithms)) in enumerate(as_they_finish(tasks), 1):
        moments[:2, chunks[k]], rows = (mean, std), np.r_[chunks[k], margins[k]]
        weights = _weights(places[rows], boxes[k])
        sums[rows] += weights * logarithms
        totals[rows] += weights
        advance(f"chunk {done:,} of {len(chunks):,}")
    moments[2] = np.exp(sums / totals)
    parts = spans(len(targets), _PLACES_AT_ONCE)
    return np.hstack(
        thread_map(lambda x: _statistics(model, statistics, targets[x], moments[:, x]), parts)
    )
