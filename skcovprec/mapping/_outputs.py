"""The named layers or columns of a map, and how each comes from a fit."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.estimators._averages import block_averages
from skcovprec.estimators.base._access import fitted_models, predictives, running
from skcovprec.estimators.latent._access import mixture_at, warnings_of_means
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.report._data_notes import exploded
from skcovprec.io._table import unique_names
from skcovprec.mapping._options import Options
from skcovprec.mapping._sheet import Panel
from skcovprec.rasters._fill import STD_TITLE, labelled_like
from skcovprec.rasters._kinds import MOST_CLASSES
from skcovprec.rasters._plane import map_dims
from skcovprec.rasters._statistics import Statistics


@dataclass(frozen=True, eq=False)
class Output:
    """A layer of a raster or a column of a table, or one of them for each of `labels` along `dim`.

    A `title` says how it differs from the quantity that is mapped, and `units` replace that one's.
    """

    name: str
    title: str | None = None
    units: str | None = None
    dim: str | None = None
    labels: range | tuple[Any, ...] = (None,)

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}_{label}" for label in self.labels] if self.dim else [self.name]


_MOST_DRAWN = 4  # Of the draws, in a picture.


def _shortest(number: float) -> str:
    return repr(number).removesuffix(".0")


@dataclass(frozen=True, eq=False)
class Outputs:
    """All that a run writes. Its results are an array with a row for each layer of `members`.

    They describe a new measurement, or without `include_noise` the mean of one unit of exposure.
    """

    statistics: Statistics
    n_draws: int
    include_noise: bool = field(default=True, kw_only=True)

    @classmethod
    def asked_for(cls, options: Options) -> "Outputs":
        levels, thresholds = (tuple(dict.fromkeys(x)) for x in (options.quantiles, options.above))
        return cls(
            Statistics(levels, thresholds, options.log),
            options.draws,
            include_noise=not options.exposure,
        )

    @cached_property
    def members(self) -> list[Output]:
        members = [Output("mean"), Output("std", STD_TITLE)]
        for level in map(_shortest, self.statistics.levels):
            members += [Output(f"quantile_{level}", f"{level} quantile of {{}}")]
        for threshold in map(_shortest, self.statistics.thresholds):
            members += [Output(f"above_{threshold}", f"chance of {{}} above {threshold}", "1")]
        if self.n_draws:
            members += [Output("draw", dim="realization", labels=range(1, self.n_draws + 1))]
        return members

    @property
    def n_layers(self) -> int:
        return len(self.statistics) + self.n_draws

    def predict(self, estimator: Any, targets: Any, seed: int, block: Any = None) -> Floats:
        """In the units of the data, at points or over boxes with the sides `block`."""
        latent = isinstance(estimator, LatentGP)
        with running(estimator):
            if block is not None:
                each: list[Any] = block_averages(estimator, targets, block)
            elif latent:
                each = [mixture_at(estimator, targets, None, self.include_noise)]
            else:
                each = list(predictives(estimator, targets))
            rows = [self.statistics.of(values, None) for values in each]
        names = getattr(estimator, "variable_names_", [""])
        for name, own, model in zip(names, rows, fitted_models(estimator), strict=True):
            doubts = warnings_of_means(estimator, own[0]) if latent else []
            for message in doubts + exploded(own[0], model.sampled_range):
                warnings.warn(f"{name}: {message}" if name else message, stacklevel=2)
        if self.n_draws:
            draws = estimator.sample_y(targets, self.n_draws, seed, self.include_noise)
            draws = draws.reshape(len(targets), len(rows), -1)
            if self.statistics.log:  # As under a warp, local error bars leave the mean where it is.
                std, factor = each[0].stretched_moments()[1:]
                with np.errstate(over="ignore"):
                    draws = np.exp(draws + (std**2 * (1 - factor**2) / 2)[..., None])
            rows = [np.vstack([own, draws[:, j].T]) for j, own in enumerate(rows)]
        return np.vstack(rows)

    def at_observed(self, values: Any) -> Any:
        """The results for a raster before any gap is filled."""
        draws = np.broadcast_to(values, (self.n_draws, *values.shape))
        return np.concatenate([self.statistics.at_observed(values), draws])

    def variables_of(self, estimator: Any) -> dict[str, int]:
        """By the prefix of its outputs, each variable's column in the estimator's results."""
        return {"": 0}

    def of_zones(self, parts: list[dict[str, Floats]]) -> Floats:
        """The results, from the columns of `predict_zones` for each of the `variables_of`."""
        kinds = "mean", "std", "quantile_", "above_"
        mapped = (
            x
            for own in parts
            for k, x in own.items()
            if k.startswith(kinds) and not k.startswith("mean_")
        )
        return np.array(list(mapped))

    def as_drawn(self, values: Any) -> Any:
        return values

    def _draw_panels(self, results: Any) -> list[Panel]:
        draws = results[self.n_layers - self.n_draws :][:_MOST_DRAWN]
        return [
            Panel(f"Draw {k} of {self.n_draws:,}", "value", self.as_drawn(x))
            for k, x in enumerate(draws, 1)
        ]

    def panels(self, results: Any) -> list[list[Panel]]:
        """What a picture shows of each variable."""
        titles = [("Mean", "value"), ("Standard deviation", "error")]
        titles += [(f"{100 * level:g}% quantile", "value") for level in self.statistics.levels]
        titles += [(f"Chance above {_shortest(x)}", "chance") for x in self.statistics.thresholds]
        return [
            [Panel(*title, results[k]) for k, title in enumerate(titles)]
            + self._draw_panels(results)
        ]

    def by_name(self, results: Any) -> dict[str, Any]:
        """Each output's part of the results. One with a `dim` has that as its first axis."""
        parts, start = {}, 0
        for output in self.members:
            stop = start + len(output.labels)
            parts[output.name], start = results[start:stop] if output.dim else results[start], stop
        return parts

    def table(self, results: Floats, shown: Any) -> Any:
        """The data frame `shown`, and after it a column for each layer."""
        pd, names = optional("pandas"), [name for o in self.members for name in o.columns]
        return pd.concat([shown, pd.DataFrame(results.T, shown.index, names)], axis=1)

    def dataset(self, results: Any, raster: Any) -> Any:
        """With the labels of `raster`. Each layer of the results has the map as its last axes."""
        variables, parts = {}, self.by_name(results)
        for output in self.members:
            values = parts[output.name]
            variable = labelled_like(raster, values[0] if output.dim else values, output.title)
            if output.units:
                variable.attrs["units"] = output.units
            if output.dim:
                stack = variable.expand_dims({output.dim: list(output.labels)})
                variable = (
                    stack.transpose(..., *map_dims(raster)).copy(data=values).transpose(*stack.dims)
                )
            variables[output.name] = variable
        if taken := variables.keys() & raster.coords.keys():
            raise ValueError(f"A coordinate is called {min(taken)!r}, as a result is. Rename it.")
        return optional("xarray").Dataset(variables)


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

    def predict(self, estimator: Any, targets: Any, seed: int, block: Any = None) -> Floats:
        rows = np.split(self._each.predict(estimator, targets, seed, block), len(self.names))
        return np.vstack([rows[estimator.variable_names_.index(name)] for name in self.names])

    def variables_of(self, estimator: Any) -> dict[str, int]:
        return dict(
            zip(self._prefixes, map(estimator.variable_names_.index, self.names), strict=True)
        )

    def panels(self, results: Any) -> list[list[Panel]]:
        return [self._each.panels(part)[0] for part in np.split(results, len(self.names))]

    def dataset(self, results: Any, raster: Any) -> Any:
        variables: dict[str, Any] = {}
        parts = np.split(results, len(self.names))
        for name, prefix, part in zip(self.names, self._prefixes, parts, strict=True):
            own = self._each.dataset(part, raster.assign_attrs(long_name=name))
            variables |= {f"{prefix}_{key}": variable for key, variable in own.items()}
        return optional("xarray").Dataset(variables)


@dataclass(frozen=True, eq=False)
class ClassOutputs(Outputs):
    """The code of the likeliest class, and each one's probability.

    `classes` are their names by code, in order. With `in_words`, an estimator and a table have
    the names in place of the codes.
    """

    classes: dict[float, str]
    in_words: bool

    @classmethod
    def of(cls, usual: Outputs, values: Any, name: str, labels: tuple[str, ...]) -> "ClassOutputs":
        """`values` have NaN for gaps. `labels` name the classes 1, 2, ... if they are words."""
        codes = np.unique(values[np.isfinite(values)]).tolist()
        if len(codes) > MOST_CLASSES or any(code % 1 for code in codes):
            raise ValueError(
                f"{name} has {len(codes):,} different values, such as {codes[len(codes) // 2]:g}, "
                f"and classes are up to {MOST_CLASSES} words or whole numbers. For a quantity, "
                f"leave out {option('family')}, and give {option('continuous', True)} if the file "
                "is marked as classes."
            )
        classes = {code: labels[int(code) - 1] if labels else f"{code:.0f}" for code in codes}
        return cls(usual.statistics, usual.n_draws, classes, bool(labels))

    @cached_property
    def members(self) -> list[Output]:
        names = unique_names([name.replace("/", "_") for name in self.classes.values()])
        members = [Output("class")]
        for name, label in zip(names, self.classes.values(), strict=True):
            title = "probability of {} " + label.replace("{", "{{").replace("}", "}}")
            members += [Output(f"probability_{name}", title, "1")]
        if self.n_draws:
            members += [Output("draw", dim="realization", labels=range(1, self.n_draws + 1))]
        return members

    @property
    def n_layers(self) -> int:
        return 1 + len(self.classes) + self.n_draws

    def predict(self, estimator: Any, targets: Any, seed: int, block: Any = None) -> Floats:
        codes, found, places = (
            np.array(list(self.classes)),
            estimator.classes_,
            self._places(estimator),
        )
        chances = np.zeros((len(codes), len(targets)))
        chances[places] = (
            estimator.predict_proba(targets)
            if block is None
            else estimator.predict_block_proba(targets, block)
        ).T
        rows = [codes[chances.argmax(axis=0)], chances]
        if self.n_draws:
            draws = estimator.sample_y(targets, self.n_draws, seed).T
            rows.append(codes[places[np.searchsorted(found, draws)]])
        return np.vstack(rows)

    def at_observed(self, values: Any) -> Any:
        rows = [values, *(values == code for code in self.classes), *[values] * self.n_draws]
        return np.where(np.isfinite(values), np.stack(rows), np.nan).astype(values.dtype)

    def _places(self, estimator: Any) -> Any:
        """Those of the estimator's classes among `classes`."""
        keys = list(self.classes.values() if self.in_words else self.classes)
        return np.array([keys.index(label) for label in estimator.classes_])

    def variables_of(self, estimator: Any) -> dict[str, int]:
        names = unique_names(list(self.classes.values()))
        return {
            names[place]: j
            for j, place in sorted(enumerate(self._places(estimator)), key=lambda x: x[1])
        }

    def of_zones(self, parts: list[dict[str, Floats]]) -> Floats:
        shares = np.array([own["mean"] for own in parts])
        likeliest = np.array(list(self.classes))[shares.argmax(axis=0)]
        return np.vstack([np.where(np.isnan(shares[0]), np.nan, likeliest), shares])

    def as_drawn(self, values: Any) -> Any:
        """Each code's place among `classes`."""
        return np.where(np.isfinite(values), np.searchsorted(list(self.classes), values), np.nan)

    def panels(self, results: Any) -> list[list[Panel]]:
        likeliest = Panel("Likeliest class", "value", self.as_drawn(results[0]))
        doubt = Panel(
            "Chance of another class", "chance", 1 - results[1 : 1 + len(self.classes)].max(axis=0)
        )
        return [[likeliest, doubt, *self._draw_panels(results)]]

    def table(self, results: Floats, shown: Any) -> Any:
        table = super().table(results, shown)
        for j in (0, *range(1 + len(self.classes), self.n_layers)):
            column = table.iloc[:, j - self.n_layers]
            coded = column.map(self.classes) if self.in_words else column.astype("Int64")
            table.isetitem(table.shape[1] + j - self.n_layers, coded)
        return table

    def dataset(self, results: Any, raster: Any) -> Any:
        dataset = super().dataset(results, raster)
        for output in self.members:
            attrs = dataset[output.name].attrs
            if output.units:
                dataset[output.name].attrs = {k: v for k, v in attrs.items() if "flag_" not in k}
            elif self.in_words:
                meanings = " ".join("_".join(name.split()) for name in self.classes.values())
                attrs |= {"flag_values": list(self.classes), "flag_meanings": meanings}
        return dataset
