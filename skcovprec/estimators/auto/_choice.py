"""From the parameters of an `AutoKriging` to the estimator that wins its race."""

import warnings
from collections.abc import Iterator, Sequence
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
from skcovprec.estimators.auto._target_places import target_coordinates
from skcovprec.estimators.auto._time import with_time_last
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._driver import FEWER_SITES
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.geometry._sites import repeats
from skcovprec.geometry._tree import quick_tree
from skcovprec.inference._plan import Plan
from skcovprec.inference._working_memory import iterative_fit_bytes
from skcovprec.inference.data._bounds import check_bounds
from skcovprec.inference.data._default_kernels import data_variance, scaled_kernel, scaled_nugget
from skcovprec.inference.data._problem import Model, Start
from skcovprec.inference.data._warps import Bounds, WarpSetting
from skcovprec.inference.prediction._predictive import Targets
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
from skcovprec.kernels._radial import Matern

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
_OVERSHOOT, _N_PLACES = 1.05, 1000  # Beside the largest sample, the mean is a little above it.


@dataclass(frozen=True, eq=False)
class Choice:
    """`winner` is not yet fitted, and starts from the kernel with which it was raced."""

    winner: BaseGP
    outcome: Outcome
    validation: str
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
    settled: WarpSetting,
) -> tuple[Outcome, str]:
    """The outcome, and how it was validated.

    Given `estimators` are raced under each warp in turn.
    """
    dataset = inputs.dataset(timed or inputs.columns(auto.coords), auto.metric)
    n_bytes = iterative_fit_bytes(dataset.gridded.sites, 0, dataset.values.shape[1] + 1)
    require_memory(n_bytes, f"A fit to {len(dataset.sites):,} sites", FEWER_SITES)
    if not (dense := Plan(len(dataset.sites)).dense):
        read_ahead()
    dataset = dataset.screened(auto.copies, auto.outliers, auto.warp)
    dataset = dataset if dense else dataset.gridded
    kind = SpaceTimeRace if timed and not estimators else Race
    dataset = dataset.timed if kind is SpaceTimeRace else dataset
    warps = [settled or auto.warp]
    if warps == ["auto"]:
        warps = default_warps(dataset, bounds)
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
        return Outcome((given or first)[:1], 0), obstacle
    folds, validation = make_folds(auto, inputs, dataset, X_target, timed)
    race = kind(dataset, folds, bounds)
    return race.run(given) if given else race.run_default(warps), validation


def choose(auto: Any, inputs: Inputs, X_target: Any, warp: WarpSetting = None) -> Choice:
    """Race the candidates of the `AutoKriging` that is `auto`. `warp` settles its "auto"."""
    estimators = [] if auto.candidates is None else _given_estimators(auto.candidates)
    columns = inputs.columns(auto.coords)
    timed = with_time_last(inputs.X, inputs.table[:, columns.coordinates], columns, auto.metric)
    if estimators and timed != columns:  # Given kernels take the coordinates in the given order.
        timed = None
    bounds, found = check_bounds(auto.bounds), auto.bounds is None and auto.warp == "auto"
    if found:
        bounds = default_bounds(inputs.dataset(timed or columns, auto.metric))
    outcome, validation = _race(auto, inputs, estimators, X_target, timed, bounds, warp)
    if errors := outcome.errors:
        message = f"{len(errors)} of the candidates could not be tried. The first: {errors[0]}"
        warnings.warn(message, FitFailedWarning, stacklevel=3)
    best = outcome.candidates[outcome.winner]
    if estimators:
        winner = clone(estimators[outcome.winner % len(estimators)])
        winner.set_params(kernel=None if winner.kernel is None else best.kernel)
    else:
        winner = DifferenceFilterGP(best.kernel, reml=best.model.reml)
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
    return Choice(winner, outcome, validation, start)


def overshoots(winner: BaseGP, inputs: Inputs, X_target: Any, given: Columns) -> bool:
    """Whether a power or a logarithm takes the map above all the data, as it does in empty corners.

    Many sites have seen the largest values, and hold the field close to their own range. `given`
    are the columns of `X_target`.
    """
    model = fitted_model(winner)
    data, rng = model.data, np.random.default_rng(0)
    if winner.warp in (None, "normal-score") or not Plan(len(data.sites)).dense:
        return False
    assert model.value_range is not None
    known = inputs.table[:, model.columns.coordinates]
    places = rng.uniform(known.min(axis=0), known.max(axis=0), (_N_PLACES, known.shape[1]))
    if X_target is not None:
        places = target_coordinates(X_target, inputs.X, given, model.columns)
        places = rng.permutation(places)[:_N_PLACES]
    points = data.sites.embed(places)
    basis = data.trend.moved(data.basis[quick_tree(data.sites.points).query(points)[1]], points)
    mean = (
        replace(model, scale=None, hot_spots=None).predictor.at(Targets(points, basis), True).mean()
    )
    return bool(mean.max() > _OVERSHOOT * model.value_range[1])


def simpler_models(winner: BaseGP, any_warp: bool) -> Iterator[tuple[str, BaseGP]]:
    """What to fall back on, in words and unfitted. Normal scores cannot explode."""
    data = fitted_model(winner).data
    if any_warp and winner.warp not in (None, "normal-score"):
        plain = scaled_kernel(data.sites, 1.0, Matern, nu=0.5)
        yield "normal scores", clone(winner).set_params(kernel=plain, warp="normal-score")
    plain = scaled_kernel(data.sites, data_variance(data), Matern, nu=0.5)
    yield "an isotropic exponential", clone(winner).set_params(kernel=plain)
    nugget = scaled_nugget(data_variance(data), len(data.sites))
    yield "a pure nugget, which is flat,", clone(winner).set_params(kernel=nugget)
