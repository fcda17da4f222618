"""The folds on which `AutoKriging` races its candidates."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from skcovprec._runtime._seeds import seed_from
from skcovprec.estimators.auto._target_places import target_coordinates
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._predicting import squeezed
from skcovprec.geometry._folds import Fold, gap_folds
from skcovprec.geometry._time_folds import space_time_folds
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._observations import Observations

_FOLDS, _MOST_TESTED = 10, 3000


def _splits(
    auto: Any,
    inputs: Inputs,
    data: Observations,
    X_target: Any,
    timed: Columns | None,
    rng: np.random.Generator,
) -> list[Fold]:
    if not isinstance(auto.cv, str | Integral):
        every, pairs = (
            np.arange(data.n_rows),
            check_cv(auto.cv).split(inputs.X, squeezed(inputs.values)),
        )
        return [Fold(every[train], every[test]) for train, test in pairs]
    sites, targets = data.sites.gridded(), None
    if X_target is not None:
        targets = sites.embed(
            target_coordinates(X_target, inputs.X, inputs.columns(auto.coords), timed)
        )
    split = space_time_folds if timed else gap_folds
    folds = split(sites, targets, _FOLDS if auto.cv == "auto" else int(auto.cv), rng)
    return [Fold(data.rows[fold.train], data.rows[fold.test]) for fold in folds]


def make_folds(
    auto: Any, inputs: Inputs, dataset: Dataset, X_target: Any, timed: Columns | None
) -> tuple[list[Fold], str]:
    """Folds of the rows of `X`, and a description of them.

    Copies and wild values are not tested, and no row is predicted from another at its own place.
    `timed` are the columns of the `dataset` if its last coordinate is a time.
    """
    rng = np.random.default_rng(0 if auto.random_state is None else seed_from(auto.random_state))
    splits = _splits(auto, inputs, dataset.observations(), X_target, timed, rng)
    if not splits or not all(len(fold.train) and len(fold.test) for fold in splits):
        raise ValueError("cv must give at least one split, with training and test rows.")
    tested, unfit, folds = (
        sum(len(fold.test) for fold in splits),
        np.r_[dataset.copies[0], dataset.wild],
        [],
    )
    for fold in splits:
        count = -(-len(fold.test) * min(tested, _MOST_TESTED) // tested)
        test = rng.permutation(fold.test[~np.isin(fold.test, unfit)])[:count]
        train = fold.train[~np.isin(dataset.places[fold.train], dataset.places[test], kind="table")]
        if len(test):
            folds.append(Fold(train if len(train) else fold.train, test))
    how = "that are as far from the training sites as the places to be predicted are"
    how = "of places or times like those to be predicted" if timed else how
    how = how if isinstance(auto.cv, str | Integral) else "given by cv"
    tested = sum(len(fold.test) for fold in folds)
    return folds, f"validated at {tested:,} held-out sites, in {len(folds)} folds {how}."
