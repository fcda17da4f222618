"""One model for a cloud of points, from a sample that has its fine and its coarse structure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import serial_blas, threads
from skcovprec._runtime._terms import in_terms
from skcovprec._runtime._typing import Floats
from skcovprec.distributed._cloud import Cloud, as_rows, joined, points_of
from skcovprec.distributed._error_bars import LayerScale, held_out
from skcovprec.distributed._field import Field, Mean, Rows
from skcovprec.distributed._fit import chunk_notes
from skcovprec.distributed._settings import (
    fit_to_part,
    for_all_the_data,
    in_memory,
    kriger,
    require_possible,
    require_servable,
)
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.base._access import fitted_model, report
from skcovprec.estimators.report._data_notes import unwarped_zeros, wild_values
from skcovprec.estimators.report._summary import listed
from skcovprec.inference._plan import Plan
from skcovprec.inference.calibration._roughness import count_levels
from skcovprec.inference.data._warps import WarpSetting
from skcovprec.inference.prediction._hot_spots import HotSpots

# Patches at the full density tell the nugget and the smoothness. Coarse points tell the range.
_N_PATCHES, _PATCH, _N_COARSE = 40, 1000, 10_000
_TARGETS_SEARCHED, _TARGETS_PER_PATCH = 500_000, 100
_LEARNT_FROM = np.linspace(0.1, 0.95, 4)  # Quantiles of the tiles' variances.


def _patch(metric: str, centre: Floats, tile: Floats) -> tuple[Floats, float]:
    """The points nearest to `centre`, and the distance within which they are all that there are."""
    distances = np.linalg.norm(points_of(tile, metric) - centre, axis=1)
    nearest = np.argsort(distances, kind="stable")[:_PATCH]
    return tile[nearest], float(distances[nearest].max() - distances[nearest].min())


def _sample(cloud: Cloud, targets: Rows) -> tuple[Floats, Rows]:
    """Rows to fit, and targets that are as far from those as from the whole cloud."""
    dask, rng = optional("dask"), np.random.default_rng(0)
    if cloud.n_points <= _N_PATCHES * _PATCH + _N_COARSE:
        return joined(dask.compute(*cloud.tiles)), targets
    places = np.column_stack([targets.X, targets.values])[:: 1 + len(targets) // _TARGETS_SEARCHED]
    points, known = points_of(places, cloud.metric), points_of(cloud.sample, cloud.metric)
    centres = points[rng.permutation(len(points))[:_N_PATCHES]]
    tiles = cloud.tile_of(known[KDTree(known).query(centres)[1]])
    task = dask.delayed(partial(_patch, cloud.metric))
    found = dask.compute(*(task(x, cloud.tiles[k]) for x, k in zip(centres, tiles, strict=True)))
    patches, radii = zip(*found, strict=True)
    near = KDTree(points, balanced_tree=False).query_ball_point(centres, np.divide(radii, 2))
    inside = places[np.concatenate([rng.permutation(x)[:_TARGETS_PER_PATCH] for x in near])]
    table = np.unique(np.vstack([*patches, cloud.sample[:_N_COARSE], cloud.extremes]), axis=0)
    return table, as_rows(inside)


def _screened(
    field: Field, copies: str, outliers: str, warp: WarpSetting, tile: Floats
) -> tuple[Floats, Floats, HotSpots | None]:
    """The rows that count, the wild ones, and those of them that show at their own places."""
    with threads(1), serial_blas:
        dataset = as_rows(tile[:, [0, 1, -1]]).dataset(field.estimator.metric)
        dataset = dataset.screened(copies, outliers, warp)
        spots = HotSpots.of(dataset, dataset.observations(), field.estimator.kernel)
    sound = np.delete(tile, np.r_[dataset.wild, dataset.copies[0]], axis=0)
    if field.warp:  # Normal scores start at the least value that the sample kept.
        sound[:, -1] = sound[:, -1].clip(min=field.warp.least)
    return sound, tile[dataset.wild], spots


def _held_out(field: Field, n_levels: int, tile: Floats) -> Any:
    return held_out(field, as_rows(tile), n_levels)


def _scale(cloud: Cloud, field: Field) -> LayerScale | None:
    dask, ranked = optional("dask"), np.argsort(cloud.variances, kind="stable")
    chosen = np.unique(ranked[(_LEARNT_FROM * len(ranked)).astype(int)])
    n_levels = count_levels(int(cloud.counts[chosen].max()))
    task = dask.delayed(partial(_held_out, field, n_levels))
    return LayerScale.pooled(dask.compute(*(task(cloud.tiles[k]) for k in chosen)), n_levels)


def _together(of_tiles: Sequence[HotSpots | None]) -> HotSpots | None:
    if not (found := [x for x in of_tiles if x]):
        return None
    parts = zip(*((x.centres, x.radii, x.values) for x in found), strict=True)
    return HotSpots(found[0].whitening, *map(np.concatenate, parts))


def _place_name(table: Floats, row: int) -> str:
    return f"the point x={table[row, 0]:.10g} y={table[row, 1]:.10g}"


@dataclass(frozen=True, eq=False)
class CloudModel:
    """`fitted` was fitted to `rows` for `targets`, and `estimator` is the same model in memory.

    The `cloud` has no wild values or copies.
    """

    cloud: Cloud
    field: Field
    scale: LayerScale | None
    hot_spots: HotSpots | None
    fitted: DifferenceFilterGP
    estimator: DifferenceFilterGP
    rows: Rows
    targets: Rows

    def summary(self) -> str:
        title = (
            f"One model for {self.cloud.n_points:,} points in {len(self.cloud.tiles):,} tile(s), "
            f"fitted to {len(self.rows):,} of them"
        )
        notes = listed("By chunk:", chunk_notes(self.field, self.scale is not None))
        return "\n".join([title, report(self.fitted, validated=False), *notes])


def fit_cloud(cloud: Cloud, estimator: Any, targets: Rows) -> CloudModel:
    """Fit `estimator` to a sample, and screen every tile by its rules."""
    require_servable(estimator)
    dask, (table, near) = optional("dask"), _sample(cloud, targets)
    spread = as_rows(np.unique(np.vstack([cloud.sample, cloud.extremes]), axis=0)).dataset(
        cloud.metric
    )
    require_possible(estimator, spread, "a point")
    is_whole = len(table) == cloud.n_points
    few = is_whole and Plan(len(table)).few  # The kernel's own error then counts in the error bars.
    asked = estimator if is_whole else for_all_the_data(estimator, spread)
    with in_terms(row=partial(_place_name, table)):
        fitted = fit_to_part(
            asked, as_rows(table), near, error_bars=estimator.error_bars if few else "model"
        )
    model = fitted_model(fitted)
    field = Field(
        kriger(fitted, fitted.kernel_), Mean.of(model.posterior), model.warp, fitted.bounds_
    )
    screen = partial(_screened, field, estimator.copies, estimator.outliers, estimator.warp)
    results = list(map(dask.delayed(screen, nout=3), cloud.tiles))
    tiles, found = dask.persist([x[0] for x in results], [x[1:] for x in results])
    wild, spots = zip(*dask.compute(*found), strict=True)
    cloud, wild_rows = replace(cloud, tiles=tuple(tiles)), np.vstack(wild)
    # The coarse points go with every task, so the wild ones must go from there too.
    kept = ~np.isin(cloud.sample[:, :2] @ [1, 1j], wild_rows[:, :2] @ [1, 1j])
    cloud = replace(cloud, sample=cloud.sample[kept])
    with in_terms(row=partial(_place_name, wild_rows)):
        messages = wild_values(np.arange(len(wild_rows)), wild_rows[:, -1:])
    for message in messages + ([] if model.warp else unwarped_zeros(spread.values)):
        warnings.warn(message, stacklevel=2)
    local = estimator.error_bars == "local" and not few
    scale = _scale(cloud, field) if local else LayerScale.of(model.scale)
    return CloudModel(
        cloud,
        field,
        scale,
        _together(spots),
        fitted,
        in_memory(field, fitted.bounds_, estimator),
        as_rows(table),
        near,
    )
