"""The command's arguments. Nothing heavy is imported here, so that help and typos are quick."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

import skcovprec
from skcovprec.mapping._options import (
    CHOICES,
    FAMILIES,
    KERNELS,
    MOST_GRID_CELLS,
    MOST_RASTER_CELLS,
    PARSERS,
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        # argparse would take the value in `--nodata -3.4e38` for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skcovprec: error: {message}. See `{self.prog} --help`.\n")


def _adder(group: Any) -> Callable[..., None]:
    """`add_argument`, with the parser and the choices of the keyword that the flag stands for."""

    def add(*flags: str, **settings: Any) -> None:
        action = group.add_argument(*flags, **settings)

        def parse(text: str) -> Any:
            try:
                return PARSERS[action.dest](text)
            except ValueError as error:
                raise argparse.ArgumentTypeError(str(error)) from None

        action.choices = CHOICES.get(action.dest, action.choices)
        action.type = action.type or (parse if action.dest in PARSERS else None)

    return add


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("model"))
    add(
        "--estimator",
        help="default: auto, which chooses the model; exact if the next three options state it",
    )
    add(
        "--kernel",
        metavar="NAME",
        help=f"{', '.join(KERNELS)}; with a nugget. Several, with commas, are raced",
    )
    add(
        "--family",
        metavar="NAME",
        help=f"of values that depend on a hidden field: {', '.join(FAMILIES)}. Default: none, but "
        "classes for a raster that is marked as such",
    )
    add("--anisotropic", action="store_true", help="estimate a range per axis, and their angle")
    add("--trend", help="default: constant")
    add(
        "--neighbors",
        metavar="N",
        help="krige each place from its N nearest sites alone. Default: from all the data",
    )
    add(
        "--set",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="any other parameter of the estimator, such as reml=true",
    )
    add(
        "--covariates",
        action="extend",
        default=[],
        metavar="A,B=RASTER",
        help="for the mean: columns of numbers or classes, or rasters such as height=dem.tif",
    )
    add(
        "--classes",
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
    add("--log", action="store_true", help="the same as --warp log")
    add(
        "--warp",
        help="krige this transform of the values. Default: auto if the model is chosen for you; "
        "else none, or boxcox for values with many zeros",
    )
    add(
        "--bounds",
        metavar="LOW,HIGH",
        help="the least and greatest possible values, such as 0,100 or 0, alone; or none. "
        "Default: those on which the values pile up, if the model is chosen for you",
    )
    add("--error-bars", help="default: local, which scales std by the errors around each place")
    add("--outliers", help="default: downweight, which gives a lone wild value a large error")
    add("--model", metavar="FILE", help="reuse a saved model, and do not estimate the kernel")

    add = _adder(parser.add_argument_group("where to predict"))
    add(
        "--within",
        metavar="FILE",
        help="only in these polygons, where this raster is not zero, or in the data's hull if hull",
    )
    add("--within-layer", metavar="NAME", help="the layer, band or variable of --within")
    add(
        "--max-distance",
        metavar="D",
        help="only this near the data: 5km, or a number in the map's unit (km on the sphere)",
    )

    add = _adder(parser.add_argument_group("output"))
    add("-o", "--output", required=True, metavar="OUT", help="a .csv, .tif, .nc or .gpkg file")
    add("--crs", help="that of the input, such as EPSG:32632, if the file does not say")
    add(
        "--quantiles",
        action="extend",
        default=[],
        metavar="P,Q",
        help="add the quantiles at these levels, such as 0.05,0.5,0.95",
    )
    add(
        "--above",
        action="extend",
        default=[],
        metavar="A,B",
        help="add the chance of a value above each of these",
    )
    add("--draws", default=0, metavar="N", help="add N conditional simulations")
    add("--plot", metavar="FILE", help="draw maps, variogram and calibration: .png, .pdf or .svg")
    add("--save-model", metavar="FILE", help="store the fitted model as JSON")
    add("--no-validation", action="store_true", help="skip the cross-validation of the result")
    add("--seed", default=0, metavar="N", help="default: 0")
    add("--jobs", metavar="N", help="cores to use; default: all")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--debug", action="store_true", help="show the traceback of an error")
    # These abbreviations worked before there were other flags that start in the same way.
    actions = parser._option_string_actions
    actions |= dict.fromkeys(["--o", "--ou", "--out"], actions["--output"])
    actions |= dict.fromkeys(["--q", "--qu"], actions["--quiet"])


def _add_krige(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser)
    add(
        "input",
        metavar="TABLE",
        help="delimited text, Excel, Geo-EAS, Parquet, GeoPackage, GeoJSON, KML, shapefile, or "
        "netCDF time series",
    )
    add(
        "--coords",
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
    where = _adder(parser.add_mutually_exclusive_group(required=True))
    where("--at", metavar="FILE", help="a table of places, or a raster whose cells are the places")
    where(
        "--cell",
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
    add("--keep", default=[], metavar="A,B", help="columns of --at to copy to a table")
    add("--scheduler", metavar="ADDRESS", help="krige by chunk on this Dask cluster")
    add(
        "--chunk", metavar="SIDE", help="krige by chunks of SIDE x SIDE points or places, up to 400"
    )
    _add_shared(parser)
    parser._option_string_actions["--t"] = parser._option_string_actions["--trend"]
    add = _adder(parser.add_argument_group("reading tables (found out if not given)"))
    add(
        "--nodata",
        action="extend",
        default=[],
        metavar="MARK",
        help="marks a missing value, in any table or raster",
    )
    add(
        "--nondetects",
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
    add = _adder(parser)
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
        action="extend",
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
    add("--chunk", metavar="CELLS", help="fill by chunks of this side, up to 512")
    _add_shared(parser)
    parser._option_string_actions["--b"] = parser._option_string_actions["--band"]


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
