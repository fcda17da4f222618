"""The command's arguments. Nothing heavy is imported here, so that help and typos are quick."""

import argparse
import re
from typing import Any, NoReturn

import skcovprec
from skcovprec.cli import _explore, _fill, _krige


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        # argparse would take the value in `--nodata -3.4e38` for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"skcovprec: error: {message}. See `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="skcovprec", description="From a table or a raster to a map with errors.")
    top.add_argument("--version", action="version", version=f"skcovprec {skcovprec.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, build, about, example in (
        (
            "krige",
            _krige.add_arguments,
            "map a table of points",
            "soil.csv --coords x,y --value zinc --cell 40 -o map.tif",
        ),
        ("fill", _fill.add_arguments, "fill the gaps of a raster", "cloudy.tif -o map.tif"),
        (
            "explore",
            _explore.add_arguments,
            "look at a table before any model",
            "soil.csv --coords x,y --value zinc -o zinc.png",
        ),
    ):
        epilog = f"example: skcovprec {name} {example}"
        build(
            commands.add_parser(
                name, help=about, description=about.capitalize() + ".", epilog=epilog
            )
        )
    about = "compile the inner loops now, for an image or a cluster"
    ahead = commands.add_parser("compile", help=about, description=about.capitalize() + ".")
    ahead.add_argument("--debug", action="store_true", help="show where an error arose")
    return top
