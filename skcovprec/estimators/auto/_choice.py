"""From the parameters of an `AutoKriging` to the estimator that wins its race."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.gaussian_process.kernels import Kernel
from sklearn.model_selection import check_cv

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._seeds import seed_from
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._target_places import target_coordinates
from skcovprec.estimators.base._gp import FEWER_SITES, BaseGP
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._predicting import squeezed
from skcovprec.geometry._folds import Fold, gap_folds
from skcovprec.geometry._sites import repeats
from skcovprec.inference._working_memory import iterative_fit_bytes
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Specification
from skcovprec.inference.selection._candidates import with_long_ratio_fixed
from skcovprec.inference.selection._race import (
    FEWEST_RACED,
    Candidate,
    Outcome,
    Race,
    first_candidates,
)

SHARED = ("coords", "metric", "n_jobs", "random_state", "verbose")
"""The parameters of `AutoKriging` that replace those of a candidate."""

_FOLDS, _MOST_TESTED = 10, 3000
# A long range can take hundreds of probes to pin down, and a map gains nothing by it.
_MANY_SITES, _FEW_PROBES = 20_000, 6


@dataclass(frozen=True, eq=False)
class Choice:
    """`winner` is not yet fitted, and starts from the kernel with which it was raced."""

    winner: BaseGP
    outcome: Outcome
    validation: str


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


def specification(estimator: BaseGP) -> Specification:
    """The exact model of an estimator's kernel and trend."""
    estimate = estimator.optimizer is not None
    return Specification(estimator.kernel, estimator.trend, bool(estimator.reml), estimate)


def _folds(auto: Any, inputs: Inputs, data: Observations, X_target: Any) -> tuple[list[Fold], str]:
    """Folds of the rows of `X`, and a description of them."""
    rng = np.random.default_rng(0 if auto.random_state is None else seed_from(auto.random_state))
    if isinstance(auto.cv, str | Integral):
        sites, targets = data.sites.gridded(), None
        if X_target is not None:
            targets = sites.embed(
                target_coordinates(X_target, inputs.X, inputs.columns(auto.coords))
            )
        folds = gap_folds(sites, targets, _FOLDS if auto.cv == "auto" else int(auto.cv), rng)
        folds = [Fold(data.rows[fold.train], data.rows[fold.test]) for fold in folds]
        how = "that are as far from the training sites as the places to be predicted are"
    else:
        pairs, every = (
            check_cv(auto.cv).split(inputs.X, squeezed(inputs.values)),
            np.arange(len(data.sites)),
        )
        folds, how = [Fold(every[train], every[test]) for train, test in pairs], "given by cv"
    if not folds or not all(len(fold.train) and len(fold.test) for fold in folds):
        raise ValueError("cv must give at least one split, with training and test rows.")
    tested = sum(len(fold.test) for fold in folds)
    counts = [-(-len(fold.test) * min(tested, _MOST_TESTED) // tested) for fold in folds]
    pairs = zip(folds, counts, strict=True)
    folds = [replace(fold, test=rng.permutation(fold.test)[:count]) for fold, count in pairs]
    return folds, f"validated at {sum(counts):,} held-out sites, in {len(folds)} folds {how}."


def _race(
    auto: Any, inputs: Inputs, given: list[Candidate] | None, X_target: Any
) -> tuple[Outcome, str]:
    dataset = inputs.dataset(inputs.columns(auto.coords), auto.metric)
    dataset = dataset.gridded if len(dataset.sites) > DENSE_LIMIT else dataset
    n_bytes = iterative_fit_bytes(dataset.sites, 0, dataset.values.shape[1] + 1)
    require_memory(n_bytes, f"A fit to {len(dataset.sites):,} sites", FEWER_SITES)
    data, obstacle = dataset.observations(), None
    if not data.residual_variance:
        obstacle = "no race was run, as the mean explains the data."
    elif len(np.unique(repeats(data.sites.points))) < FEWEST_RACED:
        obstacle = f"no race was run on under {FEWEST_RACED} sites."
    if obstacle:
        return Outcome((given or first_candidates(dataset))[:1], 0), obstacle
    folds, validation = _folds(auto, inputs, data, X_target)
    return Race(dataset, folds).run(given), validation


def choose(auto: Any, inputs: Inputs, X_target: Any) -> Choice:
    """Race the candidates of the `AutoKriging` that is `auto`."""
    estimators = [] if auto.candidates is None else _given_estimators(auto.candidates)
    given = [Candidate(f"candidates[{k}]", specification(x)) for k, x in enumerate(estimators)]
    outcome, validation = _race(auto, inputs, given or None, X_target)
    if given and (errors := outcome.errors):
        message = f"{len(errors)} of the candidates could not be tried. The first: {errors[0]}"
        warnings.warn(message, FitFailedWarning, stacklevel=3)
    best = outcome.candidates[outcome.winner]
    if given:
        winner = clone(estimators[outcome.winner])
        winner.set_params(kernel=None if winner.kernel is None else best.kernel)
    else:
        winner = DifferenceFilterGP(best.kernel, trend=best.model.trend, reml=best.model.reml)
        if len(inputs.table) > _MANY_SITES:
            winner.set_params(kernel=with_long_ratio_fixed(winner.kernel), n_probes=_FEW_PROBES)
    winner.set_params(**{name: getattr(auto, name) for name in SHARED})
    return Choice(winner, outcome, validation)
