"""Checking the names of files before any work is done."""

import os
from itertools import combinations, product
from pathlib import Path

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import either, option
from skcovprec.io._dated_files import listed_rasters
from skcovprec.io._geopackage import require_replaceable
from skcovprec.io._in_memory import InMemory
from skcovprec.io._paths import readable, writable
from skcovprec.io._raster_formats import files_of
from skcovprec.io._raster_writer import output_format
from skcovprec.mapping._options import Options

_WRITERS = {"GeoTIFF": ["rasterio"], "netCDF": ["netCDF4"], "GeoPackage": ["pyogrio", "shapely"]}


def _same_file(a: Path, b: Path) -> bool:
    both = a.exists() and b.exists()
    return os.path.samefile(a, b) if both else os.path.realpath(a) == os.path.realpath(b)


def input_files(options: Options) -> list[Path]:
    given = [options.input, options.at, options.model, None if options.hull else options.within]
    given.append(options.barriers)
    if "value" not in vars(options) and not isinstance(options.input, InMemory):
        given[:1] = listed_rasters(options.input)
    given += [covariate.path for covariate in options.covariates]
    files = [path for path in given if not isinstance(path, InMemory | None)]
    return [part for path in files for part in files_of(readable(path))]


def check_files(options: Options, inputs: list[Path]) -> None:
    """Refuse at once what could not be written at the end, or would replace an input."""
    named = {
        either("output", "-o"): options.output,
        option("plot"): options.plot,
        option("report"): options.report,
        option("save_model"): options.save_model,
    }
    named = {flag: path for flag, path in named.items() if path is not None}
    for source, (flag, path) in product(inputs, named.items()):
        if _same_file(Path(path).expanduser(), source):
            raise ValueError(f"{flag} {path} is the input {source}. Choose another name.")
    outputs = {flag: writable(path) for flag, path in named.items()}
    for a, b in combinations(outputs, 2):
        if _same_file(outputs[a], outputs[b]):
            raise ValueError(f"{a} and {b} are both {outputs[a]}. Give each its own file.")
    if options.output is not None:
        kind = output_format(options.output)
        for module in _WRITERS.get(kind, ()):
            optional(module)
        if kind == "GeoPackage":
            require_replaceable(options.output)
    if options.report is not None:
        optional("matplotlib")
        if Path(options.report).suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{option('report', options.report)} must end in .html.")
    if options.plot is not None:
        optional("matplotlib")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(
                f"{option('plot', options.plot)} must end in .png, .pdf, .svg or .jpg."
            )
