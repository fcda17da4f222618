"""The arguments of `skcovprec krige`."""

import argparse

from skcovprec.cli._shared import add_reading, add_shared, add_table, adder
from skcovprec.mapping._options import (
    MOST_GRID_CELLS,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = adder(parser)
    add_table(parser)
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
    where = adder(parser.add_mutually_exclusive_group(required=True))
    where(
        "--at",
        metavar="FILE",
        help="a table of places, a raster whose cells are the places, or polygons as zones",
    )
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
    add(
        "--barriers",
        metavar="FILE",
        help="coasts, faults or outlines that the field does not cross",
    )
    add("--keep", default=[], metavar="A,B", help="columns of --at to copy to a table")
    add("--scheduler", metavar="ADDRESS", help="krige by chunk on this Dask cluster")
    add(
        "--chunk", metavar="SIDE", help="krige by chunks of SIDE x SIDE points or places, up to 400"
    )
    add = adder(parser.add_argument_group("zones, blocks and new samples"))
    add(
        "--by",
        metavar="NAME",
        help="the column of --at that groups its rows or polygons into zones",
    )
    add(
        "--weight",
        metavar="NAME",
        help="a column of --at, or a number: a row's area or mass, or a factor on a polygon's area",
    )
    add("--block", action="store_true", help="map each cell's average, not the value at its centre")
    add(
        "--suggest",
        metavar="N",
        help="the N places where samples would help most, or tell most about the first --above",
    )
    add_shared(parser)
    parser._option_string_actions["--v"] = parser._option_string_actions["--value"]
    parser._option_string_actions["--t"] = parser._option_string_actions["--trend"]
    add = add_reading(parser)
    add("--at-sheet", "--at-layer", metavar="NAME", help="the sheet, layer or band of --at")
