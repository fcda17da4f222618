"""Overlapping windows that hold equally many sites, and weights that blend them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._stencils import Maximin

_SPACING = 0.8  # In radii. Every site is this near to a centre, and in about three windows.
# A window also kriges from far sites: this share of its size, out of so many times its size.
# More of them changed no error on terrain by 1%.
_FAR_SHARE, _FAR_POOL = 0.35, 9
_LEAST_KRIGED = 500  # Small windows take more far sites, since so small a solve is cheap.
_FADING = 0.12  # The global model enters under this total weight, which is less than any site has.
# In radii: the depth in a gap at which the global mean counts for half. A window's fit rests on
# short lags, and on terrain it predicts worse than the global one from about this depth on.
_HALF_TRUST = 0.5
_SLACK = 1 + 1e-9  # So that rounding does not choose among the equal distances of a lattice.


def biweight(distance: Floats) -> Floats:
    """One at zero and zero from one on, with no kink."""
    return (1 - distance**2).clip(min=0.0) ** 2


class Share(NamedTuple):
    """A window's `weights` at those of some points that are its `rows`."""

    window: int
    rows: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Blend:
    """The windows' `shares` and the global model's `rest` add up to one at each point.

    `trust` falls from one at a site towards zero deep in a gap. It is the part of the windows'
    departure from the global mean that is kept.
    """

    shares: list[Share]
    rest: Floats
    trust: Floats


@dataclass(frozen=True, eq=False)
class Windows:
    """Balls about the sites `centres`, in the space where the global covariance is isotropic.

    `rank` is each site's place in coarse-to-fine order.
    """

    origin: Floats
    whitening: Floats
    tree: KDTree
    rank: Ints
    size: int
    centres: Ints
    radii: Floats

    @classmethod
    def covering(cls, points: Floats, maximin: Maximin, size: int) -> "Windows":
        """Windows of `size` sites. A site becomes a centre if none is yet near it."""
        origin = points.mean(axis=0)
        space = (points - origin) @ maximin.whitening
        tree, covered = KDTree(space), np.zeros(len(points), bool)
        centres, radii = [], []
        for site in maximin.order:
            if covered[site]:
                continue
            radius = tree.query(space[site], [size])[0][0]
            covered[tree.query_ball_point(space[site], _SPACING * _SLACK * radius)] = True
            if radius > 0:  # Rows at one place say nothing of a range.
                centres.append(site)
                radii.append(radius)
        rank = np.argsort(maximin.order)
        return cls(
            origin, maximin.whitening, tree, rank, size, np.array(centres, int), np.array(radii)
        )

    def __len__(self) -> int:
        return len(self.centres)

    def _within(self, k: int, radii: float) -> tuple[Ints, Floats]:
        """The sites within so many radii of window `k`'s centre, and their distances in radii."""
        centre, radius = self.tree.data[self.centres[k]], self.radii[k]
        rows = np.sort(self.tree.query_ball_point(centre, radii * radius))
        return rows, np.linalg.norm(self.tree.data[rows] - centre, axis=1) / radius

    def members(self, k: int) -> tuple[Ints, Floats]:
        """The sites of window `k`, and their weights in its likelihood."""
        rows, distance = self._within(k, 1 / _SLACK)
        return rows, 1 - distance**2

    def neighbourhood(self, k: int) -> Ints:
        """The sites that window `k` kriges from: its own, then ever fewer with distance."""
        count = max(int(_FAR_SHARE * self.size), _LEAST_KRIGED - self.size)
        pool = min(max(_FAR_POOL * self.size, 2 * count), self.tree.n)
        farthest = self.tree.query(self.tree.data[self.centres[k]], [pool])[0][0]
        rows, distance = self._within(k, _SLACK * farthest / self.radii[k])
        far = np.flatnonzero(distance > _SLACK)
        priority = self.rank[rows[far]] * (distance[far] - _SPACING) ** 2
        return np.delete(rows, far[np.argsort(priority)[count:]])

    def blend(self, points: Floats, margin: Floats | float = 0.0, skip: int = 0) -> Blend:
        """The windows' shares at `points`, which do not depend on each other.

        A point counts as farther from each centre by its `margin`, a whitened distance. Its depth
        in a gap is its distance to the nearest site but `skip`.
        """
        space = (points - self.origin) @ self.whitening
        tree, margins = KDTree(space), np.broadcast_to(margin, len(points))
        reached, total, radius = [], np.zeros(len(points)), np.zeros(len(points))
        centres = self.tree.data[self.centres]
        for k in np.flatnonzero(tree.query(centres)[0] < self.radii):
            rows = np.array(
                tree.query_ball_point(centres[k], self.radii[k], return_sorted=True), int
            )
            distance = np.linalg.norm(space[rows] - centres[k], axis=1) + margins[rows]
            weights = biweight(distance / self.radii[k])
            if weights.any():
                reached.append((int(k), rows[weights > 0], weights[weights > 0]))
                total[rows] += weights
                radius[rows] += weights * self.radii[k]
        rest, covered = biweight(total / _FADING), total > 0
        depth = (
            self.tree.query(space[covered], [1 + skip])[0][:, 0] * total[covered] / radius[covered]
        )
        trust = np.zeros(len(points))
        trust[covered] = 1 / (1 + (depth / _HALF_TRUST) ** 2)
        shares = [Share(k, rows, w / total[rows] * (1 - rest[rows])) for k, rows, w in reached]
        return Blend(shares, rest, trust)
