"""What the options of `fill` mean for a raster, whether it is filled in memory or by chunk."""

import warnings
from typing import Any

import numpy as np

from skcovprec.cli._job import Job
from skcovprec.cli._limits import reach_in
from skcovprec.cli._model_columns import model_order
from skcovprec.cli._wording import remedy_for_log
from skcovprec.filling._confinement import inside_of, positions_for
from skcovprec.geometry._coordinate_names import role_of
from skcovprec.io._frames import Frame
from skcovprec.io._grid_mapping import crs_of
from skcovprec.io._placement import fitting_plane, placement_of
from skcovprec.io._raster_reader import RasterFile
from skcovprec.rasters._kinds import list_dimension
from skcovprec.rasters._plane import Plane, has_axes, is_geographic, map_dims
from skcovprec.rasters._scope import Scope


def require_image(job: Job, file: RasterFile) -> None:
    if job.options.continuous:
        return
    if file.classes:
        try:
            job.use_family("classes", f"{file.path} has {file.classes}, and so codes of classes")
        except ValueError as error:
            raise ValueError(f"{error} If they are a quantity, give --continuous.") from None
    if (dim := list_dimension(file.lazy)) is not None:
        raise ValueError(
            f"{file.path} is no image: {dim!r} lists places, whose order says nothing of how near "
            "they are. Stations need positions and times: see `skcovprec krige --gaps`. "
            "If it is an image, give --continuous."
        )


def check_geometry(job: Job, raster: Any) -> None:
    options = job.options
    if job.format == "GeoTIFF":
        placement_of(raster).georeference()
    crs = crs_of(raster)
    geographic = is_geographic(raster) or bool(crs and crs.is_geographic)
    if options.lonlat and ((crs and not geographic) or not has_axes(raster)):
        raise ValueError(f"The axes of {options.input} are not degrees. Leave out --lonlat.")
    if geographic and not options.lonlat and has_axes(raster):
        latitudes, longitudes = fitting_plane(raster, sphere=True).axes
        widths = np.cos(np.radians(latitudes.clip(-90, 90)))
        if np.ptp(longitudes) > 340 or widths.min() < 0.5 * widths.max():
            warnings.warn(
                "This raster covers much of the globe, and is taken as flat: cells count as equal, "
                "and its ends do not meet. --lonlat measures on the sphere, more slowly.",
                stacklevel=2,
            )


def gaps_in_scope(job: Job, raster: Any, plane: Plane) -> Scope | None:
    options, inside, reach = job.options, None, None
    if job.region is not None:
        inside = inside_of(job.region, raster, options.within)
    if options.max_distance is not None:
        frame = placement_of(raster).frame
        frame = Frame.wgs84() if options.lonlat and frame.crs is None else frame
        reach, unit = reach_in(options.max_distance, frame, options.lonlat)
        job.say(f"Gaps more than {options.max_distance.size:g} {unit} from data stay empty.")
    return Scope(positions_for(reach, raster, plane), inside, reach) if inside or reach else None


def coordinate_order(job: Job, raster: Any) -> list[int]:
    """Where a saved model has x and y. On the sphere the longitude is always first."""
    if job.model is None or job.options.lonlat:
        return [0, 1]
    own = [
        str(dim) if role_of(str(dim)) or str(dim) in job.model.coords else axis
        for dim, axis in zip(map_dims(raster)[::-1], "xy", strict=True)
    ]
    return model_order(job.model.coords, own)


def refuse_non_positive(job: Job, layers: Any) -> None:
    if job.options.log and (count := int((layers <= 0).sum())):
        raise ValueError(
            f"--log needs positive values, but {count:,} cells of {job.options.input} are not. "
            + remedy_for_log(float(layers.min()))
        )
