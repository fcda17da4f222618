"""`skcovprec krige` with several columns as `--value`."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._extras import optional
from skcovprec._runtime._progress import progress
from skcovprec._runtime._typing import Floats
from skcovprec.cli._data import Data, dialect_of
from skcovprec.cli._estimator import plain_dataset, scaled_named_kernel, with_settings
from skcovprec.cli._job import Fitted, Job
from skcovprec.cli._model_columns import model_order
from skcovprec.cli._outputs import Output, Outputs
from skcovprec.cli._wording import with_flags
from skcovprec.estimators._cokriging import Cokriging
from skcovprec.estimators.base._access import fields_together, fitted_models, report
from skcovprec.estimators.report._data_notes import exploded
from skcovprec.inference.selection._candidates import default_warps
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._table import unique_names
from skcovprec.io._tables import open_table
from skcovprec.plot import CrossVariogramDisplay, MapDisplay
from skcovprec.rasters._rewording import reworded, with_rows_named


def several_values(options: Namespace) -> list[str]:
    """The names in `--value`. There are none if it is one column, whose name may hold commas."""
    names = [name.strip() for name in options.value.split(",")]
    if len(names) < 2 or not all(names):
        return []
    with suppress(ValueError):  # No sheet has that column, or the next reading says what is wrong.
        wanted = [*(options.coords or []), options.value]
        table = open_table(options.input, dialect_of(options), wanted, not options.coords)
        if matching(table.names, options.value):
            return []
    return names


@dataclass(frozen=True, eq=False)
class SeveralOutputs(Outputs):
    """The usual outputs for one of `names` after another, each under that name."""

    names: tuple[str, ...]

    @property
    def _each(self) -> Outputs:
        return Outputs(self.statistics, self.n_draws)

    @cached_property
    def _prefixes(self) -> list[str]:
        return unique_names([name.replace("/", "_") for name in self.names])

    @cached_property
    def members(self) -> list[Output]:
        each = self._each.members
        return [replace(x, name=f"{prefix}_{x.name}") for prefix in self._prefixes for x in each]

    @property
    def n_layers(self) -> int:
        return len(self.names) * self._each.n_layers

    def predict(self, estimator: Any, targets: Any, seed: int) -> Floats:
        pairs = zip(fields_together(estimator, targets), fitted_models(estimator), strict=True)
        rows = [self.statistics.of(field, model.warp) for field, model in pairs]
        if self.n_draws:
            draws = estimator.sample_y(targets, self.n_draws, seed)
            rows = [np.vstack([own, draws[:, j].T]) for j, own in enumerate(rows)]
        return np.vstack([rows[estimator.variable_names_.index(name)] for name in self.names])

    def shown(self, results: Any) -> tuple[Any, Any]:
        """With a row for each variable."""
        return results[:: self._each.n_layers], results[1 :: self._each.n_layers]

    def dataset(self, results: Any, raster: Any) -> Any:
        variables: dict[str, Any] = {}
        parts = np.split(results, len(self.names))
        for name, prefix, part in zip(self.names, self._prefixes, parts, strict=True):
            own = self._each.dataset(part, raster.assign_attrs(long_name=name))
            variables |= {f"{prefix}_{key}": variable for key, variable in own.items()}
        return optional("xarray").Dataset(variables)


def _refuse_options(options: Namespace) -> None:
    for given, what in (
        (options.estimator not in (None, "auto", "exact"), f"--estimator {options.estimator}"),
        (options.family, "--family"),
        (options.noise, "--noise"),
        (options.neighbors, "--neighbors"),
        ("power" in (options.kernel or []), "--kernel power"),
    ):
        if given:
            raise ValueError(
                f"--value {options.value} asks for cokriging, which does not go with {what}. Leave "
                "that out, or map one column at a time."
            )


class CokrigingJob(Job):
    """`options.values` are the columns, and `options.value` becomes the first of them."""

    def __init__(self, options: Namespace) -> None:
        _refuse_options(options)
        logs, options.log = options.log and not options.warp, options.log and bool(options.warp)
        super().__init__(options)
        if logs and self.model and set(self.model.estimator.warp) != {"log"}:
            raise ValueError(f"{options.model} was fitted without --log. Leave it out, or refit.")
        options.value, options.warp = options.values[0], "log" if logs else options.warp
        usual = self.outputs
        self.outputs = SeveralOutputs(usual.statistics, usual.n_draws, tuple(options.values))

    def with_values(self, data: Data) -> Data:
        """`y` gets a column for each variable, with NaN where a row lacks it."""
        table, found = data.table, list(map(data.table.find, self.options.values))
        names = unique_names([table.names[j] for j in found])
        for j, name in zip(found, names, strict=True):
            if found.count(j) > 1 or name in (*data.names, *data.covariates):
                raise ValueError(
                    f"The column {table.names[j]!r} is asked for twice. Name each once."
                )
        y = np.column_stack([table.numbers(j)[data.rows] for j in found])
        for name, column in zip(names[1:], y.T[1:], strict=True):
            warn_of_codes(column[~np.isnan(column)], f"The column {name!r}")
        self._names, usual = names, self.outputs
        self.outputs = SeveralOutputs(usual.statistics, usual.n_draws, tuple(names))
        return replace(data, y=y, name=", ".join(names))

    def _warp(self, coordinates: Any, values: Floats) -> str | None:
        """Unless the options say, a Box–Cox power for a variable that is skewed."""
        options, known = self.options, ~np.isnan(values)
        if options.warp not in (None, "auto"):
            return None if options.warp == "none" else options.warp
        stated = options.kernel or options.anisotropic or options.trend or options.estimator
        if known.sum() < 3 or (stated and not options.warp and values[known].all()):
            return None
        warps = default_warps(plain_dataset(options, coordinates[known], values[known]))
        return "boxcox" if "boxcox" in warps else None

    def _estimator(self, coordinates: Any, y: Floats) -> Cokriging:
        options, kernels = self.options, None
        if self.model:
            return with_settings(clone(self.model.estimator), options, coordinates)
        if names := options.kernel or ["matern"] * options.anisotropic:
            blank = Namespace(**vars(options) | {"outliers": "keep"})
            dataset = plain_dataset(blank, coordinates, np.zeros(len(y)))
            kernels = [scaled_named_kernel(name, dataset, options.anisotropic) for name in names]
        estimator = Cokriging(
            kernels,
            trend={None: "constant", "none": None}.get(options.trend, options.trend),
            warp=[self._warp(coordinates, column) for column in y.T],
            error_bars="local",
            outliers="downweight",
            copies="merge",
        )
        return with_settings(estimator, options, coordinates)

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
        options, names = self.options, self._names
        order = model_order(self.model.values, names) if self.model else range(len(names))
        Y = optional("pandas").DataFrame({names[j]: y[:, j] for j in order})

        def reword(text: str) -> str:
            if "is at its bound" in text:  # The bounds are the command's own.
                return ""
            owner = next((x for x in names if text.startswith(f"{x}: ")), names[0])
            return with_rows_named(with_flags(text), name_row, Y[owner].to_numpy())

        with reworded(reword), progress("fitting", self.bars):
            fitted = self._estimator(X.iloc[:, :n_coords], Y.to_numpy()).fit(X, Y)
        if not options.quiet:
            self.say_model(with_flags(report(fitted, validated=not options.no_validation)), name)
        self.first = Fitted(fitted, X, y, [])
        with reworded(with_flags), progress("kriging", self.bars):
            results = self.outputs.predict(fitted, targets, options.seed)
        models = dict(zip(fitted.variable_names_, fitted_models(fitted), strict=True))
        for own, mean in zip(names, self.outputs.shown(results)[0], strict=True):
            for message in exploded(mean, models[own].value_range):
                warnings.warn(f"{own}: {with_flags(message)}", stacklevel=2)
        return results

    def _draw(self, path: Path, maps: MapDisplay, name: str) -> None:
        """On the left each variable's maps, and on the right the variograms."""
        assert self.first is not None
        p, fitted = len(self._names), self.first.estimator
        with optional("matplotlib").rc_context({"text.parse_math": False}):
            size = (9 + 2.8 * p, 3.2 * p)
            figure = optional("matplotlib.figure").Figure(figsize=size, layout="constrained")
            left, right = figure.subfigures(1, 2, width_ratios=[9, 2.8 * p])
            for j, axes in enumerate(left.subplots(p, 2)):
                own = MapDisplay(maps.mean[j], maps.std[j], maps.X, sites=maps.sites)
                own.plot(axes, name=self._names[j])
            if np.ptp(fitted_models(fitted)[0].data.sites.points, axis=0).any():
                CrossVariogramDisplay.from_estimator(fitted, ax=right.subplots(p, p))
            figure.savefig(path, dpi=100)
