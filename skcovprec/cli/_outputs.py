"""The named layers or columns that the command writes, and how each comes from a fit."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.rasters._fill import STD_TITLE, labelled_like, zero_where_observed
from skcovprec.rasters._plane import map_dims


def from_logarithms(mean: Any, std: Any) -> tuple[Any, Any]:
    """The mean and standard deviation of exp(Z), for a Gaussian Z."""
    level = np.exp(mean + std**2 / 2)
    return level, level * np.sqrt(np.expm1(std**2))


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a fitted estimator says of the `targets`, in the units of the data."""

    estimator: Any
    targets: Any
    log: bool
    seed: int

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        mean, std = self.estimator.predict(self.targets, return_std=True)
        if self.log:
            with np.errstate(over="ignore", invalid="ignore"):
                mean, std = from_logarithms(mean, std)
            if not np.isfinite(std).all():
                raise ValueError(
                    "Undoing --log overflows, because some places are far outside the data or "
                    "their covariates. Leave them out, or use a simpler trend."
                )
        return mean, std

    def draws(self, count: int) -> Floats:
        draws = self.estimator.sample_y(self.targets, count, self.seed).T
        with np.errstate(over="ignore"):
            return np.exp(draws) if self.log else draws


def _unchanged(values: Any) -> Any:
    return values


@dataclass(frozen=True, eq=False)
class Output:
    """A layer of a raster or a column of a table, or one of them for each of `labels` along `dim`.

    `predict` gives its values at the targets, and `at_observed` those of a raster's cells that
    are not kriged. A `title` says how it differs from the quantity that is mapped.
    """

    name: str
    predict: Callable[[Prediction], Floats]
    at_observed: Callable[[Any], Any] = _unchanged
    title: str | None = None
    dim: str | None = None
    labels: range | tuple[Any, ...] = (None,)

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}_{label}" for label in self.labels] if self.dim else [self.name]


@dataclass(frozen=True, eq=False)
class Outputs:
    """All that a run writes. Its results are an array with a row for each layer, in this order."""

    members: list[Output]

    @classmethod
    def asked_for(cls, options: Namespace) -> "Outputs":
        members = [
            Output("mean", lambda p: p.moments[0]),
            Output("std", lambda p: p.moments[1], zero_where_observed, STD_TITLE),
        ]
        if count := options.draws:
            numbers = range(1, count + 1)
            members += [Output("draw", lambda p: p.draws(count), dim="realization", labels=numbers)]
        return cls(members)

    @property
    def n_layers(self) -> int:
        return sum(len(output.labels) for output in self.members)

    def predict(self, prediction: Prediction) -> Floats:
        return np.vstack([output.predict(prediction) for output in self.members])

    def at_observed(self, values: Any) -> Any:
        """The results for a raster before any gap is filled."""
        each = (
            np.broadcast_to(o.at_observed(values), (len(o.labels), *values.shape))
            for o in self.members
        )
        return np.concatenate(list(each))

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
            if output.dim:
                stack = variable.expand_dims({output.dim: list(output.labels)})
                variable = (
                    stack.transpose(..., *map_dims(raster)).copy(data=values).transpose(*stack.dims)
                )
            variables[output.name] = variable
        if taken := variables.keys() & raster.coords.keys():
            raise ValueError(f"A coordinate is called {min(taken)!r}, as a result is. Rename it.")
        return optional("xarray").Dataset(variables)
