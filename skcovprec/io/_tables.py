"""Opening a table of any format."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec.io._archives import content_of
from skcovprec.io._cells import SAMPLE, Sheet, read_sheets
from skcovprec.io._feature_table import FeatureTable
from skcovprec.io._features import (
    Features,
    feature_format,
    is_json,
    is_xml,
    read_features,
    read_geojson,
    read_kml,
)
from skcovprec.io._frames import Frame
from skcovprec.io._in_memory import InMemory
from skcovprec.io._layout import lay_out, matching
from skcovprec.io._numbers import (
    is_number,
)
from skcovprec.io._paths import PathLike, readable
from skcovprec.io._raster_formats import raster_driver
from skcovprec.io._station_series import open_series
from skcovprec.io._table import Dialect, Table
from skcovprec.io._text_table import TextTable

if TYPE_CHECKING:
    from pandas import DataFrame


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
            f"{option('sheet')}."
        )
    return suitable[0]


class _WktTable(FeatureTable):
    """Delimited text whose column `wkt` is geometry. The others are copied as they are written."""

    def __init__(self, text: TextTable, dialect: Dialect, geometry: Any, wkt: int) -> None:
        columns = list(text.everything().items())
        super().__init__(text.path, dialect, Features(columns, geometry, Frame()))
        self._text, self._wkt = text, wkt

    def attribute_columns(self) -> list[int]:
        return [j for j in super().attribute_columns() if j != self._wkt]

    def as_given(self, j: int) -> Any:
        return self._text.as_given(j) if j < len(self._text.names) else super().as_given(j)


def _with_wkt(table: TextTable, dialect: Dialect) -> Table:
    """GIS programs export geometry to CSV as a column of such text as POINT (1 2)."""
    for j, cell in enumerate(table.first_row):
        if cell.upper().startswith(("POINT (", "POINT(", "POINT Z", "POLYGON", "MULTIPOLYGON")):
            geometry = optional("shapely").from_wkt(table.as_given(j), on_invalid="ignore")
            return _WktTable(table, dialect, geometry, j)
    return table


def open_table(
    path: PathLike | InMemory,
    dialect: Dialect,
    wanted: Sequence[str] = (),
    needs_geometry: bool = False,
    layer_option: str = "sheet",
    polygons_too: bool = False,
) -> Table:
    """`wanted` helps to find the sheet and its header. Content tells the format."""
    optional("pandas")
    if isinstance(path, InMemory):
        return path.table(dialect)
    path, layer_flag = readable(path), option(layer_option)
    if kind := feature_format(path):
        features = read_features(path, kind, dialect.sheet, "Point", layer_flag, dialect.encoding)
        return FeatureTable(path, dialect, features)
    if (driver := raster_driver(path)) in ("netCDF", "Zarr"):
        return open_series(path, dialect, wanted)
    if driver:
        raise ValueError(f"{path} is not a table, but a raster, which read_raster reads.")
    raw = content_of(path)
    if is_xml(raw):
        shapes = "Polygon" if polygons_too and not re.search(rb"<(\w+:)?Point", raw) else "Point"
        return FeatureTable(path, dialect, read_kml(raw, path, dialect.sheet, shapes, layer_flag))
    if is_json(raw):
        return FeatureTable(path, dialect, read_geojson(raw, path, dialect.encoding))
    sheets = read_sheets(raw, path, dialect.encoding, dialect.separator)
    table = TextTable(path, dialect, lay_out(_choose(sheets, dialect.sheet, wanted), wanted))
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
    """Read delimited text, Excel, Geo-EAS, Parquet, GeoPackage, GeoJSON, KML or a shapefile.

    The format, encoding, separator, decimal mark and header row are found from the content.
    What is ambiguous is an error that names the line and the argument that settles it. Text
    may be compressed. The coordinates of points become the columns x and y. A netCDF file of
    time series at stations gives a row for each report.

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
