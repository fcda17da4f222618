"""A regressor that predicts its own rows out of fold."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Floats, Ints

N_FOLDS = 5
_BOOSTED_FROM = 2000  # On fewer rows a forest is as good, and needs no rows to tell when to stop.
_ROWS_AT_ONCE = 50_000


def default_regressor(n_rows: int) -> Any:
    if n_rows < _BOOSTED_FROM:
        return ExtraTreesRegressor(60, min_samples_leaf=3, max_features=0.33)
    return HistGradientBoostingRegressor(
        learning_rate=0.07,
        max_iter=400,
        min_samples_leaf=30,
        max_features=0.33,
        l2_regularization=5.0,
        early_stopping=True,
        n_iter_no_change=15,
    )


def dealt(groups: Ints, rng: np.random.Generator) -> Ints:
    """A fold for each row, shared by the rows of a group."""
    distinct, number = np.unique(groups, return_inverse=True)
    return (rng.permutation(len(distinct)) % N_FOLDS)[number]


def _seeded(regressor: Any, seed: int) -> Any:
    """A clone, with `seed` wherever it or a part of it has none."""
    twin = clone(regressor)
    unset = (k for k, x in twin.get_params().items() if k.endswith("random_state") and x is None)
    return twin.set_params(**dict.fromkeys(unset, seed))


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """A regressor for each fold. New rows get their average, and the data `out_of_fold`.

    They take turns: scikit-learn's estimators change the warning filters, which threads share.
    OpenMP is held at one thread, so that results do not depend on the cores.
    """

    members: list[Any]
    out_of_fold: Floats

    @classmethod
    def fit(cls, regressor: Any, X: Floats, y: Floats, folds: Ints, seed: int) -> Self:
        members, out_of_fold = [], np.empty(len(y))
        with threadpool_limits(1, "openmp"):
            for k in np.unique(folds).tolist():
                held = folds == k
                members.append(_seeded(regressor, seed + k).fit(X[~held], y[~held]))
                out_of_fold[held] = np.ravel(members[-1].predict(X[held]))
                advance("regressors")
        return cls(members, out_of_fold)

    def predict(self, X: Floats) -> Floats:
        mean = np.empty(len(X))
        with threadpool_limits(1, "openmp"):
            for span in spans(len(X), _ROWS_AT_ONCE):
                mean[span] = np.mean([np.ravel(x.predict(X[span])) for x in self.members], axis=0)
        return mean
