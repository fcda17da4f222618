"""One pass over a chunked layer: what each chunk holds, and a coarse sample of the whole."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.data._warps import Warp

Spans = tuple[slice, slice]

_COARSE_SITES = 20_000  # Few enough to go with every task.


@dataclass(frozen=True, eq=False)
class Cells:
    """Observed cells, by their place in the whole layer."""

    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def observed(cls, block: Any, spans: Spans) -> "Cells":
        rows, columns = np.nonzero(np.isfinite(block))
        values = block[rows, columns].astype(float)
        return cls(rows + spans[0].start, columns + spans[1].start, values)

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*((*p.indices, p.values) for p in parts), strict=True)))

    @property
    def indices(self) -> tuple[Ints, Ints]:
        return self.rows, self.columns

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Cells":
        return Cells(self.rows[which], self.columns[which], self.values[which])

    def warped(self, warp: Warp | None) -> "Cells":
        return self if warp is None else replace(self, values=warp.forward(self.values))

    def thinned(self, stride: Any, cost: Any) -> "Cells":
        """In each square of side `stride`, which may differ by cell, the cell of least `cost`."""
        square = (self.rows // stride * stride << 31) + self.columns // stride * stride
        order = np.argsort(cost, kind="stable")
        return self[np.sort(order[np.unique(square[order], return_index=True)[1]])]


@dataclass(frozen=True, eq=False)
class Chunk:
    """`n_gaps` counts the gaps to fill. They are at most `depth` cells from the chunk's data.

    `extremes` are its least and greatest value, if it has any.
    """

    spans: Spans
    n_observed: int
    n_gaps: int
    variance: float
    depth: float
    coarse: Cells
    extremes: tuple[float, ...] = ()


def _survey_chunk(block: Any, wanted: Any, spans: Spans, stride: int) -> Chunk:
    cells, empty = Cells.observed(block, spans), ~np.isfinite(block)
    gaps = empty if wanted is None else wanted
    if not len(cells):
        return Chunk(spans, 0, int(gaps.sum()), 0.0, math.inf, cells)
    depth = float(distance_transform_edt(empty)[gaps].max(initial=0))
    coarse = cells.thinned(stride, cells.rows % stride + cells.columns % stride)
    variance, extremes = float(cells.values.var()), (cells.values.min(), cells.values.max())
    return Chunk(spans, len(cells), int(gaps.sum()), variance, depth, coarse, extremes)


@dataclass(frozen=True, eq=False)
class Survey:
    """The `chunks` by their index. `coarse` has about one cell in each square of side `stride`."""

    chunks: dict[tuple[int, ...], Chunk]
    coarse: Cells
    stride: int

    @classmethod
    def of(cls, layer: Any, wanted: Any = None) -> "Survey":
        """`wanted` marks the gaps to fill, in the same chunks. None stands for all the gaps."""
        dask, blocks = optional("dask"), layer.to_delayed()
        marks = np.full(blocks.shape, None) if wanted is None else wanted.to_delayed()
        stride = max(4, math.ceil(math.sqrt(layer.size / _COARSE_SITES)))
        rows, columns = (
            [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
            for sizes in layer.chunks
        )
        indices = list(np.ndindex(blocks.shape))
        task = dask.delayed(_survey_chunk)
        chunks = dask.compute(
            *(task(blocks[i, j], marks[i, j], (rows[i], columns[j]), stride) for i, j in indices)
        )
        coarse = Cells.joined([chunk.coarse for chunk in chunks])
        return cls(dict(zip(indices, chunks, strict=True)), coarse, stride)

    @property
    def n_observed(self) -> int:
        return sum(chunk.n_observed for chunk in self.chunks.values())

    @property
    def n_gaps(self) -> int:
        return sum(chunk.n_gaps for chunk in self.chunks.values())

    @property
    def sample(self) -> Floats:
        """The coarse values, with the least and the greatest of all."""
        extremes = [x for chunk in self.chunks.values() for x in chunk.extremes]
        return np.r_[self.coarse.values, min(extremes), max(extremes)]

    def warped(self, warp: Warp | None) -> "Survey":
        """With its coarse cells warped."""
        chunks = {at: replace(c, coarse=c.coarse.warped(warp)) for at, c in self.chunks.items()}
        return replace(self, chunks=chunks, coarse=self.coarse.warped(warp))

    def typical(self) -> Chunk:
        """Of the chunks that are rich in both data and gaps, that of the most usual variance."""
        chunks = [chunk for chunk in self.chunks.values() if chunk.n_observed]
        most = max(min(chunk.n_observed, chunk.n_gaps) for chunk in chunks)
        mixed = [chunk for chunk in chunks if 4 * min(chunk.n_observed, chunk.n_gaps) >= most]
        usual = np.mean([chunk.variance for chunk in chunks])
        return min(
            [c for c in mixed if c.variance] or chunks, key=lambda c: abs(c.variance - usual)
        )
