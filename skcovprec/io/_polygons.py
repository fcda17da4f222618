"""Polygons as points, each of which stands for a known area."""

from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.io._frames import Frame, horizontal

_FEWEST_POINTS = 36  # In a polygon. A coarser sum would overstate the variance of its mean.
# A projection's own areas serve if they are this near the true ones, as a national grid's are.
_FAITHFUL = 0.01


def valid_polygons(geometry: Any) -> Any:
    """The default method would make a hole of any area that two parts or two loops both cover."""
    shapely = optional("shapely")
    return shapely.make_valid(shapely.force_2d(geometry), method="structure", keep_collapsed=False)


def without_overlaps(shapes: Any, groups: Ints) -> Any:
    """Each polygon, less what the earlier ones of its group cover."""
    shapely, parts = optional("shapely"), shapes.copy()
    later, earlier = shapely.STRtree(shapes).query(shapes)
    rivals = (earlier < later) & (groups[earlier] == groups[later])
    for k, j in zip(later[rivals], earlier[rivals], strict=True):
        parts[k] = shapely.difference(parts[k], shapes[j])
    return parts


def _pieces(shapes: Any, count: int) -> tuple[Any, Ints]:
    """About `count` compact pieces, by halving, and the number of each one's polygon."""
    shapely = optional("shapely")
    areas = shapely.area(shapes)
    shares = np.maximum(count * areas / areas.sum(), _FEWEST_POINTS)
    # A sliver is cut by its length.
    sides = np.maximum(np.sqrt(2 * areas / shares), shapely.length(shapes) / (2 * shares))
    owners, done = np.flatnonzero(areas > 0), []
    pieces = shapes[owners]
    while len(pieces):
        bounds = shapely.bounds(pieces)
        spans = bounds[:, 2:] - bounds[:, :2]
        small = spans.max(axis=1) <= sides[owners]
        done.append((pieces[small], owners[small]))
        pieces, owners, bounds, spans = (x[~small] for x in (pieces, owners, bounds, spans))
        rows, axis = np.arange(len(pieces)), spans.argmax(axis=1)
        lower, upper = bounds.copy(), bounds.copy()
        lower[rows, axis + 2] = upper[rows, axis] = bounds[rows, axis] + spans[rows, axis] / 2
        ragged = np.tile(shapely.area(pieces) < (1 - 1e-12) * spans.prod(axis=1), 2)
        halves, owners = shapely.box(*np.vstack([lower, upper]).T), np.tile(owners, 2)
        halves[ragged] = shapely.intersection(np.tile(pieces, 2)[ragged], halves[ragged])
        pieces, owners = (x[shapely.area(halves) > 0] for x in (halves, owners))
    pieces, owners = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(owners, kind="stable")
    return pieces[order], owners[order]


def _ground_per_unit(centres: Floats, heights: Floats, frame: Frame) -> Floats:
    """The m² of the ellipsoid in a unit of the map's area, averaged over each piece's height."""
    crs = horizontal(frame.crs)
    degrees, ellipsoid = Frame(crs.geodetic_crs).degrees, crs.ellipsoid
    squashed = (ellipsoid.semi_minor_metre / ellipsoid.semi_major_metre) ** 2

    def in_space(points: Floats) -> Floats:
        lon, lat = np.radians(Frame(crs, frame.scale).convert(points, degrees)).T
        radius = ellipsoid.semi_major_metre / np.sqrt(1 - (1 - squashed) * np.sin(lat) ** 2)
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), squashed * np.sin(lat)]
        return radius[:, None] * np.column_stack(unit)

    steps = np.outer(heights, [0.01, 0]), np.outer(heights, [0, 0.5])
    east, north = (
        (in_space(centres + step) - in_space(centres - step)) / (2 * step.sum(axis=1)[:, None])
        for step in steps
    )
    return np.linalg.norm(np.cross(east, north), axis=1)


def filled(shapes: Any, frame: Frame, count: int) -> tuple[Floats, Floats, Ints]:
    """About `count` points, the area that each stands for, and the number of its polygon.

    Edges are straight in `frame`. Areas are m² on the ground if it has a CRS, and else in its unit.
    """
    shapely = optional("shapely")
    pieces, owners = _pieces(shapes, count)
    centres, areas = shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)
    if frame.crs is None:
        return centres, areas, owners
    if frame.crs.geodetic_crs:
        _, south, _, north = shapely.bounds(pieces).T
        ground = _ground_per_unit(
            centres, np.maximum(north - south, (north - south).max() / 100), frame
        )
        if frame.is_geographic or np.any(np.abs(ground / frame.unit**2 - 1) > _FAITHFUL):
            return centres, areas * ground, owners
    return centres, areas * frame.unit**2, owners
