"""Checking the names of the command's files before any work is done."""

import os
from argparse import Namespace
from itertools import combinations
from pathlib import Path

from skcovprec._runtime._extras import optional
from skcovprec.cli._picture import check_picture_name
from skcovprec.io._dated_files import listed_rasters
from skcovprec.io._geopackage import require_replaceable
from skcovprec.io._paths import readable, writable
from skcovprec.io._raster_formats import files_of
from skcovprec.io._raster_writer import output_format

_WRITERS = {"GeoTIFF": ["rasterio"], "netCDF": ["netCDF4"], "GeoPackage": ["pyogrio", "shapely"]}


def _same_file(a: Path, b: Path) -> bool:
    both = a.exists() and b.exists()
    return os.path.samefile(a, b) if both else os.path.realpath(a) == os.path.realpath(b)


def check_files(options: Namespace) -> None:
    """Refuse at once what could not be written at the end, or would replace an input."""
    stack = listed_rasters([options.input, *options.others]) if "others" in options else []
    given = [
        *(stack or [options.input]),
        getattr(options, "at", None),
        options.model,
        options.within,
    ]
    given += [covariate.path for covariate in options.covariates]
    inputs = [part for path in given if path is not None for part in files_of(readable(path))]
    named = {"-o": options.output, "--plot": options.plot, "--save-model": options.save_model}
    for flag, path in named.items():
        for source in inputs if path is not None else ():
            if _same_file(Path(path).expanduser(), source):
                raise ValueError(f"{flag} {path} is the input {source}. Choose another name.")
    outputs = {flag: writable(path) for flag, path in named.items() if path is not None}
    for a, b in combinations(outputs, 2):
        if _same_file(outputs[a], outputs[b]):
            raise ValueError(f"{a} and {b} are both {outputs[a]}. Give each its own file.")
    kind = output_format(options.output)
    for module in _WRITERS.get(kind, ()):
        optional(module)
    if kind == "GeoPackage":
        require_replaceable(options.output)
    if options.plot is not None:
        check_picture_name(options.plot)
