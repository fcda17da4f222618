"""What both commands do between reading and writing."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._progress import progress
from skcovprec._runtime._typing import Floats
from skcovprec.cli._console import say
from skcovprec.cli._estimator import make_estimator, saved_model
from skcovprec.cli._picture import check_picture_name, draw
from skcovprec.cli._validation import HeldOut, score_lines, validate
from skcovprec.io._georeference import parse_crs
from skcovprec.io._models import write_model
from skcovprec.io._paths import atomic, readable, writable
from skcovprec.io._raster_writer import output_format
from skcovprec.rasters._fill import fit_for

BYTES_PER_TARGET = 400


def from_logarithms(mean: Any, std: Any) -> tuple[Any, Any]:
    """The mean and standard deviation of exp(Z), for a Gaussian Z."""
    level = np.exp(mean + std**2 / 2)
    return level, level * np.sqrt(np.expm1(std**2))


def _same_file(a: Path, b: Path) -> bool:
    both = a.exists() and b.exists()
    return os.path.samefile(a, b) if both else os.path.realpath(a) == os.path.realpath(b)


def _check_paths(options: Namespace) -> None:
    """Refuse at once what could not be written at the end, or would replace an input."""
    given = (options.input, getattr(options, "at", None), options.model)
    inputs = [readable(path) for path in given if path is not None]
    named = {"-o": options.output, "--plot": options.plot, "--save-model": options.save_model}
    for flag, path in named.items():
        for source in inputs if path is not None else ():
            if _same_file(Path(path).expanduser(), source):
                raise ValueError(f"{flag} {path} is the input {source}. Choose another name.")
    outputs = {flag: writable(path) for flag, path in named.items() if path is not None}
    for a, b in combinations(outputs, 2):
        if _same_file(outputs[a], outputs[b]):
            raise ValueError(f"{a} and {b} are both {outputs[a]}. Give each its own file.")


@dataclass(frozen=True, eq=False)
class Fitted:
    """An estimator, the data as it saw them, and its cross-validation."""

    estimator: Any
    X: Any
    y: Floats
    held_out: list[HeldOut]


class Job:
    """One run of a command. Making it checks all that can be checked without the data."""

    def __init__(self, options: Namespace) -> None:
        _check_paths(options)
        self.options, self.format = options, output_format(options.output)
        self.first: Fitted | None = None
        self._kriged = 0
        for module in {"CSV": [], "GeoTIFF": ["rasterio"], "netCDF": ["netCDF4"]}[self.format]:
            optional(module)
        if options.plot is not None:
            check_picture_name(options.plot)
        self.model = saved_model(options)
        self.crs = None if options.crs is None else parse_crs(options.crs)
        if options.lonlat and self.crs and not self.crs.is_geographic:
            raise ValueError(f"--lonlat is for degrees, but --crs {options.crs} is projected.")
        self.bars = not options.quiet and sys.stderr.isatty()

    def say(self, text: str) -> None:
        if not self.options.quiet:
            say(text)

    def require_room(self, n_targets: int, remedy: str) -> None:
        draws = self.options.draws
        what = f"Kriging {n_targets:,} places" + f" with {draws:,} draws" * bool(draws)
        remedy += " Ask for fewer --draws." * bool(draws)
        require_memory(float(n_targets) * (BYTES_PER_TARGET + 64 * draws), what, remedy)

    def assess(
        self, fitted: Any, X: Any, y: Floats, targets: Any, name: str, where: str = ""
    ) -> None:
        """Cross-validate a fit, and keep the first for the picture and the model file."""
        options, held_out = self.options, []
        if not options.no_validation and (not options.quiet or (options.plot and not self.first)):
            with progress("validating", self.bars):
                held_out = validate(fitted, X, y, targets)
        if held_out:
            of = f"log({name})" if options.log else name
            self.say(f"\nCross-validation of {of}{where}, with the kernel kept as fitted:")
            self.say("\n".join(score_lines(held_out)))
        self.first = self.first or Fitted(fitted, X, y, held_out)

    def krige(self, X: Any, y: Floats, targets: Any, n_coords: int, name: str) -> Floats:
        """A row for each target: mean, std and draws. The tables start with the coordinates."""
        options, first = self.options, not self._kriged
        y = np.log(y) if options.log else y
        estimator = make_estimator(options, self.model, X.to_numpy()[:, :n_coords], y)
        with progress("fitting", self.bars):
            fitted = fit_for(estimator, X, y, targets)
        if first and not options.quiet:
            self.say("\n" + f"The model is of log({name}).\n" * options.log + fitted.summary())
        elif not first:
            self.say(f"kernel: {fitted.kernel_}")
        self.assess(fitted, X, y, targets, name)
        with progress("kriging", self.bars):
            mean, std = fitted.predict(targets, return_std=True)
            draws = np.empty((len(targets), 0))
            if options.draws:  # Each layer of a raster gets other random numbers.
                draws = fitted.sample_y(targets, options.draws, options.seed + self._kriged)
        self._kriged += 1
        if options.log:
            with np.errstate(over="ignore", invalid="ignore"):
                (mean, std), draws = from_logarithms(mean, std), np.exp(draws)
            if not np.isfinite(std).all():
                raise ValueError(
                    "Undoing --log overflows, because some places are far outside the data or "
                    "their covariates. Leave them out, or use a simpler trend."
                )
        return np.column_stack([mean, std, draws])

    def finish(self, write: Callable[[str], None], maps: Callable[[], Any], name: str) -> None:
        """Write the output, the model, and last the picture, whose failure costs least."""
        options, fit = self.options, self.first

        def picture(path: str) -> None:
            with atomic(path) as scratch:
                draw(scratch, maps(), fit, name, options.log)

        def model(path: str) -> None:
            if fit is None:
                raise ValueError(f"There are no gaps, so no model was fitted to save as {path}.")
            write_model(fit.estimator, path, options.log)

        self.say("")
        for path, make in (
            (options.output, write),
            (options.save_model, model),
            (options.plot, picture),
        ):
            if path is not None:
                verb = "Replaced" if os.path.exists(path) else "Wrote"
                make(path)
                self.say(f"{verb} {path}")
