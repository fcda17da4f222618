"""Tables in files, as data frames."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.io._archives import content_of
from skcovprec.io._cells import SAMPLE, Sheet, read_sheets
from skcovprec.io._coordinate_names import EASTWARD, NORTHWARD, role_of
from skcovprec.io._dates import ORDERS, is_date, read_dates
from skcovprec.io._features import (
    Features,
    feature_format,
    is_json,
    point_coordinates,
    read_features,
    read_geojson,
)
from skcovprec.io._frames import Frame
from skcovprec.io._layout import Layout, find_column, lay_out, matching
from skcovprec.io._numbers import (
    Column,
    blank_codes,
    decimal_marks,
    is_missing,
    is_number,
    warn_of_codes,
)
from skcovprec.io._paths import PathLike, readable

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Dialect:
    """What the user says of a table. None is for the reader to find out."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    nodata: tuple[str, ...] = ()
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', got {self.decimal!r}.")
        if self.date_order not in (None, *ORDERS):
            raise ValueError(f"date_order must be one of {ORDERS}, got {self.date_order!r}.")


def _choose(sheets: dict[str, Sheet], name: str | None, wanted: Sequence[str]) -> Sheet:
    if len(sheets) == 1 and (name is None or "" in sheets):
        return next(iter(sheets.values()))
    names, listed = list(sheets), ", ".join(map(repr, sheets))
    if name is not None:
        if not (found := matching(names, name)):
            raise ValueError(f"The workbook has no sheet {name!r}. Its sheets are {listed}.")
        return sheets[names[found[0]]]

    def suits(sheet: Sheet) -> bool:
        rows, named = sheet.rows[:SAMPLE], [w for w in wanted if not w.isdecimal()]
        has_names = any(all(matching(row, w) for w in named) for row in rows[:100])
        return has_names and sum(any(map(is_number, row)) for row in rows) > 1

    suitable = [sheet for sheet in sheets.values() if suits(sheet)]
    if len(suitable) != 1:
        what = f"the columns {', '.join(wanted)}" if wanted else "a table"
        raise ValueError(
            f"{len(suitable) or 'None'} of the sheets {listed} hold {what}. Choose one with "
            "--sheet (sheet= in Python)."
        )
    return suitable[0]


def _unique(names: Sequence[str]) -> list[str]:
    return [name if name not in names[:j] else f"{name} ({j + 1})" for j, name in enumerate(names)]


class Table(ABC):
    """The cells of a file, whose columns are converted on demand.

    `row_numbers` are what a message calls the rows, after the word `row_kind`. The coordinates
    of any geometry are in `frame`.
    """

    row_kind = "line"
    frame = Frame()

    def __init__(self, path: Path, dialect: Dialect, names: list[str], rows: Sequence[int]) -> None:
        self.path, self._dialect, self.names, self.row_numbers = path, dialect, names, rows

    @abstractmethod
    def _cells(self, j: int) -> Column:
        """The column as text."""

    @abstractmethod
    def numbers(self, j: int) -> Floats:
        """The column as floats, with NaN for missing values."""

    @abstractmethod
    def everything(self) -> DataFrame:
        """Columns that hold only numbers as floats, and the others as they are."""

    def geometry_columns(self) -> list[int]:
        """The columns of the points' x, y and any z. There are none without geometry."""
        return []

    def has_points(self) -> bool:
        """Whether there is geometry, and all of it is single points."""
        return False

    def as_given(self, j: int) -> Any:
        """The column as the file has it, to be copied to an output."""
        return np.array([str(cell) or None for cell in self._cells(j).cells], object)

    def find(self, wanted: str) -> int:
        """The column of that name, or of that number counted from one."""
        return find_column(self.names, wanted, str(self.path))

    def holds_dates(self, j: int, digits_too: bool) -> bool:
        """By its first value. With `digits_too`, a column of numbers such as 20240331 does."""
        nodata = self._dialect.nodata
        cells = [c for c in self._cells(j).cells if not is_missing(c) and c not in nodata]
        if cells and is_number(cells[0]):
            return digits_too and all(
                c[:2] in ("18", "19", "20", "21") and is_date(c) for c in {*cells}
            )
        return bool(cells) and is_date(cells[0])

    def dates(self, j: int) -> Any:
        return read_dates(self._cells(j), self._dialect.date_order, self._dialect.nodata)

    def complete_rows(self, found: Sequence[int], dates: Collection[int] = ()) -> DataFrame:
        """These columns of numbers or `dates`, without the rows that lack one, by row position."""
        if len(set(found)) < len(found):
            twice = next(j for j in found if found.count(j) > 1)
            raise ValueError(
                f"The column {self.names[twice]!r} is asked for twice. Name each once."
            )
        labels = _unique([self.names[j] for j in found])
        columns = [self.dates(j) if j in dates else self.numbers(j) for j in found]
        frame = optional("pandas").DataFrame(dict(zip(labels, columns, strict=True)))
        missing = frame.isna().to_numpy()
        skipped = missing.any(axis=1)
        where = " or ".join(repr(labels[k]) for k in np.flatnonzero(missing.any(axis=0)))
        if skipped.all():
            raise ValueError(f"Every row of {self.path} lacks a value in {where}.")
        if skipped.any():
            warnings.warn(
                f"Skipped {skipped.sum():,} of {len(frame):,} rows of {self.path} for missing "
                f"values in {where}. The first is on {self.row(int(skipped.argmax()))}.",
                stacklevel=3,
            )
        numeric = frame.select_dtypes(float)
        if self._ends_in_a_sum(numeric):
            skipped[-1] = True
            warnings.warn(
                f"Skipped {self.row(-1)} of {self.path}, the sum of the rows above it.",
                stacklevel=3,
            )
        for label, values in numeric.items():
            warn_of_codes(values.to_numpy()[~skipped], f"The column {label!r}")
        return frame[~skipped]

    def row(self, position: int) -> str:
        """What to call the row at this position, such as "line 7"."""
        return f"{self.row_kind} {self.row_numbers[position]}"

    def _ends_in_a_sum(self, numeric: DataFrame) -> bool:
        return False


class _TextTable(Table):
    """Delimited text or a sheet of a workbook."""

    def __init__(self, path: Path, dialect: Dialect, layout: Layout) -> None:
        super().__init__(path, dialect, list(layout.names), layout.data.lines)
        self._layout, rows = layout, layout.data.rows
        self.first_row = rows[0]
        self._marks = decimal_marks([c for row in rows[:: 1 + len(rows) // SAMPLE] for c in row])

    def _cells(self, j: int) -> Column:
        return self._layout.column(j)

    def numbers(self, j: int) -> Floats:
        column, separator = self._cells(j), self._layout.data.separator
        mark = self._dialect.decimal or column.decimal_mark(self._marks, separator)
        return column.numbers(mark, self._dialect.nodata)

    def everything(self) -> DataFrame:
        columns = {}
        for j, name in enumerate(_unique(self.names)):
            cells = set(self._cells(j).cells).difference(self._dialect.nodata)
            numeric = all(is_number(cell) or is_missing(cell) for cell in cells)
            columns[name] = self.numbers(j) if numeric else self.as_given(j).tolist()
        return optional("pandas").DataFrame(columns)

    def _ends_in_a_sum(self, numeric: DataFrame) -> bool:
        above, last = numeric.iloc[:-1], numeric.iloc[-1].to_numpy(float)
        return bool(
            len(above) > 2
            and len(last) > 1
            and last.all()
            and np.allclose(above.sum(), last, 1e-6, 0)
        )


class _FeatureTable(Table):
    """Typed attributes. The points' coordinates become further columns once they are asked for."""

    def __init__(self, path: Path, dialect: Dialect, features: Features) -> None:
        series, self._geometry = optional("pandas").Series, features.geometry
        self._columns = [series(values) for _, values in features.columns]
        n_rows = max(map(len, [*self._columns, () if self._geometry is None else self._geometry]))
        if not n_rows:
            raise ValueError(f"{path} has no rows of data.")
        super().__init__(
            path, dialect, [name for name, _ in features.columns], range(1, n_rows + 1)
        )
        self.frame, self.row_kind = features.frame, "row" if self._geometry is None else "feature"

    @cached_property
    def _axes(self) -> list[int]:
        points, first = point_coordinates(self._geometry, self.path), len(self.names)
        taken = any(name.lower() in ("x", "y", "z")[: points.shape[1]] for name in self.names)
        for name, axis in zip("xyz", points.T, strict=False):
            self.names.append(f"geometry_{name}" if taken else name)
            self._columns.append(optional("pandas").Series(axis))
        return list(range(first, len(self.names)))

    def geometry_columns(self) -> list[int]:
        return [] if self._geometry is None else self._axes

    def has_points(self) -> bool:
        if self._geometry is None:
            return False
        return optional("shapely").get_num_coordinates(self._geometry).max() == 1

    def find(self, wanted: str) -> int:
        """Where no attribute has it, any usual name of an axis means the geometry's."""
        if self._geometry is not None and not matching(self.names, wanted):
            name = wanted.lower().removeprefix("geometry_")
            for k, roles in enumerate((EASTWARD, NORTHWARD, ("z",))):
                if name.isalpha() and (role_of(name) or name) in roles and k < len(self._axes):
                    return self._axes[k]
        return super().find(wanted)

    def _cells(self, j: int) -> Column:
        values = self._columns[j]
        texts = [
            "" if gap else str(v).strip() for v, gap in zip(values, values.isna(), strict=True)
        ]
        if values.dtype.kind == "f":
            texts = [text.removesuffix(".0") for text in texts]
        return Column(self.names[j], texts, self.row_numbers, f"{self.path}, {self.row_kind}")

    def numbers(self, j: int) -> Floats:
        if self._columns[j].dtype.kind in "biuf":
            return blank_codes(self._columns[j].to_numpy(), self._dialect.nodata)
        column = self._cells(j)
        mark = self._dialect.decimal or column.decimal_mark(set(), ",")
        return column.numbers(mark, self._dialect.nodata)

    def holds_dates(self, j: int, digits_too: bool) -> bool:
        if self._columns[j].dtype.kind in "biuf" and not digits_too:
            return False
        return self._columns[j].dtype.kind == "M" or super().holds_dates(j, digits_too)

    def dates(self, j: int) -> Any:
        values = self._columns[j]
        return values.to_numpy("M8[us]") if values.dtype.kind == "M" else super().dates(j)

    def as_given(self, j: int) -> Any:
        return self._columns[j].to_numpy()

    def everything(self) -> DataFrame:
        if self.has_points():
            self.geometry_columns()
        columns = (
            self.numbers(j) if values.dtype.kind in "iuf" else values
            for j, values in enumerate(self._columns)
        )
        return optional("pandas").DataFrame(dict(zip(_unique(self.names), columns, strict=True)))


def _with_wkt(table: _TextTable, dialect: Dialect) -> Table:
    """GIS programs export geometry to CSV as a column of such text as POINT (1 2)."""
    for j, cell in enumerate(table.first_row):
        if cell.upper().startswith(("POINT (", "POINT(", "POINT Z")):
            geometry = optional("shapely").from_wkt(table.as_given(j), on_invalid="ignore")
            columns = list(table.everything().items())
            return _FeatureTable(table.path, dialect, Features(columns, geometry, Frame()))
    return table


def open_table(
    path: PathLike,
    dialect: Dialect,
    wanted: Sequence[str] = (),
    needs_geometry: bool = False,
    layer_flag: str = "--layer (sheet= in Python)",
) -> Table:
    """`wanted` helps to find the sheet and its header. Content tells the format."""
    optional("pandas")
    path = readable(path)
    if kind := feature_format(path):
        features = read_features(path, kind, dialect.sheet, "Point", layer_flag, dialect.encoding)
        return _FeatureTable(path, dialect, features)
    raw = content_of(path)
    if is_json(raw):
        return _FeatureTable(path, dialect, read_geojson(raw, path, dialect.encoding))
    sheets = read_sheets(raw, path, dialect.encoding, dialect.separator)
    table = _TextTable(path, dialect, lay_out(_choose(sheets, dialect.sheet, wanted), wanted))
    return _with_wkt(table, dialect) if needs_geometry else table


def read_table(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    nodata: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
) -> DataFrame:
    """Read delimited text, Excel, Geo-EAS, Parquet, GeoPackage, GeoJSON or a shapefile.

    The format, encoding, separator, decimal mark and header row are found from the content.
    What is ambiguous is an error that names the line and the argument that settles it. Text
    may be compressed. The coordinates of points become the columns x and y.

    Parameters
    ----------
    path : path-like
    columns : list of str, default=None
        Columns of numbers or dates. Only they are returned, in this order, and rows that
        lack one are skipped with a warning that counts them. A name may differ from the
        file's in case and accents, or be its first words; "3" is the third column.
        None returns every row and column, with NaN for missing values.
    encoding, separator, decimal : str, default=None
    sheet : str, default=None
        A sheet or a layer. None is the one sheet that has the columns, or the layer of points.
    nodata : number, str or list of them, default=()
        Marks of a missing value, beside empty cells, NA and its like, and sizes from 1e30.
    date_order : {"dmy", "mdy", "ymd"}, default=None
        How to read such a date as 01/02/2024, where no other in its column settles it.

    Returns
    -------
    DataFrame
        Numbers are float64, and dates among `columns` are datetime64 in UTC. Columns have the
        file's names, or their numbers if it has none.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "wells.csv")
    ...     _ = path.write_text("Survey of 2024\\nX;Y;Depth (m)\\n1;2;3,5\\n2;4;7,25\\n")
    ...     read_table(path, ["x", "depth"])
         X  Depth (m)
    0  1.0       3.50
    1  2.0       7.25
    """
    codes = tuple(map(str, np.ravel(np.array(nodata, dtype=object))))
    wanted = [columns] if isinstance(columns, str) else [] if columns is None else list(columns)
    wanted = list(map(str, wanted))
    dialect = Dialect(encoding, separator, decimal, sheet, codes, date_order)
    table = open_table(path, dialect, wanted)
    if not wanted:
        return table.everything()
    found = [table.find(name) for name in wanted]
    dates = [j for j in found if table.holds_dates(j, digits_too=False)]
    return table.complete_rows(found, dates).reset_index(drop=True)
