"""The covariates as a regressor sees them, and as the terms of a mean."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._encoding import Encoding
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.learned._regressors import CrossFitted
from skcovprec.inference.data._dataset import Dataset

_MOST_INDICATORS = 16  # Of a column of classes. The rarer ones act through their random effects.
_MOST_SLOPES = 40  # Each costs the kriging a solve. The regressor still sees all.
_REACH = 0.5  # A slope holds this far beyond the middle 98% of a covariate, in units of that span.


def strongest(columns: Floats, y: Floats, count: int) -> Ints:
    """The positions of those most correlated with `y`."""
    centred = columns - columns.mean(axis=0)
    sizes = np.abs((y - y.mean()) @ centred) / np.linalg.norm(centred, axis=0).clip(min=1e-300)
    return np.sort(np.argsort(-sizes, kind="stable")[:count])


@dataclass(frozen=True, eq=False)
class Covariates:
    """Reads tables whose classes are codes, and whose numbers may be NaN.

    A gap takes its column's `middle`, and the columns `with_gaps` get a flag for the regressor.
    Slopes see a number within its `limits`, so that one wild covariate cannot steer a map.
    """

    columns: Columns
    encoding: Encoding
    middle: Floats
    limits: Floats
    with_gaps: list[int]
    common: dict[int, Ints]
    slopes: Ints

    @classmethod
    def of(cls, inputs: Inputs, columns: Columns, metric: str) -> tuple[Self, Dataset]:
        """With the data, whose covariates are all the linear terms."""
        table, classes = inputs.table, dict(inputs.encoding.classes)
        middle, limits = (
            np.zeros(table.shape[1]),
            np.outer([-1, 1], np.full(table.shape[1], np.inf)),
        )
        for j in set(columns.covariates) - classes.keys():
            if len(known := table[~np.isnan(table[:, j]), j]):
                low, middle[j], high = np.quantile(known, [0.01, 0.5, 0.99])
                if high > low:
                    limits[:, j] = low - _REACH * (high - low), high + _REACH * (high - low)
        counts = {j: np.bincount(table[:, j].astype(int)) for j in classes}
        common = {j: np.argsort(-x, kind="stable")[:_MOST_INDICATORS] for j, x in counts.items()}
        classes = {j: (*x, "missing")[: len(counts[j])] for j, x in classes.items()}
        with_gaps = np.flatnonzero(np.isnan(table).any(axis=0)).tolist()
        encoding = replace(inputs.encoding, classes=classes)
        found = cls(columns, encoding, middle, limits, with_gaps, common, np.empty(0, np.int64))
        filled = replace(inputs, encoding=encoding, table=found._filled(table).clip(*limits))
        encoding, dataset = filled.coded(columns, metric)
        slopes = strongest(dataset.covariates, inputs.values[:, 0], _MOST_SLOPES)
        return replace(found, encoding=encoding, slopes=slopes), dataset

    def _filled(self, table: Floats) -> Floats:
        return np.where(np.isnan(table), self.middle, table)

    @property
    def labels(self) -> list[str]:
        """Of the `slopes`."""
        labels = self.encoding.labels(self.columns, False)[len(self.columns.coordinates) :]
        return [labels[k] for k in self.slopes]

    def linear(self, table: Floats) -> Floats:
        """All the linear terms at new rows."""
        return self.encoding.covariates(self._filled(table).clip(*self.limits), self.columns)

    def features(self, table: Floats, linear: Floats) -> Floats:
        """Finite numbers, which any regressor takes. A random effect stands for rare classes."""
        filled, shrinkage = self._filled(table), self.encoding.shrinkage
        parts = [
            filled[:, [j]] == self.common[j] if j in self.common else filled[:, [j]]
            for j in self.columns.covariates
        ]
        if shrinkage and any(len(x) > _MOST_INDICATORS for x in shrinkage.ranks.values()):
            parts.append(linear[:, -1:])
        return np.hstack([table[:, :0], *parts, np.isnan(table[:, self.with_gaps])], dtype=float)


@dataclass(frozen=True, eq=False)
class Mean:
    """The covariates that the kriging gets: any `learned` one, and then any slopes."""

    covariates: Covariates
    learned: CrossFitted | None
    has_slopes: bool

    @property
    def labels(self) -> list[str]:
        return ["the regressor"] * bool(self.learned) + self.covariates.labels * self.has_slopes

    def _joined(self, learned: list[Floats], linear: Floats) -> Floats:
        slopes = self.covariates.slopes
        return np.column_stack([*learned, linear[:, slopes if self.has_slopes else slopes[:0]]])

    def at_data(self, linear: Floats) -> Floats:
        return self._joined([self.learned.out_of_fold] if self.learned else [], linear)

    def at(self, table: Floats) -> tuple[Floats, Floats]:
        """Those covariates at new rows, and the regressor's features."""
        linear = self.covariates.linear(table)
        features = self.covariates.features(table, linear)
        learned = [self.learned.predict(features)] if self.learned else []
        return self._joined(learned, linear), features
