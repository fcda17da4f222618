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
    if column.dtype.kind in "biuf" and isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if column.dtype.kind == "M":
        return column.to_numpy("M8[ms]")
    texts = [None if gap else str(v) for v, gap in zip(column, column.isna(), strict=True)]
    return np.array(texts, object)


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
            layer=Path(path).stem.replace("gpkg", "map", 1) or "map",
            driver="GPKG",
            geometry_type="Point",
            crs=frame.crs and frame.crs.to_wkt(),
            layer_options={"FID": _unlike("fid", names), "GEOMETRY_NAME": _unlike("geom", names)},
        )
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())
