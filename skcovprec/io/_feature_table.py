"""A table of typed attributes, which may have geometry."""

from __future__ import annotations

from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._coordinate_names import EASTWARD, NORTHWARD, role_of
from skcovprec.io._features import Features, point_coordinates
from skcovprec.io._layout import matching
from skcovprec.io._numbers import Column, blank_codes, is_number
from skcovprec.io._polygons import valid_polygons
from skcovprec.io._table import Dialect, Table, unique_names

if TYPE_CHECKING:
    from pandas import DataFrame


class FeatureTable(Table):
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

    def polygons(self) -> Any:
        shapely = None if self._geometry is None else optional("shapely")
        if shapely is None or (dimensions := shapely.get_dimensions(self._geometry)).max() < 2:
            return None
        if (others := np.isin(dimensions, (0, 1)) & ~shapely.is_empty(self._geometry)).any():
            raise ValueError(
                f"{self.path}, {self.row(int(others.argmax()))} is a "
                f"{self._geometry[others][0].geom_type} among polygons. Keep one kind."
            )
        return valid_polygons(self._geometry)

    def stand_in_points(self) -> None:
        self._geometry = optional("shapely").point_on_surface(self.polygons())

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
        values = values.dt.start_time if values.dtype.name.startswith("period") else values
        texts = [
            "" if gap else str(v).strip() for v, gap in zip(values, values.isna(), strict=True)
        ]
        if values.dtype.kind == "f":
            texts = [text.removesuffix(".0") for text in texts]
        return Column(self.names[j], texts, self.row_numbers, f"{self.path}, {self.row_kind}")

    def numbers(self, j: int) -> Floats:
        if self._columns[j].dtype.kind in "biuf":
            values = self._columns[j]
            plain = (
                values.to_numpy() if isinstance(values.dtype, np.dtype) else values.astype(float)
            )
            return blank_codes(np.asarray(plain), self._dialect.nodata)
        return self._parsed(self._cells(j))

    def numbers_or_limits(self, j: int) -> tuple[Floats, Floats]:
        if self._columns[j].dtype.kind in "biuf":
            return self.numbers(j), np.zeros(len(self._columns[j]))
        return super().numbers_or_limits(j)

    def _parsed(self, column: Column) -> Floats:
        mark = self._dialect.decimal or column.decimal_mark(set(), ",")
        return column.numbers(mark, self._dialect.nodata)

    def holds_dates(self, j: int, digits_too: bool) -> bool:
        if self._columns[j].dtype.kind in "biuf" and not digits_too:
            return False
        return self._columns[j].dtype.kind == "M" or super().holds_dates(j, digits_too)

    def holds_classes(self, j: int) -> bool:
        dtype = self._columns[j].dtype
        return dtype.name == "category" or (dtype.kind not in "biuf" and super().holds_classes(j))

    def dates(self, j: int) -> Any:
        values = self._columns[j]
        return values.to_numpy("M8[us]") if values.dtype.kind == "M" else super().dates(j)

    def zone(self, j: int) -> tzinfo | None:
        values = self._columns[j]
        return values.dt.tz if values.dtype.kind == "M" else super().zone(j)

    def starts_with_a_number(self, j: int) -> bool:
        return self._columns[j].dtype.kind in "iufM" or is_number(str(self._columns[j].iloc[0]))

    def is_stored_as_text(self, j: int) -> bool:
        return optional("pandas").api.types.infer_dtype(self._columns[j]) == "string"

    def as_given(self, j: int) -> Any:
        return self._columns[j].array

    def everything(self) -> DataFrame:
        if self.has_points():
            self.geometry_columns()
        columns = (
            self.numbers(j) if values.dtype.kind in "iuf" else values
            for j, values in enumerate(self._columns)
        )
        return optional("pandas").DataFrame(
            dict(zip(unique_names(self.names), columns, strict=True))
        )
