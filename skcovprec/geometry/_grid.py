"""Recognising sites that lie on a regular lattice, with any gaps."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Bools, Floats, Ints

# A lattice with more cells per site than this is slower to work on than the sites alone.
MAX_CELLS_PER_SITE = 16


@dataclass(frozen=True, eq=False)
class Grid:
    """The lattice `origin + spacing * index` for `0 <= index < shape`.

    A coordinate within `tolerance` of a lattice line counts as being on it.
    """

    origin: Floats
    spacing: Floats
    shape: tuple[int, ...]
    tolerance: Floats

    def indices(self, points: Floats) -> Ints:
        """The nearest node of each point, on the lattice continued without end."""
        steps = (points - self.origin) / self.spacing
        return np.rint(steps.clip(-(2.0**40), 2.0**40)).astype(np.int64)

    def holds(self, points: Floats) -> Bools:
        """Which points are on a node of the continued lattice."""
        nodes = self.origin + self.spacing * self.indices(points)
        return np.all(np.abs(points - nodes) <= self.tolerance, axis=1)

    def snap(self, points: Floats) -> Floats:
        """`points`, with those on a node moved exactly onto it."""
        nodes = self.origin + self.spacing * self.indices(points)
        return np.where(self.holds(points)[:, None], nodes, points)


def _lattice_line(x: Floats, most: int) -> tuple[float, float, int, float] | None:
    """Origin, spacing, length and tolerance of one axis, if `x` is evenly spaced."""
    values = np.unique(x)
    size = np.abs(values).max()
    rounding = 16 * np.finfo(float).eps * size
    values = values[np.r_[True, np.diff(values) > rounding]]
    if len(values) == 1:
        return values[0], 1.0, 1, rounding
    gaps = np.diff(values)
    steps = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    if steps.sum() >= most:
        return None
    index = np.r_[0, np.cumsum(steps)]
    spacing, origin = np.polyfit(index, values - values[0], 1) + [0, values[0]]
    if size < 1e38 and np.array_equal(values, values.astype(np.float32)):
        rounding = 2 * float(np.spacing(np.float32(size)))
    error = np.abs(origin + spacing * index - values).max()
    if error > min(max(rounding, 1e-4 * spacing), 0.1 * spacing):
        return None
    return origin, spacing, int(index[-1]) + 1, max(4 * error, 1e-9 * spacing, 1e-14 * size)


def detect_grid(points: Floats) -> Grid | None:
    """The lattice, in 1 to 3 dimensions, that `points` fill well enough, in O(n log n).

    Coordinates may be off by float32 rounding, or by 1e-4 of the spacing.
    """
    if points.shape[1] > 3:
        return None
    most = MAX_CELLS_PER_SITE * len(points)
    lines = []
    for x in points.T:
        line = _lattice_line(x, most)
        if line is None:
            return None
        lines.append(line)
        most //= line[2]
    origin, spacing, shape, tolerance = zip(*lines, strict=True)
    return Grid(np.array(origin), np.array(spacing), shape, np.array(tolerance))
