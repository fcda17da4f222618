"""Writing points as a GeoPackage."""

import warnings
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.io._features import feature_format
from skcovprec.io._frames import Frame
from skcovprec.io._paths import PathLike, atomic


def require_replaceable(path: PathLike) -> None:
    """A GeoPackage is often a whole project's store, which one map must not replace."""
    pyogrio, path = optional("pyogrio"), Path(path).expanduser()
    names = []
    with suppress(pyogrio.errors.DataSourceError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        if feature_format(path) == "GeoPackage":
            names = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    if len(names) > 1:
        raise ValueError(
            f"{path} has the layers {', '.join(names)}, which writing it would lose. Choose "
            "another name."
        )


def _field(column: Any) -> Any:
    """The values of a column, whose nulls are masked apart. Times are on their own clock."""
    if column.dtype.kind in "biu":
        return column.to_numpy(column.dtype.name.lower(), na_value=0)
    if column.dtype.kind == "f":
        return column.to_numpy()
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy("M8[ms]")
    if optional("pandas").api.types.infer_dtype(column) == "date":
        return np.array(column.where(column.notna(), None), "M8[D]")
    texts = [None if gap else str(v) for v, gap in zip(column, column.isna(), strict=True)]
    return np.array(texts, object)


def _zone_flags(times: Any) -> Any:
    """GDAL's: 100 for UTC, and one more for each quarter of an hour ahead of it."""
    ahead = (times.dt.tz_localize(None) - times.dt.tz_convert(None)).dt.total_seconds()
    return 100 + (ahead.fillna(0) // 900).to_numpy(int)


def _unlike(name: str, taken: list[str]) -> str:
    """SQLite does not tell names apart by their case."""
    while name.lower() in map(str.lower, taken):
        name += "_"
    return name


def write_geopackage(table: Any, points: Floats, frame: Frame, path: PathLike) -> None:
    """One layer, named after the file, with a point for each row of the data frame."""
    pyogrio, shapely = optional("pyogrio"), optional("shapely")
    require_replaceable(path)
    names: list[str] = []
    for name in table.columns:
        names.append(_unlike(str(name), names))
    # The file is made in memory, so that a failure to write it is Python's, which reports it.
    content = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        warnings.simplefilter("ignore", RuntimeWarning)  # The file in memory has no extension.
        pyogrio.raw.write(
            content,
            shapely.to_wkb(shapely.points(points[:, :2] * frame.scale)),
            [_field(column) for _, column in table.items()],
            names,
            field_mask=[column.isna().to_numpy() for _, column in table.items()],
            gdal_tz_offsets={
                name: _zone_flags(column)
                for name, (_, column) in zip(names, table.items(), strict=True)
                if getattr(column.dtype, "tz", None)
            },
            layer=Path(path).stem.replace("gpkg", "map", 1) or "map",
            driver="GPKG",
            geometry_type="Point",
            crs=frame.crs and frame.crs.to_wkt(),
            layer_options={"FID": _unlike("fid", names), "GEOMETRY_NAME": _unlike("geom", names)},
        )
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())
