"""Which of the places are kriged, and their coordinates and covariates as the model takes them."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skcovprec._labels import class_key
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators.base._access import has_fixed_effects
from skcovprec.io._dates import dates_from_days
from skcovprec.io._frames import Frame, extent, metres_in
from skcovprec.io._regions import hull_of
from skcovprec.mapping._covariates import RasterCovariate, class_labels
from skcovprec.mapping._data import Data
from skcovprec.mapping._job import Job
from skcovprec.mapping._options import Distance
from skcovprec.mapping._places import Places
from skcovprec.rasters._scope import Reach

# In diagonals of the data's bounding box. A map may well reach one diagonal beyond its data,
# while a mistaken CRS, unit or order of axes moves it by dozens.
_FAR_FOR_MOST, _FAR_FOR_ANY = 2.0, 10.0


@dataclass(frozen=True, eq=False)
class Targets:
    """The places that are `wanted`, as `points` in the data's frame, with their covariates."""

    wanted: Bools
    points: Floats
    covariates: dict[str, Floats]


def reach_in(distance: Distance, frame: Frame, sphere: bool) -> tuple[Reach, str]:
    """`--max-distance` for coordinates in `frame`, and its unit in words.

    A bare number is in the frame's unit, or in km where the model measures on the `sphere`.
    """
    if not distance.unit:
        if frame.is_geographic and sphere:
            return Reach(distance.size, True), "km"
        known = frame.crs is not None and frame.scale == 1
        return Reach(distance.size), f"{frame.crs.axis_info[0].unit_name}s" if known else "units"
    if (metres := metres_in(distance.unit)) is None:
        raise ValueError(
            f"{option('max_distance')} has the unknown unit {distance.unit!r}. Use m or km."
        )
    if frame.crs is None:
        raise ValueError(
            f"{option('max_distance')} is in {distance.unit}, but the unit of the coordinates is "
            f"not known. Give {option('crs')}, or a bare number in their unit."
        )
    size = distance.size * metres / (1000 if frame.is_geographic else frame.unit)
    return Reach(size, frame.is_geographic), distance.unit


def _count_far(sites: Floats, places: Floats) -> int:
    """How many places are far outside the sites, if so many are that something is amiss."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    if not (diagonal := np.linalg.norm(high - low)):
        return 0
    beyond = np.linalg.norm(places - places.clip(low, high), axis=1) / diagonal
    far = beyond > _FAR_FOR_MOST
    return int(far.sum()) if far.mean() > 0.5 or beyond.max() > _FAR_FOR_ANY else 0


def _span(values: Floats, dated: bool) -> str:
    if not dated:
        return extent(values)
    return " to ".join(map(str, dates_from_days([values.min(), values.max()]).astype("M8[D]")))


def _require_near(data: Data, places: Floats, hint: str, judge_map: bool) -> None:
    """The map's two axes are judged together, and each other coordinate in its own unit."""
    sites, names, dated = data.points, data.names, data.dated
    map_axes = list(range(min(2, dated.count(False))))
    groups = [map_axes if judge_map else [], *([k] for k in range(len(map_axes), len(names)))]
    for group in filter(None, groups):
        if count := _count_far(sites[:, group], places[:, group]):
            spans = [_span(points[:, group], dated[group[0]]) for points in (sites, places)]
            raise ValueError(
                f"{count:,} of the {len(places):,} places are far outside the data. In "
                f"{' by '.join(names[k] for k in group)}, the data span {spans[0]}, and the "
                f"places {spans[1]}. {hint if group is map_axes else ''}To go on all the same, "
                f"give {option('extrapolate', True)}."
            )


def _with_raster_covariates(data: Data, rasters: list[RasterCovariate]) -> Data:
    """Sites at which one of them has no value are skipped."""
    for raster in rasters:
        if raster.name in (*data.names, *data.covariates):
            raise ValueError(f"A covariate is called {raster.name!r}, as a column is. Rename it.")
        values = data.covariates[raster.name] = raster.at(data.points, data.frame, "the sites")
        if (missing := np.isnan(values)).any():
            warnings.warn(
                f"Skipped {missing.sum():,} of {len(values):,} rows of {data.table.path}, where "
                f"{raster.path} has no value. The first is on "
                f"{data.table.row(data.rows[missing.argmax()])}.",
                stacklevel=2,
            )
            data = data.subset(~missing)
        if raster.holds_classes:
            data.covariates[raster.name] = class_labels(data.covariates[raster.name])
    return data


def _covered(reach: Reach, own: Frame, frame: Frame, places: Floats, sites: Floats) -> Bools:
    return reach.covers(own.convert(sites, frame), places)


def _within_reach(job: Job, data: Data, places: Places, wanted: Bools) -> tuple[Bools, str]:
    """It is measured in a projected CRS if there is one, and that of the places comes first."""
    options, frame = job.options, places.frame
    if frame.crs is None or (frame.is_geographic and data.frame.crs is not None):
        frame = data.frame
    reach, unit = reach_in(options.max_distance, frame, options.lonlat)
    frame, n_axes = frame.degrees if reach.sphere else frame, 2 if data.is_map else 1
    sites = data.frame.convert(data.points, frame)[:, :n_axes]
    points = places.frame.convert(places.points[wanted], frame)[:, :n_axes]
    points = frame.wrapped(points, (np.nanmin(sites[:, 0]) + np.nanmax(sites[:, 0])) / 2)
    near, limit = reach.covers(sites, points), f"{options.max_distance.size:g} {unit}"
    if data.in_any_part and not near.all():
        test = partial(_covered, reach, data.frame, frame, points[~near])
        near[~near] = data.in_any_part(data.names, test, np.count_nonzero(~near))
    if not near.any():
        raise ValueError(
            f"No place is within {limit} of the data. The data span {extent(sites)}, and the "
            f"places {extent(points)}."
        )
    return near, limit


def _hint(job: Job, data: Data, places: Places) -> str:
    """The likeliest reason why the places are far from the data."""
    if job.options.cell:
        return (
            f"Is {option('cell')} in their unit? For metres, give a projected CRS as "
            f"{option('at_crs')}. "
        )
    if job.crs is None and data.table.frame.crs is None:
        other = "" if places.frame.crs is None else f" The places are in {places.frame.name}."
        return f"Are the axes swapped, or in another CRS, which {option('crs')} states?{other} "
    return f"Are the axes swapped, or is {option('crs')} or {option('at_crs')} needed? "


def choose_targets(
    job: Job, data: Data, places: Places, rasters: list[RasterCovariate]
) -> tuple[Data, Targets]:
    """With them the data, which get the covariates that are `rasters`."""
    options, points = job.options, places.frame.convert(places.points, data.frame)
    points = data.frame.wrapped(points, (data.points[:, 0].min() + data.points[:, 0].max()) / 2)
    wanted, reasons = np.ones(len(points), bool), []

    def keep(kept: Any, reason: str) -> None:
        if not kept.all():
            reasons.append(f"{np.sum(~kept):,} {reason}")
            wanted[wanted] = kept

    if not (finite := np.isfinite(points).all(axis=1)).any():
        raise ValueError(
            f"The places ({extent(places.points)}, {places.frame.name}) are nowhere in "
            f"{data.frame.name}, where the data span {extent(data.points)}."
        )
    keep(finite, f"that {data.frame.name} cannot show")
    if region := hull_of(data.points, data.frame) if options.hull else job.region:
        inside = region.contains(places.points[wanted], places.frame)
        if not inside.any():
            raise region.misses(options.within, "the places", places.points, places.frame)
        keep(inside, f"outside {options.within}")
    if options.max_distance is not None:
        near, limit = _within_reach(job, data, places, wanted)
        keep(near, f"more than {limit} from the data")
    if not options.extrapolate:
        hint = f"{_hint(job, data, places)}{option('max_distance')} leaves far places empty. "
        _require_near(data, points[wanted], hint, judge_map=options.max_distance is None)
    covariates = dict(places.covariates)
    for raster in rasters:
        values = covariates[raster.name] = np.full(len(points), np.nan)
        values[wanted] = raster.at(places.points[wanted], places.frame, "the places")
        if (count := np.isnan(values[wanted]).sum()) and places.listed:
            warnings.warn(f"{count:,} places stay empty: {raster.path} has no value.", stacklevel=2)
        keep(np.isfinite(values[wanted]), f"where {raster.path} has no value")
    data = _with_raster_covariates(data, rasters)
    for name in data.classes:
        given, sampled = covariates[name], set(data.covariates[name])
        given = given if given.dtype == object else class_labels(given)
        spelt = {class_key(label): label for label in sampled}
        spelt = {label: spelt.get(class_key(label), label) for label in {*given}}
        covariates[name] = np.array([spelt[label] for label in given], object)
        labels = covariates[name][wanted]
        known = np.array([label in sampled for label in labels])
        if not known.any():
            raise ValueError(
                f"No place has a class of {name!r} that the data have: the first has "
                f"{labels[0]!r}, and the data such as {min(sampled)!r}."
            )
        # A model file of an earlier release gives the map that it gave.
        averaged = not (job.model and has_fixed_effects(job.model.estimator))
        if averaged and (unseen := ~known & [label is not None for label in labels]).any():
            warnings.warn(
                f"{unseen.sum():,} places get the average of the classes of {name!r}: theirs, such "
                f"as {labels[unseen.argmax()]!r}, is not among the data.",
                stacklevel=2,
            )
            known |= unseen
        if not known.all():
            warnings.warn(
                f"{np.sum(~known):,} places stay empty: their class of {name!r}, such as "
                f"{labels[known.argmin()]!r}, is not among the data.",
                stacklevel=2,
            )
        keep(known, f"whose class of {name!r} the data lack")
    if reasons:
        job.say(f"Places that stay empty: {'; '.join(reasons)}.")
    return data, Targets(wanted, points[wanted], {k: v[wanted] for k, v in covariates.items()})
