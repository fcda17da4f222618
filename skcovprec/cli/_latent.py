"""Fitting and cross-validating a model with a family."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.cli._validation import each_way
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.latent._access import mixture_at, mixture_left_out
from skcovprec.estimators.latent._classifier import LatentGPClassifier
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.inference.data._copies import places
from skcovprec.inference.laplace._mixture import Mixture
from skcovprec.inference.laplace.families._table import FAMILIES
from skcovprec.io._models import frozen
from skcovprec.model_selection import GapKFold
from skcovprec.plot._calibration import rank_bounds, rank_coverage

_FEW_ROWS = 2000  # Beyond these, one fold holds enough, and each costs a fit of the trend.


@dataclass(frozen=True, eq=False)
class Rows:
    """The arguments of `fit`. `labels` name the classes 1, 2, ... if they are words."""

    X: Any
    y: Floats
    censored: Floats
    exposure: Floats
    labels: tuple[str, ...]

    @classmethod
    def read(
        cls,
        family: str,
        X: Any,
        y: Floats,
        sides: Floats,
        exposure: Floats | None = None,
        labels: tuple[str, ...] = (),
    ) -> Self:
        """From the `sides` of `Column.without_signs`. A count under 5 is one of at most 4."""
        if family in FAMILIES and FAMILIES[family].discrete:
            y = np.select([sides == -2, sides == 2], [np.ceil(y) - 1, np.floor(y) + 1], y)
        return cls(X, y, np.sign(sides), np.ones(len(y)) if exposure is None else exposure, labels)

    def take(self, rows: Ints) -> "Rows":
        parts = self.y[rows], self.censored[rows], self.exposure[rows]
        return Rows(self.X.iloc[rows], *parts, self.labels)

    @property
    def classes(self) -> Any:
        codes = self.y.astype(np.int64)
        return np.array(self.labels)[codes - 1] if self.labels else codes


def fit_latent(estimator: Any, rows: Rows) -> Any:
    if isinstance(estimator, LatentGPClassifier):
        return estimator.fit(rows.X, rows.classes)
    return estimator.fit(rows.X, rows.y, rows.exposure, rows.censored)


@dataclass(frozen=True, eq=False)
class LatentHeldOut:
    """The `losses` of each value that was left out, and its `rank_bounds` unless it is a class."""

    name: str
    losses: dict[str, Floats]
    ranks: Floats | None


def _of_classes(name: str, chances: Floats, classes: Any, rows: Rows) -> LatentHeldOut:
    truth = rows.classes[:, None] == classes
    losses = {
        "log score": -np.log(np.sum(chances * truth, axis=1).clip(min=1e-300)),
        "Brier score": np.sum((chances - truth) ** 2, axis=1) / 2,
        "accuracy": 1.0 * truth[np.arange(len(truth)), chances.argmax(axis=1)],
    }
    return LatentHeldOut(name, losses, None)


def _of_values(name: str, values: Mixture, rows: Rows) -> LatentHeldOut:
    """A censored value has no error, and its rank is anywhere beyond that of its limit."""
    errors = (values.mean()[:, 0] - rows.y)[rows.censored == 0]
    ranks = rank_bounds(values.exceedance, rows.y[:, None])
    ranks[0, rows.censored < 0], ranks[1, rows.censored > 0] = 0.0, 1.0
    losses = {"log score": -values.log_density(rows.y, rows.censored)}
    if not rows.censored.any():  # Those that are left would be a biased sample.
        losses |= {"bias": errors, "MAE": np.abs(errors)}
    return LatentHeldOut(name, losses, ranks)


def _in_folds(fitted: Any, rows: Rows, targets: Any, place: Ints) -> LatentHeldOut:
    name, parts, failure = "as far as the targets", [], ValueError("no fold has values to test.")
    settings = {key: getattr(fitted, key) for key in ("coords", "metric", "random_state")}
    few = len(rows.y) <= _FEW_ROWS
    for train, test in GapKFold(10 if few else 3, X_target=targets, **settings).split(rows.X):
        held = rows.take(test)
        try:
            refit = fit_latent(
                frozen(fitted), rows.take(train[~np.isin(place[train], place[test])])
            )
            if isinstance(refit, LatentGPClassifier):
                parts.append(_of_classes(name, refit.predict_proba(held.X), refit.classes_, held))
            else:
                parts.append(_of_values(name, mixture_at(refit, held.X, held.exposure, True), held))
        except ValueError as error:  # A fold may hold all of a rare class.
            failure = error
        if parts and not few:
            break
    if not parts:
        raise failure
    keys = [key for key in parts[0].losses if all(key in part.losses for part in parts)]
    losses = {key: np.concatenate([part.losses[key] for part in parts]) for key in keys}
    ranks = [part.ranks for part in parts if part.ranks is not None]
    return LatentHeldOut(name, losses, np.hstack(ranks) if ranks else None)


def _singly(fitted: Any, rows: Rows) -> LatentHeldOut:
    name = "one at a time, approximately"
    if isinstance(fitted, LatentGPClassifier):
        return _of_classes(name, fitted.loo_predict_proba(), fitted.classes_, rows)
    return _of_values(name, mixture_left_out(fitted), rows)


def validate_latent(fitted: Any, rows: Rows, targets: Any) -> list[LatentHeldOut]:
    """With the kernel kept as fitted. No row is predicted from another at its own place."""
    data = fitted_model(fitted).data
    place = places(data.in_user_order(data.sites.points))
    ways = [lambda: _in_folds(fitted, rows, targets, place)]
    if len(place) <= _FEW_ROWS and np.mean(np.bincount(place)[place] > 1) < 0.1:
        ways.insert(0, lambda: _singly(fitted, rows))
    return each_way(ways)


def latent_score_lines(results: list[LatentHeldOut]) -> list[str]:
    if not results:
        return []
    keys = [key for key in results[0].losses if all(key in held.losses for held in results)]
    table = [["held out", "values", *keys, "" if results[0].ranks is None else "95% coverage"]]
    for held in results:
        means = [f"{held.losses[key].mean():.4g}" for key in keys]
        coverage = "" if held.ranks is None else f"{rank_coverage(held.ranks, 0.95):.3f}"
        table.append([held.name, f"{len(held.losses['log score']):,}", *means, coverage])
    return aligned_table(table)
