"""Features with attributes: GeoPackage, shapefile, GeoJSON, KML and Parquet."""

from __future__ import annotations

import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._terms import option
from skcovprec.io._archives import zip_members
from skcovprec.io._cells import decode
from skcovprec.io._frames import Frame, parse_crs
from skcovprec.io._layout import matching
from skcovprec.io._paths import plain_name
from skcovprec.io._truncation import cut_short, shapefile_part_is_whole, sqlite_is_whole

_SIGNATURES = {b"SQLite format 3\0": "GeoPackage", b"\0\0\x27\x0a": "shapefile", b"PAR1": "Parquet"}
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf")
_KML_STYLE = ["altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"]
_GPKG_WITHOUT_CRS = ("undefined geographic srs", "undefined cartesian srs", "undefined srs")


@dataclass(frozen=True, eq=False)
class Features:
    """The attributes by name, and shapely's `geometry` in `frame` if the file has any."""

    columns: list[tuple[str, Any]]
    geometry: Any
    frame: Frame


def feature_format(path: Path) -> str | None:
    """The binary format, by the first bytes. None is text or a workbook, which may be packed."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    if any(member.filename.lower().endswith(".shp") for member in zip_members(path)):
        return "shapefile"
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)


def is_json(raw: bytes) -> bool:
    return bool(re.match(rb'[\xef\xbb\xbf\xff\xfe\s\0\x1e]*\{[\s\0]*"', raw[:1000]))


def is_xml(raw: bytes) -> bool:
    start = raw[:1000].replace(b"\0", b"")
    return bool(re.match(rb"[\xef\xbb\xbf\xff\xfe\s]*<(\?xml|!--|(\w+:)?kml)", start))


def companions(path: Path) -> list[Path]:
    """The other files that make up a shapefile or an ESRI grid."""
    endings = (".shx", ".dbf", ".prj", ".cpg", ".hdr")
    return [p for e in endings for p in map(path.with_suffix, (e, e.upper())) if p.is_file()]


def _require_whole_shapefile(path: Path) -> None:
    if members := zip_members(path):
        with zipfile.ZipFile(path) as archive:
            parts = {
                PurePosixPath(m.filename).suffix.lower(): (archive.open(m).read(32), m.file_size)
                for m in members
            }
    else:
        parts = {}
        for part in (path, *companions(path)):
            with part.open("rb") as file:
                parts[part.suffix.lower()] = file.read(32), part.stat().st_size
    for suffix in _SHAPEFILE_PARTS:
        if suffix not in parts and suffix != ".dbf":
            raise FileNotFoundError(f"The shapefile {path} lacks its {suffix} file beside it.")
        if suffix in parts and not shapefile_part_is_whole(*parts[suffix], suffix):
            raise cut_short(path if members else path.with_suffix(suffix))


@contextmanager
def _through_ogr(path: Path, kind: str) -> Iterator[Any]:
    pyogrio = optional("pyogrio")
    try:
        with warnings.catch_warnings():
            # GDAL remarks on harmless things, such as a measure at each vertex or a repeated id.
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("ignore", UserWarning)
            yield pyogrio
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        reason = re.sub(r"/vsimem/\S+ |; It might help.*", "", str(error))
        raise OSError(f"{path} is damaged or cut short, or is no {kind}: {reason}") from None


def _choose_layer(layers: Any, name: str | None, shapes: str, path: Path, flag: str) -> Any:
    """`shapes` is "Point" or "Polygon", or empty for any."""
    names = [str(layer) for layer, _ in layers]
    if len(names) == 1 and name is None:
        return 0
    if name is not None:
        found = matching(names, name)
    else:
        found = [k for k, (_, kind) in enumerate(layers) if shapes in str(kind)]
        found = found or [k for k, (_, kind) in enumerate(layers) if kind]
    if len(found) != 1:
        raise ValueError(f"{path} has the layers {', '.join(names)}. Choose one with {flag}.")
    return names[found[0]]


def _read_layer(pyogrio: Any, source: Any, layer: Any = None, **options: Any) -> Features:
    """With the attributes as they are stored: whole numbers stay so beside nulls."""
    read = partial(pyogrio.raw.read, source, layer, datetime_as_string=True, **options)
    meta, _, wkb, found = read()
    fields = list(found)
    for j, (name, dtype) in enumerate(zip(meta["fields"], meta["dtypes"], strict=True)):
        if dtype.startswith(("int", "bool")) and fields[j].dtype.kind == "f":  # It has nulls.
            nulls, rounded = np.isnan(fields[j]), np.abs(fields[j]) >= 2**53
            exact = np.where(nulls | rounded, 0, fields[j]).astype(dtype)
            if rounded.any():
                known = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
                exact[~nulls] = read(columns=[name], where=known)[3][0]
            fields[j] = optional("pandas").array(exact)
            fields[j][nulls] = None
    return _features(meta, wkb, fields)


def _features(meta: Any, wkb: Any, fields: Sequence[Any]) -> Features:
    crs = parse_crs(meta["crs"]) if meta["crs"] else None
    if crs is not None and (crs.name.lower() in _GPKG_WITHOUT_CRS or crs.is_engineering):
        crs = None
    geometry = None if wkb is None else optional("shapely").from_wkb(wkb, on_invalid="fix")
    return Features(list(zip(map(str, meta["fields"]), fields, strict=True)), geometry, Frame(crs))


def read_geojson(raw: bytes, path: Path, encoding: str | None = None) -> Features:
    text = decode(raw, encoding, path)
    # GDAL would fetch a CRS that is given as a link.
    if re.search(r'(?i)"type"\s*:\s*"(link|url)"', text) and '"crs"' in text.lower():
        for stated in re.findall(r'(?i)"crs"\s*:\s*\{((?:[^{}]|\{[^{}]*\})*)\}', text):
            if re.search(r'(?i)"type"\s*:\s*"(link|url)"', stated):
                raise ValueError(f"{path} gives its CRS as a link, which is not followed. Name it.")
    if not re.search(r'"type"\s*:\s*"(Feature|(Multi)?(Point|Polygon|Line)|GeometryColl)', text):
        raise ValueError(f"{path} is JSON, but not GeoJSON. Save it as GeoJSON or CSV.")
    # GDAL guesses that such text as 01-02-03 is a date. Only for a collection can it be stopped.
    if len(parts := _json_objects(text, path)) > 1 and '"Feature"' in parts[0]:
        text = f'{{"type": "FeatureCollection", "features": [{",".join(parts)}]}}'
    with _through_ogr(path, "GeoJSON") as pyogrio:
        features = _read_layer(pyogrio, text.encode(), DATE_AS_STRING="YES")
    if features.frame.is_geographic and '"crs"' not in text and len(features.geometry):
        # The standard means degrees, but projected coordinates are often saved without a CRS.
        west, south, east, north = optional("shapely").total_bounds(features.geometry)
        if max(-west, east) > 360 or max(-south, north) > 180:
            return Features(features.columns, features.geometry, Frame())
    return features


def _kml_column(cells: Any) -> Any:
    """KML without a schema has only text. Numbers become numbers, but a code such as 007 stays."""
    pd = optional("pandas")
    if cells.dtype.kind == "O" and not any(re.match(r"\s*0\d|\d{16}", str(c)) for c in cells):
        with suppress(ValueError, TypeError):
            return pd.to_numeric(cells)
    return cells


def read_kml(raw: bytes, path: Path, folder: str | None, shapes: str, flag: str) -> Features:
    """The placemarks of these `shapes`, from one `folder` or from all."""
    pd, shapely = optional("pandas"), optional("shapely")
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", raw)
    text = decode(raw, declared[1].decode() if declared else None, path)
    if not re.search(r"<(\w+:)?kml[\s>]", text):
        raise ValueError(f"{path} is XML, but not KML. Save it as CSV, GeoPackage or GeoJSON.")
    source = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    with _through_ogr(path, "KML") as pyogrio:
        if "LIBKML" not in pyogrio.list_drivers():  # GDAL's other driver drops the attributes.
            raise ImportError(f"{path} is KML, and this GDAL lacks LIBKML. Save it as GeoJSON.")
        layers = pyogrio.list_layers(source)
        chosen: Any = range(len(layers))
        if folder is not None:
            chosen = [_choose_layer(layers, folder, shapes, path, flag)]
        parts = [_read_layer(pyogrio, source, layer) for layer in chosen]
    geometry = np.concatenate([[], *(part.geometry for part in parts)], dtype=object)
    wanted = np.isin(
        shapely.get_dimensions(geometry), {"Point": 0, "Polygon": 2}.get(shapes, [1, 2])
    )
    if not wanted.any():
        raise ValueError(
            f"{path} is KML, and has no placemark that is a {shapes.lower() or 'line'}."
        )
    table = pd.concat([pd.DataFrame(dict(p.columns)) for p in parts if len(p.geometry)])[wanted]
    table = table.drop(columns=_KML_STYLE, errors="ignore").dropna(axis=1, how="all")
    columns = [(name, _kml_column(cells.reset_index(drop=True))) for name, cells in table.items()]
    return Features(columns, geometry[wanted], Frame.wgs84())


def _json_objects(text: str, path: Path) -> list[str]:
    """One object, or one on each line. GDAL would read those before a cut and stop."""
    decoder, position, blank = json.JSONDecoder(object_pairs_hook=len), 0, re.compile(r"[\s\x1e]*")
    parts = []
    try:
        while (position := blank.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            start, position = position, decoder.raw_decode(text, position)[1]
            parts.append(text[start:position])
    except (ValueError, RecursionError) as error:
        raise OSError(f"{path} is damaged or cut short, as GeoJSON: {error}.") from None
    return parts


@contextmanager
def _parquet_file(path: Path) -> Iterator[Any]:
    arrow, parquet = optional("pyarrow"), optional("pyarrow.parquet")
    try:
        with path.open("rb") as raw, parquet.ParquetFile(raw) as file:
            yield file
    except (arrow.ArrowException, OSError) as error:
        raise OSError(f"{path} is damaged or cut short: {error}") from None


def parquet_groups(path: Path) -> list[int]:
    """The number of rows in each row group."""
    with _parquet_file(path) as file:
        return [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]


def read_parquet(
    path: Path, groups: list[int] | None = None, n_rows: int | None = None
) -> Features:
    """All of it, or some row `groups`, or its first `n_rows`."""
    arrow = optional("pyarrow")
    optional("pandas").Series(
        [], dtype="period[D]"
    ).array.__arrow_array__()  # Tells Arrow the type.
    with _parquet_file(path) as file:
        if n_rows:
            table = arrow.Table.from_batches(
                islice(file.iter_batches(n_rows), 1), file.schema_arrow
            )
        else:
            about = file.metadata
            count = sum(about.row_group(k).num_rows for k in groups) if groups else about.num_rows
            remedy = "Write smaller row groups." if groups else "Keep fewer rows or columns."
            require_memory(40.0 * count * about.num_columns, f"Reading {path}", remedy)
            table = file.read_row_groups(groups) if groups else file.read()
    about = json.loads((table.schema.metadata or {}).get(b"geo", b"{}"))
    name, geometry, frame = about.get("primary_column"), None, Frame()
    if name in table.column_names:
        shapely, stated, stored = optional("shapely"), about["columns"][name], table[name]
        if (encoding := stated.get("encoding", "WKB")) == "point":
            axes = stored.combine_chunks().flatten()[:3]
            geometry = shapely.points(*(axis.to_numpy(zero_copy_only=False) for axis in axes))
        elif encoding == "WKB":
            geometry = shapely.from_wkb(stored.to_numpy(), on_invalid="fix")
        else:
            raise ValueError(f"{path} stores its geometry as {encoding!r}. Save it as WKB.")
        crs = stated.get("crs", "OGC:CRS84")
        frame, table = Frame(crs and parse_crs(crs)), table.drop_columns([name])
    pd = optional("pandas")

    def nullable(kind: Any) -> Any:
        whole = arrow.types.is_integer(kind) or arrow.types.is_boolean(kind)
        return pd.array(np.zeros(0, kind.to_pandas_dtype())).dtype if whole else None

    columns = table.to_pandas(ignore_metadata=True, types_mapper=nullable).items()
    named = [(str(k), v) for k, v in columns if not str(k).startswith("__index_level_")]
    return Features(named, geometry, frame)


def read_features(
    path: Path, kind: str, layer: str | None, shapes: str, flag: str, encoding: str | None = None
) -> Features:
    """The `layer`, or the one of these `shapes`. `flag` is the option that names a layer."""
    if kind == "Parquet":
        return read_parquet(path)
    # pyogrio takes a path for an address, and GDAL puts the name of an archive in braces.
    place = str(plain_name(path, "!;?#{}\t\n\r"))
    if kind == "GeoPackage" and not sqlite_is_whole(path):
        raise cut_short(path)
    if kind == "GeoPackage":
        with path.open("rb") as file:  # Other SQLite files may name further files to be read.
            if file.read(72)[68:70] != b"GP":
                raise ValueError(f"{path} is an SQLite file, but no GeoPackage. Save it as one.")
    else:
        _require_whole_shapefile(path)
        if shps := [m.filename for m in zip_members(path) if m.filename.lower().endswith(".shp")]:
            stems = [(PurePosixPath(name).stem, shapes) for name in shps]
            chosen = _choose_layer(stems, layer, shapes, path, flag)
            member = shps[chosen and [stem for stem, _ in stems].index(chosen)]
            place, layer = f"/vsizip/{{{place}}}/{member}", None
    with _through_ogr(path, kind) as pyogrio:
        chosen = _choose_layer(pyogrio.list_layers(place), layer, shapes, path, flag)
        options = {"encoding": encoding} if kind == "shapefile" else {}
        return _read_layer(pyogrio, place, chosen, **options)


def point_coordinates(geometry: Any, path: Path) -> Any:
    """Rows (x, y), with z if every point has one, and NaN where a feature has no geometry."""
    shapely = optional("shapely")
    present = ~(shapely.is_missing(geometry) | shapely.is_empty(geometry))
    single = (shapely.get_dimensions(geometry) == 0) & (shapely.get_num_coordinates(geometry) == 1)
    if len(others := np.flatnonzero(present & ~single)):
        raise ValueError(
            f"{path}, feature {others[0] + 1} is a {geometry[others[0]].geom_type}, and single "
            "points are needed. Convert the features to points, or give columns as "
            f"{option('coords')}."
        )
    has_z = bool(present.any() and shapely.has_z(geometry[present]).all())
    points = np.full((len(geometry), 2 + has_z), np.nan)
    points[present] = shapely.get_coordinates(geometry[present], include_z=has_z)
    return points
