"""`skcovprec fill`."""

import math
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import memory_available
from skcovprec._runtime._progress import progress
from skcovprec._runtime._typing import Floats
from skcovprec.cli._estimator import require_same_columns
from skcovprec.cli._fill_chunks import fill_on_cluster
from skcovprec.cli._job import Job
from skcovprec.cli._options import MOST_RASTER_CELLS
from skcovprec.cli._places import assign_crs, result_dataset
from skcovprec.distributed._cluster import connect
from skcovprec.distributed._fill import SIDE
from skcovprec.io._georeference import crs_of, georeference
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._raster_writer import write_raster
from skcovprec.plot import MapDisplay
from skcovprec.rasters._fill import as_layers, fill_layers, like
from skcovprec.rasters._plane import Plane, is_geographic, map_dims

_BYTES_PER_CELL = 4000  # Of a fit to all of a layer at once.


def _check_geometry(job: Job, raster: Any) -> None:
    options, crs, dims = job.options, crs_of(raster), map_dims(raster)
    geographic = is_geographic(raster) or bool(crs and crs.is_geographic)
    if options.lonlat and ((crs and not geographic) or not set(dims) <= set(raster.coords)):
        raise ValueError(f"The axes of {options.input} are not degrees. Leave out --lonlat.")
    if geographic and not options.lonlat and dims[0] in raster.coords:
        latitudes, longitudes = Plane.of(raster).axes
        widths = np.cos(np.radians(latitudes.clip(-90, 90)))
        if np.ptp(longitudes) > 340 or widths.min() < 0.5 * widths.max():
            warnings.warn(
                "This raster covers much of the globe, and is taken as flat: cells count as equal, "
                "and its ends do not meet. --lonlat measures on the sphere, more slowly.",
                stacklevel=2,
            )
    if job.format == "GeoTIFF":
        georeference(raster)


def _refuse_non_positive(job: Job, layers: Any) -> None:
    if job.options.log and (count := int((layers <= 0).sum())):
        raise ValueError(
            f"--log needs positive values, but {count:,} cells of {job.options.input} are not. "
            "Leave out --log, or mark them as gaps with --nodata."
        )


def _write(raster: Any, filled: Any, path: str) -> None:
    """`filled` holds the mean, std and draws of the layers of `raster`."""
    ordered = raster.transpose(..., *map_dims(raster))
    mean, std = like(ordered, filled[0]), like(ordered, filled[1], spread=True)
    write_raster(result_dataset(mean, std, filled[2:]).transpose(..., *raster.dims), path)


def _maps(layers: Any, filled: Any) -> MapDisplay:
    """Of the first layer that was kriged. The error is drawn only in the gaps."""
    kriged = (filled[1] > 0).any(axis=(-2, -1))
    layer = np.unravel_index(kriged.argmax(), kriged.shape)
    mean, std = (layers[layer].copy(data=values[layer]) for values in filled[:2])
    return MapDisplay(mean, std.where(layers[layer].isnull()))


def _fill_in_memory(job: Job, raster: Any, name: str) -> None:
    options, layers = job.options, as_layers(raster)
    _refuse_non_positive(job, layers)
    values, names = layers.to_numpy(), list(map(str, map_dims(raster)[::-1]))
    seen = np.isfinite(values).sum(axis=(-2, -1))
    pending = np.argwhere((seen > 0) & (seen < math.prod(values.shape[-2:]))).tolist()
    if options.save_model and len(pending) != 1:
        raise ValueError(
            f"--save-model needs one layer with gaps, and {options.input} has {len(pending)}. "
            + "Choose it with --select or --band." * bool(pending)
        )
    gaps = values.size - seen.sum()
    if not gaps:
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give --nodata.",
            stacklevel=2,
        )
    job.say(f"Filling {gaps:,} of the {values.size:,} cells of {name!r}.")

    def krige(X: Floats, y: Floats, targets: Floats) -> Floats:
        index = zip(layers.dims, pending.pop(0), strict=False)
        if seen.size > 1:
            job.say("\nLayer " + " ".join(f"{dim}={layers[dim].values[i]}" for dim, i in index))
        warn_of_codes(y, options.input)
        sites, places = (optional("pandas").DataFrame(a, columns=names) for a in (X, targets))
        return job.krige(sites, y, places, 2, name)

    filled = fill_layers(values, Plane.of(raster), krige, options.draws)
    job.finish(lambda path: _write(raster, filled, path), lambda: _maps(layers, filled), name)


def _written_maps(job: Job, raster: Any) -> MapDisplay:
    """Every so many cells of the output's first layer, which may be too large to hold."""
    n_layers = raster.size // math.prod(raster.sizes[dim] for dim in map_dims(raster))
    maps = []
    for variable in ("mean", "std") if job.format == "netCDF" else (1, n_layers + 1):
        file = RasterFile(job.options.output, variable)
        dims = map_dims(file.lazy)
        step = slice(None, None, 1 + max(file.lazy.shape) // 1500)
        file.lazy = file.lazy.isel({dim: step if dim in dims else 0 for dim in file.lazy.dims})
        maps.append(file.read())
    return MapDisplay(maps[0], maps[1].where(maps[1] > 0))


def _fill_by_chunk(job: Job, file: RasterFile, name: str, why: str) -> None:
    options, dims = job.options, map_dims(file.lazy)
    n_layers = file.lazy.size // math.prod(file.lazy.sizes[dim] for dim in dims)
    for refused, what in (
        (options.draws, "--draws"),
        (job.format == "CSV", "a .csv output"),
        (options.estimator not in (None, "auto", "exact"), f"--estimator {options.estimator}"),
        (options.save_model and n_layers > 1, "--save-model with several layers"),
    ):
        if refused:
            raise ValueError(f"{why}, so it is filled by chunk, which rules out {what}.")
    with connect(options.scheduler, options.jobs) as client:
        job.say(f"{why}. It is filled by chunk, on {len(client.nthreads())} worker(s).")
        sides = {
            dim: min(options.chunk or SIDE, SIDE) if dim in dims else 1 for dim in file.lazy.dims
        }
        raster = file.read(sides, options.nodata)
        _refuse_non_positive(job, raster)
        filled = fill_on_cluster(job, as_layers(raster), name)

        def write(path: str) -> None:
            with progress("kriging", job.bars):
                _write(raster, filled, path)

        job.finish(write, lambda: _written_maps(job, raster), name)


def run(options: Namespace) -> None:
    job = Job(options)
    require_same_columns(job.model, 2, 0)
    file = RasterFile(options.input, options.variable)
    file.select(dict(options.select))
    if file.lazy.size > MOST_RASTER_CELLS:
        raise ValueError(
            f"{options.input} has {' x '.join(f'{n:,}' for n in file.lazy.shape)} cells, and the "
            f"limit is {MOST_RASTER_CELLS:,}. Cut it into parts, or --select a layer."
        )
    file.lazy = raster = assign_crs(file.lazy, job.crs, options.input)
    _check_geometry(job, raster)
    name = str(raster.name or "value")
    cells = math.prod(raster.sizes[dim] for dim in map_dims(raster))
    needed = _BYTES_PER_CELL * cells + 64 * raster.size
    if options.scheduler or options.chunk:
        flag = "--scheduler" if options.scheduler else "--chunk"
        return _fill_by_chunk(job, file, name, f"{options.input} comes with {flag}")
    if needed > memory_available():
        why = f"{options.input} would need about {needed / 1e9:,.1f} GB at once"
        return _fill_by_chunk(job, file, name, why)
    job.require_room(raster.size if options.draws else 0, "")
    _fill_in_memory(job, file.read(nodata=options.nodata), name)
