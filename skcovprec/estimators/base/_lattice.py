"""The coordinates that an estimator on a lattice can take."""

import warnings
from typing import Any

from skcovprec.estimators.base._gp import BaseGP
from skcovprec.inference.data._dataset import Dataset


class LatticeGP(BaseGP):
    """Serves up to three flat coordinates, and recognises their grid."""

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
        n_coordinates = len(dataset.sites.axes.columns)
        if self.metric != "euclidean" or n_coordinates > 3:
            raise ValueError(
                f"A lattice is flat and has at most 3 axes, so it cannot serve metric="
                f"{self.metric!r} with {n_coordinates} coordinates. Use DifferenceFilterGP, "
                "or choose up to 3 projected coordinates with coords=."
            )
        return dataset.gridded
