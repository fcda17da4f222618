"""Data frames as CSV files."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from skcovprec.io._numbers import is_number
from skcovprec.io._paths import PathLike, atomic

if TYPE_CHECKING:
    from pandas import DataFrame

# A spreadsheet may split at any of these separators, whichever one the file was written with.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@＝＋－＠])")


def _inert(value: object) -> object:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) and not is_number(value) else value


def write_tables(parts: Iterable[DataFrame], path: PathLike) -> None:
    """One CSV file from data frames of the same columns, of which only one is held at a time."""
    with atomic(path) as scratch:
        for number, table in enumerate(parts):
            safe = table.set_axis(range(table.shape[1]), axis=1)
            for j in safe.columns:
                if safe[j].dtype.kind not in "biufmM":
                    safe = safe.assign(inert=safe[j].astype(object).map(_inert))
                    safe[j] = safe.pop("inert")
            header = not number and [_inert(str(name)) for name in table.columns]
            options = {"mode": "a", "encoding": "utf-8", "compression": None}
            safe.to_csv(scratch, index=False, header=header, **options)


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
    write_tables([table], path)
