"""The one course from rows to results, which every kind of input takes."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

import skcovprec
from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._progress import progress
from skcovprec._runtime._terms import in_terms, option
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import report
from skcovprec.estimators.report._cautions import BoundWarning
from skcovprec.estimators.report._data_notes import ZerosWarning
from skcovprec.estimators.report._overview import labelled
from skcovprec.estimators.report._summary import items_under
from skcovprec.inference.prediction._scores import HeldOut
from skcovprec.io._frames import parse_crs
from skcovprec.io._numbers import numeric_codes
from skcovprec.io._raster_writer import output_format
from skcovprec.io._regions import read_region
from skcovprec.mapping._brief import outline
from skcovprec.mapping._capabilities import require_served
from skcovprec.mapping._covariates import with_folders_listed
from skcovprec.mapping._estimator import make_estimator, saved_model
from skcovprec.mapping._files import check_files, input_files
from skcovprec.mapping._learned import fit_best
from skcovprec.mapping._options import Options
from skcovprec.mapping._outputs import ClassOutputs, Outputs
from skcovprec.mapping._rows import Rows
from skcovprec.mapping._validation import score_lines, validate

_MOST_CAUTIONS = 2  # In the short summary.
_BYTES_PER_TARGET, _BYTES_PER_RESULT = 300, 64  # Beside what the estimator checks for itself.


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model of what `name` says, with the `rows` as it saw them. A stack has no one estimator."""

    name: str
    describe: Callable[[], str]
    validate: Callable[[], list[HeldOut]]
    estimator: Any = None
    rows: Any = None
    targets: Any = None

    @cached_property
    def held_out(self) -> list[HeldOut]:
        return self.validate()

    @cached_property
    def description(self) -> str:
        return self.describe()

    @property
    def cautions(self) -> list[str]:
        return items_under("Cautions:", self.description)

    def scores(self) -> str:
        if not self.held_out:
            return ""
        kept = "" if self.estimator is None else ", with the kernel kept as fitted"
        wild = np.hstack([[], *getattr(self.estimator, "outliers_", ())]).size
        lines = [f"Cross-validation of {self.name}{kept}:", *score_lines(self.held_out)]
        return "\n".join(lines + ["Wild values are not scored."] * bool(wild))


class Job:
    """One run of `krige` or `fill`. Making it checks all that can be checked without the data."""

    def __init__(self, options: Options) -> None:
        options.covariates = with_folders_listed(options)
        self.inputs = input_files(options)
        check_files(options, self.inputs)
        self.options, self.format = options, options.output and output_format(options.output)
        self.paths: dict[str, str] = {}
        if options.log and options.warp:
            raise ValueError(
                f"{option('log', True)} is a warp of its own. Leave out {option('log', True)} or "
                f"{option('warp')}."
            )
        for name in {"warp", "bounds"} & dict(options.set).keys():
            raise ValueError(f"{option('set')} {name}: give it as {option(name)}.")
        if options.values:
            self.take(
                "cokriging",
                f"{option('value', options.value)} asks for cokriging",
                "Leave that out, or map one column at a time.",
            )
        self.model = saved_model(options)
        options.classes = [*options.classes, *(self.model.classes if self.model else ())]
        # A model that `log` asks for is saved as one of logarithms, which has no bounds.
        self.saves_log = options.log and not (options.values or options.bounds)
        if options.log and (not self.model or self.model.log_as_warp):
            options.log, options.warp = False, "log"
        if options.family:
            self._take_family(f"{option('family', options.family)} asks for a hidden field")
        elif options.exposure:
            raise ValueError(
                f"{option('exposure')} needs a {option('family')}, such as poisson or binomial."
            )
        if options.estimator == "local":
            self.take("local", f"{option('estimator', 'local')} adjusts a kernel in windows")
        self.outputs = Outputs.asked_for(options)
        self.first: Fitted | None = None
        self._kriged = 0
        self.said: list[str] = []
        self.n_fits = 0
        self.n_early: int | None = None  # The warnings that came before any fit.
        self.block: dict[str, float] = {}
        self.zones: Any = None  # With the columns of each variable.
        self.suggested: tuple[Any, int] | None = None  # With the count of its naming columns.
        self.length_unit = self.value_unit = ""
        self.crs, self.at_crs = (x and parse_crs(x) for x in (options.crs, options.at_crs))
        if options.lonlat and self.crs and not self.crs.is_geographic:
            raise ValueError(
                f"{option('lonlat', True)} is for degrees, but {option('crs', options.crs)} is "
                "projected."
            )
        self.nodata = numeric_codes(options.nodata)
        self.region = None
        if options.within is not None and not options.hull:
            self.region = read_region(options.within, options.within_layer, self.nodata)
        self.bars = not options.quiet and sys.stderr.isatty()

    def say(self, text: str) -> None:
        """Print a remark, and keep it for the report."""
        self.said.append(text.strip())
        self.show(text)

    def show(self, text: str) -> None:
        """Print, and carry on with the work if the reader has gone, as `head` does."""
        try:
            if not self.options.quiet:
                print(text, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def take(self, path: str, why: str, remedy: str = "") -> None:
        """Go on by one of the paths of the table of capabilities."""
        require_served(self.options, path, why, remedy)
        self.paths[path] = why

    def _take_family(self, why: str) -> None:
        options = self.options
        self.take("classes" if options.family == "classes" else "latent", why)
        if options.warp == "log":
            if options.family != "gaussian":
                raise ValueError(
                    f"{why}, which rules out {option('log', True)} and {option('warp', 'log')}."
                )
            options.log = True

    def take_classes(self, why: str) -> None:
        """For data that are marked as classes, unless the options or a model give a family."""
        if self.options.family:
            return
        if self.model:
            raise ValueError(f"{why}, which the model in {self.options.model} cannot take. Refit.")
        self.options.family = "classes"
        self._take_family(why)
        self.say(f"{why}, so the model is that of {option('family', 'classes')}.")

    def expect(self, values: Any, name: str, labels: tuple[str, ...] = ()) -> None:
        """Settle the outputs, if these values are classes."""
        if self.options.family == "classes":
            self.outputs = ClassOutputs.of(self.outputs, values, name, labels)
            if labels and self.format not in ("CSV", "GeoPackage"):
                self.say("Classes: " + ", ".join(f"{k} {x}" for k, x in enumerate(labels, 1)))

    def require_positive(self, values: Any, which: str, first: str = "") -> None:
        """Under a logarithm. `which` names the values, and `first` the first bad one."""
        if (self.options.log or self.options.warp == "log") and (count := int((values <= 0).sum())):
            warp = option("warp", "normal-score" if (values < 0).any() else "boxcox")
            raise ValueError(
                f"{option('log', True)} needs positive values, but {count:,} {which} are "
                f"not{first}. Use {warp} in its place. Marking low values as missing with "
                f"{option('nodata')} would bias the map upwards."
            )

    def require_own_units(self, what: str) -> None:
        """For averages, which a model that is given logarithms cannot take."""
        if self.options.log:
            raise ValueError(
                f"{what} needs a model with a warp, and this one is of logarithms. Fit it with "
                f"{option('warp', 'log')}, and without {option('family')} or {option('model')}."
            )

    def require_room(self, n_targets: int, remedy: str) -> None:
        draws = self.options.draws
        what = f"Kriging {n_targets:,} places" + (f" with {draws:,} draws" if draws else "")
        remedy += f" Ask for fewer {option('draws')}." if draws else ""
        each = _BYTES_PER_TARGET + _BYTES_PER_RESULT * self.outputs.n_layers
        require_memory(float(n_targets) * each, what, remedy)

    @contextmanager
    def fitting(self, task: str = "fitting") -> Iterator[None]:
        """With a progress bar, and without the warnings that are not of the user's doing."""
        self.n_early = len(self.options.warned) if self.n_early is None else self.n_early
        with warnings.catch_warnings(), progress(task, self.bars):
            if self.options.log:
                warnings.simplefilter("ignore", ZerosWarning)
            if self.paths.keys() & {"classes", "cokriging"}:  # Sharp borders reach our own bounds.
                warnings.simplefilter("ignore", BoundWarning)
            yield

    def fitted(self, estimator: Any, rows: Rows, targets: Any, name: str) -> Fitted:
        options = self.options
        name = f"log({name})" if options.log else name

        def describe() -> str:
            text = estimator.summary() if options.family else report(estimator, validated=False)
            return f"The model is of {name}.\n" * options.log + text

        check = partial(validate, estimator, rows, targets)
        return Fitted(
            name, describe, list if options.no_validation else check, estimator, rows, targets
        )

    def brief(self, fit: Fitted) -> list[tuple[str, str]]:
        """The model in a few lines, with units."""
        if fit.estimator is None:
            return [("model", "one for each layer, which the other layers inform")]
        names, units = list(fit.rows.coordinates), []
        for k, (name, dtype) in enumerate(fit.rows.coordinates.dtypes.items()):
            on_map = k < 2 <= len(names) and (self.length_unit or len(names) == 2)
            plain = (self.length_unit or "map units") if on_map else f"in {name}"
            units.append("days" if dtype.kind == "M" else plain)
        return outline(fit.estimator, units, self.value_unit, self.options.log)

    def dataset(self, results: Any, raster: Any) -> Any:
        """The outputs on the cells of `raster`, with a record of how they were made."""
        about = {"source": f"skcovprec {skcovprec.__version__}", "history": self.options.command}
        if fit := self.first:
            terms = [f"{label}: {text}".removeprefix(": ") for label, text in self.brief(fit)]
            terms += [
                f"kernel: {x}" for x in [getattr(fit.estimator, "kernel_", None)] if x is not None
            ]
            about["model"] = "; ".join(terms).removeprefix("model: ") + "; of the first layer" * (
                self.n_fits > 1
            )
        # A file's name need not be valid text.
        legal = {key: text.encode(errors="replace").decode() for key, text in about.items()}
        return self.outputs.dataset(results, raster).assign_attrs(legal)

    def _in_short(self, fit: Fitted) -> str:
        shown, more = fit.cautions[:_MOST_CAUTIONS], len(fit.cautions[_MOST_CAUTIONS:])
        terms = self.brief(fit) + [("caution", x.split(". ")[0].rstrip(".")) for x in shown]
        last = f"{more} more caution(s)" if more else "the details"
        rest = f"{option('verbose', True)} shows the estimates, their intervals and {last}."
        return "\n".join(labelled(*term) for term in terms + [("", rest)] * (fit is self.first))

    def record(self, fit: Fitted) -> None:
        """Print a model and its validation. The first is kept, for the picture and the file."""
        self.first, self.n_fits = self.first or fit, self.n_fits + 1
        if self.options.quiet:
            return
        if fit.estimator is not None:
            self.show("\n" + (fit.description if self.options.verbose else self._in_short(fit)))
        with progress("validating", self.bars):
            scores = fit.scores()
        if scores:
            self.show("\n" + scores)

    def fit(self, rows: Rows, targets: Any, name: str) -> Any:
        """The estimator, once it is fitted and reported."""
        options = self.options
        with in_terms(row=rows.name_row, value=rows.y.__getitem__ if options.log else None):
            rows = rows.logged() if options.log else rows
            with self.fitting():
                asked = make_estimator(options, self.model, rows)
                estimator, gain = fit_best(options, asked, rows, targets)
            if gain:
                self.say(
                    f"A learned mean lowers the held-out CRPS by {gain:.0%}, so it is used. "
                    f"{option('estimator', 'auto')} keeps the covariates' slopes alone."
                )
            self.record(self.fitted(estimator, rows, targets, name))
        return estimator

    def krige(self, rows: Rows, targets: Any, name: str) -> Floats:
        """Fit, report and predict. The results have a row for each layer of the outputs."""
        seed = self.options.seed + self._kriged
        self._kriged += 1  # Each layer of a raster gets other random numbers.
        if self.options.family == "classes" and np.ptp(rows.y) == 0:
            warnings.warn("A layer has one class only, and its gaps get that class.", stacklevel=2)
            return self.outputs.at_observed(np.full(len(targets), rows.y[0]))
        estimator = self.fit(rows, targets, name)
        sides = [self.block[column] for column in rows.coordinates] if self.block else None
        with progress("kriging", self.bars):
            return self.outputs.predict(estimator, targets, seed, sides)
