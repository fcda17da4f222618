"""A table whose cells are text."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from skcovprec._labels import is_missing
from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.io._cells import SAMPLE
from skcovprec.io._layout import Layout
from skcovprec.io._numbers import Column, decimal_marks, is_number
from skcovprec.io._table import Dialect, Table, unique_names

if TYPE_CHECKING:
    from pandas import DataFrame


class TextTable(Table):
    """Delimited text or a sheet of a workbook."""

    def __init__(self, path: Path, dialect: Dialect, layout: Layout) -> None:
        super().__init__(path, dialect, list(layout.names), layout.data.lines)
        self._layout, rows = layout, layout.data.rows
        self.first_row = rows[0]
        self._marks = decimal_marks([c for row in rows[:: 1 + len(rows) // SAMPLE] for c in row])

    def _cells(self, j: int) -> Column:
        return self._layout.column(j)

    def numbers(self, j: int) -> Floats:
        return self._parsed(self._cells(j))

    def _mark(self, column: Column) -> str:
        separator = self._layout.data.separator
        return self._dialect.decimal or column.decimal_mark(self._marks, separator)

    def decimal_mark(self, j: int) -> str:
        return self._mark(self._cells(j))

    def _parsed(self, column: Column) -> Floats:
        return column.numbers(self._mark(column), self._dialect.nodata)

    def everything(self) -> DataFrame:
        columns = {}
        for j, name in enumerate(unique_names(self.names)):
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
