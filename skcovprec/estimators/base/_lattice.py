"""The coordinates that an estimator on a lattice can take."""

import warnings
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._approximate import ApproximateGP
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._projection import ProjectedAxes, ProjectedBoxes, projected
from skcovprec.inference.data._dataset import Dataset

_MOST_DISTORTION = 0.1  # That of a cap with a radius of 50°.


def _on_a_plane(dataset: Dataset) -> Dataset:
    sites, projection = projected(dataset.sites)
    if projection.distortion > _MOST_DISTORTION:
        raise ValueError(
            "A lattice is flat, and these sites cover too much of the globe: a projection would "
            f"distort their distances by {projection.distortion:.0%}, where {_MOST_DISTORTION:.0%} "
            "is allowed. Use DifferenceFilterGP or TaperedMLE, which measure on the sphere."
        )
    return replace(dataset, sites=sites, labels=["east_km", "north_km", *dataset.labels[3:]])


class LatticeGP(ApproximateGP):
    """Serves up to three coordinates, projects a region of the globe, and recognises a grid."""

    def _coords(self, n_columns: int) -> Any:
        if self.coords is None and n_columns > 3:
            warnings.warn(
                f"X has {n_columns} columns, and a lattice at most 3 axes. The first two are taken "
                "as coordinates and the others as covariates. Choose them with coords=.",
                stacklevel=4,
            )
            return [0, 1]
        return self.coords

    def _arranged(self, dataset: Dataset) -> Dataset:
        if (n_coordinates := len(dataset.sites.axes.columns)) > 3:
            raise ValueError(
                f"A lattice is flat and has at most 3 axes, so it cannot serve {n_coordinates} "
                "coordinates. Use DifferenceFilterGP, or choose up to 3 with coords=."
            )
        return (_on_a_plane(dataset) if dataset.sites.axes.sphere else dataset).gridded

    def _layout_notes(self) -> list[str]:
        if not isinstance(axes := self._fitted.posterior.data.sites.axes, ProjectedAxes):
            return []
        plane = axes.projection
        return [
            f"Longitude and latitude are projected to km ({type(plane).__name__.lower()}, "
            f"about {plane.lon:.4g}°, {plane.lat:.4g}°), which distorts short distances among "
            f"the sites by at most {plane.distortion:.2%}."
        ]

    def _boxes(self, centres: Floats, size: ArrayLike) -> Boxes:
        boxes, axes = super()._boxes(centres, size), self._model.data.sites.axes
        if isinstance(axes, ProjectedAxes):
            return ProjectedBoxes.of(centres, boxes.size, axes)
        return boxes
