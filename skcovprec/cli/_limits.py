"""How far from the data a map goes."""

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.cli._data import Data
from skcovprec.cli._options import Distance
from skcovprec.io._dates import dates_from_days
from skcovprec.io._frames import Frame, extent, metres_in
from skcovprec.rasters._scope import Reach

# In diagonals of the data's bounding box. A map may well reach one diagonal beyond its data,
# while a mistaken CRS, unit or order of axes moves it by dozens.
_FAR_FOR_MOST, _FAR_FOR_ANY = 2.0, 10.0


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
        raise ValueError(f"--max-distance has the unknown unit {distance.unit!r}. Use m or km.")
    if frame.crs is None:
        raise ValueError(
            f"--max-distance is in {distance.unit}, but the unit of the coordinates is not known. "
            "Give --crs, or a bare number in their unit."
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


def require_near(data: Data, places: Floats, hint: str, judge_map: bool) -> None:
    """The map's two axes are judged together, and each other coordinate in its own unit."""
    sites, names, dated = data.points, data.names, data.dated
    map_axes = list(range(min(2, dated.count(False))))
    groups = [map_axes if judge_map else [], *([k] for k in range(len(map_axes), len(names)))]
    for group in filter(None, groups):
        if count := _count_far(sites[:, group], places[:, group]):
            spans = [_span(points[:, group], dated[group[0]]) for points in (sites, places)]
            raise ValueError(
                f"{count:,} of the {len(places):,} places are far outside the data. In "
                f"{' by '.join(names[k] for k in group)}, the data span {spans[0]}, and the places "
                f"{spans[1]}. {hint if group is map_axes else ''}To go on all the same, give "
                "--extrapolate."
            )
