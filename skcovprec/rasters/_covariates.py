"""Maps of other variables, on the cells of a raster, that explain its mean."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._typing import Floats
from skcovprec.rasters._plane import Plane
from skcovprec.rasters._scope import Indices


@dataclass(frozen=True, eq=False)
class Coding:
    """The `names` of some covariates, and for each that holds `classes` their codes."""

    names: tuple[str, ...] = ()
    classes: dict[str, Floats] = field(default_factory=dict)

    def columns(self, values: Floats) -> Floats:
        """From a column for each covariate. Each class but the first gets an indicator."""
        parts = (
            x[:, None] == self.classes[name][1:] if name in self.classes else x[:, None]
            for name, x in zip(self.names, values.T, strict=True)
        )
        return np.hstack([values[:, :0], *parts], dtype=float)

    @property
    def labels(self) -> list[str]:
        """Of the `columns`."""
        coded = {name: [f"{name}={x:g}" for x in codes[1:]] for name, codes in self.classes.items()}
        return [label for name in self.names for label in coded.get(name, [name])]


@dataclass(frozen=True, eq=False)
class Covariates:
    """`maps` are arrays of floats in memory or in chunks, with NaN where they have no value.

    Those that `classes` names hold codes of classes.
    """

    maps: Mapping[str, Any] = field(default_factory=dict)
    classes: Collection[str] = ()

    def __bool__(self) -> bool:
        return bool(self.maps)

    def window(self, spans: tuple[slice, ...]) -> "Covariates":
        return Covariates({k: np.asarray(x[spans]) for k, x in self.maps.items()}, self.classes)

    def table(self, plane: Plane, coding: Coding, cells: Indices) -> Floats:
        """The `X` of some cells, from maps in memory: coordinates, and then the coded columns."""
        points = plane.points(cells)
        values = np.column_stack(
            [points[:, :0], *(np.asarray(x)[cells] for x in self.maps.values())]
        )
        return np.hstack([points, coding.columns(values)])

    def usable(self, observed: Any, wanted: Any, label: str = "") -> tuple[Coding, Any, Any]:
        """For one layer: the coding, and the `observed` and the `wanted` cells that it covers."""
        if not self.maps:
            return Coding(), observed, wanted
        known, classes = np.isfinite(sum(self.maps.values())), {}
        observed = observed & known
        for name in self.classes:
            codes = np.asarray(np.unique(np.where(observed, self.maps[name], np.inf)), dtype=float)
            classes[name] = codes[np.isfinite(codes)]
            known = known & np.isin(self.maps[name], classes[name])
        if count := int((wanted & ~known).sum()):
            warnings.warn(
                f"{count:,} gaps{label} stay empty: a covariate has no value there, or a class "
                "that no observed cell has.",
                stacklevel=2,
            )
        return Coding(tuple(self.maps), classes), observed, wanted & known


def with_covariates(estimator: Any, X: Floats, coding: Coding) -> Any:
    """The `estimator` for a `table`, or an error if it takes no covariates."""
    if not (count := len(coding.labels)):
        return estimator
    if "coords" not in estimator.get_params(deep=False):
        raise ValueError(f"{type(estimator).__name__} has no coords, and so takes no covariates.")
    if estimator.coords is not None:
        return estimator
    return clone(estimator).set_params(coords=list(range(X.shape[1] - count)))
