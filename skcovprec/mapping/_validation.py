"""The ways in which a map is cross-validated, and their table."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.estimators._cokriging import Cokriging
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.base._access import each_left_out, field_moments, fitted_model, running
from skcovprec.estimators.base._validation import (
    ONE_AT_A_TIME,
    fair_folds,
    in_folds,
    is_scored,
    left_out,
    scored,
)
from skcovprec.estimators.latent._access import mixture_at, mixture_left_out
from skcovprec.estimators.latent._base import LatentGP
from skcovprec.estimators.latent._classifier import LatentGPClassifier
from skcovprec.estimators.learned._estimator import RegressionKriging
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.geometry._folds import Fold
from skcovprec.inference._plan import Plan
from skcovprec.inference.data._copies import places
from skcovprec.inference.laplace._mixture import Mixture
from skcovprec.inference.prediction._scores import HeldOut
from skcovprec.io._models import frozen
from skcovprec.mapping._rows import Rows
from skcovprec.model_selection import GapKFold

_FOLDS, _FEWER_FOLDS, _FEWEST_FOLDS = 10, 5, 3
_FEW_TWINS = 0.1  # Up to this share of rows that share a place can go unscored without a bias.


def _of_classes(name: str, chances: Floats, classes: Any, rows: Rows) -> HeldOut:
    truth = rows.classes[:, None] == classes
    losses = {
        "log score": -np.log(np.sum(chances * truth, axis=1).clip(min=1e-300)),
        "Brier score": np.sum((chances - truth) ** 2, axis=1) / 2,
        "accuracy": 1.0 * truth[np.arange(len(truth)), chances.argmax(axis=1)],
    }
    return HeldOut(name, losses)


def _of_family(name: str, values: Mixture, rows: Rows) -> HeldOut:
    sides = np.zeros(len(rows.y)) if rows.censored is None else rows.censored
    losses = {"log score": -values.log_density(rows.y, sides)}
    if rows.censored is None:  # A limit has no error, and the others would be a biased sample.
        losses["error"] = values.mean()[:, 0] - rows.y
    return HeldOut.of_values(name, losses, values, rows.y[:, None], sides)


def _latent_left_out(fitted: Any, rows: Rows) -> HeldOut:
    name = f"{ONE_AT_A_TIME}, approximately"
    if isinstance(fitted, LatentGPClassifier):
        return _of_classes(name, fitted.loo_predict_proba(), fitted.classes_, rows)
    return _of_family(name, mixture_left_out(fitted), rows)


def _conditioned_again(name: str, fitted: Any, rows: Rows, fold: Fold) -> HeldOut:
    """For a model whose map is not exact kriging of a Gaussian field."""
    model, kept = fitted_model(fitted), frozen(fitted)
    train, test = (rows.take(model.data.rows[x]) for x in (fold.train, fold.test))
    if isinstance(fitted, LatentGPClassifier):
        refit = train.fit(kept)
        return _of_classes(name, refit.predict_proba(test.X), refit.classes_, test)
    if isinstance(fitted, LatentGP):
        return _of_family(name, mixture_at(train.fit(kept), test.X, test.exposure, True), test)
    data = model.data.take(fold.train)  # The values are warped and screened already.
    kept.set_params(warp=None, bounds=None, outliers="keep", copies="keep")
    refit = kept.fit(train.X, (data.values + data.basis @ data.offset)[:, 0], data.noise)
    return scored(name, model, fold.test, field_moments(refit, test.X))


def _ways(fitted: Any, rows: Rows, targets: Any) -> list[Callable[[], HeldOut]]:
    model, learned = fitted_model(fitted), isinstance(fitted, RegressionKriging)
    kriging = fitted.estimator_ if learned else fitted
    chosen = getattr(kriging, "best_estimator_", kriging)
    data, latent = model.data, isinstance(fitted, LatentGP)
    exact = isinstance(chosen, DifferenceFilterGP) and chosen.kriging != "nearest"
    plan, place = Plan(len(data.sites)), places(data.sites.points)
    few = plan.exact_validation if exact else plan.few  # Beyond that, one refit tests enough.

    def held_out(name: str, splits: Any) -> HeldOut:
        folds = fair_folds(data, splits, is_scored(data) | latent)
        if exact:
            return in_folds(name, model, folds)
        parts, errors = [], []
        for fold in folds:
            try:
                parts.append(_conditioned_again(name, fitted, rows, fold))
            except ValueError as error:  # A fold may hold all of a rare class.
                errors.append(error)
            if parts and not few and rows.n_coords < 3:  # In time, each fold is of one kind.
                break
        if not parts:
            raise errors[0]
        return HeldOut.joined(parts)

    def at_random() -> HeldOut:
        dealt = np.random.default_rng(0).permutation(place.max() + 1)[place] % _FEWER_FOLDS
        splits = [(data.rows[dealt != k], data.rows[dealt == k]) for k in range(_FEWER_FOLDS)]
        return held_out("places at random", splits)

    def like_the_targets() -> HeldOut:
        settings = {name: getattr(fitted, name) for name in ("coords", "metric", "random_state")}
        count = (_FOLDS if exact else _FEWER_FOLDS) if few else _FEWEST_FOLDS
        splitter = GapKFold(count, X_target=targets, **settings)
        return held_out("as far as the targets", splitter.split(rows.X))

    alone = np.bincount(place)[place] == 1
    # A row cannot be left out if it is a class by itself, or has helped to fit local parts.
    singly = np.mean(~alone) <= _FEW_TWINS and model.field is model.posterior
    singly = singly and np.sum(data.basis**2, axis=1).max() < 1 - 1e-9
    if latent:
        return [
            *[partial(_latent_left_out, fitted, rows)] * bool(singly and plan.exact_validation),
            like_the_targets,
        ]
    return [partial(left_out, model, alone) if singly else at_random, like_the_targets]


def validate(fitted: Any, rows: Rows, targets: Any) -> list[HeldOut]:
    """With the kernel kept as fitted. The last result is the most like the real task."""

    def each_variable() -> list[HeldOut]:
        pairs = zip(fitted.variable_names_, each_left_out(fitted), strict=True)
        return [replace(held, name=f"{name}, {held.name}") for name, held in pairs]

    results, failures = [], []
    for way in [each_variable] if isinstance(fitted, Cokriging) else _ways(fitted, rows, targets):
        try:
            # The fit to all the rows has said what there is.
            with warnings.catch_warnings(action="ignore"), running(fitted):
                found = way()
            results += found if isinstance(found, list) else [found]
        except ValueError as error:
            failures.append(error)
    if failures:
        warnings.warn(f"The map could not be cross-validated in full: {failures[0]}", stacklevel=2)
    return results


def score_rows(results: Sequence[HeldOut]) -> list[list[str]]:
    each, styles = [held.scores for held in results], {"values": ",", "95% coverage": ".3f"}
    keys = [key for key in each[0] if all(key in scores for scores in each)]
    rows = [
        [held.name, *(format(scores[key], styles.get(key, ".4g")) for key in keys)]
        for held, scores in zip(results, each, strict=True)
    ]
    return [["held out", *keys], *rows]


def score_lines(results: Sequence[HeldOut]) -> list[str]:
    return aligned_table(score_rows(results))
