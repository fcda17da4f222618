"""How well a fitted model predicts values that it is not shown, with its kernel kept.

Nothing is fitted again but the local error bars, which no value may both teach and test.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from skcovprec._runtime._sizes import DENSE_LIMIT, FEW_SITES
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.report._cokriging import validated_samples
from skcovprec.geometry._folds import Fold
from skcovprec.inference._plan import Plan
from skcovprec.inference.cokriging._estimation import CoregionalFit
from skcovprec.inference.data._copies import places
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._vecchia_search import order_for
from skcovprec.inference.prediction._moving_neighbourhood import MovingNeighbourhood
from skcovprec.inference.prediction._predictive import NORMAL_TAILS, KnownNormal, with_std
from skcovprec.inference.prediction._scores import HeldOut
from skcovprec.inference.prediction._subset_kriging import CLOSE
from skcovprec.inference.selection._fold_kriging import krige_folds, spanning
from skcovprec.kernels._translate import translate

ONE_AT_A_TIME = "one at a time"
_N_NEIGHBOURS = 60  # From which a row of large data is kriged.
_HIDDEN_SHARE = 0.1  # Of the sites, at most, when the error bars of single rows are learnt.
_MOST_TESTED = 3000


def is_scored(data: Observations) -> Bools:
    """Wild values, which have been given a huge error, are not."""
    return data.reported[1] <= 100 * data.residual_variance


def fair_folds(
    data: Observations, splits: Iterable[tuple[Ints, Ints]], scored: Bools
) -> list[Fold]:
    """Folds of positions in `data`, from splits of the user's rows.

    No row is predicted from another at its own place, and the training rows determine the mean.
    """
    place, rng, folds = places(data.sites.points), np.random.default_rng(0), []
    pairs = [[np.flatnonzero(np.isin(data.rows, rows)) for rows in split] for split in splits]
    share = _MOST_TESTED / max(sum(len(test) for _, test in pairs), _MOST_TESTED)
    for train, test in pairs:
        test = np.sort(rng.permutation(test[scored[test]])[: int(np.ceil(share * len(test)))])
        if len(train := train[~np.isin(place[train], place[test])]):
            train = spanning(data, train)
            if len(test := test[~np.isin(place[test], place[train])]):
                folds.append(Fold(train, test))
    if not folds:
        raise ValueError("no fold has values to test.")
    return folds


def scored(name: str, model: FittedModel, rows: Ints, field: KnownNormal) -> HeldOut:
    """From the `field` at these positions. A value's error bar includes its own known error."""
    (mean, std, factor), noise = field.stretched_moments(), model.data.reported[1][rows, None]
    field = KnownNormal(mean, np.sqrt(std**2 + noise / factor**2), factor, field.tails)
    return HeldOut.of_field(name, model.data, rows, field, model.warp)


def _calibrated(
    name: str, model: FittedModel, folds: Sequence[Fold], moments: Sequence[Sequence[Floats]]
) -> HeldOut:
    """From the model's own mean and std at the test sites of each fold."""
    scales, parts = model.scale.without(folds) if model.scale else [None] * len(folds), []
    for fold, (mean, std), scale in zip(folds, moments, scales, strict=True):
        factor = scale.at(model.data.sites.points[fold.test])[:, None] if scale else 1.0
        field = KnownNormal(mean, std, factor, scale.tails if scale else NORMAL_TAILS)
        parts.append(scored(name, model, fold.test, field))
    return HeldOut.joined(parts)


def _singly(model: FittedModel, rows: Ints, mean: Floats, std: Floats) -> HeldOut:
    every = np.arange(len(model.data.sites))
    count = min(int(np.ceil(len(rows) / len(every) / _HIDDEN_SHARE)), len(rows))
    dealt = np.array_split(np.random.default_rng(0).permutation(len(rows)), count)
    folds = [Fold(np.delete(every, rows[k]), rows[k]) for k in dealt]
    return _calibrated(ONE_AT_A_TIME, model, folds, [(mean[k], std[k]) for k in dealt])


def left_out(model: FittedModel, wanted: Bools | bool = True) -> HeldOut:
    """Each of the positions `wanted`, or of a sample of them, given all the other rows.

    In large data it is given its nearest ones.
    """
    data = model.data
    data.require_dispensable()
    if len(rows := np.flatnonzero(is_scored(data) & wanted)) < 2:
        raise ValueError("too few rows can be left out.")
    rows = rows[:: -(-len(rows) // DENSE_LIMIT)]
    covariance = translate(model.kernel, data.sites.axes).fixed().stationary
    if Plan(len(data.sites)).exact_validation or not (
        covariance and model.posterior.follows_kernel
    ):
        mean, std = model.field.left_out().moments()
        return _singly(model, rows, mean[rows], std[rows])
    near = model.posterior
    if not isinstance(near, MovingNeighbourhood):
        near = MovingNeighbourhood(data, covariance, _N_NEIGHBOURS)
    return _singly(model, rows, *with_std(*near.each_without_itself(rows)))


def in_folds(name: str, model: FittedModel, folds: Sequence[Fold]) -> HeldOut:
    """By the fold kriging of the race, which is that of the exact model."""
    problem, known = Problem(model.data, model.kernel, False, False), model.data.reported[1]
    covariance = None if problem.plan.few else problem.covariance.stationary
    found = krige_folds(
        problem, folds, order_for(model.data.sites, covariance) if covariance else None
    )
    moments = [
        (mean, np.sqrt((std**2 - known[fold.test, None]).clip(min=0.0)))
        for fold, (mean, std) in zip(folds, found, strict=True)
    ]
    return _calibrated(name, model, folds, moments)


def samples_left_out(fit: CoregionalFit, models: Sequence[FittedModel]) -> list[HeldOut]:
    """For each variable, with each sample left out as a whole."""
    posterior, variables, found = fit.posterior, fit.posterior.variables, []
    chosen = validated_samples(
        variables, FEW_SITES if posterior.factorization.iterative else DENSE_LIMIT
    )
    mean, variance = posterior.samples_left_out(chosen, whole=True, effort=CLOSE)
    for j, (member, model) in enumerate(zip(variables.members, models, strict=True)):
        samples = variables.samples.labels[0][variables.positions[j]]
        wild = np.isin(member.rows[member.data.rows], member.wild)
        rows = np.flatnonzero(np.isin(samples, chosen) & ~wild)
        at, unit = np.searchsorted(chosen, samples[rows]), variables.units[j]
        found.append(
            _singly(model, rows, unit * mean[at, j, None], unit * np.sqrt(variance[at, j, None]))
        )
    return found
