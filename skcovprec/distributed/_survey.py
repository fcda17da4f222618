"""One pass over a chunked layer: what each chunk holds, and a coarse sample of the whole."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.rasters._covariates import Coding

Spans = tuple[slice, slice]

_COARSE_SITES = 20_000  # Few enough to go with every task.


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells by their place in the whole layer, with a column for each covariate."""

    rows: Ints
    columns: Ints
    values: Floats
    covariates: Floats

    @classmethod
    def of(cls, bands: Any, spans: Spans, chosen: Bools) -> "Cells":
        """Those `chosen` in a block of `bands`, which are the layer and then its covariates."""
        rows, columns = np.nonzero(chosen)
        table = bands[:, rows, columns].astype(float)
        return cls(rows + spans[0].start, columns + spans[1].start, table[0], table[1:].T)

    @classmethod
    def observed(cls, bands: Any, spans: Spans) -> "Cells":
        return cls.of(bands, spans, np.isfinite(bands[0]))

    @classmethod
    def gaps(cls, bands: Any, spans: Spans) -> "Cells":
        """Those that have every covariate."""
        return cls.of(bands, spans, ~np.isfinite(bands[0]) & np.isfinite(bands[1:]).all(axis=0))

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    @property
    def indices(self) -> tuple[Ints, Ints]:
        return self.rows, self.columns

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Cells":
        return Cells(*(x[which] for x in vars(self).values()))

    def thinned(self, stride: Any, cost: Any) -> "Cells":
        """In each square of side `stride`, which may differ by cell, the cell of least `cost`."""
        square = (self.rows // stride * stride << 31) + self.columns // stride * stride
        order = np.argsort(cost, kind="stable")
        return self[np.sort(order[np.unique(square[order], return_index=True)[1]])]

    def distinct(self) -> "Cells":
        return self.thinned(1, np.zeros(len(self)))

    def extremes(self) -> "Cells":
        """Those with the least and the greatest value."""
        return self[[self.values.argmin(), self.values.argmax()] if len(self) else []]


@dataclass(frozen=True, eq=False)
class Chunk:
    """`n_gaps` counts the gaps to fill. They are at most `depth` cells from the chunk's data.

    `extremes` have its least and greatest value, and `spanning` every class and the ends of every
    other covariate.
    """

    spans: Spans
    n_observed: int
    n_gaps: int
    variance: float
    depth: float
    coarse: Cells
    extremes: Cells
    spanning: Cells


def _spanning(cells: Cells, coding: Coding) -> Cells:
    found: list[int] = []
    for name, x in zip(coding.names, cells.covariates.T, strict=True):
        if name in coding.classes:
            found += np.unique(x, return_index=True)[1].tolist()
        else:
            found += [x.argmin(), x.argmax()]
    return cells[found]


def _survey_chunk(bands: Any, wanted: Any, spans: Spans, stride: int, coding: Coding) -> Chunk:
    cells, empty = Cells.observed(bands, spans), ~np.isfinite(bands[0])
    gaps = empty if wanted is None else wanted
    if not len(cells):
        return Chunk(spans, 0, int(gaps.sum()), 0.0, math.inf, cells, cells, cells)
    depth = float(distance_transform_edt(empty)[gaps].max(initial=0))
    coarse = cells.thinned(stride, cells.rows % stride + cells.columns % stride)
    samples = coarse, cells.extremes(), _spanning(cells, coding)
    return Chunk(spans, len(cells), int(gaps.sum()), float(cells.values.var()), depth, *samples)


def _with_maps(layer: Any, maps: tuple[Any, ...]) -> Any:
    da = optional("dask.array")
    bands = da.stack([layer, *(da.asarray(x).rechunk(layer.chunks) for x in maps)])
    return bands.rechunk({0: -1})


@dataclass(frozen=True, eq=False)
class Survey:
    """The `chunks` by their index. `coarse` has about one cell in each square of side `stride`.

    `maps` are the covariates that `coding` names.
    """

    chunks: dict[tuple[int, ...], Chunk]
    coarse: Cells
    stride: int
    coding: Coding
    maps: tuple[Any, ...]

    @classmethod
    def of(
        cls,
        layer: Any,
        wanted: Any = None,
        coding: Coding | None = None,
        maps: tuple[Any, ...] = (),
    ) -> "Survey":
        """`wanted` marks the gaps to fill, in the same chunks. None stands for all the gaps."""
        dask, blocks, coding = (
            optional("dask"),
            _with_maps(layer, maps).to_delayed()[0],
            coding or Coding(),
        )
        marks = np.full(blocks.shape, None) if wanted is None else wanted.to_delayed()
        stride = max(4, math.ceil(math.sqrt(layer.size / _COARSE_SITES)))
        rows, columns = (
            [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
            for sizes in layer.chunks
        )
        indices = list(np.ndindex(blocks.shape))
        task = dask.delayed(partial(_survey_chunk, stride=stride, coding=coding))
        chunks = dask.compute(
            *(task(blocks[i, j], marks[i, j], (rows[i], columns[j])) for i, j in indices)
        )
        coarse = Cells.joined([chunk.coarse for chunk in chunks])
        if maps and len(coarse):  # So that the coarse cells determine the trend.
            spanning = _spanning(Cells.joined([chunk.spanning for chunk in chunks]), coding)
            coarse = Cells.joined([coarse, spanning]).distinct()
        return cls(dict(zip(indices, chunks, strict=True)), coarse, stride, coding, maps)

    def bands(self, layer: Any) -> Any:
        """The `layer` and then its covariates, all in each block."""
        return _with_maps(layer, self.maps)

    @property
    def n_observed(self) -> int:
        return sum(chunk.n_observed for chunk in self.chunks.values())

    @property
    def n_gaps(self) -> int:
        return sum(chunk.n_gaps for chunk in self.chunks.values())

    @property
    def spread(self) -> Cells:
        """The coarse cells, with the least and the greatest of all."""
        extremes = Cells.joined([chunk.extremes for chunk in self.chunks.values()]).extremes()
        return Cells.joined([self.coarse, extremes]).distinct()

    @property
    def sample(self) -> Floats:
        return self.spread.values

    def typical(self) -> Chunk:
        """Of the chunks that are rich in both data and gaps, that of the most usual variance."""
        chunks = [chunk for chunk in self.chunks.values() if chunk.n_observed]
        most = max(min(chunk.n_observed, chunk.n_gaps) for chunk in chunks)
        mixed = [chunk for chunk in chunks if 4 * min(chunk.n_observed, chunk.n_gaps) >= most]
        usual = np.mean([chunk.variance for chunk in chunks])
        return min(
            [c for c in mixed if c.variance] or chunks, key=lambda c: abs(c.variance - usual)
        )
