"""A partition of space into tiles, each with the sites that may inform it."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from skcovprec._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import onto_sphere
from skcovprec.geometry._stencils import Maximin
from skcovprec.geometry._tree import search_space

_N_AROUND, _N_COARSE = 12, 40


@dataclass(frozen=True, eq=False)
class Tile:
    """A box in whitened space, and the positions of the targets inside it."""

    centre: Floats
    half: Floats
    members: Ints


class Tiling:
    """Boxes halved until the `n_near` sites nearest to the centre reach well beyond them.

    They depend on the sites alone, so a target's tile is the same whatever else is asked.
    """

    def __init__(self, sites: Sites, whitening: Floats, n_near: int, n_checks: int) -> None:
        points = sites.points
        self._origin, self._sphere = points.mean(axis=0), sites.axes.sphere
        self._whitening, self._unwhitening = whitening, np.linalg.inv(whitening)
        self.n_near = min(n_near, len(points))
        space = search_space(points, whitening)
        self._extent = np.ptp(space, axis=0).max()
        order = (sites.stencils or Maximin(points, whitening)).order
        # All sites, then ever sparser subsets of them.
        self._levels = [(np.arange(len(points)), KDTree(space, balanced_tree=False))]
        while len(order) > _N_COARSE:
            order = order[: len(order) // 4]
            self._levels.append((order, KDTree(space[order], balanced_tree=False)))

        n_axes = points.shape[1]
        corners = np.array(list(product([-1.0, 1.0], repeat=min(n_axes, 4))))
        spread = np.outer(np.arange(n_checks), 2 ** (np.arange(1, n_axes + 1) / (n_axes + 1)))
        self._pattern = (2.6 * ((spread + 0.5) % 1) - 1.3).clip(-1, 1)
        self._pattern[-len(corners) :, : corners.shape[1]] = corners

    def tiles(self, targets: Floats) -> list[Tile]:
        """The tiles that hold `targets`."""
        space = (targets - self._origin) @ self._whitening
        n_axes, tree = space.shape[1], self._levels[0][1]
        half = np.full(n_axes, 2.0**7 * self._extent)
        centres = np.full((1, n_axes), np.pi * 1e-2 * self._extent)  # Off any lattice.
        members, cell = np.arange(len(space)), np.zeros(len(space), np.int64)
        tiles = []
        while len(members):
            reach = tree.query(centres, [self.n_near])[0][:, 0]
            split = (reach < 1.2 * np.linalg.norm(half)) & (half.max() > 1e-8 * self._extent)
            split &= self.n_near < tree.n
            done = np.flatnonzero(~split[cell])
            done = done[np.argsort(cell[done], kind="stable")]
            groups = np.split(members[done], np.flatnonzero(np.diff(cell[done])) + 1)
            tiles += [Tile(c, half, g) for c, g in zip(centres[~split], groups, strict=False)]
            members, cell = members[split[cell]], cell[split[cell]]
            axis = int(np.argmax(half))
            half = half * np.where(np.arange(n_axes) == axis, 0.5, 1.0)
            child = 2 * cell + (space[members, axis] >= centres[cell, axis])
            occupied = np.bincount(child) > 0
            children, cell = np.flatnonzero(occupied), (np.cumsum(occupied) - 1)[child]
            centres = centres[children // 2]
            centres[:, axis] += (2 * (children % 2) - 1) * half[axis]
        return tiles

    def candidates(self, tile: Tile) -> tuple[Ints, Ints]:
        """The `n_near` nearest sites, and some beyond: ever sparser, and on every side."""
        found = []
        for level, (rows, tree) in enumerate(self._levels):
            count = min(_N_COARSE if level else 3 * self.n_near // 2, tree.n)
            found.append(rows[np.atleast_1d(tree.query(tile.centre, count)[1])])
        everything = np.concatenate(found)
        return everything[: self.n_near], everything[self.n_near :]

    def around(self, rows: Ints) -> Ints:
        """The sites next to `rows`."""
        tree = self._levels[0][1]
        return tree.query(tree.data[rows], min(_N_AROUND, tree.n))[1]

    def checks(self, tile: Tile) -> Floats:
        """Points spread over a tile and its edges, which stand for all its targets."""
        points = (tile.centre + tile.half * self._pattern) @ self._unwhitening + self._origin
        return onto_sphere(points) if self._sphere else points
