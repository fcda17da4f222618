"""Writing points or polygons as a GeoPackage."""

import os
import re
import sqlite3
import warnings
from contextlib import closing
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._features import feature_format
from skcovprec.io._frames import Frame
from skcovprec.io._paths import PathLike, atomic

# What a GeoPackage keeps about its layers, which is of no use without them.
_BOOKKEEPING = re.compile(r"gpkg(ext)?_|rtree_|sqlite_|layer_styles$", re.IGNORECASE)


def _layer_name(path: PathLike) -> str:
    """The file's name, made into one that GDAL and SQLite accept for a table."""
    stem = Path(path).stem.encode(errors="replace").decode().replace("gpkg", "map", 1)
    return f"map_{stem}" if _BOOKKEEPING.match(stem) or not re.match(r"\w", stem) else stem


def _tables(path: Path) -> dict[str, set[str]]:
    """The columns of every table. SQLite is asked, as GDAL lists either rasters or features."""
    # Without a log of pending changes, `immutable` keeps SQLite from making one beside the file.
    mode = "mode=ro" if os.path.exists(f"{path}-wal") else "immutable=1"
    with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as file:
        listed = file.execute("select name from sqlite_master where type in ('table', 'view')")
        names = [name for (name,) in listed if not _BOOKKEEPING.match(name)]
        query = "select name from pragma_table_info(?)"
        return {name: {column for (column,) in file.execute(query, [name])} for name in names}


def has_features(path: Path) -> bool:
    """Whether a GeoPackage is more than rasters. A damaged one is taken to be."""
    try:
        tables = _tables(path.resolve()).values()
    except sqlite3.Error:
        return True
    return not tables or any("tile_data" not in columns for columns in tables)


def require_replaceable(path: PathLike) -> None:
    """A GeoPackage is often a whole project's store, so only an earlier map is replaced.

    That is one layer, which is no raster, and is named after the file or has a map's columns.
    """
    target = Path(path).expanduser().resolve()
    if feature_format(target) != "GeoPackage":
        return
    try:
        tables = _tables(target)
    except sqlite3.Error as error:
        raise OSError(
            f"{path} may have layers that writing it would lose, and they cannot be listed "
            f"({error}). Choose another name, or remove the file."
        ) from None
    if len(tables) > 1 or any(
        "tile_data" in columns or not (name == _layer_name(path) or {"mean", "std"} <= columns)
        for name, columns in tables.items()
    ):
        raise ValueError(
            f"{path} has the layer{'s' * (len(tables) > 1)} {', '.join(tables)}, which writing it "
            "would lose. Choose another name."
        )


def _field(column: Any) -> Any:
    """The values of a column, whose nulls are masked apart. The standard has times in UTC."""
    if column.dtype.kind in "biu":
        return column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype), na_value=0)
    if column.dtype.kind == "f":
        return column.to_numpy()
    if column.dtype.kind == "M":
        return column.to_numpy("M8[ms]")
    if optional("pandas").api.types.infer_dtype(column) == "date":
        return np.array(column.where(column.notna(), None), "M8[D]")
    texts = [None if gap else str(v) for v, gap in zip(column, column.isna(), strict=True)]
    return np.array(texts, object)


def _unlike(name: str, taken: list[str]) -> str:
    """SQLite does not tell names apart by their case."""
    while name.lower() in map(str.lower, taken):
        name += "_"
    return name


def write_geopackage(table: Any, places: Any, frame: Frame, path: PathLike) -> None:
    """One layer, named after the file, with a point (x, y) or a polygon for each row."""
    pyogrio, shapely = optional("pyogrio"), optional("shapely")
    require_replaceable(path)
    kind, names = "MultiPolygon" if places.dtype == object else "Point", list[str]()
    shapes = shapely.points(places[:, :2]) if kind == "Point" else places
    for name in table.columns:
        names.append(_unlike(str(name), names))
    # The file is made in memory, so that a failure to write it is Python's, which reports it.
    content = BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        warnings.simplefilter("ignore", RuntimeWarning)  # The file in memory has no extension.
        pyogrio.raw.write(
            content,
            shapely.to_wkb(shapely.transform(shapes, lambda points: points * frame.scale)),
            [_field(column) for _, column in table.items()],
            names,
            field_mask=[column.isna().to_numpy() for _, column in table.items()],
            gdal_tz_offsets={  # 100 is GDAL's mark of UTC.
                name: np.full(len(column), 100)
                for name, (_, column) in zip(names, table.items(), strict=True)
                if getattr(column.dtype, "tz", None)
            },
            layer=_layer_name(path),
            driver="GPKG",
            geometry_type=kind,
            promote_to_multi=kind != "Point",
            crs=frame.crs and frame.crs.to_wkt(),
            layer_options={"FID": _unlike("fid", names), "GEOMETRY_NAME": _unlike("geom", names)},
        )
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())
