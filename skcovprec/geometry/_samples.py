"""Samples in which some of several variables were measured, and their neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._nearest import Ranking, nearest_earlier, shortlist
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import LEAF_SIZE, THINNING, Maximin
from skcovprec.geometry._tree import build_tree, search_space

_MOSTLY = 2 / 3  # If each variable is in this share of the samples, all use the same neighbours.
_FAR_LEVELS, _NEIGHBOURS_PER_FAR = 3, 8  # As in `Stencils`, a third of a stencil reaches far.


@dataclass(frozen=True, eq=False)
class Samples:
    """One of `sites` for each sample, and which variables were `measured` in it.

    The values are numbered sample by sample.
    """

    sites: Sites
    measured: Bools

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def labels(self) -> tuple[Ints, Ints]:
        """The sample and the variable of each value."""
        samples, variables = np.nonzero(self.measured)
        return samples, variables

    @cached_property
    def numbers(self) -> Ints:
        """The number of each sample's value of each variable, or -1."""
        return np.where(self.measured, np.cumsum(self.measured).reshape(len(self), -1) - 1, -1)

    def tabulated(self, columns: Floats) -> Floats:
        """From shape (n_values, k) to (n_samples, n_variables, k), with zeros for gaps."""
        if self.measured.all():
            return columns.reshape(*self.measured.shape, -1)
        table = np.zeros((*self.measured.shape, columns.shape[1]))
        table[self.labels] = columns
        return table

    def listed(self, table: Floats) -> Floats:
        """The reverse of `tabulated`."""
        return table.reshape(self.measured.size, -1) if self.measured.all() else table[self.labels]


@dataclass(frozen=True, eq=False)
class SampleStencils:
    """For some samples, the earlier ones that their values are predicted from.

    A row of `index` lists samples, with -1 for none, and ends with the sample itself. The stencil
    has the value of `variables[i]` in sample `index[:, slots[i]]`: the neighbours of one variable
    after another, and then the sample's own values. `order` is that of all the samples.
    """

    index: Ints
    slots: Ints
    variables: Ints
    order: Ints

    def values(self, samples: Samples, rows: slice) -> Ints:
        """The numbers of the values in the stencils `rows`, with -1 for none."""
        near = self.index[rows][:, self.slots]
        return np.where(near < 0, -1, samples.numbers[near, self.variables])


@compiled
def _fill_neighbours(ranking: Ranking, points: Floats, limits: Ints, far: bool, out: Ints) -> None:
    """The nearest points of rank under each of `limits`, and if `far` some of coarser levels."""
    count, rows = out.shape[1], ranking.tree.rows
    per_level = max(1, count // _NEIGHBOURS_PER_FAR)
    found = np.empty(count + 2 * per_level + 2, np.int64)
    room = shortlist(len(found))
    for row in range(len(points)):
        limit, filled = limits[row], count
        if far and limit > per_level * THINNING**_FAR_LEVELS:
            filled = count - _FAR_LEVELS * per_level
        nearest_earlier(ranking, points[row], limit, found[:filled], np.inf, room)
        for k in range(count):
            out[row, k] = rows[found[k]] if k < filled and found[k] >= 0 else -1
        for first in range(filled, count, per_level):
            limit, k, offered = limit // THINNING, first, found[: 2 * per_level + 2]
            nearest_earlier(ranking, points[row], limit, offered, np.inf, room)
            for site in offered:
                new = site >= 0 and k < first + per_level
                for j in range(first):
                    new = new and out[row, j] != rows[site]
                if new:
                    out[row, k], k = rows[site], k + 1


class SampleOrder:
    """Samples from coarse to fine, with a search for earlier ones that have a given variable."""

    def __init__(self, samples: Samples, whitening: Floats) -> None:
        self.samples, self.maximin = samples, Maximin(samples.sites.points, whitening)
        self._space = search_space(samples.sites.points, whitening)
        self.rank = np.argsort(self.maximin.order)
        self._searches = [(np.arange(len(samples)), self.maximin.ranking)]
        if samples.measured.mean(axis=0).min() < _MOSTLY:
            self._searches = [self._search(np.flatnonzero(x)) for x in samples.measured.T]

    def _search(self, members: Ints) -> tuple[Ints, Ranking]:
        tree = build_tree(self._space[members], LEAF_SIZE)
        return members, Ranking.of(tree, np.argsort(self.rank[members]))

    def _neighbours(
        self, members: Ints, ranking: Ranking, chosen: Ints, count: int, far: bool
    ) -> Ints:
        limits = np.searchsorted(np.sort(self.rank[members]), self.rank[chosen])
        points, out = self._space[chosen], np.empty((len(chosen), count), np.int64)
        thread_map(
            lambda span: _fill_neighbours(ranking, points[span], limits[span], far, out[span]),
            spans(len(chosen), 2048),
        )
        return np.where(out < 0, -1, members[out])

    def stencils(self, count: int, far: bool, chosen: Ints | None = None) -> SampleStencils:
        """With `count` neighbours for each variable, for all the samples or the `chosen` ones.

        With `far`, the farthest give way to samples of three coarser levels.
        """
        chosen = np.arange(len(self.samples)) if chosen is None else chosen
        p, found = self.samples.measured.shape[1], []
        for members, ranking in self._searches:
            found.append(self._neighbours(members, ranking, chosen, count, far))
        index, last = np.column_stack([*found, chosen]).astype(np.int32), count * len(found)
        slots = np.r_[np.arange(p * count) % last, np.full(p, last)]
        variables = np.r_[np.arange(p).repeat(count), np.arange(p)]
        return SampleStencils(index, slots, variables, self.maximin.order)
