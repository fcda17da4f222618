"""The rows that a model is fitted to, wherever they came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.latent._classifier import LatentGPClassifier
from skcovprec.rasters._fill import fit_for


@dataclass(frozen=True, eq=False)
class Rows:
    """The arguments of `fit`. The data frame `X` starts with `n_coords` coordinates.

    `y` is a data frame too if there are several variables. `name_row` says where in the input a
    row is. `labels` name the classes 1, 2, ... if they are words.
    """

    X: Any
    y: Any
    n_coords: int = 2
    name_row: Callable[[int], str] = "row {}".format
    noise_var: Floats | None = None
    censored: Floats | None = None
    exposure: Floats | None = None
    labels: tuple[str, ...] = ()

    @property
    def coordinates(self) -> Any:
        return self.X.iloc[:, : self.n_coords]

    @property
    def classes(self) -> Any:
        codes = self.y.astype(np.int64)
        return np.array(self.labels)[codes - 1] if self.labels else codes

    @property
    def _given(self) -> dict[str, Any]:
        names = "noise_var", "censored", "exposure"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def take(self, rows: Ints) -> "Rows":
        parts = {name: column[rows] for name, column in self._given.items()}
        return replace(self, X=self.X.iloc[rows], y=self.y[rows], **parts)

    def logged(self) -> "Rows":
        """A lognormal error of variance v about y has log(1 + v / y²) in logarithms."""
        noise = None if self.noise_var is None else np.log1p(self.noise_var / self.y**2)
        return replace(self, y=np.log(self.y), noise_var=noise)

    def fit(self, estimator: Any, targets: Any = None) -> Any:
        y = self.classes if isinstance(estimator, LatentGPClassifier) else self.y
        return fit_for(estimator, self.X, y, targets, **self._given)
