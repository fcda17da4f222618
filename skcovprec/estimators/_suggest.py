"""Where to sample next."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils import check_scalar

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.base._access import fitted_model, running, split_rows
from skcovprec.estimators.base._predicting import FieldEstimator

# Each candidate in the pool costs a solve, so many sites get a smaller pool.
_POOL_TIMES_SITES, _SMALLEST_POOL = 2 * 10**7, 100


def _doubts(estimator: Any, candidates: ArrayLike, above: float | None) -> Floats:
    """What is to be lowered at each candidate."""
    if is_classifier(estimator):
        if above is not None:
            raise ValueError("above is a threshold on values, which a classifier does not have.")
        return 1 - np.sum(estimator.predict_proba(candidates) ** 2, axis=1)
    if above is None:
        doubts = estimator.predict(candidates, return_std=True, include_noise=False)[1] ** 2
    else:
        chance = estimator.predict_exceedance(candidates, above, include_noise=False)
        doubts = chance * (1 - chance)
    return doubts.reshape(len(doubts), -1)[:, 0]


def suggest_sites(
    estimator: Any, candidates: ArrayLike, n: int, above: float | None = None
) -> Ints:
    """The places where new samples would most lower the doubt in a map.

    They are picked one at a time, each allowing for those before it. The doubt is summed over
    the candidates, so these should cover the area of interest evenly. Of more than 2,000, a fixed
    sample is considered, which favours the doubtful ones.

    Parameters
    ----------
    estimator : fitted estimator of this package
        With several variables, replicates or classes, the first one's covariance is used.
    candidates : array-like of shape (m, n_features)
    n : int
    above : float, default=None
        None lowers the map's variance. A threshold lowers the doubt about where it is exceeded.

    Returns
    -------
    rows : ndarray of shape (n,)
        Indices into `candidates`, the most useful first.

    Examples
    --------
    >>> from skcovprec import DifferenceFilterGP
    >>> x = np.r_[np.linspace(0, 0.3, 15), np.linspace(0.7, 1, 15)][:, None]
    >>> y = np.sin(20 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 30)
    >>> places = np.linspace(0, 1, 11)[:, None]
    >>> print(places[suggest_sites(DifferenceFilterGP().fit(x, y), places, 1)])
    [[0.5]]
    """
    if not isinstance(estimator, FieldEstimator):
        raise TypeError(f"estimator must be a fitted one of skcovprec, got {estimator!r}.")
    model, rows = fitted_model(estimator), split_rows(estimator, candidates)
    check_scalar(n, "n", Integral, min_val=1, max_val=len(rows[0]))
    doubts = _doubts(estimator, candidates, above).clip(min=0.0)
    doubts = doubts / (doubts.max() or 1.0) + 1e-12
    size = max(
        2 * n, np.clip(_POOL_TIMES_SITES // len(model.data.sites), _SMALLEST_POOL, DENSE_LIMIT)
    )
    # Priority sampling, whose weights keep sums unbiased.
    priorities = doubts / np.random.default_rng(0).uniform(1e-12, 1, len(doubts))
    ranked = np.argsort(-priorities)
    pool, cut = ranked[:size], priorities[ranked[size]] if len(ranked) > size else 0.0
    targets = model.targets(rows[0][pool], rows[1][pool])
    with running(estimator):
        covariance = model.field.at(targets, False).covariance()[..., 0]
        whole = model.field.at(targets, True).moments()[1][:, 0] ** 2
        whole -= model.field.at(targets, False).moments()[1][:, 0] ** 2
    first = covariance.diagonal().clip(min=1e-300)
    noise = whole.clip(min=0.0) + np.median(model.data.noise) + 1e-9 * first.max()
    weights, picks = np.maximum(doubts[pool], cut) / (first + 1e-9 * first.max()), np.empty(n, int)
    for k in range(n):
        variances = covariance.diagonal().clip(min=0.0) + noise
        gains = np.einsum("ij,ij,j->i", covariance, covariance, weights) / variances
        gains[picks[:k]] = -1.0
        picks[k] = best = np.argmax(gains)
        covariance -= np.outer(covariance[best], covariance[best] / variances[best])
    return pool[picks]
