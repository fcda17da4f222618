"""The data that a chunk's gaps depend on.

Data screen what lies behind them. A cell at distance d from its nearest datum takes almost
nothing from beyond a few times d, plus the distance over which noise is averaged, or from
beyond the range. Distances are those in which the kernel is isotropic.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.distributed._space import Space
from skcovprec.distributed._survey import Chunk
from skcovprec.kernels._covariance import Covariance

WIDEST = 1024  # Cells. Beyond them there is only the coarse sample.
_DEPTHS, _CELLS, _AVERAGING = 5.0, 16.0, 4.0
_NEGLIGIBLE = 0.003  # The correlation that ends the range.


def _steps(space: Space, chunk: Chunk) -> Floats:
    """A cell's two sides as vectors: at the chunk's first row, its middle and its last."""
    (height, width), (rows, columns) = map(len, space.plane.axes), chunk.spans
    i = np.linspace(rows.start, rows.stop - 1, 3).astype(int).clip(max=height - 2).clip(min=0)
    j = np.full(3, max(0, min(columns.start, width - 2)))
    here = space.sites((i, j)).points
    ahead = ((i + 1) % height, j), (i, (j + 1) % width)
    return np.stack([space.sites(indices).points - here for indices in ahead], axis=1)


@dataclass(frozen=True, eq=False)
class Halo:
    """Lengths are among `points @ whitening`. `margins` are the cells to read on each axis.

    The halo is `cut` if the gaps call for more than the widest margin.
    """

    whitening: Floats
    least: float
    range: float
    margins: tuple[int, int] = (0, 0)
    cut: bool = False

    @classmethod
    def for_spacing(
        cls, covariance: Covariance, whitening: Floats, cell: float, density: float, n_nearest: int
    ) -> "Halo":
        """For `density` sites to a square of side `cell`.

        A moving neighbourhood needs its `n_nearest` sites, even beyond the range.
        """
        lengths = np.geomspace(1, 1e6, 121)
        lags = cell * lengths[:, None, None] * np.linalg.inv(whitening)
        values = covariance.at(list(np.moveaxis(lags, -1, 0)))
        correlated = lengths[np.abs(values).max(axis=1) > _NEGLIGIBLE * covariance.variance]
        extent = 1.2 * correlated.max(initial=0.0)
        # Noise is averaged out to where the field's own change shows in a mean of the cells.
        change = (covariance.variance - values.max(axis=1)) * density * lengths**2
        averaging = min(lengths[change < covariance.nugget].max(initial=0.0), extent)
        least = cell * (_CELLS + _AVERAGING * averaging + np.sqrt(n_nearest / density))
        return cls(whitening, least, np.inf if n_nearest else cell * extent)

    @classmethod
    def of(
        cls, space: Space, kernel: Kernel, chunk: Chunk, density: float, n_nearest: int = 0
    ) -> "Halo":
        covariance, steps = space.covariance(kernel), _steps(space, chunk)
        whitening = covariance.whitening(steps[0])
        sides = np.linalg.svd(steps @ whitening, compute_uv=False)
        longest = float(sides.max()) or 1.0
        cell = max(float(np.sqrt(sides[1].prod())), longest / 2)
        halo = cls.for_spacing(covariance, whitening, cell, density, n_nearest)
        reach = halo.reach(longest * chunk.depth)
        metric = steps @ whitening @ np.swapaxes(steps @ whitening, 1, 2)
        inverse = np.linalg.inv(metric + 1e-12 * longest**2 * np.eye(2))
        wanted = reach * np.sqrt(inverse.diagonal(axis1=1, axis2=2).max(axis=0))
        wanted = np.minimum(wanted, [len(axis) for axis in space.plane.axes])
        rows, columns = np.ceil(wanted.clip(max=WIDEST)).astype(int).tolist()
        return replace(halo, margins=(rows, columns), cut=bool(wanted.max() > WIDEST))

    def reach(self, depth: Any) -> Any:
        """How far data count for a place at this distance from the nearest."""
        return self.least + np.minimum(_DEPTHS * depth, self.range)

    def select(self, sites: Floats, targets: Floats) -> Bools:
        """Which `sites` the `targets` depend on. There is always one."""
        sites, targets = ((points - targets[0]) @ self.whitening for points in (sites, targets))
        depth, nearest = cKDTree(sites, balanced_tree=False, compact_nodes=False).query(targets)
        reach = self.reach(depth)
        levels = np.ceil(3 * np.log2(reach / self.least))
        chosen = np.zeros(len(sites), bool)
        chosen[nearest[0]] = True
        for level in np.unique(levels):
            radius, rest = reach[levels == level].max(), np.flatnonzero(~chosen)
            tree = cKDTree(targets[levels == level])
            # The search may be rough, and is then far quicker. It errs towards more sites.
            found = tree.query(sites[rest], eps=0.1, distance_upper_bound=1.1 * radius)[0]
            chosen[rest] = np.isfinite(found)
        return chosen
