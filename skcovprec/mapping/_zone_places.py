"""The places of `krige` as zones: polygons that are filled with points, or groups of rows."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.io._layout import matching
from skcovprec.io._numbers import is_number
from skcovprec.io._polygons import filled, without_overlaps
from skcovprec.io._table import Table
from skcovprec.mapping._brief import length_unit
from skcovprec.mapping._data import Data
from skcovprec.mapping._job import Job
from skcovprec.mapping._places import Places, Zones

# The points must be much denser than the sites, or the gaps between them would add to the error.
_POINTS_PER_SITE, _FEWEST_POINTS, _MOST_POINTS = 10, 2000, 200_000


def _weights(weight: str | None, table: Table, rows: Ints) -> Floats:
    if weight is None or (is_number(weight) and not matching(table.names, weight)):
        if not 0 < (number := float(weight or 1)) < np.inf:
            raise ValueError(
                f"{option('weight')} needs a column or a positive number, not {weight}."
            )
        return np.full(len(rows), number)
    values = table.numbers(table.find(weight))[rows]
    if (bad := ~(values >= 0)).any():
        raise ValueError(
            f"{option('weight', weight)} needs a number of zero or more in every row of "
            f"{table.path}, but {bad.sum():,} have none, the first on {table.row(rows[bad][0])}."
        )
    return values


def _groups(job: Job, table: Table, rows: Ints, by: str | None, each: bool) -> tuple[Ints, Any]:
    """The number of each row's zone, or -1, and the columns that name the zones.

    Without the column `by`, `each` row is a zone, or else all are one.
    """
    pd, kept = optional("pandas"), list(map(table.find, job.options.keep))
    if by is not None:
        kept = [j := table.find(by), *kept]
        numbers = pd.factorize(table.labels(j)[rows])[0]
        if (unnamed := numbers < 0).all():
            raise ValueError(f"{option('by', by)}: no row of {table.path} has a value there.")
        if unnamed.any():
            warnings.warn(
                f"Skipped {unnamed.sum():,} of {len(rows):,} rows of {table.path}, which have no "
                f"{table.names[j]!r}. The first is on {table.row(rows[unnamed][0])}.",
                stacklevel=2,
            )
    else:
        numbers = np.arange(len(rows)) * each
        kept = kept or table.attribute_columns() * each
    found, first = np.unique(numbers, return_index=True)
    first = rows[first[found >= 0]]
    names = {table.names[j]: table.as_given(j)[first] for j in kept}
    if by is None and not (each and names):
        names = {"zone": first + 1 if each else [1]} | names
    return numbers, pd.DataFrame(names)


def in_zones(
    job: Job, table: Table, places: Places, data: Data, shapes: Any, by: str | None
) -> Places:
    """`places` are the rows of `table`, and `shapes` are None or its polygons."""
    assert places.rows is not None
    rows, points, unit = places.rows, places.points, ""
    numbers, names = _groups(job, table, rows, by, each=shapes is not None)
    weights, owners = _weights(job.options.weight, table, rows), np.flatnonzero(numbers >= 0)
    points, weights = points[owners], weights[owners]
    if shapes is not None:
        shapely, shapes = optional("shapely"), shapes[rows[owners]]
        count = int(np.clip(_POINTS_PER_SITE * len(data.y), _FEWEST_POINTS, _MOST_POINTS))
        # Features that differ in a further coordinate, such as a level, do not overlap.
        apart = np.column_stack([numbers[owners], points[:, 2:]])
        parts = without_overlaps(shapes, np.unique(apart, axis=0, return_inverse=True)[1].ravel())
        centres, areas, own = filled(parts, places.frame, count)
        if not np.isfinite(areas).all():
            raise ValueError(f"Some polygons of {table.path} are nowhere in {places.frame.name}.")
        if places.frame.crs is not None:
            flat = not data.frame.is_geographic
            areas = areas / (data.frame.unit if flat else 1000) ** 2
            unit = f"{length_unit(data.frame, not flat)}²"
        members = optional("pandas").Series(numbers[owners]).groupby(numbers[owners]).indices
        shapes = np.array([shapely.union_all(shapes[k]) for k in members.values()], object)
        points, weights = np.hstack([centres, points[own, 2:]]), weights[own] * areas
        owners = owners[own]
        times = f", times {job.options.weight}" * bool(job.options.weight)
        job.say(f"A zone's weight is its area in {unit or 'square map units'}{times}.")
    if not weights.any():
        raise ValueError(f"{option('weight', job.options.weight)} is zero in every row.")
    return replace(
        places,
        points=points,
        shown=places.shown.iloc[owners].reset_index(drop=True),
        covariates={name: values[owners] for name, values in places.covariates.items()},
        grid=None,
        cells=(),
        rows=rows[owners],
        zones=Zones(numbers[owners], weights, names, shapes),
    )


def for_each_class(job: Job, places: Places, name: str, data: Data) -> Places:
    """The zones once for each class that the data have of the covariate `name`."""
    assert places.zones is not None and places.rows is not None
    found = {*data.covariates[name]}
    labels = np.array(sorted(found, key=float if all(map(is_number, found)) else None), object)
    job.require_room(len(labels) * len(places.points), "Predict at fewer places.")
    which, rows = np.indices((len(labels), len(places.points))).reshape(2, -1)
    covariates = {key: values[rows] for key, values in places.covariates.items()}
    return replace(
        places,
        points=places.points[rows],
        shown=places.shown.iloc[rows].reset_index(drop=True),
        covariates=covariates | {name: labels[which]},
        rows=places.rows[rows],
        zones=places.zones.repeated(name, labels),
    )
