"""A partition of space into tiles that hold about as many sites each."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._nearest import Ranking
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import onto_sphere
from skcovprec.geometry._stencils import LEAF_SIZE, Maximin
from skcovprec.geometry._tree import (
    Tree,
    build_tree,
    distance_to_box,
    distance_to_point,
    search_space,
)


@dataclass(frozen=True, eq=False)
class Tiles:
    """Boxes in whitened space. Box k holds the targets `members[bounds[k]:bounds[k + 1]]`."""

    centres: Floats
    halves: Floats
    bounds: Ints
    members: Ints

    def only(self, chosen: Bools) -> "Tiles":
        """The tiles that are `chosen`."""
        counts = np.diff(self.bounds)
        bounds, members = np.r_[0, np.cumsum(counts[chosen])], self.members[chosen.repeat(counts)]
        return Tiles(self.centres[chosen], self.halves[chosen], bounds, members)

    def in_parts(self, costs: Ints, budget: int) -> Iterator[tuple[slice, "Tiles"]]:
        """Runs of the members whose `costs` sum to about `budget`, each with the tiles it meets."""
        cuts = np.flatnonzero(np.diff(np.cumsum(costs) // budget)) + 1
        for first, stop in pairwise([0, *cuts.tolist(), len(costs)]):
            low = int(np.searchsorted(self.bounds, first, "right")) - 1
            some = slice(low, int(np.searchsorted(self.bounds, stop)))
            bounds = self.bounds[low : some.stop + 1].clip(first, stop) - first
            yield (
                some,
                Tiles(self.centres[some], self.halves[some], bounds, self.members[first:stop]),
            )


@compiled
def _count_within(tree: Tree, centres: Floats, radius: float, most: int, out: Ints) -> None:
    """Counting stops once it reaches `most`."""
    stack, n_leaves = np.empty(64, np.int64), len(tree.start) // 2
    for k in range(len(centres)):
        stack[0], depth, out[k] = 1, 1, 0
        while depth and out[k] < most:
            depth -= 1
            node = stack[depth]
            if distance_to_box(centres[k], tree.lower, tree.upper, node) > radius**2:
                continue
            if node < n_leaves:
                stack[depth], stack[depth + 1], depth = 2 * node, 2 * node + 1, depth + 2
                continue
            for i in range(tree.start[node], tree.stop[node]):
                out[k] += distance_to_point(centres[k], tree.points, i) <= radius**2


class Tiling:
    """Boxes halved until the `n_near` sites nearest to the centre reach beyond them.

    They depend on the sites alone, so a target's tile is the same whatever else is asked.
    """

    def __init__(self, sites: Sites, whitening: Floats, n_near: int, n_checks: int) -> None:
        points, n_axes = sites.points, sites.points.shape[1]
        self._origin, self._sphere, self._n_near = points.mean(axis=0), sites.axes.sphere, n_near
        self.whitening, self._unwhitening = whitening, np.linalg.inv(whitening)
        if sites.stencils is None:
            self.ranking = Maximin(points, whitening).ranking
        else:
            tree = build_tree(search_space(points, whitening), LEAF_SIZE)
            self.ranking = Ranking.of(tree, sites.stencils.order)

        corners = np.array(list(product([-1.0, 1.0], repeat=min(n_axes, 4))))
        steps = np.outer(np.arange(n_checks), 2 ** (np.arange(1, n_axes + 1) / (n_axes + 1)))
        self._pattern = (2.6 * ((steps + 0.5) % 1) - 1.3).clip(-1, 1)
        self._pattern[-len(corners) :, : corners.shape[1]] = corners

    def _crowded(self, centres: Floats, radius: float) -> Bools:
        counts, most = np.empty(len(centres), np.int64), self._n_near + 1
        thread_map(
            lambda span: _count_within(
                self.ranking.tree, centres[span], radius, most, counts[span]
            ),
            spans(len(centres), 1024),
        )
        return counts >= most

    def whitened(self, points: Floats) -> Floats:
        """`points` in the space of the tiles and of the ranking's tree."""
        return (points - self._origin) @ self.whitening

    def unwhitened(self, space: Floats) -> Floats:
        """The reverse of `whitened`."""
        return space @ self._unwhitening + self._origin

    def tiles(self, targets: Floats) -> Tiles:
        """The tiles that hold `targets`."""
        space, tree = self.whitened(targets), self.ranking.tree
        n_axes, extent = space.shape[1], np.max(tree.upper[1] - tree.lower[1])
        half = np.full(n_axes, 2.0**7 * extent)
        centres = np.full((1, n_axes), np.pi * 1e-2 * extent)  # Off any lattice.
        members, cell = np.arange(len(space)), np.zeros(len(space), np.int64)
        found = []
        while len(members):
            split = self._crowded(centres, 1.1 * float(np.linalg.norm(half)))
            split &= half.max() > 1e-8 * extent
            done = np.flatnonzero(~split[cell])
            done = done[np.argsort(cell[done], kind="stable")]
            sizes = np.bincount(cell[done], minlength=len(centres))[~split]
            found.append((centres[~split], np.tile(half, (len(sizes), 1)), sizes, members[done]))
            members, cell = members[split[cell]], cell[split[cell]]
            axis = int(np.argmax(half))
            half[axis] /= 2
            child = 2 * cell + (space[members, axis] >= centres[cell, axis])
            occupied = np.bincount(child) > 0
            children, cell = np.flatnonzero(occupied), (np.cumsum(occupied) - 1)[child]
            centres = centres[children // 2]
            centres[:, axis] += (2 * (children % 2) - 1) * half[axis]
        centres, halves, sizes, members = map(np.concatenate, zip(*found, strict=True))
        return Tiles(centres, halves, np.r_[0, np.cumsum(sizes)], members)

    def checks(self, centres: Floats, halves: Floats) -> Floats:
        """Points spread over each tile and its edges, shape (tile, axis, check)."""
        space = centres[:, None] + halves[:, None] * self._pattern
        points = self.unwhitened(space)
        return (onto_sphere(points) if self._sphere else points).swapaxes(1, 2).copy()
