"""A table too large to hold, in parts that other processes can read: Parquet, or plain text."""

import codecs
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from itertools import pairwise
from pathlib import Path

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.io._cells import read_sheets
from skcovprec.io._feature_table import FeatureTable
from skcovprec.io._features import (
    Features,
    feature_format,
    is_json,
    is_xml,
    parquet_groups,
    read_parquet,
)
from skcovprec.io._frames import Frame
from skcovprec.io._layout import lay_out
from skcovprec.io._nondetects import likely_qualifiers
from skcovprec.io._numbers import Column, blank_codes
from skcovprec.io._table import Dialect, Table
from skcovprec.io._text_table import TextTable

_HEAD_BYTES, _HEAD_ROWS = 2**18, 5000  # They settle the layout.
PART_BYTES, PART_ROWS = 2**25, 10**6

Reader = Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class Parts:
    """`head` has the first rows of about `n_rows`.

    `readers` takes the numbers of some columns. Each of its functions gives those columns of one
    part, with NaN for missing values. If the last column must be `plain`, they refuse a part in
    which another marks it as limits of detection.
    """

    head: Table
    n_rows: float
    readers: Callable[[Sequence[int], bool], list[Reader]]

    @classmethod
    def whole(cls, table: Table) -> "Parts":
        """A table that has been read, as one part."""

        def readers(columns: Sequence[int], plain: bool) -> list[Reader]:
            if plain:
                _refuse_qualifiers(table, columns[-1], table.numbers(columns[-1]))
            return [partial(np.column_stack, [table.numbers(j) for j in columns])]

        return cls(table, len(table.row_numbers), readers)


def _refuse_qualifiers(table: Table, j: int, values: Floats) -> None:
    if found := likely_qualifiers(table, j, values):
        raise ValueError(
            f"{table.path}: the column {table.names[found[0][2]]!r} seems to mark limits of "
            f"detection in {table.names[j]!r}, which kriging by chunk rules out. If it does not, "
            f"give {option('nondetects', 'none')}."
        )


def _read_groups(
    path: Path, dialect: Dialect, groups: list[int], columns: Sequence[int], plain: bool
) -> Floats:
    table = FeatureTable(path, dialect, read_parquet(path, groups))
    if max(columns) >= len(table.names):
        table.geometry_columns()  # It adds them.
    found = [table.numbers(j) for j in columns]
    if plain:
        _refuse_qualifiers(table, columns[-1], found[-1])
    return np.column_stack(found)


def _of_parquet(path: Path, dialect: Dialect) -> Parts:
    sizes = np.array(parquet_groups(path), int)
    filled = np.flatnonzero(sizes)
    part = (np.cumsum(sizes) - sizes)[filled] // PART_ROWS
    groups = [filled[part == k].tolist() for k in np.unique(part)]
    head = FeatureTable(path, dialect, read_parquet(path, n_rows=_HEAD_ROWS))

    def readers(columns: Sequence[int], plain: bool) -> list[Reader]:
        return [partial(_read_groups, path.resolve(), dialect, x, columns, plain) for x in groups]

    return Parts(head, float(sizes.sum()), readers)


@dataclass(frozen=True)
class _Text:
    """Delimited text whose columns have these `names`. Those to be read have a decimal `mark`."""

    path: Path
    names: list[str]
    separator: str
    mark: str
    dialect: Dialect
    columns: Sequence[int]
    plain: bool

    def _lines(self, start: int, stop: int, is_first: bool) -> bytes:
        """Those that begin from byte `start` to before `stop`."""
        with self.path.open("rb") as file:
            file.seek(start if is_first else start - 1)
            if not is_first:
                file.readline()
            raw = file.read(max(stop - file.tell(), 0))
            return raw if raw.endswith(b"\n") or not raw else raw + file.readline()

    def __call__(self, start: int, stop: int, is_first: bool) -> Floats:
        pd, width, place = optional("pandas"), len(self.names), f"{self.path}, after byte {start:,}"
        # A first row with one column to spare shows any row that has too many.
        raw = (
            self.separator.join("0" * (width + 1)).encode()
            + b"\n"
            + self._lines(start, stop, is_first)
        )
        spaced = self.separator == " "
        try:
            frame = pd.read_csv(
                BytesIO(raw),
                sep=r"\s+" if spaced else self.separator,
                header=None,
                decimal=self.mark,
                encoding="latin-1",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                low_memory=False,
            ).iloc[1:]
            ragged = frame[width].notna().any() or (spaced and frame[width - 1].isna().any())
        except pd.errors.ParserError:
            ragged = True
        if ragged:
            raise ValueError(f"{place}: a row does not have the table's {width} columns.")
        found = []
        for j in self.columns:
            if frame[j].dtype.kind in "iuf":
                found.append(blank_codes(frame[j].to_numpy(), self.dialect.nodata))
            else:
                cells = frame[j].fillna("").astype(str).str.strip().tolist()
                column = Column(self.names[j], cells, range(1, len(cells) + 1), f"{place}, row")
                found.append(column.numbers(self.mark, self.dialect.nodata))
        if self.plain and len(frame):
            named = [(name, frame[k].to_numpy()) for k, name in enumerate(self.names)]
            table = FeatureTable(self.path, self.dialect, Features(named, None, Frame()))
            _refuse_qualifiers(table, self.columns[-1], found[-1])
        return np.column_stack(found)


def _of_text(path: Path, dialect: Dialect, wanted: Sequence[str]) -> Parts | None:
    size = path.stat().st_size
    with path.open("rb") as file:
        raw = file.read(_HEAD_BYTES) + file.readline(_HEAD_BYTES)
    # Archives, workbooks and UTF-16 all have zero bytes. None can be read from the middle.
    if b"\0" in raw or b"\n" not in raw or is_xml(raw) or is_json(raw):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The head's last rows are not the table's.
        (sheet,) = read_sheets(raw, path, dialect.encoding, dialect.separator).values()
        layout = lay_out(sheet, wanted)
    head, lines = TextTable(path, dialect, layout), raw.splitlines(keepends=True)
    start = sum(map(len, lines[: layout.data.lines[0] - 1]))
    start = start or len(codecs.BOM_UTF8) * raw.startswith(codecs.BOM_UTF8)

    def readers(columns: Sequence[int], plain: bool) -> list[Reader]:
        mark = "," if "," in map(head.decimal_mark, columns) else "."
        text = _Text(path.resolve(), head.names, sheet.separator, mark, dialect, columns, plain)
        ends = [*range(start, size, PART_BYTES), size]
        return [partial(text, a, b, a == start) for a, b in pairwise(ends)]

    return Parts(head, len(layout.data.rows) * size / len(raw), readers)


def open_parts(path: Path, dialect: Dialect, wanted: Sequence[str]) -> Parts | None:
    """None for any other format, which can be read only as a whole."""
    if kind := feature_format(path):
        return _of_parquet(path, dialect) if kind == "Parquet" else None
    return _of_text(path, dialect, wanted) if path.is_file() else None
