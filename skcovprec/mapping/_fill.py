"""From a raster with gaps to a map."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import memory_available, require_memory
from skcovprec._runtime._progress import progress
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.distributed._cluster import connect
from skcovprec.distributed._fill import SIDE
from skcovprec.filling._confinement import inside_of, positions_for
from skcovprec.geometry._coordinate_names import role_of
from skcovprec.io._dates import label_text
from skcovprec.io._frames import Frame
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._in_memory import InMemory
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._placement import fitting_plane, is_placed, placement_of
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._regions import Region, hull_of
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.mapping._brief import length_unit
from skcovprec.mapping._covariates import class_labels, raster_covariates
from skcovprec.mapping._doubts import doubt_codes
from skcovprec.mapping._fill_chunks import fill_by_chunk
from skcovprec.mapping._fill_stack import fill_across, settle_across
from skcovprec.mapping._fill_stations import fill_stations, station_coordinates
from skcovprec.mapping._job import Job
from skcovprec.mapping._map import Map, finish
from skcovprec.mapping._model_columns import model_order, require_same_counts
from skcovprec.mapping._options import MOST_RASTER_CELLS, Options
from skcovprec.mapping._picture import uninformed
from skcovprec.mapping._places import assign_crs
from skcovprec.mapping._rows import Rows
from skcovprec.mapping._sheet import Sheet
from skcovprec.mapping._targets import reach_in
from skcovprec.rasters._covariates import Covariates
from skcovprec.rasters._fill import as_layers, fill_layers, gaps_to_fill
from skcovprec.rasters._kinds import list_dimension, looks_like_classes
from skcovprec.rasters._plane import (
    Plane,
    axis_values,
    cell_name,
    has_axes,
    is_geographic,
    map_dims,
)
from skcovprec.rasters._scope import Indices, Scope

_BYTES_PER_CELL = 4000  # Of a fit to all of a layer at once.
_MOST_DRAWN = 1500  # Cells along a side of a picture.


def _require_image(job: Job, file: RasterFile) -> None:
    if job.options.continuous:
        return
    if file.classes:
        try:
            job.take_classes(f"{file.path} has {file.classes}, and so codes of classes")
        except ValueError as error:
            raise ValueError(
                f"{error} If they are a quantity, give {option('continuous', True)}."
            ) from None
    if (dim := list_dimension(file.lazy)) is not None:
        raise ValueError(
            f"{file.path} is no image: {dim!r} lists places, whose order says nothing of how near "
            "they are. Stations need positions and times: see `skcovprec krige "
            f"{option('gaps', True)}`. If it is an image, give {option('continuous', True)}."
        )


def _check_geometry(job: Job, raster: Any) -> None:
    options = job.options
    if job.format == "GeoTIFF":
        placement_of(raster).georeference()
    crs = crs_of(raster)
    geographic = is_geographic(raster) or bool(crs and crs.is_geographic)
    if options.lonlat and ((crs and not geographic) or not has_axes(raster)):
        raise ValueError(
            f"The axes of {options.input} are not degrees. Leave out {option('lonlat', True)}."
        )
    if geographic and not options.lonlat and has_axes(raster):
        latitudes, longitudes = fitting_plane(raster, sphere=True).axes
        widths = np.cos(np.radians(latitudes.clip(-90, 90)))
        if np.ptp(longitudes) > 340 or widths.min() < 0.5 * widths.max():
            warnings.warn(
                "This raster covers much of the globe, and is taken as flat: cells count as "
                f"equal, and its ends do not meet. {option('lonlat', True)} measures on the "
                "sphere, more slowly.",
                stacklevel=2,
            )


def _hull(job: Job, raster: Any) -> Region:
    """That of the cells which any layer has. Only the first and the last of each row shape it."""
    if not is_placed(raster):
        raise ValueError(f"{job.options.input} has no coordinates, so its data have no hull.")
    layers, placement = as_layers(raster), placement_of(raster)
    seen = layers.notnull().any(layers.dims[:-2]).data
    rows = np.flatnonzero(np.asarray(seen.any(axis=1)))
    first, last = (np.asarray(x.argmax(axis=1))[rows] for x in (seen, seen[:, ::-1]))
    cells = np.r_[rows, rows], np.r_[first, seen.shape[1] - 1 - last]
    return hull_of(placement.points(cells), placement.frame)


def _gaps_in_scope(job: Job, raster: Any, plane: Plane) -> Scope | None:
    options, inside, reach = job.options, None, None
    if region := _hull(job, raster) if options.hull else job.region:
        inside = inside_of(region, raster, options.within)
    if options.max_distance is not None:
        frame = placement_of(raster).frame
        frame = Frame.wgs84() if options.lonlat and frame.crs is None else frame
        reach, unit = reach_in(options.max_distance, frame, options.lonlat)
        job.say(f"Gaps more than {options.max_distance.size:g} {unit} from data stay empty.")
    return Scope(positions_for(reach, raster, plane), inside, reach) if inside or reach else None


def _coordinate_order(job: Job, raster: Any) -> list[int]:
    """Where a saved model has x and y. On the sphere the longitude is always first."""
    if job.model is None or job.options.lonlat:
        return [0, 1]
    own = [
        str(dim) if role_of(str(dim)) or str(dim) in job.model.coords else axis
        for dim, axis in zip(map_dims(raster)[::-1], "xy", strict=True)
    ]
    return model_order(job.model.coords, own)


def _covariate_maps(job: Job, raster: Any) -> Covariates:
    """Each covariate at every cell of the map, in memory."""
    layers, classes = {}, []
    for covariate in raster_covariates(job.options, job.nodata):
        if not is_placed(raster):
            raise ValueError(
                f"{job.options.input} has no coordinates at which to read a covariate."
            )
        if covariate.name in map_dims(raster):
            raise ValueError(f"A covariate is called {covariate.name!r}, as an axis is. Rename it.")
        placement = placement_of(raster, covariate.surface.placement.frame)
        what = f"A covariate on the cells of {job.options.input}"
        require_memory(100.0 * math.prod(placement.shape), what, "Cut the raster into parts.")
        points = placement.points(tuple(np.indices(placement.shape).reshape(2, -1)))
        values = covariate.at(points, placement.frame, "the cells")
        classes += [covariate.name] * covariate.holds_classes
        layers[covariate.name] = values.reshape(placement.shape)
    names = list(layers)
    order = model_order(job.model.covariates, names) if job.model else range(len(names))
    return Covariates({names[k]: layers[names[k]] for k in order}, classes)


def _written(job: Job, n_layers: int) -> list[Any]:
    """Every so many cells of the first layer of each output."""
    maps = []
    for k, output in enumerate(job.outputs.members):
        file = RasterFile(
            job.options.output, output.name if job.format == "netCDF" else 1 + k * n_layers
        )
        dims, step = map_dims(file.lazy), slice(None, None, 1 + max(file.lazy.shape) // _MOST_DRAWN)
        file.lazy = file.lazy.isel({dim: step if dim in dims else 0 for dim in file.lazy.dims})
        maps.append(file.read())
    return [maps[0], maps[1].where(maps[1] > 0), *maps[2:]]


def _layer_name(layers: Any, layer: Any) -> str:
    index = zip(layers.dims, layer, strict=False)
    many = [(dim, i) for dim, i in index if layers.sizes[dim] > 1]
    return ", ".join(f"{dim} = {label_text(layers[dim].to_numpy()[i])}" for dim, i in many)


def _maps(job: Job, layers: Any, results: Any) -> list[Sheet]:
    """Of the first layer that was kriged. The error is drawn only in the gaps."""
    level = _layer_name(layers, [0] * (layers.ndim - 2))
    if layers.chunks and job.format:  # They have been kriged once, and written.
        (panels,) = job.outputs.panels(_written(job, math.prod(layers.shape[:-2])))
        return [Sheet(panels, level=level)]
    if layers.chunks:  # Every so many cells of the first, which may be too large to hold.
        step = slice(None, None, 1 + max(layers.shape[-2:]) // _MOST_DRAWN)
        some = (*[0] * (layers.ndim - 2), step, step)
        layers, results = layers[some].compute(), np.asarray(results[:, *some])
    filled, fit = np.isfinite(results[0]) & layers.isnull().to_numpy(), job.first
    layer = np.unravel_index(filled.any(axis=(-2, -1)).argmax(), filled.shape[:-2])
    image, veil = layers[layer], np.zeros(filled.shape[-2:], bool)
    (panels,) = job.outputs.panels(results[:, *layer])
    panels = [panel.mapped(lambda values: image.copy(data=values)) for panel in panels]
    panels[1] = panels[1].mapped(lambda errors: errors.where(image.isnull()))
    if (
        fit
        and not job.paths.keys() & {"stacks", "chunks"}
        and len(fit.targets) == filled[layer].sum()
    ):
        veil[filled[layer]] = uninformed(fit)
    return [Sheet(panels, veil=image.copy(data=veil), level=_layer_name(layers, layer) or level)]


def _announce(job: Job, values: Any, wanted: Bools, name: str) -> None:
    options, n_fits = job.options, int(wanted.any(axis=(-2, -1)).sum())
    if options.save_model and n_fits != 1:
        raise ValueError(
            f"{option('save_model')} needs one layer with gaps, and {options.input} has {n_fits}. "
            + (f"Choose it with {option('select')} or {option('band')}." if n_fits else "")
        )
    if not (n_gaps := int(np.isnan(values).sum())):
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give "
            f"{option('nodata')}.",
            stacklevel=2,
        )
    elif not n_fits:
        warnings.warn(f"{options.input} has no gap to fill, so it is copied.", stacklevel=2)
    rest = f" The other {n_gaps - wanted.sum():,} gaps stay empty." if n_gaps > wanted.sum() else ""
    job.say(f"Filling {wanted.sum():,} of the {values.size:,} cells of {name!r}.{rest}")


def _fill_each_alone(
    job: Job, raster: Any, plane: Plane, scope: Scope | None, covariates: Covariates, name: str
) -> Any:
    options, layers = job.options, as_layers(raster)
    values, names = layers.to_numpy(), list(map(str, map_dims(raster)[::-1]))
    order = _coordinate_order(job, raster)
    wanted, usable = gaps_to_fill(values, 2, scope), values.copy() if covariates else values
    for layer in np.ndindex(values.shape[:-2]) if covariates else ():
        _, seen, gaps = covariates.usable(np.isfinite(values[layer]), wanted[layer])
        usable[layer][~seen], wanted[layer] = np.nan, gaps & seen.any()
    maps = {
        k: class_labels(x.ravel()).reshape(x.shape) if k in covariates.classes else x
        for k, x in covariates.maps.items()
    }
    job.expect(values, options.input)
    job.require_room(values.size if options.family == "classes" else 0, "")
    _announce(job, values, wanted, name)

    axes = tuple(axis_values(raster, dim) for dim in map_dims(raster))

    def table(cells: Indices) -> Any:
        points = plane.points(cells)
        columns = {names[k]: points[:, k] for k in order}
        frame = optional("pandas").DataFrame(columns | {k: v[cells] for k, v in maps.items()})
        return frame.astype(dict.fromkeys(covariates.classes, "category"))

    def krige(layer: tuple[int, ...], sites: Indices, y: Floats, gaps: Indices) -> Floats:
        label = ""
        if values.size > wanted[layer].size:
            index = zip(layers.dims, layer, strict=False)
            label = "".join(f" {dim}={layers[dim].values[i]}" for dim, i in index)
            job.show(f"\nLayer{label}")
        warn_of_codes(y, options.input)
        doubt_codes(options, {k: v[sites] for k, v in maps.items()}, y)
        if not options.family:
            warn_of_zeros(values[layer], options.input)
        if not (options.continuous or options.family) and looks_like_classes(values[layer]):
            warnings.warn(
                f"{options.input} has patches of only {len(np.unique(y))} whole numbers, as a map "
                "of classes does, and its gaps get numbers between them. "
                f"{option('family', 'classes')} gives them classes, and "
                f"{option('continuous', True)} says that numbers are meant.",
                stacklevel=2,
            )

        def name_row(row: int) -> str:
            return cell_name(names[::-1], axes, (i[row] for i in sites)) + label

        return job.krige(Rows(table(sites), y, 2, name_row), table(gaps), name)

    results = job.outputs.at_observed(values)
    fill_layers(usable, wanted, 2, krige, results)
    return results


def _why_by_chunk(job: Job, raster: Any, is_lazy: bool) -> str:
    options, cells = job.options, math.prod(raster.sizes[dim] for dim in map_dims(raster))
    if options.scheduler or options.chunk:
        return f"{options.input} comes with {option('scheduler' if options.scheduler else 'chunk')}"
    if (needed := _BYTES_PER_CELL * cells + 64 * raster.size) > memory_available():
        return f"{options.input} would need about {needed / 1e9:,.1f} GB at once"
    return f"{options.input} is a Dask array" * is_lazy


@contextmanager
def _chunks(job: Job, file: RasterFile, why: str) -> Iterator[Any]:
    """The raster in chunks, and a cluster if the result is wanted now or on one."""
    options, dims = job.options, map_dims(file.lazy)
    job.take("chunks", why := f"{why}, so it is filled by chunk")
    if options.save_model and any(file.lazy.sizes[dim] > 1 for dim in file.layer_dims):
        raise ValueError(f"{why}, which rules out {option('save_model')} with several layers.")
    if options.covariates and (options.model or options.save_model):
        raise ValueError(f"{why}, which rules out a model file with {option('covariates')}.")
    if _coordinate_order(job, file.lazy) != [0, 1]:
        raise ValueError(f"{why}, which rules out a {option('model')} that has y before x.")
    sides = {dim: min(options.chunk or SIDE, SIDE) if dim in dims else 1 for dim in file.lazy.dims}
    now = options.output or options.scheduler
    with connect(options.scheduler, options.jobs) if now else nullcontext() as client:
        job.say(why + (f", on {len(client.nthreads())} worker(s)." if client else "."))
        yield file.read(sides)


def fill_raster(options: Options) -> Map:
    job = Job(options)
    if columns := [covariate.name for covariate in options.covariates if covariate.path is None]:
        raise ValueError(
            f"A raster has no columns. Give {option('covariates', f'{columns[0]}=RASTER')}."
        )
    try:
        codes = list(map(float, options.nodata))
    except ValueError:
        raise ValueError(
            f"{option('nodata', options.nodata)}: a raster holds only numbers."
        ) from None
    file = RasterFile(options.input, options.variable, codes)
    is_lazy = isinstance(options.input, InMemory) and bool(file.lazy.chunks)
    options.input = file.path
    file.select(dict(options.select))
    if file.lazy.size > MOST_RASTER_CELLS:
        raise ValueError(
            f"{options.input} has {' x '.join(f'{n:,}' for n in file.lazy.shape)} cells, and the "
            f"limit is {MOST_RASTER_CELLS:,}. Cut it into parts, or {option('select')} a layer."
        )
    if not options.continuous and (names := station_coordinates(file.lazy)):
        return fill_stations(job, file, names)
    require_same_counts(job.model, 2, len(options.covariates))
    _require_image(job, file)
    settle_across(job, file)
    file.lazy = raster = assign_crs(file.lazy, job.crs, options.input, option("crs"))
    _check_geometry(job, raster)
    name, job.value_unit = str(raster.name or "value"), str(raster.attrs.get("units", ""))
    job.length_unit = "" if has_axes(raster) else "cells"
    with suppress(ValueError):  # An unknown unit is refused only where it matters.
        job.length_unit = job.length_unit or length_unit(placement_of(raster).frame, options.lonlat)
    if not (why := _why_by_chunk(job, raster, is_lazy)):
        job.require_room(raster.size if options.draws else 0, "")
    with _chunks(job, file, why) if why else nullcontext(file.read()) as raster:
        job.require_positive(as_layers(raster), f"cells of {options.input}")
        plane = fitting_plane(raster, options.lonlat)
        course = fill_across if options.across else fill_by_chunk if why else _fill_each_alone
        scope, covariates = _gaps_in_scope(job, raster, plane), _covariate_maps(job, raster)
        results = course(job, raster, plane, scope, covariates, name)
        if options.scheduler and not options.output:
            results = results.compute()
        data = partial(job.dataset, results, raster)

        def write(path: str) -> None:
            with progress("kriging", job.bars and bool(why)):
                write_raster(data(), path)

        return finish(job, name, data, write, lambda: _maps(job, as_layers(raster), results))
