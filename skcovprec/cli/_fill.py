"""`skcovprec fill`."""

import math
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import memory_available
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.cli._covariates import class_labels, raster_covariates
from skcovprec.cli._doubts import doubt_codes
from skcovprec.cli._fill_chunks import fill_by_chunk
from skcovprec.cli._fill_request import (
    check_geometry,
    coordinate_order,
    gaps_in_scope,
    refuse_non_positive,
    require_image,
)
from skcovprec.cli._fill_stack import fill_across, settle_across
from skcovprec.cli._fill_stations import fill_stations, station_coordinates
from skcovprec.cli._job import Job
from skcovprec.cli._latent import Rows
from skcovprec.cli._model_columns import model_order, require_same_counts
from skcovprec.cli._options import MOST_RASTER_CELLS
from skcovprec.cli._places import assign_crs
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._placement import fitting_plane, is_placed, placement_of
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.plot import MapDisplay
from skcovprec.rasters._fill import as_layers, fill_layers, gaps_to_fill
from skcovprec.rasters._kinds import looks_like_classes
from skcovprec.rasters._plane import axis_values, map_dims
from skcovprec.rasters._rewording import cell_name
from skcovprec.rasters._scope import Indices

_BYTES_PER_CELL = 4000  # Of a fit to all of a layer at once.


def _covariate_layers(job: Job, raster: Any) -> dict[str, Floats]:
    """Each covariate at every cell of the map. One of classes has labels, and None in its gaps."""
    layers = {}
    for covariate in raster_covariates(job.options, job.nodata):
        if not is_placed(raster):
            raise ValueError(
                f"{job.options.input} has no coordinates at which to read a covariate."
            )
        if covariate.name in map_dims(raster):
            raise ValueError(f"A covariate is called {covariate.name!r}, as an axis is. Rename it.")
        placement = placement_of(raster, covariate.surface.placement.frame)
        points = placement.points(tuple(np.indices(placement.shape).reshape(2, -1)))
        values = covariate.at(points, placement.frame, "the cells")
        values = class_labels(values) if covariate.holds_classes else values
        layers[covariate.name] = values.reshape(placement.shape)
    names = list(layers)
    order = model_order(job.model.covariates, names) if job.model else range(len(names))
    return {names[k]: layers[names[k]] for k in order}


def _leave_unseen_classes(name: str, labels: Any, values: Floats, wanted: Bools) -> None:
    """Take from `wanted` the gaps whose class no observed cell of their layer has."""
    before, codes = (
        wanted.sum(),
        optional("pandas").factorize(labels.ravel())[0].reshape(labels.shape),
    )
    for layer in np.ndindex(values.shape[:-2]):
        wanted[layer] &= np.isin(codes, codes[np.isfinite(values[layer])])
    if count := before - wanted.sum():
        warnings.warn(
            f"{count:,} gaps stay empty: their class of {name!r} is not among the data.",
            stacklevel=2,
        )


def _maps(job: Job, layers: Any, results: Any) -> MapDisplay:
    """Of the first layer that was kriged. The error is drawn only in the gaps."""
    parts = job.outputs.shown(results)
    kriged = (parts[1] > 0).any(axis=(-2, -1))
    layer = np.unravel_index(kriged.argmax(), kriged.shape)
    mean, std = (layers[layer].copy(data=part[layer]) for part in parts)
    return MapDisplay(mean, std.where(layers[layer].isnull()))


def _announce(job: Job, values: Any, wanted: Bools, name: str) -> None:
    options, n_fits = job.options, int(wanted.any(axis=(-2, -1)).sum())
    if options.save_model and n_fits != 1:
        raise ValueError(
            f"--save-model needs one layer with gaps, and {options.input} has {n_fits}. "
            + ("Choose it with --select or --band." if n_fits else "")
        )
    if not (n_gaps := int(np.isnan(values).sum())):
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give --nodata.",
            stacklevel=2,
        )
    elif not n_fits:
        warnings.warn(f"{options.input} has no gap to fill, so it is copied.", stacklevel=2)
    rest = f" The other {n_gaps - wanted.sum():,} gaps stay empty." if n_gaps > wanted.sum() else ""
    job.say(f"Filling {wanted.sum():,} of the {values.size:,} cells of {name!r}.{rest}")


def _fill_each_alone(job: Job, raster: Any, name: str) -> Any:
    options, layers, plane = (
        job.options,
        as_layers(raster),
        fitting_plane(raster, job.options.lonlat),
    )
    refuse_non_positive(job, layers)
    values, names = layers.to_numpy(), list(map(str, map_dims(raster)[::-1]))
    order, covariates = coordinate_order(job, raster), _covariate_layers(job, raster)
    wanted, usable = gaps_to_fill(values, 2, gaps_in_scope(job, raster, plane)), values
    if covariates:
        known = np.all([optional("pandas").notna(v) for v in covariates.values()], axis=0)
        if lacking := int(((wanted | np.isfinite(values)) & ~known).sum()):
            warnings.warn(
                f"{lacking:,} cells have no value of a covariate. The {(wanted & ~known).sum():,} "
                "gaps among them stay empty, and the others are kept but not used.",
                stacklevel=2,
            )
        usable = np.where(known, values, np.nan)
        wanted &= known & np.isfinite(usable).any(axis=(-2, -1), keepdims=True)
    classes = [name for name, layer in covariates.items() if layer.dtype == object]
    for own in classes:
        _leave_unseen_classes(own, covariates[own], usable, wanted)
    job.expect(values, options.input)
    job.require_room(values.size if options.family == "classes" else 0, "")
    _announce(job, values, wanted, name)

    axes = tuple(axis_values(raster, dim) for dim in map_dims(raster))

    def table(cells: Indices) -> Any:
        points = plane.points(cells)
        columns = {names[k]: points[:, k] for k in order}
        frame = optional("pandas").DataFrame(columns | {k: v[cells] for k, v in covariates.items()})
        return frame.astype(dict.fromkeys(classes, "category"))

    def krige(layer: tuple[int, ...], sites: Indices, y: Floats, gaps: Indices) -> Floats:
        label = ""
        if values.size > wanted[layer].size:
            index = zip(layers.dims, layer, strict=False)
            label = "".join(f" {dim}={layers[dim].values[i]}" for dim, i in index)
            job.say(f"\nLayer{label}")
        warn_of_codes(y, options.input)
        doubt_codes(options, {k: v[sites] for k, v in covariates.items()}, y)
        if not options.family:
            warn_of_zeros(values[layer], options.input)
        if not (options.continuous or options.family) and looks_like_classes(values[layer]):
            warnings.warn(
                f"{options.input} has patches of only {len(np.unique(y))} whole numbers, as a map "
                "of classes does, and its gaps get numbers between them. --family classes gives "
                "them classes, and --continuous says that numbers are meant.",
                stacklevel=2,
            )

        def name_row(row: int) -> str:
            return cell_name(names[::-1], axes, (i[row] for i in sites)) + label

        if options.family:
            rows = Rows.read(options.family, table(sites), y, np.zeros(len(y)))
            return job.krige_latent(rows, table(gaps), 2, name, name_row)
        return job.krige(table(sites), y, table(gaps), 2, name, name_row)

    results = job.outputs.at_observed(values)
    fill_layers(usable, wanted, 2, krige, results)
    return results


def run(options: Namespace) -> None:
    job = Job(options)
    if columns := [covariate.name for covariate in options.covariates if covariate.path is None]:
        raise ValueError(f"A raster has no columns. Give --covariates {columns[0]}=RASTER.")
    file = RasterFile([options.input, *options.others], options.variable, options.nodata)
    options.input = file.path
    file.select(dict(options.select))
    if file.lazy.size > MOST_RASTER_CELLS:
        raise ValueError(
            f"{options.input} has {' x '.join(f'{n:,}' for n in file.lazy.shape)} cells, and the "
            f"limit is {MOST_RASTER_CELLS:,}. Cut it into parts, or --select a layer."
        )
    if not options.continuous and (names := station_coordinates(file.lazy)):
        return fill_stations(job, file, names)
    require_same_counts(job.model, 2, len(options.covariates))
    require_image(job, file)
    settle_across(job, file)
    file.lazy = raster = assign_crs(file.lazy, job.crs, options.input, "--crs")
    check_geometry(job, raster)
    name = str(raster.name or "value")
    cells = math.prod(raster.sizes[dim] for dim in map_dims(raster))
    needed = _BYTES_PER_CELL * cells + 64 * raster.size
    if options.scheduler or options.chunk:
        flag = "--scheduler" if options.scheduler else "--chunk"
        return fill_by_chunk(job, file, name, f"{options.input} comes with {flag}")
    if needed > memory_available():
        why = f"{options.input} would need about {needed / 1e9:,.1f} GB at once"
        return fill_by_chunk(job, file, name, why)
    job.require_room(raster.size if options.draws else 0, "")
    raster = file.read()
    results = (fill_across if options.across else _fill_each_alone)(job, raster, name)
    job.finish(
        lambda path: write_raster(job.outputs.dataset(results, raster), path),
        lambda: _maps(job, as_layers(raster), results),
        name,
    )
