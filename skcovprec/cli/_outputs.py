"""The named layers or columns that the command writes, and how each comes from a fit."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import field_moments, fitted_model
from skcovprec.rasters._fill import STD_TITLE, labelled_like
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


def _shortest(number: float) -> str:
    return repr(number).removesuffix(".0")


@dataclass(frozen=True, eq=False)
class Outputs:
    """All that a run writes. Its results are an array with a row for each layer of `members`."""

    statistics: Statistics
    n_draws: int

    @classmethod
    def asked_for(cls, options: Namespace) -> "Outputs":
        levels, thresholds = (tuple(dict.fromkeys(x)) for x in (options.quantiles, options.above))
        return cls(Statistics(levels, thresholds, options.log), options.draws)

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

    def predict(self, estimator: Any, targets: Any, seed: int) -> Floats:
        """In the units of the data."""
        field = field_moments(estimator, targets)
        results = self.statistics.of(field, fitted_model(estimator).warp)
        if not self.n_draws:
            return results
        draws = estimator.sample_y(targets, self.n_draws, seed)
        if self.statistics.log:  # As under a warp, local error bars leave the mean where it is.
            _, std, factor = field.stretched_moments()
            with np.errstate(over="ignore"):
                draws = np.exp(draws + std**2 * (1 - factor**2) / 2)
        return np.vstack([results, draws.T])

    def at_observed(self, values: Any) -> Any:
        """The results for a raster before any gap is filled."""
        draws = np.broadcast_to(values, (self.n_draws, *values.shape))
        return np.concatenate([self.statistics.at_observed(values), draws])

    def shown(self, results: Any) -> tuple[Any, Any]:
        """The map and its error, for a picture."""
        return results[0], results[1]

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
