"""Which rows the regressors are not shown together, so that their errors are those of the map."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.learned._regressors import N_FOLDS, dealt
from skcovprec.geometry._folds import Fold, gap_folds
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stations import distinct_places
from skcovprec.geometry._time_folds import space_time_folds
from skcovprec.inference.data._copies import places
from skcovprec.inference.data._observations import Observations

_FAR_SHARE = 0.5  # Of the rows, at most, are learnt from a second time, as if in a gap.


@dataclass(frozen=True, eq=False)
class HoldingOut:
    """For `sites` in spatial order, whose last axis is a time if they are `timed`."""

    sites: Sites
    timed: bool
    targets: Floats | None
    seed: int

    @property
    def groups(self) -> Ints:
        """Rows at one place belong together, whatever their times."""
        points = self.sites.points
        return distinct_places(points)[1] if self.timed else places(points)

    def _far(self, count: int) -> list[Fold]:
        split = space_time_folds if self.timed else gap_folds
        return split(self.sites.gridded(), self.targets, count, np.random.default_rng(self.seed))

    def for_the_mean(self) -> Ints:
        """A fold for each row: of places at random, or of gaps as wide as the targets'."""
        rng = np.random.default_rng(self.seed)
        if len(np.unique(groups := self.groups)) < 2 * N_FOLDS:  # The times of a few stations.
            return dealt(np.unique(self.sites.points[:, -1], return_inverse=True)[1], rng)
        folds = dealt(groups, rng)
        if self.targets is not None and not self.timed:
            for k, fold in enumerate(self._far(N_FOLDS)):
                folds[np.delete(np.arange(len(folds)), fold.train)] = k
        return folds

    def far_folds(self, data: Observations, rows: Ints, scored: Ints) -> list[Fold]:
        """Of positions in `data`, to test those `scored`. The sites are the user's `rows`."""
        rng, found = np.random.default_rng(self.seed), []
        for fold in self._far(2 * N_FOLDS):
            train, test = (data.positions(rows[x]) for x in (fold.train, fold.test))
            test = rng.permutation(np.intersect1d(test, scored))
            if len(test) and np.any(train >= 0):
                most = int(_FAR_SHARE * len(rows) / (2 * N_FOLDS))
                found.append(Fold(np.sort(train[train >= 0]), np.sort(test[:most])))
        return found
