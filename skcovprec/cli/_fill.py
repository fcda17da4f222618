"""The arguments of `skcovprec fill`."""

import argparse

from skcovprec.cli._shared import add_shared, adder
from skcovprec.mapping._options import (
    MOST_RASTER_CELLS,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = adder(parser)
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
    add_shared(parser)
    parser._option_string_actions["--v"] = parser._option_string_actions["--variable"]
    parser._option_string_actions["--b"] = parser._option_string_actions["--band"]
