"""Which format a raster is in, and which files make it up."""

import re
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from skcovprec._runtime._extras import optional
from skcovprec.io._features import companions, feature_format
from skcovprec.io._geopackage import has_features
from skcovprec.io._paths import is_zarr, plain_name

# These are told by their first bytes, so that a damaged one is reported as such.
_SIGNATURES = {
    rb"II[*+]\0|MM\0[*+]": "GTiff",
    rb"CDF[\x01\x02\x05]|\x89HDF": "netCDF",
    rb"DSAA\s": "GSAG",
    rb"DSBB": "GSBG",
    rb"DSRB": "GS7BG",
    rb"(?i)(ncols|nrows|[xy]llc(orner|enter)|cellsize)\s+[-\d]": "AAIGrid",
}
# GDAL's drivers of services, and of files that only list other files or addresses.
_NOT_LOCAL = {
    *("DAAS", "EEDA", "EEDAI", "GeoRaster", "HTTP", "NGW", "OGCAPI", "PLMOSAIC", "PLSCENES"),
    *("PostGISRaster", "TileDB", "WCS", "WMS", "WMTS", "CPHD", "DERIVED", "DIMAP", "ECRGTOC"),
    *("GDALG", "GTI", "KMLSUPEROVERLAY", "MAP", "MEM", "MRF", "PRF", "RCM", "RPFTOC", "RS2"),
    *("SAFE", "SENTINEL2", "SQLite", "Rasterlite", "STACIT", "STACTA", "TIL", "TSX", "VRT"),
}
# They claim any file that has a header of the same name beside it, a table or a .prj too.
_OF_BARE_CELLS = {"EHdr", "ENVI", "GenBin", "ISCE", "PAux", "ROI_PAC"}
_TABLES = {".csv", ".tsv", ".json", ".geojson", ".kml", ".kmz", ".xls", ".xlsx", ".ods"}
_TABLES |= {".gz", ".bz2", ".xz", ".zst", ".zip"}
_DEEPEST_VRT = 4

GDAL_SETTINGS = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",  # A header may name an address for its cells.
    # Without these two, what a cut JPEG or PNG lacks is made up.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
}


@cache
def _local_drivers() -> frozenset[str]:
    with optional("rasterio").Env() as gdal:
        return frozenset(gdal.drivers()) - _NOT_LOCAL


def gdal_driver(path: Path, but: Any = ()) -> tuple[str | None, list[Path]]:
    """The driver with which GDAL reads this local raster, if any, and the files that it reads."""
    rasterio, drivers = optional("rasterio"), sorted(_local_drivers().difference(but))
    with suppress(rasterio.errors.RasterioError, ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with (
            rasterio.Env(**GDAL_SETTINGS),
            rasterio.io.DatasetReader(str(plain_name(path)), driver=drivers) as file,
        ):
            if file.count or file.subdatasets:
                return file.driver, [Path(name).resolve() for name in file.files]
    return None, []


def _vrt_sources(path: Path, depth: int = 0) -> list[Path]:
    """The rasters that a VRT is made of, all of which must be local files."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise OSError(f"{path} is damaged or cut short, as a VRT: {error}.") from None
    sources = []
    for element in root.iter():
        attributes = {name.lower(): value for name, value in element.attrib.items()}
        tag, name = element.tag.rpartition("}")[2].lower(), (element.text or "").strip()
        kind = attributes.get("subclass", "VRTSourcedRasterBand")
        if kind != "VRTSourcedRasterBand" or "sourcefilename" in attributes or depth > _DEEPEST_VRT:
            raise ValueError(f"{path} is no plain mosaic or stack. Convert it with gdal_translate.")
        if tag == "sourcefilename":
            source = (path.parent if attributes.get("relativetovrt") == "1" else Path()) / name
            if source.is_file() and source.suffix.lower() == ".vrt":
                sources += [source, *_vrt_sources(source, depth + 1)]
            elif source.is_file() and raster_driver(source):
                sources.append(source)
            else:
                raise ValueError(f"{path} is made of {name}, which is no local raster file.")
    return sources


def raster_driver(path: Path) -> str | None:
    """The format, by the content. None if it is no raster's, or if the file has features too."""
    if path.is_dir():
        return "Zarr" if is_zarr(path) else gdal_driver(path)[0]
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start, suffix = file.read(4096), path.suffix.lower()
    if suffix in (".bil", ".flt") and path.with_suffix(".hdr").exists():
        return "EHdr"
    if suffix in (".bag", ".kea"):  # They are HDF5, but not in netCDF's manner.
        return gdal_driver(path)[0]
    if known := next((name for mark, name in _SIGNATURES.items() if re.match(mark, start)), None):
        return known
    if suffix == ".vrt" and b"<VRTDataset" in start:
        _vrt_sources(path.resolve())
        return "VRT"
    kind = feature_format(path)
    if suffix in _TABLES or (kind and (kind != "GeoPackage" or has_features(path))):
        return None
    is_text = not re.search(rb"[\x00-\x08\x0e-\x19\x1b-\x1f\xff]", start)
    with suppress(ImportError):  # Tables are read without rasterio.
        return gdal_driver(path, {"XYZ", *(_OF_BARE_CELLS if is_text else ())})[0]
    return None


def require_raster_driver(path: Path) -> str:
    """As `raster_driver`, where a raster is meant, so that a file which could be either is one."""
    driver = raster_driver(path)
    if driver is None and (suffix := path.suffix.lower()) not in _TABLES:
        driver = gdal_driver(path, () if suffix == ".xyz" else {"XYZ"})[0]
    if driver is None:
        raise ValueError(
            f"{path} is not a GeoTIFF, netCDF, Zarr or other local raster that the installed GDAL "
            "reads, or is damaged. For a table of points, use `skcovprec krige` or read_table."
        )
    return driver


def files_of(path: Path) -> list[Path]:
    """The file, and the others that are read with it."""
    driver = raster_driver(path)
    if driver == "VRT":
        return [path, *_vrt_sources(path.resolve())]
    others = [] if driver in (None, "Zarr", *_SIGNATURES.values()) else gdal_driver(path)[1]
    return [path, *companions(path), *others]
