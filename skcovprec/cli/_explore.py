"""The arguments of `skcovprec explore`."""

import argparse

from skcovprec.cli._shared import add_reading, add_table, adder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_table(parser)
    add = adder(parser)
    add("--value", required=True, metavar="NAME", help="the column to look at")
    add(
        "-o",
        "--output",
        "--plot",
        dest="plot",
        metavar="FILE",
        help="draw the sites, the histogram and the variograms: .png, .pdf or .svg",
    )
    add("--log", action="store_true", help="take the histogram and variograms of the logarithms")
    add("--lonlat", action="store_true", help="coordinates are degrees: measure on the sphere")
    add("--crs", help="that of the input, such as EPSG:32632, if the file does not say")
    add("--max-lag", metavar="D", help="on the map; default: a third of the data's diagonal")
    add("--debug", action="store_true", help="show the traceback of an error")
    add_reading(parser)
