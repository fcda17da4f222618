"""Cells as points of the model's space."""

from dataclasses import dataclass, field

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Bools, Ints
from skcovprec.distributed._field import Rows
from skcovprec.distributed._survey import Cells, Spans
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._dataset import Dataset
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.rasters._covariates import Coding
from skcovprec.rasters._plane import Plane, even_step


@dataclass(frozen=True, eq=False)
class Space:
    """A raster's axes under a metric, and the coding of its covariates."""

    plane: Plane
    metric: str
    coding: Coding = field(default_factory=Coding)

    def sites(self, indices: tuple[Ints, Ints]) -> Sites:
        return Sites.from_coordinates(self.plane.points(indices), self.metric)

    def rows(self, cells: Cells) -> Rows:
        covariates = self.coding.columns(cells.covariates)
        return Rows(self.plane.points(cells.indices), covariates, cells.values)

    def dataset(self, cells: Cells) -> Dataset:
        return self.rows(cells).dataset(self.metric, self.coding.labels)

    @property
    def axes(self) -> Axes:
        corner = np.zeros(1, int)
        return self.sites((corner, corner)).axes

    def covariance(self, kernel: Kernel) -> Covariance:
        return stationary_covariance(kernel, self.axes)

    @property
    def wraps(self) -> bool:
        """Whether the last column is next to the first."""
        x = self.plane.axes[1]
        return self.metric == "lonlat" and float(np.ptp(x)) + 1.5 * abs(even_step(x) or 0) > 360

    def cells_from(self, span: slice, axis: int, index: Ints) -> Ints:
        """How many cells each `index` along `axis` lies outside `span`."""
        size = len(self.plane.axes[axis])
        turns = (-size, 0, size) if axis and self.wraps else (0,)
        each = [np.maximum(span.start - index - k, index + k - span.stop + 1) for k in turns]
        return np.min(each, axis=0).clip(min=0)

    def within(self, cells: Cells, spans: Spans, margins: tuple[int, int]) -> Bools:
        near = (self.cells_from(spans[k], k, cells.indices[k]) <= margins[k] for k in (0, 1))
        return np.logical_and(*near)
