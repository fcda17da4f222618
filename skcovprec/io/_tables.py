"""Tables in files, as data frames."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._cells import SAMPLE, Sheet, read_sheets
from skcovprec.io._layout import Layout, lay_out, matching
from skcovprec.io._numbers import decimal_marks, is_missing, is_number, warn_of_codes
from skcovprec.io._paths import PathLike, atomic, readable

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


class Table:
    """The cells of a file, whose columns are converted on demand."""

    def __init__(self, path: PathLike, dialect: Dialect, wanted: Sequence[str] = ()) -> None:
        self._pd, self._path, self._dialect = optional("pandas"), readable(path), dialect
        if dialect.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', got {dialect.decimal!r}.")
        sheets = read_sheets(self._path, dialect.encoding, dialect.separator)
        self.layout: Layout = lay_out(_choose(sheets, dialect.sheet, wanted), wanted)
        rows = self.layout.data.rows
        self._marks = decimal_marks([c for row in rows[:: 1 + len(rows) // SAMPLE] for c in row])

    def _numbers(self, j: int) -> Any:
        column, separator = self.layout.column(j), self.layout.data.separator
        mark = self._dialect.decimal or column.decimal_mark(self._marks, separator)
        return column.numbers(mark, self._dialect.nodata)

    def _text(self, j: int) -> list[str | None]:
        return [str(cell) or None for cell in self.layout.column(j).cells]

    def everything(self) -> DataFrame:
        """Columns that hold only numbers as floats, and the others as text."""
        columns = {}
        for j, name in enumerate(_unique(self.layout.names)):
            cells = set(self.layout.column(j).cells).difference(self._dialect.nodata)
            numeric = all(is_number(cell) or is_missing(cell) for cell in cells)
            columns[name] = self._numbers(j) if numeric else self._text(j)
        return self._pd.DataFrame(columns)

    def complete_rows(self, numeric: Sequence[str], text: Sequence[str] = ()) -> DataFrame:
        """The named columns, indexed by line, without the rows that lack a `numeric` one."""
        found, names = [self.layout.find(name) for name in [*numeric, *text]], self.layout.names
        if len(set(found)) < len(found):
            twice = next(j for j in found if found.count(j) > 1)
            raise ValueError(f"The column {names[twice]!r} is asked for twice. Name each once.")
        labels, count = _unique([names[j] for j in found]), len(numeric)
        columns: list[Any] = [*map(self._numbers, found[:count]), *map(self._text, found[count:])]
        frame = self._pd.DataFrame(dict(zip(labels, columns, strict=True)), self.layout.data.lines)
        missing = np.isnan(np.column_stack(columns[:count]))
        skipped = missing.any(axis=1)
        where = " or ".join(repr(labels[k]) for k in np.flatnonzero(missing.any(axis=0)))
        if skipped.all():
            raise ValueError(f"Every row of {self._path} lacks a value in {where}.")
        if skipped.any():
            warnings.warn(
                f"Skipped {skipped.sum():,} of {len(frame):,} rows of {self._path} for missing "
                f"values in {where}. The first is on line {frame.index[skipped][0]}.",
                stacklevel=3,
            )
        above, last = frame.iloc[:-1, :count], frame.iloc[-1, :count].to_numpy(float)
        if len(above) > 2 and count > 1 and last.all() and np.allclose(above.sum(), last, 1e-6, 0):
            skipped[-1] = True
            warnings.warn(
                f"Skipped line {frame.index[-1]} of {self._path}, the sum of the rows above it.",
                stacklevel=3,
            )
        for label, values in zip(labels[:count], columns, strict=False):
            warn_of_codes(values[~skipped], f"The column {label!r}")
        return frame[~skipped]


def read_table(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    nodata: float | str | Sequence[float | str] = (),
) -> DataFrame:
    """Read delimited text, an Excel workbook or a Geo-EAS file.

    The format, encoding, separator, decimal mark and header row are found from the content.
    What is ambiguous is an error that names the line and the argument that settles it.

    Parameters
    ----------
    path : path-like
    columns : list of str, default=None
        Columns that must hold numbers. Only they are returned, in this order, and rows that
        lack one are skipped with a warning that counts them. A name may differ from the
        file's in case and accents, or be its first words; "3" is the third column.
        None returns every row and column, with NaN for missing values.
    encoding, separator, decimal : str, default=None
    sheet : str, default=None
        None is the one sheet that has the columns.
    nodata : number, str or list of them, default=()
        Marks of a missing value, beside empty cells, NA and its like, and sizes from 1e30.

    Returns
    -------
    DataFrame
        Numbers are float64. Columns have the file's names, or their numbers if it has none.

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
    table = Table(path, Dialect(encoding, separator, decimal, sheet, codes), wanted)
    return table.complete_rows(wanted).reset_index(drop=True) if wanted else table.everything()


# A spreadsheet may split at any of these separators, whichever one the file was written with.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")


def _inert(value: object) -> object:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) and not is_number(value) else value


def write_table(table: DataFrame, path: PathLike) -> None:
    """Write a data frame as CSV in UTF-8, atomically, and without its index.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Parameters
    ----------
    table : DataFrame
    path : path-like

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> import pandas as pd
    >>> with TemporaryDirectory() as folder:
    ...     write_table(pd.DataFrame({"site": ["=A1"], "z": [-1.5]}), Path(folder, "out.csv"))
    ...     Path(folder, "out.csv").read_text().split()
    ['site,z', "'=A1,-1.5"]
    """
    safe = table.set_axis(range(table.shape[1]), axis=1)
    for j in safe.columns:
        if safe[j].dtype.kind not in "biufmM":
            safe = safe.assign(inert=safe[j].astype(object).map(_inert))
            safe[j] = safe.pop("inert")
    header = [_inert(str(name)) for name in table.columns]
    with atomic(path) as scratch:
        safe.to_csv(scratch, index=False, header=header, encoding="utf-8", compression=None)
