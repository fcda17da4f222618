"""Which covariates move the mean and how, and where they lie outside the data's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.report._summary import aligned_table

_N_SAMPLED, _N_SHOWN, _MOST_CLASSES = 200, 8, 12
_LEVELS = np.linspace(0.025, 0.975, 15)
_MATTERS = 0.02  # A covariate with a smaller share of the importance marks no place.
_MARGIN = 0.05  # Of a covariate's range. New rows of the same kind seldom lie further out.
_UNUSUAL = 2.0  # Times the distance within which 99% of the data's covariates have a neighbour.


@dataclass(frozen=True, eq=False)
class Curve:
    """The mean, averaged over the data, with one covariate set to each of its `values`."""

    name: str
    share: float
    values: Any
    mean: Floats
    of_classes: bool

    def in_words(self) -> str:
        shown = [str(x) if self.of_classes else f"{x:.3g}" for x in self.values]
        low, high, size = self.mean.argmin(), self.mean.argmax(), np.ptp(self.mean)
        if not size:
            return "only in rare rows"
        return f"{size:.3g} higher at {shown[high]} than at {shown[low]}"


@dataclass(frozen=True, eq=False)
class Influence:
    """`mean` gives the trend at the rows of a table like `table`, which is in spatial order."""

    mean: Callable[[Floats], Floats]
    table: Floats
    columns: Columns
    classes: dict[int, tuple[Any, ...]]

    @cached_property
    def _sample(self) -> Floats:
        return self.table[np.random.default_rng(0).permutation(len(self.table))[:_N_SAMPLED]]

    def _with(self, changes: list[tuple[int, Any]]) -> Floats:
        """The mean at the sample, after each change of one column."""
        found = []
        for start in range(0, len(changes), 64):
            some = changes[start : start + 64]
            tables = np.repeat(self._sample[None], len(some), axis=0)
            for table, (j, values) in zip(tables, some, strict=True):
                table[:, j] = values
            found.append(self.mean(np.vstack(list(tables))).reshape(len(some), -1))
        return np.vstack(found)

    @cached_property
    def shares(self) -> Floats:
        """Each column's share of the squared changes that shuffling makes in the mean."""
        shares, own = np.zeros(self.table.shape[1]), self.columns.covariates
        if own:
            shuffled = self._with([(j, np.roll(self._sample[:, j], 1)) for j in own])
            changes = shuffled - self.mean(self._sample)
            shares[own] = np.mean(changes**2, axis=1) * (
                np.abs(changes).max(axis=1) > 1e-9 * np.ptp(shuffled)
            )
        return shares / (shares.sum() or 1.0)

    def _ranked(self, least: float) -> list[int]:
        return [j for j in np.argsort(-self.shares).tolist() if self.shares[j] > least]

    def curves(self, count: int = _N_SHOWN) -> list[Curve]:
        """For the covariates that matter most."""
        curves = []
        for j in self._ranked(0.0)[:count]:
            if j in self.classes:
                counts = np.bincount(self.table[:, j].astype(int))
                values = np.sort(np.argsort(-counts, kind="stable")[:_MOST_CLASSES])
                shown: Any = [(*self.classes[j], "missing")[k] for k in values]
            else:
                shown = values = np.unique(
                    np.nanquantile(self.table[:, j], _LEVELS, method="nearest")
                )
            mean = self._with([(j, x) for x in values]).mean(axis=1)
            curves.append(
                Curve(self.columns.names[j], self.shares[j], shown, mean, j in self.classes)
            )
        return curves

    def lines(self) -> list[str]:
        rows = [[x.name, f"{x.share:.0%}", x.in_words()] for x in self.curves()]
        return aligned_table([["covariate", "importance", "the mean is"], *rows]) if rows else []

    def outside(self, table: Floats) -> Bools:
        """Of an unseen class, beyond a range, or far from every combination that the data have."""
        marks, mattering = np.zeros(len(table), bool), self._ranked(_MATTERS)
        for j in set(mattering) & self.classes.keys():
            marks |= ~np.isin(table[:, j], self.table[:, j])
        if not (numbers := [j for j in mattering if j not in self.classes]):
            return marks
        known, new = self.table[:, numbers], table[:, numbers]
        low, middle, high = np.nanquantile(known, [0.0, 0.5, 1.0], axis=0)
        margin = _MARGIN * (high - low)
        marks |= np.any((new < low - margin) | (new > high + margin), axis=1)
        weights = np.sqrt(self.shares[numbers]) / np.nanstd(known, axis=0).clip(min=1e-300)
        known, new = (np.nan_to_num(x - middle) * weights for x in (known, new))
        tree = KDTree(known := np.unique(known, axis=0))
        usual = np.quantile(tree.query(known, [min(2, len(known))])[0], 0.99)
        return marks | (tree.query(new)[0] > max(_UNUSUAL * usual, _MARGIN * np.ptp(known)))
