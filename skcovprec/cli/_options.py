"""The command's arguments. Nothing heavy is imported here, so that help and typos are quick."""

import argparse
import json
import math
from collections.abc import Callable
from typing import Any, NoReturn

import skcovprec

ESTIMATORS = {
    "auto": "AutoKriging",
    "exact": "DifferenceFilterGP",
    "tapered": "TaperedMLE",
    "circulant": "CirculantEmbeddingGP",
    "markov": "TaylorMaternGMRF",
}
KERNELS = ("exponential", "matern", "matern32", "matern52", "gaussian", "spherical", "power")
MOST_GRID_CELLS = 25_000_000
MOST_RASTER_CELLS = 2_000_000_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skcovprec: error: {message}. See `{self.prog} --help`.\n")


def _names(text: str) -> list[str]:
    if not all(names := [name.strip() for name in text.split(",")]):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return names


def _sizes(text: str) -> list[float]:
    try:
        sizes = [float(size) for size in text.split(",")]
    except ValueError:
        sizes = [math.nan]
    if not all(0 < size < math.inf for size in sizes):
        raise argparse.ArgumentTypeError(f"needs positive sizes such as 40 or 0.5, not {text!r}")
    return sizes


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
    add("--anisotropic", action="store_true", help="estimate a range per axis, and their angle")
    add("--trend", choices=["none", "constant", "linear", "quadratic"], help="default: constant")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other parameter of the estimator, such as reml=true",
    )
    add("--lonlat", action="store_true", help="coordinates are degrees: measure on the sphere")
    add("--log", action="store_true", help="model the logarithm; results are in the data's units")
    add("--model", metavar="FILE", help="reuse a saved model, and do not estimate the kernel")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .csv, .tif or .nc file")
    add("--crs", help="that of the input's coordinates, such as EPSG:32632; nothing is reprojected")
    add("--draws", type=_count(0), default=0, metavar="N", help="add N conditional simulations")
    add("--plot", metavar="FILE", help="draw maps, variogram and calibration: .png, .pdf or .svg")
    add("--save-model", metavar="FILE", help="store the fitted model as JSON")
    add("--no-validation", action="store_true", help="skip the cross-validation of the result")
    add("--seed", type=_count(0), default=0, metavar="N", help="default: 0")
    add("--jobs", type=_count(1), metavar="N", help="cores to use; default: all")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--debug", action="store_true", help="show the traceback of an error")


def _add_krige(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="TABLE", help="delimited text, Excel or Geo-EAS")
    add("--coords", type=_names, required=True, metavar="X,Y", help="columns, by name or number")
    add("--value", required=True, metavar="NAME", help="the column to map")
    add("--covariates", type=_names, default=[], metavar="A,B", help="columns that enter the mean")
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--at", metavar="FILE", help="a table of places, or a raster whose cells are the places")
    where(
        "--cell",
        type=_sizes,
        metavar="SIZE",
        help=f"a grid over the data, of at most {MOST_GRID_CELLS:,} cells; or a size for each axis",
    )
    add("--keep", type=_names, default=[], metavar="A,B", help="columns of --at to copy to a CSV")
    _add_shared(parser)
    add = parser.add_argument_group("reading tables (found out if not given)").add_argument
    add("--nodata", action="append", default=[], metavar="MARK", help="marks a missing value")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--separator", metavar="CHAR", help="one character, tab or space")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of TABLE")
    add("--at-sheet", metavar="NAME", help="the sheet of --at")


def _add_fill(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        metavar="RASTER",
        help=f"GeoTIFF, netCDF, ESRI or Surfer grid, of at most {MOST_RASTER_CELLS:,} cells",
    )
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
    add("--nodata", type=float, action="append", default=[], metavar="VALUE", help="marks a gap")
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
