"""The observations that `krige` reads: their values, their places and what those mean."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np

from skcovprec._labels import is_no_class
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._coordinate_names import names_dates
from skcovprec.io._dates import as_numbers
from skcovprec.io._frames import Frame
from skcovprec.io._layout import matching
from skcovprec.io._models import Model
from skcovprec.io._nondetects import Results, read_results
from skcovprec.io._table import Dialect, Table
from skcovprec.io._tables import open_table
from skcovprec.mapping._options import Options


@dataclass(frozen=True, eq=False)
class Data:
    """`points` has a column for each of `names`: easting first, and any that are `dated` last.

    Dates are days since 1970. `asked` are the names to look for in another table, and `as_asked`
    puts the columns back in the user's order. `rows` are the positions of the rows in `table`.
    `sides` are those of `Column.without_signs`. Where the values are words, `y` has their places
    among `labels`, counted from one. `zone` is that of the last coordinate, if its dates have one.
    `inferred` says what marks the limits, if their own cells do not. `columns` are those of `table`
    that were read. If it is a sample, `in_any_part` applies a test to all the rows that it is of.
    """

    points: Floats
    names: list[str]
    dated: list[bool]
    asked: list[str]
    as_asked: list[int]
    frame: Frame
    covariates: dict[str, Floats]
    y: Floats
    name: str
    noise: Floats | None
    table: Table
    rows: Ints
    sides: Floats
    exposure: Floats | None = None
    labels: tuple[str, ...] = ()
    zone: tzinfo | None = None
    inferred: str = ""
    columns: Sequence[int] = ()
    in_any_part: Callable[..., Bools] | None = None

    @property
    def is_map(self) -> bool:
        """Whether the first two coordinates are places on a plane or on the globe."""
        return self.dated.count(False) >= 2

    @property
    def classes(self) -> list[str]:
        """The covariates that hold labels."""
        return [name for name, values in self.covariates.items() if values.dtype == object]

    def name_row(self, row: int) -> str:
        return self.table.row(self.rows[row])

    def subset(self, kept: Bools) -> "Data":
        covariates = {name: values[kept] for name, values in self.covariates.items()}
        noise = None if self.noise is None else self.noise[kept]
        parts: dict[str, Any] = {
            "points": self.points[kept],
            "y": self.y[kept],
            "rows": self.rows[kept],
            "sides": self.sides[kept],
            "exposure": None if self.exposure is None else self.exposure[kept],
        }
        return replace(self, covariates=covariates, noise=noise, **parts)

    def reordered(self, order: list[int]) -> "Data":
        lists: dict[str, Any] = {
            field: [getattr(self, field)[k] for k in order] for field in ("names", "dated", "asked")
        }
        as_asked = [order.index(k) for k in self.as_asked]
        return replace(self, points=self.points[:, order], as_asked=as_asked, **lists)

    def swapped(self) -> "Data":
        return self.reordered([1, 0, *range(2, len(self.names))])


def _coordinate_columns(table: Table, asked: list[str] | None, stored: list[str]) -> list[int]:
    if asked:
        return [table.find(name) for name in asked]
    if geometry := table.geometry_columns():
        return (
            [table.find(name) for name in stored]
            if len(stored) > 2
            else geometry[:2] + table.time_columns()
        )
    if stored:
        return [table.find(name) for name in stored]
    raise ValueError(
        f"{table.path} has no geometry, so name its coordinates with {option('coords', 'X,Y')}. "
        f"Its columns are {', '.join(repr(name[:60]) for name in table.names[:40])}."
    )


def _in_frame_of_geometry(data: Data) -> Data:
    """The file's CRS is that of its geometry, which columns given as --coords may repeat."""
    table = data.table
    if not (data.is_map and table.has_points() and table.frame.crs):
        return data
    axes = table.geometry_columns()[:2]
    geometry = np.column_stack([table.numbers(j) for j in axes])[data.rows]
    known = np.isfinite(geometry).all(axis=1)
    # Columns are often rounded, but stay much nearer to the geometry than its points are apart.
    tolerance = 0.01 * np.ptp(geometry[known], axis=0).max() if known.any() else -1.0
    for each in (data, data.swapped()):
        if np.abs(each.points[known, :2] - geometry[known]).max(initial=0) <= tolerance:
            return replace(each, frame=table.frame)
    return data


def _class_values(table: Table, j: int) -> tuple[Results, tuple[str, ...]]:
    """The code of every row, and the `labels` if the classes are words."""
    cells = table.labels(j)
    labels: tuple[str, ...] = ()
    if table.holds_classes(j):
        labels = tuple(sorted({*cells} - {None}))
        codes = {label: float(k) for k, label in enumerate(labels, 1)}
        values = np.array([codes.get(cell, np.nan) for cell in cells])
    else:
        values = np.where([cell is None for cell in cells], np.nan, table.numbers(j))
    return Results(values, np.zeros(len(values))), labels


def _values(table: Table, options: Options, model: Model | None) -> tuple[Results, tuple[str, ...]]:
    """Those of every row, and any `labels`.

    Of several columns it is the first, with zero where only others are known, so those rows stay.
    """
    if options.family == "classes":
        return _class_values(table, table.find(options.value))
    found = [table.find(name) for name in options.values or [options.value]]
    # A model that was fitted to the values as they are written must get them so.
    as_written = model and not (model.censored or options.family or options.nondetects)
    cause = f"the several columns of {option('value')}" if options.values else option("model")
    columns = []
    for j in found:
        results = read_results(table, j, options.nondetects)
        if results.sides.any() and results.inferred and (options.values or as_written):
            warnings.warn(
                f"{np.count_nonzero(results.sides):,} value(s) of {table.names[j]!r} seem to be "
                f"limits of detection, {results.inferred}. They are used as they are written, "
                f"because of {cause}. Leave that out, or give {option('nondetects', 'none')}.",
                stacklevel=2,
            )
            results = read_results(table, j, ["none"])
        if results.sides.any() and options.values:
            raise ValueError(
                f"{table.path}, {table.row(int(np.flatnonzero(results.sides)[0]))}: "
                f"{table.names[j]!r} has a limit, and cokriging takes none. Map that one column "
                "by itself."
            )
        columns.append(results.values)
    if options.values:
        only_others = np.isnan(columns[0]) & ~np.isnan(columns[1:]).all(axis=0)
        results = Results(np.where(only_others, 0.0, columns[0]), np.zeros(len(only_others)))
    return results, ()


def _holds_classes(table: Table, j: int, marked: list[str], model: Model | None) -> bool:
    """Digits are classes if they are `marked` so, or if they are stored as text and recur."""
    if table.holds_classes(j) or j in map(table.find, marked):
        return True
    if model:
        return bool(matching(model.classes, table.names[j]))
    cells = table.texts(j)
    return (
        table.is_stored_as_text(j)
        and not table.holds_dates(j, False)
        and all(c.isdecimal() or is_no_class(c) for c in {*cells})
        and 2 * len({*cells}) <= len(cells)
    )


def dialect_of(options: Options) -> Dialect:
    marks = options.encoding, options.separator, options.decimal
    return Dialect(*marks, options.sheet, tuple(options.nodata), options.date_order)


def columns_wanted(options: Options) -> list[str]:
    """Any coordinates, then the covariates, the noise or the exposure, and the value."""
    columns = [covariate.name for covariate in options.covariates if covariate.path is None]
    beside = options.noise or options.exposure  # They are never given together.
    return [*(options.coords or []), *columns, *([beside] if beside else []), options.value]


def read_data(
    options: Options, dialect: Dialect, model: Model | None, table: Table | None = None
) -> Data:
    """A saved `model` gives the coordinates if the options do not, and says what holds classes."""
    columns = [covariate.name for covariate in options.covariates if covariate.path is None]
    others = (wanted := columns_wanted(options))[len(options.coords or []) :]
    table = table or open_table(options.input, dialect, wanted, needs_geometry=not options.coords)
    coords = _coordinate_columns(table, options.coords, model.coords if model else [])
    dated = [
        table.holds_dates(j, k > 1 or names_dates(table.names[j])) for k, j in enumerate(coords)
    ]
    dates = [j for j, is_dated in zip(coords, dated, strict=True) if is_dated]
    marked = [name for name in columns if matching(options.classes, name)]
    classes = [j for j in map(table.find, columns) if _holds_classes(table, j, marked, model)]
    results, words = _values(table, options, model)
    found = [*coords, *map(table.find, others)]
    rows = table.complete_rows(
        found, dates, classes, {found[-1]: results.values}, found[-1:] * options.gaps
    )
    labels, count = list(rows.columns), len(coords)
    # A column given by its number has another number in another table, so its name is asked for.
    given = options.coords or labels[:count]
    asked = [n if g.isdecimal() else g for g, n in zip(given, labels[:count], strict=True)]
    data = Data(
        points=as_numbers(rows.iloc[:, :count]),
        names=labels[:count],
        dated=dated,
        asked=asked,
        as_asked=list(range(count)),
        frame=Frame(),
        covariates={name: rows[name].to_numpy() for name in labels[count : count + len(columns)]},
        y=rows.iloc[:, -1].to_numpy(float),
        name=labels[-1],
        noise=rows.iloc[:, -2].to_numpy(float) if options.noise else None,
        table=table,
        rows=rows.index.to_numpy(),
        sides=results.sides[rows.index],
        exposure=rows.iloc[:, -2].to_numpy(float) if options.exposure else None,
        labels=words,
        zone=table.zone(dates[-1]) if dates else None,
        inferred=results.inferred,
        columns=found,
    )
    if data.noise is not None and (bad := data.noise < 0).any():
        raise ValueError(
            f"{option('noise')} needs variances, which are zero or more, but {bad.sum():,} of "
            f"{labels[-2]!r} are not, the first on {data.name_row(int(bad.argmax()))} of "
            f"{table.path}. Correct them, or mark them with {option('nodata')}."
        )
    return _in_frame_of_geometry(data.reordered(sorted(range(count), key=dated.__getitem__)))
