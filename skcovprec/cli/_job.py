"""What both commands do between reading and writing."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._progress import progress
from skcovprec._runtime._typing import Floats
from skcovprec.cli._console import say
from skcovprec.cli._estimator import make_estimator, saved_model
from skcovprec.cli._family import check_family_options, family_of_model, outputs_for
from skcovprec.cli._files import check_files
from skcovprec.cli._latent import (
    LatentHeldOut,
    Rows,
    fit_latent,
    latent_score_lines,
    validate_latent,
)
from skcovprec.cli._latent_outputs import ClassOutputs
from skcovprec.cli._outputs import Outputs
from skcovprec.cli._picture import draw, draw_latent
from skcovprec.cli._validation import HeldOut, score_lines, validate
from skcovprec.cli._wording import with_flags
from skcovprec.estimators.base._access import fitted_model, report
from skcovprec.estimators.report._data_notes import exploded
from skcovprec.io._frames import parse_crs
from skcovprec.io._models import write_model
from skcovprec.io._numbers import numeric_codes
from skcovprec.io._paths import atomic
from skcovprec.io._raster_writer import output_format
from skcovprec.io._regions import read_region
from skcovprec.rasters._fill import fit_for
from skcovprec.rasters._rewording import reworded, with_rows_named

_BYTES_PER_TARGET, _BYTES_PER_RESULT = 300, 64  # Beside what the estimator checks for itself.


@dataclass(frozen=True, eq=False)
class Fitted:
    """An estimator, the data as it saw them, and its cross-validation."""

    estimator: Any
    X: Any
    y: Floats
    held_out: Sequence[HeldOut | LatentHeldOut]


class Job:
    """One run of a command. Making it checks all that can be checked without the data."""

    def __init__(self, options: Namespace) -> None:
        check_files(options)
        self.options, self.format = options, output_format(options.output)
        self.model = saved_model(options)
        options.classes = [*options.classes, *(self.model.classes if self.model else ())]
        self.outputs = Outputs.asked_for(options)
        if family := options.family or family_of_model(self.model):
            check_family_options(options, family, f"--family {family}")
        elif getattr(options, "exposure", None):
            raise ValueError("--exposure needs a --family, such as poisson or binomial.")
        self.first: Fitted | None = None
        self._kriged = 0
        self.crs, self.at_crs = (
            None if text is None else parse_crs(text)
            for text in (options.crs, getattr(options, "at_crs", None))
        )
        if options.lonlat and self.crs and not self.crs.is_geographic:
            raise ValueError(f"--lonlat is for degrees, but --crs {options.crs} is projected.")
        self.nodata = numeric_codes(list(map(str, options.nodata)))
        self.region = None
        if options.within is not None:
            self.region = read_region(options.within, options.within_layer, self.nodata)
        self.bars = not options.quiet and sys.stderr.isatty()

    def say(self, text: str) -> None:
        if not self.options.quiet:
            say(text)

    def use_family(self, family: str, reason: str) -> None:
        """Take the family that the data call for, unless the options or a model give one."""
        if self.options.family:
            return
        if self.model:
            raise ValueError(
                f"{reason}, which the model in {self.options.model} cannot take. Refit."
            )
        check_family_options(self.options, family, reason)
        self.say(f"{reason}, so the model is that of --family {family}.")

    def expect(self, values: Any, name: str, labels: tuple[str, ...] = ()) -> None:
        """Settle the outputs of a model with a family, for these values."""
        if self.options.family:
            self.outputs = outputs_for(self.options, values, name, labels)
            if labels and self.format not in ("CSV", "GeoPackage"):
                self.say("Classes: " + ", ".join(f"{k} {x}" for k, x in enumerate(labels, 1)))

    def require_room(self, n_targets: int, remedy: str) -> None:
        draws = self.options.draws
        what = f"Kriging {n_targets:,} places" + (f" with {draws:,} draws" if draws else "")
        remedy += " Ask for fewer --draws." if draws else ""
        each = _BYTES_PER_TARGET + _BYTES_PER_RESULT * self.outputs.n_layers
        require_memory(float(n_targets) * each, what, remedy)

    def in_own_terms(self, text: str) -> str:
        """An estimator's message. What it says of zeros is not true of the data under --log."""
        return "" if self.options.log and "of the values are zero" in text else with_flags(text)

    def say_model(self, summary: str, name: str) -> None:
        self.say("\n" + (f"The model is of log({name}).\n" if self.options.log else "") + summary)

    @property
    def _validates(self) -> bool:
        options = self.options
        return not options.no_validation and bool(
            not options.quiet or (options.plot and not self.first)
        )

    def _say_scores(self, lines: list[str], name: str, where: str = "") -> None:
        if lines:
            of = f"log({name})" if self.options.log else name
            self.say(f"\nCross-validation of {of}{where}, with the kernel kept as fitted:")
            self.say("\n".join(lines))

    def assess(
        self,
        fitted: Any,
        X: Any,
        y: Floats,
        targets: Any,
        name: str,
        noise: Floats | None = None,
        where: str = "",
    ) -> None:
        """Cross-validate a fit, and keep the first for the picture and the model file."""
        held_out = []
        if self._validates:
            with progress("validating", self.bars):
                held_out = validate(fitted, X, y, targets, noise)
        if held_out:
            self._say_scores(score_lines(held_out), name, where)
            if len(fitted.outliers_):
                self.say("Wild values are not scored.")
        self.first = self.first or Fitted(fitted, X, y, held_out)

    def krige(
        self,
        X: Any,
        y: Floats,
        targets: Any,
        n_coords: int,
        name: str,
        name_row: Callable[[int], str],
        noise: Floats | None = None,
    ) -> Floats:
        """A row for each layer of the outputs. The data frames start with the coordinates.

        `name_row` says where in the input a row of `X` is.
        """
        options, first, given = self.options, not self._kriged, y
        if options.log:  # A lognormal error of this variance about y has this one in logarithms.
            y, noise = np.log(y), None if noise is None else np.log1p(noise / y**2)

        def reword(text: str) -> str:
            return with_rows_named(self.in_own_terms(text), name_row, given)

        with reworded(reword), progress("fitting", self.bars):
            estimator = make_estimator(options, self.model, X.iloc[:, :n_coords], y)
            fitted = fit_for(estimator, X, y, targets, noise_var=noise)
        if first and not options.quiet:
            self.say_model(reword(report(fitted, validated=False)), name)
        elif not first:
            warp = "" if fitted.warp_ is None else f", under the warp {fitted.warp_}"
            self.say(f"kernel: {fitted.kernel_}{warp}")
        self.assess(fitted, X, y, targets, name, noise)
        seed = options.seed + self._kriged  # Each layer of a raster gets other random numbers.
        self._kriged += 1
        with reworded(with_flags), progress("kriging", self.bars):
            results = self.outputs.predict(fitted, targets, seed)
        reach = (given.min(), given.max()) if options.log else fitted_model(fitted).value_range
        for message in exploded(results[0], reach):
            warnings.warn(with_flags(message), stacklevel=2)
        return results

    def krige_latent(
        self, rows: Rows, targets: Any, n_coords: int, name: str, name_row: Callable[[int], str]
    ) -> Floats:
        """As `krige`, under a family."""
        options, seed = self.options, self.options.seed + self._kriged
        self._kriged += 1
        if options.family == "classes" and np.ptp(rows.y) == 0:
            warnings.warn("A layer has one class only, and its gaps get that class.", stacklevel=2)
            return self.outputs.at_observed(np.full(len(targets), rows.y[0]))

        def reword(text: str) -> str:
            # Classes with sharp borders take the variance to its bound, which is the command's own.
            if options.family == "classes" and "constant_value is at its bound" in text:
                return ""
            return with_rows_named(with_flags(text), name_row, rows.y)

        rows = replace(rows, y=np.log(rows.y)) if options.log else rows
        with reworded(reword), progress("fitting", self.bars):
            estimator = make_estimator(options, self.model, rows.X.iloc[:, :n_coords], rows.y)
            fitted, held_out = fit_latent(estimator, rows), []
        if self.first:
            self.say(f"kernel: {fitted.kernel_}")
        elif not options.quiet:
            self.say_model(reword(fitted.summary()), name)
        if self._validates:
            with progress("validating", self.bars):
                held_out = validate_latent(fitted, rows, targets)
        self._say_scores(latent_score_lines(held_out), name)
        self.first = self.first or Fitted(fitted, rows.X, rows.y, held_out)
        with reworded(with_flags), progress("kriging", self.bars):
            return self.outputs.predict(fitted, targets, seed)

    def _draw(self, path: Path, maps: Any, name: str) -> None:
        if self.options.family:
            classes = self.outputs.classes if isinstance(self.outputs, ClassOutputs) else {}
            draw_latent(path, maps, self.first, name, classes)
        else:
            draw(path, maps, self.first, name, self.options.log)

    def finish(self, write: Callable[[str], None], maps: Callable[[], Any], name: str) -> None:
        """Write the output, the model, and last the picture, whose failure costs least."""
        options, fit = self.options, self.first

        def picture(path: str) -> None:
            with atomic(path) as scratch:
                self._draw(scratch, maps(), name)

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
