"""Tiles that overlap, so that a guess which is made in each has no seam."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from skcovprec._runtime._typing import Floats

LARGEST_TILE, SMALLEST_TILE = 320, 128
"""Sides, in cells. Twenty donors are completed in the first in 1 GB. The second is mostly halo."""

HALO = 48
"""The cells around a tile that are read with it. They hold the blend and the widest blur."""

_BLEND = 16  # One tile gives way to the next over so many cells on each side of their border.

Index = tuple[int, int]


def _weights(edges: tuple[int, ...], tile: int, cells: Floats) -> Floats:
    """Along one axis. Those of all the tiles add up to one."""
    rise, fall = (((cells + 0.5 - edges[k]) / _BLEND + 1).clip(0, 2) / 2 for k in (tile, tile + 1))
    return np.ones(len(cells)) * (rise if tile else 1.0) - (fall if tile + 2 < len(edges) else 0.0)


@dataclass(frozen=True)
class Tiles:
    """`edges` are the borders along each axis."""

    edges: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], side: int = LARGEST_TILE) -> "Tiles":
        cuts = (np.linspace(0, n, -(-n // side) + 1).round().astype(int) for n in shape)
        return cls(tuple(tuple(x.tolist()) for x in cuts))

    @property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(b - a for a, b in pairwise(x)) for x in self.edges)

    @property
    def indices(self) -> list[list[Index]]:
        rows, columns = map(len, self.sizes)
        return [[(i, j) for j in range(columns)] for i in range(rows)]

    def spans(self, index: Index, halo: int = 0) -> tuple[slice, ...]:
        pairs = zip(self.edges, index, strict=True)
        return tuple(slice(max(x[k] - halo, 0), min(x[k + 1] + halo, x[-1])) for x, k in pairs)

    def around(self, index: Index) -> list[Index]:
        """The tile and those that touch it."""
        rows, columns = (
            range(max(k - 1, 0), min(k + 2, len(sizes)))
            for k, sizes in zip(index, self.sizes, strict=True)
        )
        return list(product(rows, columns))

    def blended(self, index: Index, pieces: list[Floats]) -> Floats:
        """One tile, from the `pieces` with halos of those `around` it."""
        own, total = self.spans(index), []
        for other, piece in zip(self.around(index), pieces, strict=True):
            for axis, (span, whole) in enumerate(zip(own, self.spans(other, HALO), strict=True)):
                cells = np.arange(span.start, span.stop)
                weights = _weights(self.edges[axis], other[axis], cells * 1.0)
                piece = np.take(piece, cells - whole.start, axis + 1, mode="clip")
                piece *= weights if axis else weights[:, None]
            total.append(piece)
        return np.sum(total, axis=0)
