"""A table of any format, whose columns are converted on demand."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._labels import class_key, is_missing, is_no_class, usual_spellings
from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.io._dates import ORDERS, is_date, read_dates, zone_of
from skcovprec.io._frames import Frame
from skcovprec.io._layout import find_column
from skcovprec.io._numbers import Column, is_limit, is_number, is_trace, warn_of_codes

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


def unique_names(names: Sequence[str]) -> list[str]:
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
    def _parsed(self, column: Column) -> Floats:
        """Cells of text as floats."""

    def numbers_or_limits(self, j: int) -> tuple[Floats, Floats]:
        """As `numbers`, with the `side_of` cells such as <0.5. ND has a side and no number."""
        column, sides = self._cells(j).without_signs(self._dialect.nodata)
        values = self._parsed(column)
        # Where nothing is as low as zero, a trace is an amount under the least that was measured.
        traces = (values == 0) & np.array([is_trace(cell) for cell in column.cells])
        least = np.nanmin(values[~traces], initial=np.inf)
        if 0 < least < np.inf:
            values[traces], sides[traces] = least, -2
        return values, sides

    @abstractmethod
    def everything(self) -> DataFrame:
        """Columns that hold only numbers as floats, and the others as they are."""

    def geometry_columns(self) -> list[int]:
        """The columns of the points' x, y and any z. There are none without geometry."""
        return []

    def time_columns(self) -> list[int]:
        """The column that the file itself says is the time, if there is one."""
        return []

    def has_points(self) -> bool:
        """Whether there is geometry, and all of it is single points."""
        return False

    def polygons(self) -> Any:
        """Valid geometry for each row, if any is a polygon, and else None."""
        return None

    def stand_in_points(self) -> None:
        """Let a point of each polygon serve as its geometry from now on."""
        raise NotImplementedError

    def attribute_columns(self) -> list[int]:
        """All but those that are derived from geometry."""
        return [j for j in range(len(self.names)) if j not in self.geometry_columns()]

    def as_given(self, j: int) -> Any:
        """The column as the file has it, to be copied to an output."""
        return np.array([str(cell) or None for cell in self._cells(j).cells], object)

    def texts(self, j: int) -> Sequence[str]:
        return self._cells(j).cells

    def starts_with_a_number(self, j: int) -> bool:
        return is_number(self.texts(j)[0])

    def is_stored_as_text(self, j: int) -> bool:
        """Whether the format has types, and this column's is text."""
        return False

    def find(self, wanted: str) -> int:
        """The column of that name, or of that number counted from one."""
        return find_column(self.names, wanted, str(self.path))

    def holds_dates(self, j: int, digits_too: bool) -> bool:
        """By its first value. With `digits_too`, a column of numbers such as 20240331 does."""
        column, nodata = self._cells(j), self._dialect.nodata
        cells = [c for c in column.cells if not is_missing(c) and c not in nodata]
        if cells and is_number(cells[0]):
            return digits_too and all(
                c[:2] in ("18", "19", "20", "21") and is_date(c) for c in {*cells}
            )
        return bool(cells) and is_date(cells[0]) and column.angle(cells[0]) is None

    def dates(self, j: int) -> Any:
        return read_dates(self._cells(j), self._dialect.date_order, self._dialect.nodata)

    def zone(self, j: int) -> tzinfo | None:
        """That of a column of dates, if it has one."""
        return zone_of(self.texts(j))

    def labels(self, j: int) -> Any:
        """The column as the names of classes, each in one spelling, with None for missing ones."""
        cells, absent = self.texts(j), set(map(class_key, self._dialect.nodata))
        counts = Counter(map(str, cells))
        usual = usual_spellings(counts)
        names = {
            cell: usual[key]
            for cell in counts
            if (key := class_key(cell)) not in absent and not is_no_class(cell)
        }
        return np.array([names.get(cell) for cell in cells], object)

    def holds_classes(self, j: int) -> bool:
        """Whether most of it is words. A few among numbers are mistakes, and `<1` is no word."""
        cells = [c for c in self._cells(j).cells if not is_missing(c)]
        counts = Counter(c for c in cells if c not in self._dialect.nodata)
        words = sum(n for c, n in counts.items() if not (is_number(c) or is_limit(c)))
        only_limits = counts and not any(map(is_number, counts))  # Such as <5 and >5.
        return bool(2 * words > counts.total() or only_limits) and not self.holds_dates(j, False)

    def complete_rows(
        self,
        found: Sequence[int],
        dates: Collection[int] = (),
        classes: Collection[int] = (),
        known: Mapping[int, Floats] | None = None,
        has_gaps: Collection[int] = (),
    ) -> DataFrame:
        """These columns of numbers, `dates` or `classes`, without the rows that lack one.

        The index is the rows' positions. The `known` columns have been converted already. Rows that
        lack only a column which is known to have gaps get no warning.
        """
        if len(set(found)) < len(found):
            twice = next(j for j in found if found.count(j) > 1)
            raise ValueError(
                f"The column {self.names[twice]!r} is asked for twice. Name each once."
            )
        labels = unique_names([self.names[j] for j in found])
        columns = [
            known[j]
            if known and j in known
            else (self.dates if j in dates else self.labels if j in classes else self.numbers)(j)
            for j in found
        ]
        frame = optional("pandas").DataFrame(dict(zip(labels, columns, strict=True)))
        missing = frame.isna().to_numpy()
        skipped = missing.any(axis=1)
        where = " or ".join(repr(labels[k]) for k in np.flatnonzero(missing.any(axis=0)))
        if skipped.all():
            raise ValueError(f"Every row of {self.path} lacks a value in {where}.")
        if missing[:, ~np.isin(found, list(has_gaps))].any():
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
        """Whether the last row is a total without a label, as a spreadsheet's may be."""
        return False
