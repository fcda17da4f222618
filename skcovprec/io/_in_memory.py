"""A table, a raster or polygons that a caller gives in place of a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec.io._feature_table import FeatureTable
from skcovprec.io._features import Features
from skcovprec.io._frames import Frame, parse_crs
from skcovprec.io._opened import Opened, pick
from skcovprec.io._table import Dialect, Table
from skcovprec.rasters._fill import as_layers, labelled_like


@dataclass(frozen=True, eq=False, repr=False)
class InMemory:
    """Messages call it `name`."""

    value: Any
    name: str

    def __repr__(self) -> str:
        return f"`{self.name}`"

    @property
    def is_raster(self) -> bool:
        return hasattr(self.value, "dims")

    @property
    def is_shapely(self) -> bool:
        """Whether it is a bare geometry, or a list of them."""
        first = self.value[0] if isinstance(self.value, list) and self.value else self.value
        return type(first).__module__.startswith("shapely.")

    def table(self, dialect: Dialect) -> Table:
        """Its rows are named by their labels in the index."""
        given, geometry, frame = self.value, None, Frame()
        if self.is_raster:
            given = given.to_dataframe(*[] if hasattr(given, "data_vars") else [given.name or "z"])
            given = given.reset_index()
        elif self.is_shapely:
            given, geometry = (
                optional("pandas").DataFrame(index=range(np.size(given))),
                np.array(given, object, ndmin=1),
            )
        elif hasattr(given, "geom_type"):
            geometry = given.geometry.to_numpy()
            frame = Frame(None if given.crs is None else parse_crs(given.crs))
            given = (
                given.drop(columns=given.geometry.name) if given.ndim > 1 else given.to_frame()[[]]
            )
        if not hasattr(given, "columns"):
            raise TypeError(
                f"{self} must be a path, a DataFrame, a GeoDataFrame or an xarray object, got "
                f"{type(given).__name__}."
            )
        columns = [(str(name), column.reset_index(drop=True)) for name, column in given.items()]
        table = FeatureTable(Path(str(self)), dialect, Features(columns, geometry, frame))
        table.row_kind, table.row_numbers = "row", list(given.index)
        return table

    def raster(self, wanted: str | None, codes: tuple[float, ...]) -> Opened:
        """The variable that is `wanted`, with NaN for its own marks of a gap and for `codes`."""
        given = self.value
        if isinstance(given, np.ndarray) and given.ndim:
            given = optional("xarray").DataArray(given)
        if not hasattr(given, "dims"):
            raise TypeError(
                f"{self} must be a path, an xarray object or an array, got {type(given).__name__}."
            )
        each = [x for x in given.values() if x.ndim] if hasattr(given, "data_vars") else [given]
        names = [str(x.name or self.name) for x in each]
        if wanted is None and len(each) != 1:
            raise ValueError(
                f"{self} has the variables {', '.join(names) or 'none'}. Pass one of them, or "
                f"choose it with {option('variable')}."
            )
        raster = each[0 if wanted is None else pick(names, wanted, Path(str(self)), "variable")]
        layers = as_layers(raster)
        layers = layers.where(np.isfinite(layers) & ~layers.isin(np.array(codes, layers.dtype)))
        marked = "flag_values" in raster.attrs and "units" not in raster.attrs
        return Opened(labelled_like(raster, layers.data), names, "flag_values" * marked)
