"""Which covariates are random effects, and the columns of the mean that stand for them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import spatial_order
from skcovprec.inference.data._effects import Effects, indicators

_RARE = 5  # A class of fewer rows is often missing from a fold, and its own mean is mostly noise.
_MANY = 20  # Beyond this many classes, their spread is known well enough to shrink them by.
_ROWS_EACH, _ALWAYS_BORNE = 10, 10  # A slope for each ten rows adds a tenth to the error variance.
_MOST_CLASSES = 1500  # The equations are dense. Rarer classes than these count as unseen.
_MOST_RESPONSES = 3


def _too_many(n_terms: int, n_rows: int) -> bool:
    return n_terms > min(max(_ALWAYS_BORNE, n_rows / _ROWS_EACH), max(n_rows / 2, 2))


def leading_components(values: Floats) -> Floats:
    """Replicates share the effects of their few principal components."""
    if values.shape[1] <= _MOST_RESPONSES:
        return values
    centred = values - values.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_MOST_RESPONSES:]


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The columns of `numbers`, with their `centre` and `scale`, and those of classes.

    `ranks` give each class its place by frequency. `coef` has a column for each response.
    """

    numbers: list[int]
    centre: Floats
    scale: Floats
    ranks: dict[int, Ints]
    coef: Floats

    @classmethod
    def needed(
        cls, table: Floats, covariates: list[int], n_classes: dict[int, int]
    ) -> "Shrinkage | None":
        """Not yet fitted, or None if the rows can bear every covariate as a fixed effect."""
        counts = {
            j: np.bincount(table[:, j].astype(int), minlength=k) for j, k in n_classes.items()
        }
        random = [
            j for j, x in counts.items() if len(x) > _MANY or (x.min() < _RARE and x[1:].size)
        ]
        others = [j for j in covariates if j not in random and np.ptp(table[:, j])]
        if _too_many(sum(n_classes.get(j, 2) - 1 for j in others), len(table)):
            random += others
        if not random:
            return None
        numbers = [j for j in random if j not in counts]
        ranks = {
            j: np.argsort(np.argsort(-counts[j], kind="stable")) for j in random if j in counts
        }
        own = table[:, numbers]
        return cls(numbers, own.mean(axis=0), own.std(axis=0), ranks, np.empty((0, 0)))

    @property
    def columns(self) -> list[int]:
        return sorted([*self.numbers, *self.ranks])

    def _groups(self, table: Floats) -> list[sparse.csr_array]:
        """A class that the data lack has the code after the last."""
        groups = [
            indicators(np.r_[x, len(x)][table[:, j].astype(int)], min(len(x), _MOST_CLASSES))
            for j, x in self.ranks.items()
        ]
        numbers = (table[:, self.numbers] - self.centre) / self.scale
        return groups + [sparse.csr_array(numbers)] * bool(self.numbers)

    def fitted(
        self, table: Floats, fixed: Floats, points: Floats, responses: Floats
    ) -> tuple["Shrinkage", Floats]:
        """With the effects at the data's own rows."""
        order = spatial_order(points, *np.nan_to_num(responses).T, *table.T)
        groups = self._groups(table[order])
        each = [Effects.predict(groups, fixed[order], points[order], y) for y in responses[order].T]
        at_rows = np.column_stack([x.at_rows for x in each])[np.argsort(order)]
        return replace(self, coef=np.column_stack([x.coef for x in each])), at_rows

    def effects(self, table: Floats) -> Floats:
        return sparse.hstack(self._groups(table), "csr") @ self.coef

    def labels(self, names: list[str]) -> list[str]:
        shown = [names[j] for j in self.columns]
        what = ", ".join(shown) if len(shown) <= 3 else f"{len(shown)} covariates"
        count = self.coef.shape[1]
        return [f"shrunk effects of {what}" + f" ({k + 1})" * (count > 1) for k in range(count)]
