"""The command's arguments. Nothing heavy is imported here, so that help and typos are quick."""

import argparse
import json
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import skcovprec

ESTIMATORS = {
    "auto": "AutoKriging",
    "exact": "DifferenceFilterGP",
    "tapered": "TaperedMLE",
    "circulant": "CirculantEmbeddingGP",
    "markov": "TaylorMaternGMRF",
    "local": "LocalKriging",
}
KERNELS = ("exponential", "matern", "matern32", "matern52", "gaussian", "spherical", "power")
FAMILIES = (
    *("gaussian", "student-t", "poisson", "negative-binomial"),
    *("binomial", "gamma", "tweedie", "classes"),
)
MOST_GRID_CELLS = 25_000_000
MOST_RASTER_CELLS = 2_000_000_000
_FILE_NAME = re.compile(r"[/\\]|\.[A-Za-z]\w{0,3}(:|$)")


@dataclass(frozen=True)
class Covariate:
    """A column of the table, or the raster at `path` with its band or `variable`."""

    name: str
    path: str | None = None
    variable: str | None = None


@dataclass(frozen=True)
class Distance:
    """Without a `unit`, it is in that of the coordinates."""

    size: float
    unit: str


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        # argparse would take the value in `--nodata -3.4e38` for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skcovprec: error: {message}. See `{self.prog} --help`.\n")


def _names(text: str) -> list[str]:
    if not all(names := [name.strip() for name in text.split(",")]):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return names


def _covariate(text: str) -> Covariate:
    name, _, path = (part.strip() for part in text.partition("="))
    exists = os.path.exists(os.path.expanduser(path))
    if not (name and (exists or _FILE_NAME.search(path))):  # A column's name may hold a "=" too.
        return Covariate(text)
    file, _, variable = path.rpartition(":")
    return Covariate(name, path) if exists or len(file) < 2 else Covariate(name, file, variable)


def _covariates(text: str) -> list[Covariate]:
    whole = _covariate(text)  # The name of a file may hold a comma.
    is_one_file = whole.path and "," not in whole.name and os.path.exists(whole.path)
    return [whole] if is_one_file else list(map(_covariate, _names(text)))


def _distance(text: str) -> Distance:
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Z]*)\s*", text)
    if not (found and 0 < float(found[1]) < math.inf):
        raise argparse.ArgumentTypeError(
            f"needs a positive distance such as 300 or 5km, not {text!r}"
        )
    return Distance(float(found[1]), found[2])


def _sizes(text: str) -> list[float]:
    try:
        sizes = [float(size) for size in text.split(",")]
    except ValueError:
        sizes = [math.nan]
    if not all(0 < size < math.inf for size in sizes):
        raise argparse.ArgumentTypeError(f"needs positive sizes such as 40 or 0.5, not {text!r}")
    return sizes


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(number) for number in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(f"needs numbers with commas between them, not {text!r}")
    return numbers


def _levels(text: str) -> list[float]:
    if not all(0 < level < 1 for level in _numbers(text)):
        raise argparse.ArgumentTypeError(
            f"needs levels between 0 and 1, such as 0.05,0.95, not {text!r}"
        )
    return _numbers(text)


def _count(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"needs a whole number from {least}, not {text!r}")
        return int(text)

    return parse


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, not {text!r}")
    return name, value


def _setting(text: str) -> tuple[str, Any]:
    name, value = _pair(text)
    try:
        return name, json.loads({"none": "null"}.get(value.lower(), value.lower()))
    except ValueError:
        return name, value


def _estimator(text: str) -> str:
    return {kind.lower(): name for name, kind in ESTIMATORS.items()}.get(text.lower(), text.lower())


def _kernels(text: str) -> list[str]:
    names = _names(text.lower())
    if unknown := set(names).difference(KERNELS):
        raise argparse.ArgumentTypeError(f"{min(unknown)!r} is not one of {', '.join(KERNELS)}")
    return names


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--estimator",
        type=_estimator,
        choices=list(ESTIMATORS),
        help="default: auto, which chooses the model; exact if the next three options state it",
    )
    add(
        "--kernel",
        type=_kernels,
        metavar="NAME",
        help=f"{', '.join(KERNELS)}; with a nugget. Several, with commas, are raced",
    )
    add(
        "--family",
        type=str.lower,
        choices=FAMILIES,
        metavar="NAME",
        help=f"of values that depend on a hidden field: {', '.join(FAMILIES)}. Default: none, but "
        "gaussian for values such as <0.5, and classes for a raster that is marked as such",
    )
    add("--anisotropic", action="store_true", help="estimate a range per axis, and their angle")
    add("--trend", choices=["none", "constant", "linear", "quadratic"], help="default: constant")
    add(
        "--neighbors",
        type=_count(1),
        metavar="N",
        help="krige each place from its N nearest sites alone. Default: from all the data",
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other parameter of the estimator, such as reml=true",
    )
    add(
        "--covariates",
        type=_covariates,
        action="extend",
        default=[],
        metavar="A,B=RASTER",
        help="for the mean: columns of numbers or classes, or rasters such as height=dem.tif",
    )
    add(
        "--classes",
        type=_names,
        action="extend",
        default=[],
        metavar="A,B",
        help="those of the covariates whose numbers are codes of classes",
    )
    add(
        "--continuous",
        action="store_true",
        help="take what is marked as classes or as stations, or looks coded, for a quantity",
    )
    add("--lonlat", action="store_true", help="coordinates are degrees: measure on the sphere")
    add("--log", action="store_true", help="model the logarithm; results are in the data's units")
    add(
        "--warp",
        choices=["auto", "none", "log", "boxcox", "normal-score"],
        help="krige this transform of the values. Default: auto if the model is chosen for you; "
        "else none, or boxcox for values with many zeros",
    )
    add(
        "--error-bars",
        choices=["local", "model"],
        help="default: local, which scales std by the errors around each place",
    )
    add(
        "--outliers",
        choices=["downweight", "keep"],
        help="default: downweight, which gives a lone wild value a large error",
    )
    add("--model", metavar="FILE", help="reuse a saved model, and do not estimate the kernel")

    add = parser.add_argument_group("where to predict").add_argument
    add("--within", metavar="FILE", help="only in these polygons, or where this raster is not zero")
    add("--within-layer", metavar="NAME", help="the layer, band or variable of --within")
    add(
        "--max-distance",
        type=_distance,
        metavar="D",
        help="only this near the data: 5km, or a number in the map's unit (km on the sphere)",
    )

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .csv, .tif, .nc or .gpkg file")
    add("--crs", help="that of the input, such as EPSG:32632, if the file does not say")
    add(
        "--quantiles",
        type=_levels,
        action="extend",
        default=[],
        metavar="P,Q",
        help="add the quantiles at these levels, such as 0.05,0.5,0.95",
    )
    add(
        "--above",
        type=_numbers,
        action="extend",
        default=[],
        metavar="A,B",
        help="add the chance of a value above each of these",
    )
    add("--draws", type=_count(0), default=0, metavar="N", help="add N conditional simulations")
    add("--plot", metavar="FILE", help="draw maps, variogram and calibration: .png, .pdf or .svg")
    add("--save-model", metavar="FILE", help="store the fitted model as JSON")
    add("--no-validation", action="store_true", help="skip the cross-validation of the result")
    add("--seed", type=_count(0), default=0, metavar="N", help="default: 0")
    add("--jobs", type=_count(1), metavar="N", help="cores to use; default: all")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--debug", action="store_true", help="show the traceback of an error")
    # These abbreviations worked before there were other flags that start in the same way.
    actions = parser._option_string_actions
    actions |= dict.fromkeys(["--o", "--ou", "--out"], actions["--output"])
    actions |= dict.fromkeys(["--q", "--qu"], actions["--quiet"])


def _add_krige(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        metavar="TABLE",
        help="delimited text, Excel, Geo-EAS, Parquet, GeoPackage, GeoJSON, KML, shapefile, or "
        "netCDF time series",
    )
    add(
        "--coords",
        type=_names,
        metavar="X,Y",
        help="columns of numbers or dates, by name or number; default: the geometry",
    )
    add(
        "--value",
        required=True,
        metavar="NAME",
        help="the column to map; several, with commas, are cokriged",
    )
    add("--noise", metavar="NAME", help="the column of each row's known error variance")
    add(
        "--exposure",
        metavar="NAME",
        help="with --family, the column of time, area or trials; one unit's mean is then mapped",
    )
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--at", metavar="FILE", help="a table of places, or a raster whose cells are the places")
    where(
        "--cell",
        type=_sizes,
        metavar="SIZE",
        help=f"a grid over the data, of at most {MOST_GRID_CELLS:,} cells; or a size for each axis",
    )
    where(
        "--gaps",
        action="store_true",
        help="the dates on which each station has no value; the last coordinate is the time",
    )
    add(
        "--times",
        type=_names,
        metavar="A,B",
        help="map these dates, such as 2024-03-31, at places of --cell or --at that have no time",
    )
    add("--at-crs", metavar="CRS", help="that of the grid of --cell, or of an --at that has none")
    add(
        "--extrapolate",
        action="store_true",
        help="places, sites or covariates far outside the rest are meant",
    )
    parser._option_string_actions["--ex"] = parser._option_string_actions["--extrapolate"]
    add("--keep", type=_names, default=[], metavar="A,B", help="columns of --at to copy to a table")
    _add_shared(parser)
    parser._option_string_actions["--t"] = parser._option_string_actions["--trend"]
    add = parser.add_argument_group("reading tables (found out if not given)").add_argument
    add(
        "--nodata",
        action="append",
        default=[],
        metavar="MARK",
        help="marks a missing value, in any table or raster",
    )
    add(
        "--nondetects",
        type=_names,
        default=[],
        metavar="HOW",
        help="a column of qualifiers or limits, the limit of cells such as ND, negative, or none",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--separator", metavar="CHAR", help="one character, tab or space")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="of such a date as 01/02/2024")
    add("--sheet", "--layer", metavar="NAME", help="the sheet or layer of TABLE")
    add("--at-sheet", "--at-layer", metavar="NAME", help="the sheet, layer or band of --at")


def _add_fill(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        metavar="RASTER",
        help="GeoTIFF, netCDF, Zarr or another raster that GDAL reads, of at most "
        f"{MOST_RASTER_CELLS:,} cells; or a folder of dated rasters, as a stack",
    )
    add("others", nargs="*", default=[], metavar="RASTER", help="further dated rasters to stack")
    add(
        "--variable", "--band", metavar="NAME", help="a netCDF variable, or a band's name or number"
    )
    add(
        "--select",
        type=_pair,
        action="append",
        default=[],
        metavar="DIM=VALUE",
        help="fill one layer, such as level=850; default: each layer by itself",
    )
    add(
        "--across",
        metavar="DIM",
        help="let the layers along this dimension, such as time or band, inform each other",
    )
    add(
        "--nodata",
        type=float,
        action="append",
        default=[],
        metavar="VALUE",
        help="marks a gap, as stored or unpacked",
    )
    add("--scheduler", metavar="ADDRESS", help="fill by chunk on this Dask cluster")
    add("--chunk", type=_count(16), metavar="CELLS", help="fill by chunks of this side, up to 512")
    _add_shared(parser)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="skcovprec", description="From a table or a raster to a map with errors.")
    top.add_argument("--version", action="version", version=f"skcovprec {skcovprec.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, build, about, example in (
        (
            "krige",
            _add_krige,
            "map a table of points",
            "soil.csv --coords x,y --value zinc --cell 40",
        ),
        ("fill", _add_fill, "fill the gaps of a raster", "cloudy.tif"),
    ):
        epilog = f"example: skcovprec {name} {example} -o map.tif"
        build(
            commands.add_parser(
                name, help=about, description=about.capitalize() + ".", epilog=epilog
            )
        )
    return top
