"""Checking what the user passes."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_X_y

from skcovprec._runtime._terms import row_name
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns, split_columns
from skcovprec.estimators.base._encoding import Encoding, column_names
from skcovprec.estimators.base._shrinkage import Shrinkage, leading_components
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._problem import Start
from skcovprec.inference.data._warps import WarpSetting


def refuse_masked(**arrays: Any) -> None:
    """Validation would drop a mask silently, and use what lies under it as data."""
    for name, array in arrays.items():
        if isinstance(array, np.ma.MaskedArray) and (count := np.ma.count_masked(array)):
            raise ValueError(
                f"{name} has {count} masked value(s), which cannot be used as data. Pass only "
                "the rows without a mask."
            )


def check_noise(noise_var: ArrayLike | None, n_rows: int) -> Floats:
    """Each row's known error variance."""
    noise = np.asarray(0.0 if noise_var is None else noise_var, dtype=float)
    if noise.shape not in ((), (n_rows,)):
        raise ValueError(
            f"noise_var must be a number or have shape ({n_rows},), got shape {noise.shape}."
        )
    noise = np.broadcast_to(noise, n_rows)
    if len(bad := np.flatnonzero(~(np.isfinite(noise) & (noise >= 0)))):
        raise ValueError(
            f"noise_var must be finite and not negative, but {row_name(bad[0])} has "
            f"{noise[bad[0]]}."
        )
    return noise


def check_censored(censored: ArrayLike | None, n_rows: int) -> Floats | None:
    """Each row's side, or None if no row is censored."""
    refuse_masked(censored=censored)
    if np.asarray(censored).dtype == bool and np.any(censored):
        raise ValueError(
            "censored must say the side, which True does not: -1 for a value under a limit of "
            "detection, as in -1 * mask, and +1 for one above a limit."
        )
    sides = np.asarray(0.0 if censored is None else censored, dtype=float)
    if sides.shape not in ((), (n_rows,)):
        raise ValueError(
            f"censored must be a number or have shape ({n_rows},), got shape {sides.shape}."
        )
    sides = np.broadcast_to(sides, n_rows)
    if len(bad := np.flatnonzero(~np.isin(sides, (-1, 0, 1)))):
        raise ValueError(
            f"censored must be -1, 0 or 1, but {row_name(bad[0])} has {sides[bad[0]]:g}."
        )
    return sides if sides.any() else None


def check_size(size: ArrayLike, n_coordinates: int, sphere: bool) -> Floats:
    """The sides of a block."""
    try:
        sides = np.broadcast_to(np.asarray(size, dtype=float), n_coordinates)
    except (TypeError, ValueError):
        raise ValueError(
            f"size must be one number, or one for each of the {n_coordinates} coordinate(s); got "
            f"{size!r}. For blocks of several sizes, make one call for each."
        ) from None
    if not np.all(np.isfinite(sides) & (sides >= 0)):
        raise ValueError(f"size must be finite and not negative, got {size!r}.")
    if sphere and (sides[0] > 360 or sides[1] > 180):
        raise ValueError(
            f"With metric='lonlat', size is in degrees, at most 360 by 180; got {size!r}."
        )
    return sides


def check_levels(quantiles: ArrayLike) -> Floats:
    levels = np.atleast_1d(np.asarray(quantiles, dtype=float))
    if levels.ndim > 1 or not len(levels) or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            "quantiles must list levels strictly between 0 and 1, such as [0.05, 0.95]; got "
            f"{quantiles!r}."
        )
    return levels


def check_threshold(threshold: ArrayLike, n_rows: int) -> Floats:
    """As a column."""
    values = np.asarray(threshold, dtype=float)
    if values.shape not in ((), (n_rows,)) or np.isnan(values).any():
        raise ValueError(f"threshold must be a number, or one for each of the {n_rows} rows of X.")
    return values.reshape(-1, 1)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The arguments of `fit`, checked once for all the estimators that are fitted to them.

    `censored` is -1 or +1 where a value is an upper or a lower limit, and else 0. `names` are those
    of the variables, or of the classes that the values number. `raced` says that we chose the
    kernel in a race on these data, so it has priors and its bounds are not the user's. `start` is
    what that race found out, and `raced_warp` the setting by which it judged wild values. Unless
    it `shrinks`, every covariate is a fixed effect.
    """

    X: Any
    encoding: Encoding
    table: Floats
    values: Floats
    noise: Floats
    exposure: Floats | None = None
    censored: Floats | None = None
    names: Any = None
    raced: bool = False
    raced_warp: WarpSetting = None
    start: Start | None = None
    shrinks: bool = True
    _datasets: dict[Any, tuple[Encoding, Dataset]] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        noise_var: ArrayLike | None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """`estimator` gives `coords`, and its name to messages."""
        refuse_masked(X=X, y=y, noise_var=noise_var)
        encoding = Encoding.of(X, estimator.coords)
        table, target = check_X_y(
            encoding.apply(X),
            y,
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
            estimator=estimator,
        )
        values = np.asarray(target, dtype=np.float64).reshape(len(table), -1)
        noise, sides = check_noise(noise_var, len(table)), check_censored(censored, len(table))
        if sides is not None and values.shape[1] > 1:
            raise ValueError("censored needs one column of y. Fit each replicate by itself.")
        return cls(X, encoding, table, values, noise, censored=sides, shrinks=estimator._shrinks)

    def columns(self, coords: Any) -> Columns:
        """With no `coords`, every column but those of classes is a coordinate."""
        width = self.table.shape[1]
        if coords is None and self.encoding.classes:
            coords = [j for j in range(width) if j not in self.encoding.classes]
        return split_columns(coords, width, column_names(self.X))

    def dataset(self, columns: Columns, metric: str) -> Dataset:
        return self.coded(columns, metric)[1]

    def coded(self, columns: Columns, metric: str) -> tuple[Encoding, Dataset]:
        """The data, and the encoding that gives new rows the same covariates."""
        key = tuple(columns.coordinates), metric
        if key not in self._datasets:
            sites = Sites.from_coordinates(self.table[:, columns.coordinates], metric)
            timed = any(column in self.encoding.dates for column in columns.coordinates)
            sites = replace(sites, axes=replace(sites.axes, timed=timed))
            encoding, covariates = self._covariates(columns)
            rows = sites, covariates, self.values, self.noise
            labels = encoding.labels(columns, sites.axes.sphere)
            has_classes = bool(encoding.classes or encoding.shrinkage)
            dataset = Dataset(*rows, labels, has_classes, censored=self.censored)
            self._datasets[key] = encoding, dataset
        return self._datasets[key]

    def _responses(self) -> Floats:
        """What random effects are learnt from: each variable, or each class but the first."""
        if self.names is None:
            return leading_components(
                self.values / (1 if self.exposure is None else self.exposure[:, None])
            )
        if self.values.shape[1] == len(self.names):
            return self.values
        return 1.0 * (self.values == np.arange(1, len(self.names)))

    def _covariates(self, columns: Columns) -> tuple[Encoding, Floats]:
        table, counts = self.table, {j: len(x) for j, x in self.encoding.classes.items()}
        shares = {
            j: np.bincount(table[:, j].astype(int), minlength=k) / len(table)
            for j, k in counts.items()
        }
        needed = Shrinkage.needed(table, columns.covariates, counts) if self.shrinks else None
        encoding = replace(self.encoding, shares=shares, shrinkage=needed)
        fixed = encoding.fixed_effects(table, columns)
        if needed is None:
            return encoding, fixed
        points = table[:, sorted(columns.coordinates)]
        shrinkage, effects = needed.fitted(table, fixed, points, self._responses())
        return replace(encoding, shrinkage=shrinkage), np.hstack([fixed, effects])
