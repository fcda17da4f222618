"""The arguments that several subcommands have."""

import argparse
from collections.abc import Callable
from typing import Any

from skcovprec.mapping._options import (
    CHOICES,
    FAMILIES,
    KERNELS,
    PARSERS,
)


def adder(group: Any) -> Callable[..., None]:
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


def add_table(parser: argparse.ArgumentParser) -> None:
    add = adder(parser)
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


def add_reading(parser: argparse.ArgumentParser) -> Callable[..., None]:
    """Returns the `adder` of the group."""
    add = adder(parser.add_argument_group("reading tables (found out if not given)"))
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
    return add


def add_shared(parser: argparse.ArgumentParser) -> None:
    add = adder(parser.add_argument_group("model"))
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
        help="for the mean: columns of numbers or classes, rasters as height=dem.tif, or a folder",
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

    add = adder(parser.add_argument_group("where to predict"))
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

    add = adder(parser.add_argument_group("output"))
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
    add(
        "--report",
        metavar="FILE",
        help="write the maps, the model and its checks as one .html page",
    )
    add("--save-model", metavar="FILE", help="store the fitted model as JSON")
    add("--no-validation", action="store_true", help="skip the cross-validation of the result")
    add("--seed", default=0, metavar="N", help="default: 0")
    add("--jobs", metavar="N", help="cores to use; default: all")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--verbose", action="store_true", help="print the race, the estimates and the details")
    add("--debug", action="store_true", help="show the traceback of an error")
    # These abbreviations worked before there were other flags that start in the same way.
    actions = parser._option_string_actions
    actions |= dict.fromkeys(["--o", "--ou", "--out"], actions["--output"])
    actions |= dict.fromkeys(["--q", "--qu"], actions["--quiet"])
