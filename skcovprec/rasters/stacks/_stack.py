"""Filling a stack: each layer is a guess from the others, plus its kriged departures from that."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import serial_blas, thread_map, threads
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._terms import in_terms
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.base._predicting import FieldEstimator
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._predictive import KnownNormal, Tails
from skcovprec.rasters._covariates import Covariates, with_covariates
from skcovprec.rasters._fill import fit_for
from skcovprec.rasters._plane import Plane, cell_name
from skcovprec.rasters._statistics import Statistics
from skcovprec.rasters.stacks._guess import N_ROWS, Recipe, total_variance
from skcovprec.rasters.stacks._planning import Plan, Planner
from skcovprec.rasters.stacks._tiles import HALO, Index, Tiles


@dataclass(frozen=True, eq=False)
class Task:
    """What is wanted of a stack.

    `estimator` makes one for the departures at some points. It kriges the `area` in the coordinates
    of `plane`. `statistics` are of the values, and the guess is of those after `warp`.
    `outliers` is the estimator's. The `covariates` explain the mean of the departures.
    """

    estimator: Callable[[Floats, Floats], Any]
    plane: Plane
    area: Bools
    warp: Warp | None = None
    statistics: Statistics = Statistics()  # noqa: RUF009  It is frozen.
    n_jobs: int | None = None
    outliers: str = "downweight"
    covariates: Covariates = Covariates()  # noqa: RUF009


def as_field(values: Any, warp: Warp | None) -> Any:
    """After the `warp`, with NaN in every gap."""
    known = np.where(np.isfinite(values), values, np.nan)
    if warp is None:
        return known
    return np.where(np.isnan(known), np.nan, warp.forward(known.astype(float)))


def _from_fixed_kernel(model: Any, gaps: Bools, corner: Index) -> Floats:
    """As `Stack._kriged`, in a tile. `model` is fitted, or with no data is the prior's std."""
    moments = np.where(gaps, np.zeros((3, 1, 1)), np.nan)
    if isinstance(model, float):
        moments[1, gaps] = model
    elif gaps.any():
        moments[:2, gaps] = model.predict(np.argwhere(gaps) + corner, return_std=True)
    return moments


def _results(
    statistics: Statistics, warp: Warp | None, layer: Any, guess: Floats, departures: Floats
) -> Any:
    """`departures` has their mean, their std, and one over their tails' degrees of freedom."""
    results = statistics.at_observed(layer)
    gaps = ~np.isfinite(layer) & np.isfinite(departures[0])
    mean, std = guess[0] + departures[0], np.sqrt(total_variance(guess, departures[1] ** 2))
    if gaps.any():
        tails = Tails(float(1 / departures[2][gaps][0]) if departures[2][gaps][0] else np.inf)
        normal = KnownNormal(mean[gaps, None], std[gaps, None], tails=tails)
        results[:, gaps] = statistics.of(normal, warp)
    return results


class Stack:
    """`values` has the shape (layers, y, x). A subclass keeps them in chunks."""

    def __init__(self, values: Any, times: Floats, task: Task) -> None:
        self.values, self.task, self._field = values, task, self._apply(as_field, values, task.warp)
        self._tiles = self._tiling()
        self._planner = Planner(self._field, times, task.area)
        self.counts = self._planner.counts

    def _tiling(self) -> Tiles:
        return Tiles.of(self.values.shape[1:])

    def _apply(self, function: Callable[[Any, Any], Any], values: Any, setting: Any) -> Any:
        """A `function` of each cell by itself."""
        return function(values, setting)

    def _guess(self, recipe: Recipe, layer: int) -> Any:
        tiles, layers = self._tiles, np.r_[recipe.donors.layers, layer]

        def piece(index: Index) -> Floats:
            at = tiles.spans(index, HALO)
            return recipe.guess(self._field[:, at[0], at[1]][layers], self.task.area[at])

        every = [index for row in tiles.indices for index in row]
        pieces = dict(zip(every, thread_map(piece, every), strict=True))
        blend = tiles.blended
        return np.block(
            [[blend(k, [pieces[x] for x in tiles.around(k)]) for k in row] for row in tiles.indices]
        )

    def _kriged(self, departures: Any, layer: int, label: str) -> Any:
        """Mean, std and one over the tails' degrees of freedom, in the gaps that are wanted."""
        task, seen = self.task, np.isfinite(departures)
        coding, seen, gaps = task.covariates.usable(seen, task.area & ~seen, label)
        moments, sites, cells = (
            np.full((3, *seen.shape), np.nan),
            np.nonzero(seen),
            np.nonzero(gaps),
        )
        if not (seen.any() and gaps.any()):
            return moments
        X, targets = (task.covariates.table(task.plane, coding, x) for x in (sites, cells))
        y = departures[sites].astype(float)

        def name_row(row: int) -> str:
            return cell_name(["y", "x"], task.plane.axes, (i[row] for i in sites)) + label

        estimator = with_covariates(task.estimator(X[:, :2], y), X, coding)
        with in_terms(row=name_row, value=self.values[layer][sites].__getitem__):
            fitted = fit_for(estimator, X, y, targets)
        moments[:2, gaps] = fitted.predict(targets, return_std=True)
        scale = fitted_model(fitted).scale if isinstance(fitted, FieldEstimator) else None
        moments[2, gaps] = 1 / scale.tails.df if scale else 0.0
        return moments

    def _over_gaps(self, function: Callable[[Bools, Index], Floats], departures: Any) -> Any:
        """Three rows from the gaps that are wanted, and the corner of the window that has them."""
        return function(self.task.area & np.isnan(departures), (0, 0))

    def _combined(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return function(*arrays)

    def _observed(self, departures: Any) -> tuple[Any, Floats]:
        """The indices and values of the cells of a layer that has few."""
        return np.argwhere(np.isfinite(departures)), departures[np.isfinite(departures)]

    def _conditioned(self, kernel: Kernel, departures: Any) -> Any:
        cells, y = self._observed(departures)
        if not len(y):
            return float(np.sqrt(kernel.diag(np.zeros((1, 2)))[0]))
        some = slice(None, None, 1 + len(y) // DENSE_LIMIT)
        model = DifferenceFilterGP(kernel, trend=None, optimizer=None, n_jobs=self.task.n_jobs)
        return model.fit(cells[some], y[some])

    def n_gaps(self, layer: int) -> int:
        """Of those that are to be filled."""
        return int((np.isnan(self._field[layer]) & self.task.area).sum())

    def fill(self, layer: int, label: str = "") -> tuple[Any, Plan | None]:
        """The statistics of a layer along a first axis, and its plan unless it is left as it is."""
        task, values, field = self.task, self.values[layer], self._field[layer]
        if not self.n_gaps(layer):
            return task.statistics.at_observed(values), None
        with threads(task.n_jobs), serial_blas:
            plan = self._planner.plan(layer)
            if not (plan.recipe or self.counts[layer]):
                return task.statistics.at_observed(values), None
            guess = np.stack([np.zeros_like(field)] * N_ROWS)
            guess = self._guess(plan.recipe, layer) if plan.recipe else guess
        departures = field - guess[0]
        if plan.kernel is None:
            moments = self._kriged(departures, layer, label)
        else:
            model = self._conditioned(plan.kernel, departures)
            moments = self._over_gaps(partial(_from_fixed_kernel, model), departures)
        finish = partial(_results, task.statistics, task.warp)
        return self._combined(finish, values, guess, moments), plan
