"""The stages of regression kriging: the mean, the kriging, and its correction."""

import warnings
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.auto._time import with_time_last
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._encoding import column_names
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.base._inputs import Inputs
from skcovprec.estimators.base._validation import is_scored
from skcovprec.estimators.learned._correction import FEWEST_ROWS, Correction
from skcovprec.estimators.learned._covariates import Covariates, Mean
from skcovprec.estimators.learned._holding_out import HoldingOut
from skcovprec.estimators.learned._regressors import CrossFitted
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.inference.data._bounds import check_bounds

TERMS = ("linear", "learned", "neighbors")
_FEWEST_LEARNT = 40  # Rows, under which the folds leave a regressor nothing to learn from.
_MOST_LIMITS = 0.1  # With a larger share of limits, the rows with known errors are a biased sample.
# What a term must add to twice the log-likelihood: Akaike's two for each slope, and a margin which
# covariates of pure noise pass about once in a hundred fits. The regressor needs three errors.
_FOR_SLOPES, _FOR_LEARNED = 4.0, 9.0


def _worth_keeping(mean: Mean, model: FittedModel) -> Mean:
    """The terms that Wald's approximation to the penalised likelihood prefers."""
    if not (count := len(mean.labels)):
        return mean
    to_user = model.data.trend.to_user_units()[-count:]
    coef = model.posterior.trend_coef[-count:, 0]
    cov = to_user @ model.posterior.trend.coef_cov @ to_user.T
    is_learned = np.arange(count) < bool(mean.learned)
    usable = cov.diagonal() > 0
    errors = np.sqrt(np.where(usable, cov.diagonal(), 1.0))
    scores, correlation = coef / errors, cov / errors / errors[:, None]

    def cost(choice: tuple[bool, ...]) -> float:
        learned, slopes = choice
        if learned and not (mean.learned and coef[0] > 0):
            return np.inf
        kept = np.where(is_learned, learned, slopes)
        out = ~kept & usable
        lost = scores[out] @ np.linalg.pinv(correlation[np.ix_(out, out)]) @ scores[out]
        n_slopes = np.count_nonzero(kept & usable & ~is_learned)
        return float(lost + _FOR_LEARNED * learned + 2 * n_slopes + _FOR_SLOPES * slopes)

    learned, slopes = min(product([False, True], repeat=2), key=cost)
    return replace(
        mean, learned=mean.learned if learned else None, has_slopes=slopes and mean.has_slopes
    )


def coordinates_of(table: Floats, columns: Columns) -> Floats:
    """Only the covariates may have gaps."""
    if len(bad := np.argwhere(np.isnan(coordinates := table[:, columns.coordinates]))):
        row, k = bad[0]
        raise ValueError(
            f"Input X contains NaN in the coordinate {columns.names[columns.coordinates[k]]!r}, in "
            f"row {row}. RegressionKriging takes gaps only in the columns outside coords."
        )
    return coordinates


class Stages:
    """`targets` are the coordinates of the places to be predicted, if they are known."""

    def __init__(
        self,
        inputs: Inputs,
        columns: Columns,
        targets: Floats | None,
        metric: str,
        regressor: Any,
        terms: Any,
        seed: int,
    ) -> None:
        self._inputs, self._columns, self._targets = inputs, columns, targets
        self._regressor, self._fold_seed, table = regressor, seed, inputs.table
        self._chooses, self._terms = terms == "auto", TERMS if terms == "auto" else terms
        self._covariates, self._dataset = Covariates.of(inputs, columns, metric)
        self._features = self._covariates.features(table, self._dataset.covariates)
        ties = inputs.values[:, 0], *np.nan_to_num(table).T
        self.order = spatial_order(table[:, sorted(columns.coordinates)], *ties)
        timed = with_time_last(inputs.X, table[:, columns.coordinates], columns, metric)
        axes = (timed or columns).coordinates
        sites = Sites.from_coordinates(table[self.order][:, axes], metric)
        sites = replace(sites, axes=replace(sites.axes, timed=bool(timed)))
        if targets is not None:
            targets = sites.embed(targets[:, [columns.coordinates.index(j) for j in axes]])
        self._holding_out = HoldingOut(sites, bool(timed), targets, seed)

    def _table(self, mean: Mean) -> Any:
        """The kriging's `X`. Its names and dates are kept, as they may mark a time."""
        inputs, axes = self._inputs, self._columns.coordinates
        X = np.hstack([inputs.table[:, axes], mean.at_data(self._dataset.covariates)])
        if not (column_names(inputs.X) or inputs.encoding.dates):
            return X
        names = [self._columns.names[j] for j in axes] + mean.labels
        names = [x if x not in names[:k] else f"{x} ({k})" for k, x in enumerate(names)]
        frame = optional("pandas").DataFrame(X, columns=names)
        for k in (k for k, j in enumerate(axes) if j in inputs.encoding.dates):
            frame.isetitem(k, np.round(X[:, k] * 86_400e6).astype(np.int64).astype("M8[us]"))
        return frame

    def _fit(self, kriging: Any, mean: Mean) -> tuple[Mean, Any, list[Warning]]:
        inputs = self._inputs
        given: dict[str, Any] = {"noise_var": inputs.noise, "censored": inputs.censored}
        given |= {"X_target": self._targets} if isinstance(kriging, AutoKriging) else {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitted = clone(kriging).fit(self._table(mean), inputs.values[:, 0], **given)
        return mean, fitted, [x.message for x in caught if isinstance(x.message, Warning)]

    def _learned(self, values: Floats) -> CrossFitted:
        rows = self._features[self.order], values[self.order], self._holding_out.for_the_mean()
        found = CrossFitted.fit(self._regressor, *rows, self._fold_seed)
        return replace(found, out_of_fold=found.out_of_fold[np.argsort(self.order)])

    def kriged(self, kriging: Any) -> tuple[Mean, Any, list[Warning]]:
        """The terms that are kept, a clone of `kriging` that has them, and its warnings."""
        has_slopes = "linear" in self._terms and bool(self._dataset.covariates.size)
        mean, settled = Mean(self._covariates, None, has_slopes), clone(kriging)
        if "learned" in self._terms and self._features.size and len(self.order) >= _FEWEST_LEARNT:
            if kriging.warp == "auto":  # The regressor needs to know its scale.
                plain = self._fit(kriging, mean)[1]
                settled.set_params(warp=plain.warp_, bounds=plain.bounds_)
            dataset = self._dataset.screened("keep", settled.outliers, settled.warp)
            dataset = dataset.warped(settled.warp, check_bounds(settled.bounds))
            settled.set_params(warp=dataset.warp.setting if dataset.warp else None)
            mean = replace(mean, learned=self._learned(dataset.values[:, 0]))
        found = self._fit(settled, mean)
        kept = _worth_keeping(mean, fitted_model(found[1])) if self._chooses else mean
        if kept.labels == mean.labels:
            return found
        return self._fit(settled if kept.learned else kriging, kept)

    def correction(self, model: FittedModel) -> Correction | None:
        data, holding_out = model.data, self._holding_out
        if (
            "neighbors" not in self._terms
            or len(data.sites) < FEWEST_ROWS
            or not data.residual_variance
            or not model.posterior.follows_kernel  # Neighbours may lie across a barrier.
            or (data.limits and np.mean(data.limits.sides != 0) > _MOST_LIMITS)
            or np.sum(data.basis**2, axis=1).max() > 1 - 1e-9  # That row cannot be left out.
        ):
            return None
        folds = holding_out.far_folds(data, self.order, np.flatnonzero(is_scored(data)))
        groups = holding_out.groups[np.argsort(self.order)][data.rows]
        groups = groups if len(np.unique(groups)) >= _FEWEST_LEARNT else np.arange(len(groups))
        seen = self._features[data.rows], folds, groups, self._fold_seed, self._chooses
        return Correction.learn(self._regressor, model, *seen)
