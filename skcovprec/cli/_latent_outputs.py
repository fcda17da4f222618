"""The layers that the command writes under a family."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcovprec._runtime._parallel import threads
from skcovprec._runtime._typing import Floats
from skcovprec.cli._outputs import Output, Outputs
from skcovprec.estimators.latent._access import mixture_at, warnings_of_means
from skcovprec.inference.prediction._predictive import KnownNormal, Predictive
from skcovprec.io._table import unique_names


@dataclass(frozen=True, eq=False)
class LatentOutputs(Outputs):
    """Of a new measurement, or without `include_noise` of the mean of one unit of exposure."""

    include_noise: bool

    def predict(self, estimator: Any, targets: Any, seed: int) -> Floats:
        values: Predictive = mixture_at(estimator, targets, None, self.include_noise)
        if self.statistics.log:  # The family is the Gaussian one.
            values = KnownNormal(*values.moments())
        with threads(estimator.n_jobs):
            results = self.statistics.of(values, None)
        for message in warnings_of_means(estimator, results[0]):
            warnings.warn(message, stacklevel=2)
        if not self.n_draws:
            return results
        draws = estimator.sample_y(targets, self.n_draws, seed, self.include_noise).T
        return np.vstack([results, np.exp(draws) if self.statistics.log else draws])


@dataclass(frozen=True, eq=False)
class ClassOutputs(Outputs):
    """The code of the likeliest class, and each one's probability.

    `classes` are their names by code, in order. With `in_words`, an estimator and a table have
    the names in place of the codes.
    """

    classes: dict[float, str]
    in_words: bool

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

    def predict(self, estimator: Any, targets: Any, seed: int) -> Floats:
        codes, found = np.array(list(self.classes)), estimator.classes_
        keys = list(self.classes.values()) if self.in_words else codes.tolist()
        places = np.array([keys.index(label) for label in found])
        chances = np.zeros((len(codes), len(targets)))
        chances[places] = estimator.predict_proba(targets).T
        rows = [codes[chances.argmax(axis=0)], chances]
        if self.n_draws:
            draws = estimator.sample_y(targets, self.n_draws, seed).T
            rows.append(codes[places[np.searchsorted(found, draws)]])
        return np.vstack(rows)

    def at_observed(self, values: Any) -> Any:
        rows = [values, *(values == code for code in self.classes), *[values] * self.n_draws]
        return np.where(np.isfinite(values), np.stack(rows), np.nan).astype(values.dtype)

    def shown(self, results: Any) -> tuple[Any, Any]:
        """Each class's place among `classes`, and the chance of another."""
        places = np.searchsorted(list(self.classes), results[0])
        best = results[1 : 1 + len(self.classes)].max(axis=0)
        return np.where(np.isfinite(best), places, np.nan), 1 - best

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
