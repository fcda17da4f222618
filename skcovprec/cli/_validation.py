"""How well the fitted model predicts data that it is not shown."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.auto._time import with_time_last
from skcovprec.estimators.base._access import field_moments, fitted_model
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.inference.data._copies import places
from skcovprec.inference.data._warps import Warp
from skcovprec.inference.prediction._crps import CRPS_LEVELS, crps, crps_from_quantiles
from skcovprec.inference.prediction._predictive import KnownNormal, Predictive
from skcovprec.inference.prediction._warped import WarpedNormal
from skcovprec.io._dates import as_numbers
from skcovprec.io._models import frozen
from skcovprec.model_selection import GapKFold
from skcovprec.plot._calibration import rank_bounds, rank_coverage

Result = TypeVar("Result")

_FEW_SITES = 5000  # Beyond these, one fold holds enough, and a second would cost another solve.
_RANDOM_FOLDS = 5
_FEW_TWINS = 0.1  # Up to this share of rows that share a place can go unscored without a bias.


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of values that were left out in the way that `name` says.

    `ranks` are the `rank_bounds` of the values.
    """

    name: str
    errors: Floats
    crps: Floats
    ranks: Floats

    @classmethod
    def joined(cls, name: str, parts: list[Floats]) -> "HeldOut":
        table = np.hstack(parts)
        return cls(name, table[0], table[1], table[2:])


class _Validation:
    """Refits with the kernel kept. Each learns its local error bars from its own rows alone.

    Copies and wild values are not scored, and no row is predicted from another at its own place.
    """

    def __init__(self, fitted: Any, X: Any, y: Floats, noise: Floats | None) -> None:
        self.fitted, self.X, self.y, self.model = fitted, X, y, fitted_model(fitted)
        self.noise, data = np.zeros(len(y)) if noise is None else noise, self.model.data
        self.field_noise = data.in_user_order(data.noise)
        self.places = places(data.in_user_order(data.sites.points))
        # In time, one fold holds out only one of the kinds of target.
        columns = self.model.columns
        own = as_numbers(X.iloc[:, columns.coordinates])
        self.timed = with_time_last(X, own, columns, fitted.metric) is not None
        self.counted = np.isin(np.arange(len(y)), data.rows)
        self.scored = self.counted & ~np.isin(np.arange(len(y)), fitted.outliers_)

    def _scores(self, rows: Ints, moments: Sequence[Any], warp: Warp | None) -> Floats:
        """The rows of a `HeldOut`. A value's error bar includes its own known error."""
        (mean, std, factor), truth = moments, self.y[rows, None]
        total = np.sqrt((std * factor) ** 2 + self.field_noise[rows, None])
        values: Predictive = KnownNormal(mean, total)
        if warp is None:
            score = crps(np.abs(mean - truth), total)
        else:
            values = WarpedNormal(warp, KnownNormal(mean, std, total / std.clip(min=1e-150)))
            score = crps_from_quantiles(truth, values.quantiles(CRPS_LEVELS), CRPS_LEVELS)
        ranks = rank_bounds(values.exceedance, truth)
        return np.vstack([(values.mean() - truth).T, score.T, ranks])

    def _refits(self, folds: Iterable[tuple[Ints, Ints]]) -> Iterator[tuple[Any, Ints]]:
        """Each fold's model, and the rows that can test it. It is an error if there is none."""
        failure: ValueError | None = ValueError("no fold has values to test.")
        for train, test in folds:
            test = test[self.scored[test]]
            train = train[~np.isin(self.places[train], self.places[test])]
            for j in self.model.encoding.classes:
                column = self.X.iloc[:, j]
                test = test[column.iloc[test].isin(column.iloc[train]).to_numpy()]
            if not (len(test) and len(train)):
                continue
            try:
                refit = frozen(self.fitted).fit(
                    self.X.iloc[train], self.y[train], self.noise[train]
                )
            except ValueError as error:
                failure = failure and error
            else:
                failure = None
                yield refit, test
        if failure:
            raise failure

    def _random_folds(self) -> list[tuple[Ints, Ints]]:
        dealt = np.random.default_rng(0).permutation(self.places.max() + 1)[self.places]
        hidden = dealt % _RANDOM_FOLDS == np.arange(_RANDOM_FOLDS)[:, None]
        return [(np.flatnonzero(~fold), np.flatnonzero(fold)) for fold in hidden]

    def _in_folds(self, name: str, folds: Iterable[tuple[Ints, Ints]]) -> HeldOut:
        parts = []
        for refit, test in self._refits(folds):
            moments = field_moments(refit, self.X.iloc[test]).stretched_moments()
            parts.append(self._scores(test, moments, fitted_model(refit).warp))
            if len(self.y) > _FEW_SITES and not self.timed:
                break
        return HeldOut.joined(name, parts)

    def _factors(self) -> Floats:
        """On each row's std, from a fold that lacks it. NaN where no fold tests it."""
        if self.model.scale is None:
            return np.ones(len(self.y))
        factors, data = np.full(len(self.y), np.nan), self.model.data
        for refit, test in self._refits(self._random_folds()):
            scale = fitted_model(refit).scale
            factors[test] = scale.at(data.sites.points[data.positions(test)]) if scale else 1.0
        return factors

    def singly(self) -> HeldOut:
        """Rows one at a time, or else random folds.

        Those serve where many rows have twins, where a class has one row, and where the model has
        local parts that each row has helped to fit.
        """
        alone = np.bincount(self.places, self.counted)[self.places] == 1
        classes = (self.X.iloc[self.counted, j] for j in self.model.encoding.classes)
        if (
            np.mean(~alone[self.counted]) > _FEW_TWINS
            or not all(column.duplicated(keep=False).all() for column in classes)
            or self.model.field is not self.model.posterior
        ):
            return self._in_folds("places at random", self._random_folds())
        factors = self._factors()
        rows = np.flatnonzero(self.scored & alone & np.isfinite(factors))
        mean, std, _ = field_moments(self.fitted, None).stretched_moments()
        scores = self._scores(rows, (mean[rows], std[rows], factors[rows, None]), self.model.warp)
        return HeldOut.joined("one at a time", [scores])

    def like(self, targets: Any) -> HeldOut:
        names = "coords", "metric", "random_state"
        settings = {name: getattr(self.fitted, name) for name in names}
        splitter = GapKFold(10 if len(self.y) <= 2000 else 3, X_target=targets, **settings)
        return self._in_folds("as far as the targets", splitter.split(self.X))


def each_way(ways: Iterable[Callable[[], Result]]) -> list[Result]:
    """The results of those ways of validating that work. One that fails is a warning."""
    results, failures = [], []
    for way in ways:
        try:
            with warnings.catch_warnings():  # The fit to all the rows has said what there is.
                warnings.simplefilter("ignore")
                results.append(way())
        except ValueError as error:
            failures.append(error)
    if failures:
        warnings.warn(f"The map could not be cross-validated in full: {failures[0]}", stacklevel=2)
    return results


def validate(fitted: Any, X: Any, y: Floats, targets: Any, noise: Floats | None) -> list[HeldOut]:
    """With the kernel kept as fitted. The last result is the most like the real task."""
    check = _Validation(fitted, X, y, noise)
    return each_way([check.singly] * (len(y) <= _FEW_SITES) + [lambda: check.like(targets)])


def score_lines(results: list[HeldOut]) -> list[str]:
    rows = [["held out", "values", "bias", "MAE", "RMSE", "CRPS", "95% coverage"]]
    for held in results:
        error = held.errors
        scores = error.mean(), np.abs(error).mean(), np.sqrt(np.mean(error**2)), held.crps.mean()
        shown = [*(f"{score:.4g}" for score in scores), f"{rank_coverage(held.ranks, 0.95):.3f}"]
        rows.append([held.name, f"{len(error):,}", *shown])
    return aligned_table(rows)
