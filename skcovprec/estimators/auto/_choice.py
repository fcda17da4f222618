"""From the parameters of an `AutoKriging` to the estimator that wins its race."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._read_ahead import read_ahead
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._folds import make_folds
from skcovprec.estimators.auto._time import with_time_last
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._driver import FEWER_SITES
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.geometry._sites import repeats
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import iterative_fit_bytes
from skcovprec.inference.data._bounds import check_bounds
from skcovprec.inference.data._problem import Model, Start
from skcovprec.inference.data._warps import Bounds
from skcovprec.inference.selection._candidates import (
    default_bounds,
    default_warps,
    with_ratio_fixed,
)
from skcovprec.inference.selection._race import (
    FEWEST_RACED,
    Candidate,
    Outcome,
    Race,
)
from skcovprec.inference.selection._space_time_race import SpaceTimeRace

SHARED = (
    "coords",
    "metric",
    "n_jobs",
    "random_state",
    "verbose",
    "error_bars",
    "outliers",
    "copies",
)
"""The parameters of `AutoKriging` that replace those of a candidate."""

# A long range can take hundreds of probes to pin down, and a map gains nothing by it.
_FEW_PROBES = 6


@dataclass(frozen=True, eq=False)
class Choice:
    """`winner` is not yet fitted, and starts from the kernel with which it was raced."""

    winner: BaseGP
    outcome: Outcome
    validation: str
    rule: str
    start: Start | None


def _given_estimators(candidates: Sequence[Any]) -> list[BaseGP]:
    if not len(candidates):
        raise ValueError("candidates is empty. Give at least one, or None for the default.")
    for number, candidate in enumerate(candidates):
        if not isinstance(candidate, Kernel | BaseGP):
            raise TypeError(
                f"candidates[{number}] is {candidate!r}. Each must be a kernel, or an "
                "estimator such as DifferenceFilterGP."
            )
    return [DifferenceFilterGP(x) if isinstance(x, Kernel) else x for x in candidates]


def _race(
    auto: Any,
    inputs: Inputs,
    estimators: list[BaseGP],
    X_target: Any,
    timed: Columns | None,
    bounds: Bounds,
) -> tuple[Outcome, str, str]:
    """The outcome, how it was validated, and the rule that chose the winner.

    Given `estimators` are raced under each warp in turn.
    """
    dataset = inputs.dataset(timed or inputs.columns(auto.coords), auto.metric)
    n_bytes = iterative_fit_bytes(dataset.gridded.sites, 0, dataset.values.shape[1] + 1)
    require_memory(n_bytes, f"A fit to {len(dataset.sites):,} sites", FEWER_SITES)
    if not (dense := Plan(len(dataset.sites)).dense):
        read_ahead()
    dataset = dataset.screened(auto.copies, auto.outliers)
    dataset = dataset if dense else dataset.gridded
    kind = SpaceTimeRace if timed and not estimators else Race
    if kind is SpaceTimeRace:
        dataset = replace(
            dataset, sites=replace(dataset.sites, axes=replace(dataset.sites.axes, timed=True))
        )
    warps = default_warps(dataset, bounds) if auto.warp == "auto" else [auto.warp]
    given = [
        Candidate(f"candidates[{k}]", replace(Model.of(x), warp=x.warp if warp is None else warp))
        for warp in warps
        for k, x in enumerate(estimators)
    ]
    data, obstacle = dataset.observations(), None
    if not data.residual_variance:
        obstacle = "no race was run, as the mean explains the data."
    elif len(np.unique(repeats(data.sites.points))) < FEWEST_RACED:
        obstacle = f"no race was run on under {FEWEST_RACED} sites."
    if obstacle:
        first = kind.first_candidates(dataset.warped(warps[0], bounds), warps[0])
        return Outcome((given or first)[:1], 0), obstacle, ""
    folds, validation = make_folds(auto, inputs, dataset, X_target, timed)
    race = kind(dataset, folds, bounds)
    return race.run(given) if given else race.run_default(warps), validation, race.rule


def choose(auto: Any, inputs: Inputs, X_target: Any) -> Choice:
    """Race the candidates of the `AutoKriging` that is `auto`."""
    estimators = [] if auto.candidates is None else _given_estimators(auto.candidates)
    columns = inputs.columns(auto.coords)
    timed = with_time_last(inputs.X, inputs.table[:, columns.coordinates], columns, auto.metric)
    if estimators and timed != columns:  # Given kernels take the coordinates in the given order.
        timed = None
    bounds, found = check_bounds(auto.bounds), auto.bounds is None and auto.warp == "auto"
    if found:
        bounds = default_bounds(inputs.dataset(timed or columns, auto.metric))
    outcome, validation, rule = _race(auto, inputs, estimators, X_target, timed, bounds)
    if errors := outcome.errors:
        message = f"{len(errors)} of the candidates could not be tried. The first: {errors[0]}"
        warnings.warn(message, FitFailedWarning, stacklevel=3)
    best = outcome.candidates[outcome.winner]
    if estimators:
        winner = clone(estimators[outcome.winner % len(estimators)])
        winner.set_params(kernel=None if winner.kernel is None else best.kernel)
    else:
        winner = DifferenceFilterGP(best.kernel, trend=best.model.trend, reml=best.model.reml)
        if Plan(len(inputs.table)).thrifty:
            winner.set_params(kernel=with_ratio_fixed(winner.kernel), n_probes=_FEW_PROBES)
            if timed:  # Exact steps would be most of the fit.
                winner.set_params(likelihood="vecchia")
    winner.set_params(warp=best.model.warp, **{name: getattr(auto, name) for name in SHARED})
    if found and bounds == (0, None) and best.model.warp is not None and inputs.values.all():
        bounds = None  # The warp itself keeps the map from being negative.
    winner.set_params(bounds=bounds or winner.bounds)
    if timed and timed != columns:
        winner.set_params(coords=timed.coordinates)
    start = Start(best.trial.order) if best.trial and not estimators else None
    return Choice(winner, outcome, validation, rule, start)
