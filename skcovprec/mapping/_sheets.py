"""What is drawn of the results of `krige`."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.io._dates import dates_from_days, label_text
from skcovprec.mapping._data import Data
from skcovprec.mapping._job import Job
from skcovprec.mapping._picture import uninformed
from skcovprec.mapping._places import Places, names_in
from skcovprec.mapping._sheet import Sheet

_FEWEST_IN_LEVEL = 4  # Places, on average. With fewer they are scattered, and have no levels.


def _level(data: Data, points: Floats, sites: Floats) -> tuple[Bools, Bools, str]:
    """The places of the level or time that has the most sites, those sites, and its name."""
    if points.shape[1] < 3:
        return np.ones(len(points), bool), np.ones(len(sites), bool), ""
    levels, number = np.unique(points[:, 2:], axis=0, return_inverse=True)
    if len(levels) > 1 and len(points) < _FEWEST_IN_LEVEL * len(levels):
        every = f"every {' and '.join(data.names[2:])}, one over the other"
        return np.ones(len(points), bool), np.ones(len(sites), bool), every
    spans = np.ptp(np.vstack([levels, sites[:, 2:]]), axis=0).clip(min=1e-300)
    tree = KDTree(levels / spans)
    distances, nearest = tree.query(sites[:, 2:] / spans)
    reach = tree.query(tree.data, 2)[0][:, 1].min() / 2 if len(levels) > 1 else 0.0
    near = distances <= max(reach, distances.min())
    best = np.bincount(nearest[near]).argmax()
    name = ", ".join(
        f"{name} = {label_text(dates_from_days([x])[0]) if dated else format(x, '.8g')}"
        for name, dated, x in zip(data.names[2:], data.dated[2:], levels[best], strict=True)
    )
    name += f" (of {len(levels):,}, the one with the most sites)" * (len(levels) > 1)
    return number.ravel() == best, near & (nearest == best), name


def sheets(job: Job, data: Data, places: Places, results: Floats, wanted: Bools) -> list[Sheet]:
    """One for each variable, in the coordinates of the output."""
    assert job.first is not None
    fit, zones, x = job.first, places.zones, places.points[wanted, 0]
    labels = names_in(places.frame, data)
    labels = [f"{n} (days since 1970)" if d else n for n, d in zip(labels, data.dated, strict=True)]
    sites = data.frame.convert(data.points, places.frame)
    sites = places.frame.wrapped(sites, (x.min() + x.max()) / 2)
    on_level, near, level = _level(data, places.points[wanted], sites)
    shown, shapes, suggested = np.flatnonzero(wanted)[on_level], None, None
    if zones and (by := [k for k in data.classes if k == zones.names.columns[-1]]):
        # The zones of a class that `by` names may lie on those of the others.
        own, at = data.covariates[by[0]], zones.names.iloc[zones.numbers[shown], -1].to_numpy()
        if len(np.unique(places.points[shown], axis=0)) < len(shown) and at[0] in {*own}:
            shown, near = shown[at == at[0]], near & (own == at[0])
            level = ", ".join(filter(None, [level, f"{by[0]} = {at[0]}"]))
    if zones and zones.shapes is not None:
        numbers, first = np.unique(zones.numbers[shown], return_index=True)
        shown, shapes = shown[first], zones.shapes[numbers]
    if places.ranks is not None:
        suggested = places.points[shown[places.ranks[shown] > 0]]
    points, found = optional("pandas").DataFrame(places.points[shown], columns=labels), []
    aspect = (
        1 / np.cos(2 * np.pi * points.iloc[:, 1].mean() / places.frame.turn)
        if places.frame.is_geographic and data.is_map
        else 1.0
    )
    frame = data.frame.degrees if job.options.lonlat else data.frame
    lines = getattr(fit.estimator, "barriers", None) or ()
    barriers: Any = [frame.convert(line, places.frame) for line in lines]
    names = getattr(fit.estimator, "variable_names_", [])
    for k, panels in enumerate(job.outputs.panels(results[:, shown])):
        name = job.options.values[k] if job.options.values else None
        values: Any = job.outputs.as_drawn(data.y) if name is None else fit.rows.y[name].to_numpy()
        if data.exposure is not None:
            values = values / data.exposure
        # A model that has seen only a sample cannot say where all the data tell little.
        plain, j = zones or "clouds" in job.paths, names.index(name) if name else 0
        known = near & np.isfinite(values)
        marks = {"sites": sites[known], "values": values[known], "suggested": suggested}
        marks |= {"barriers": barriers}
        veil = None if plain else uninformed(fit, j)[on_level]
        found.append(
            Sheet(panels, points, veil=veil, shapes=shapes, level=level, aspect=aspect, **marks)
        )
    return found
