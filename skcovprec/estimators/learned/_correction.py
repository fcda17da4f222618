"""What a regressor can tell of the kriging's error from a place and its neighbours.

It learns from rows that are kriged without themselves, and from rows that are kriged from as far
as the targets are. How much of its correction holds, and how large the errors then are, are found
out of fold for each range of the kriging's own std.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from sklearn.ensemble import HistGradientBoostingRegressor

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._validation import is_scored
from skcovprec.estimators.learned._covariates import strongest
from skcovprec.estimators.learned._regressors import CrossFitted, dealt
from skcovprec.geometry._folds import Fold
from skcovprec.geometry._tree import quick_tree
from skcovprec.inference.calibration._regression import tails_of
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.gaussian._vecchia_search import order_for
from skcovprec.inference.prediction._predictive import Tails, Targets
from skcovprec.inference.selection._fold_kriging import krige_folds
from skcovprec.kernels._translate import translate

FEWEST_ROWS = 500  # On fewer, no correction could be told from chance.
_N_NEIGHBOURS, _N_LAGS, _N_COMPARED = 16, 3, 8
_ROWS_PER_RANGE, _MOST_RANGES = 500, 8  # So many rows tell a coverage to one point in a hundred.
_LEAST_GAIN, _LEAST_SCORE = 0.01, 3.0  # As a share of the squared error, and in standard errors.
_BEYOND = 1.5  # At this multiple of the largest std that it has seen, the correction has faded out.
_LARGEST_ERROR = 6.0  # In the kriging's std. Larger ones would be all that a regressor fits.
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class Kriged:
    """Places, their `features`, and the kriging's `mean` and `std` of a measurement there."""

    targets: Targets
    features: Floats
    mean: Floats
    std: Floats

    def __getitem__(self, rows: Any) -> "Kriged":
        targets = Targets(self.targets.points[rows], self.targets.basis[rows])
        return Kriged(targets, self.features[rows], self.mean[rows], self.std[rows])


class Neighbours:
    """Describes places by the rows of the data that are nearest in the kernel's own metric."""

    def __init__(self, model: FittedModel, features: Floats) -> None:
        data, found = model.data, model.posterior.trend
        self._coef = (data.offset + found.coef)[:, 0]
        self._residuals = (data.values - data.basis @ found.coef)[:, 0]
        self._trend, self._origin = data.basis @ self._coef, data.sites.points.mean(axis=0)
        centred = data.sites.points - self._origin
        covariance = translate(model.kernel, data.sites.axes).stationary
        self._whitening = covariance.whitening(centred) if covariance else np.eye(centred.shape[1])
        self._space = centred @ self._whitening
        self._compared = strongest(features, self._trend + self._residuals, _N_COMPARED)
        self._features = features[:, self._compared]

    def describe(self, at: Kriged, tree: Any, rows: Ints, own: Ints | None = None) -> Floats:
        """By the `rows` that `tree` holds, without each place's `own` row."""
        centred = at.targets.points - self._origin
        space = centred @ self._whitening
        ranks = np.arange(1, _N_NEIGHBOURS + 1 + (own is not None)).clip(max=len(rows))
        near = rows[tree.query(space, ranks)[1].clip(max=len(rows) - 1)]
        if own is not None:
            last = np.argsort(near == own[:, None], axis=1, kind="stable")
            near = np.take_along_axis(near, last[:, :-1], axis=1)
        lags, trend = self._space[near] - space[:, None], at.targets.basis @ self._coef
        distances = np.linalg.norm(lags, axis=2)
        said = (self._residuals[near] - (at.mean - trend)[:, None]) / at.std[:, None]
        half = said[:, : _N_NEIGHBOURS // 2]
        return np.column_stack(
            [
                *(at.features, centred, at.mean, at.std, trend, at.mean - trend),
                at.features[:, self._compared] - self._features[near].mean(axis=1),
                trend - self._trend[near].mean(axis=1),
                *(said, said.mean(axis=1), said.std(axis=1), np.median(said, axis=1)),
                *(said[:, :2].mean(axis=1), said[:, :4].mean(axis=1), np.median(half, axis=1)),
                *(half.std(axis=1), half.min(axis=1), half.max(axis=1)),
                distances[:, [0, 1, 3, -1]],
                lags[:, :_N_LAGS].reshape(len(space), -1),
            ]
        )

    def tree(self, rows: Ints) -> Any:
        return quick_tree(self._space[rows])


@dataclass(frozen=True, eq=False)
class _Lessons:
    """Held-out `rows`: first all that are left out singly, then those of the folds."""

    rows: Ints
    described: Floats
    errors: Floats  # In units of `std`.
    std: Floats
    n_single: int

    @classmethod
    def of(cls, model: FittedModel, near: Neighbours, features: Floats, folds: list[Fold]) -> Self:
        data, sound = model.data, np.flatnonzero(is_scored(model.data))
        values, noise = (x.reshape(len(x)) for x in data.reported)
        problem = Problem(data, model.kernel, False, False)
        covariance = None if problem.plan.few else problem.covariance.stationary
        order = order_for(data.sites, covariance) if covariance else None
        single = [x[sound, 0] for x in model.field.left_out().moments()]
        found = [(sound, sound, *single)] + [
            (
                np.intersect1d(fold.train, sound),
                fold.test,
                mean[:, 0],
                np.sqrt((std[:, 0] ** 2 - noise[fold.test]).clip(min=0.0)),
            )
            for fold, (mean, std) in zip(folds, krige_folds(problem, folds, order), strict=True)
        ]
        least, parts = least_std(model), []
        for k, (train, test, mean, std) in enumerate(found):
            targets = Targets(data.sites.points[test], data.basis[test])
            at = Kriged(targets, features[test], mean, std.clip(min=least))
            described = near.describe(at, near.tree(train), train, None if k else test)
            parts.append((test, described, (values[test] - mean) / at.std, at.std))
        rows, described, errors, std = map(np.concatenate, zip(*parts, strict=True))
        return cls(rows, described, errors, std, len(sound))


def least_std(model: FittedModel) -> float:
    """Errors are counted in a std that is at least this, as one without a nugget may be zero."""
    return 1e-3 * float(np.sqrt(model.data.residual_variance))


def _held_share(guess: Floats, errors: Floats) -> float:
    """The slope of the `errors` on the `guess`, shrunk to zero by its own uncertainty."""
    size = max(float(guess @ guess), 1e-300)
    slope = float(guess @ errors) / size
    variance = float(np.sum((guess * (errors - slope * guess)) ** 2)) / size / size
    return min(slope - variance / slope, 1.2) if slope > np.sqrt(variance) else 0.0


@dataclass(frozen=True, eq=False)
class Correction:
    """At the `knots` of the kriging's std, `shares` of the guess hold, and `levels` scale sizes.

    `gains` are the shares of squared error that it removes at single rows, and in the folds.
    `left_out` has the shift and the factor of each row of the data, out of fold.
    """

    near: Neighbours
    sound: Ints
    least: float
    guess: CrossFitted
    size: CrossFitted
    knots: Floats
    shares: Floats
    levels: Floats
    tails: Tails
    gains: tuple[float, float]
    left_out: Floats

    @classmethod
    def learn(
        cls,
        regressor: Any,
        model: FittedModel,
        features: Floats,
        folds: list[Fold],
        groups: Ints,
        seed: int,
        must_gain: bool,
    ) -> "Correction | None":
        """The rows of one of the `groups` are never learnt from and judged together."""
        near = Neighbours(model, features)
        seen = _Lessons.of(model, near, features, folds)
        fold = dealt(groups[seen.rows], np.random.default_rng(seed))
        tamed = seen.errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
        guess = CrossFitted.fit(regressor, seen.described, tamed, fold, seed)
        count = np.clip(len(tamed) // _ROWS_PER_RANGE, 1, _MOST_RANGES)
        ranges = np.array_split(np.argsort(seen.std, kind="stable"), count)
        knots = np.array([*(np.median(seen.std[x]) for x in ranges), seen.std.max()])
        knots = np.r_[knots, _BEYOND * knots[-1]]
        shares = [_held_share(guess.out_of_fold[x], seen.errors[x]) for x in ranges]
        shares += [shares[-1], 0.0]
        shift = np.interp(seen.std, knots, shares) * guess.out_of_fold
        left = seen.errors - shift
        saved = np.bincount(seen.rows, tamed**2 - (tamed - shift) ** 2)
        least = max(_LEAST_GAIN * tamed @ tamed, _LEAST_SCORE * float(np.linalg.norm(saved)))
        if must_gain and saved.sum() <= least:
            return None
        # A row's known error is in its residual, and is no part of a prediction's std.
        known = model.data.reported[1][seen.rows] / seen.std**2
        sizes = np.abs(left) / np.sqrt(1 + known) + 1e-9
        trees = HistGradientBoostingRegressor(
            loss="poisson",
            max_iter=50,
            max_leaf_nodes=10,
            max_features=0.33,
            min_samples_leaf=100,
            early_stopping=False,
        )
        described = np.column_stack([seen.described, guess.out_of_fold])
        size = CrossFitted.fit(trees, described, sizes.clip(max=_LARGEST_ERROR), fold, seed)
        levels = [np.quantile((sizes / size.out_of_fold)[x], 0.95) / ndtri(0.975) for x in ranges]
        levels += levels[-1:] * 2
        factor = np.interp(seen.std, knots, levels) * size.out_of_fold
        tails = tails_of(np.log(sizes / factor), np.ones(len(sizes)))
        before, after = (
            np.split((x * seen.std) ** 2, [seen.n_single]) for x in (seen.errors, left)
        )
        single, far = (
            1 - a.sum() / max(b.sum(), 1e-300) for a, b in zip(after, before, strict=True)
        )
        sound, left_out = seen.rows[: seen.n_single], np.outer([0.0, 1.0], np.ones(len(features)))
        left_out[:, sound] = (shift * seen.std)[: len(sound)], factor[: len(sound)]
        curves = knots, np.array(shares), np.array(levels)
        return cls(
            near, sound, least_std(model), guess, size, *curves, tails, (single, far), left_out
        )

    def at(self, kriged: Kriged) -> Floats:
        """The shift of the mean and the factor of the std, as two rows."""
        tree, out = self.near.tree(self.sound), np.empty((2, len(kriged.std)))
        kriged = replace(kriged, std=kriged.std.clip(min=self.least))
        for span in spans(len(kriged.std), _ROWS_AT_ONCE):
            described, std = self.near.describe(kriged[span], tree, self.sound), kriged.std[span]
            guess = self.guess.predict(described)
            size = self.size.predict(np.column_stack([described, guess]))
            out[0, span] = np.interp(std, self.knots, self.shares) * guess * std
            factor = np.interp(std, self.knots, self.levels) * size
            out[1, span] = 1 + (factor - 1) * np.interp(std, self.knots[-2:], [1.0, 0.0])
        return out
