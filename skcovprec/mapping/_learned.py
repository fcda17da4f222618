"""A learned mean in a map: when it is tried unasked, whether it is kept, and its own output."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.base._access import fitted_model, running
from skcovprec.estimators.base._validation import fair_folds, in_folds, is_scored
from skcovprec.estimators.learned._access import gain_in_gaps
from skcovprec.estimators.learned._estimator import RegressionKriging
from skcovprec.geometry._folds import Fold
from skcovprec.mapping._estimator import with_learned_mean
from skcovprec.mapping._options import Options
from skcovprec.mapping._outputs import Output, Outputs
from skcovprec.mapping._rows import Rows
from skcovprec.model_selection import GapKFold

_FEWEST_ROWS = 200  # On fewer, held-out scores seldom tell a gain, and the trial is time lost.
_LEAST_GAIN, _LEAST_SCORE = 0.02, 2.0  # As a share of the CRPS, and in standard errors.
_N_FOLDS = 5


def _is_tried(options: Options, estimator: Any, rows: Rows) -> bool:
    """Only for points, and only where no option says what the model is."""
    return (
        "value" in vars(options)
        and isinstance(estimator, AutoKriging)
        and (estimator.candidates, estimator.barriers, options.estimator) == (None, None, None)
        and rows.X.shape[1] > rows.n_coords
        and len(rows.y) >= _FEWEST_ROWS
    )


def _losses(fitted: Any, splits: list[tuple[Ints, Ints]]) -> dict[int, float]:
    """The held-out CRPS, by the user's row."""
    model = fitted_model(fitted)
    folds: list[Fold] = fair_folds(model.data, splits, is_scored(model.data))
    tested = model.data.rows[np.concatenate([fold.test for fold in folds])]
    return dict(zip(tested.tolist(), in_folds("", model, folds).losses["CRPS"], strict=True))


def _gain(plain: Any, learned: Any, rows: Rows, targets: Any) -> float:
    """The share of the CRPS that is saved as far from the data as the targets, if that is clear."""
    settings = {name: getattr(plain, name) for name in ("coords", "metric", "random_state")}
    splits = list(GapKFold(_N_FOLDS, X_target=targets, **settings).split(rows.X))
    with running(plain):
        old, new = _losses(plain, splits), _losses(learned, splits)
    before, after = np.array([(old[k], new[k]) for k in sorted(old.keys() & new.keys())]).T
    saved = before - after * np.sqrt(1 - gain_in_gaps(learned))
    least = max(_LEAST_GAIN * before.mean(), _LEAST_SCORE * saved.std() / np.sqrt(len(saved)))
    return float(saved.mean() / before.mean()) if saved.mean() > least else 0.0


def _quietly(estimator: Any, rows: Rows, targets: Any) -> tuple[Any, list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return rows.fit(estimator, targets), [x.message for x in caught]


def fit_best(options: Options, estimator: Any, rows: Rows, targets: Any) -> tuple[Any, float]:
    """`estimator` fitted, or with a learned mean, and the share of the CRPS which that saves."""
    if not _is_tried(options, estimator, rows):
        return rows.fit(estimator, targets), 0.0
    (fitted, cautions), gain = _quietly(estimator, rows, targets), 0.0
    settled = AutoKriging(
        **estimator.get_params() | {"warp": fitted.warp_, "bounds": fitted.bounds_}
    )
    try:
        learned, own = _quietly(with_learned_mean(settled), rows, targets)
        if set(learned.terms_) - {"linear"} and (gain := _gain(fitted, learned, rows, targets)):
            fitted, cautions = learned, own
    except ValueError:  # Too few places for folds. Nobody asked for it, and the slopes stand.
        pass
    for warning in cautions:
        warnings.warn(warning, stacklevel=2)
    return fitted, gain


@dataclass(frozen=True, eq=False)
class _MarkedOutputs(Outputs):
    @cached_property
    def members(self) -> list[Output]:
        mark = Output("outside", "1 where the covariates of {} are outside the data's", "1")
        return [*Outputs(self.statistics, self.n_draws).members, mark]

    @property
    def n_layers(self) -> int:
        return super().n_layers + 1

    def panels(self, results: Any) -> Any:
        return Outputs(self.statistics, self.n_draws).panels(results[:-1])


def with_marks(job: Any, results: Floats, wanted: Bools, targets: Any) -> Floats:
    """The results, and for a learned mean the layer `outside`, which the job's outputs gain."""
    estimator = job.first.estimator
    if not (
        isinstance(estimator, RegressionKriging) and fitted_model(estimator).columns.covariates
    ):
        return results
    marks = np.full(len(wanted), np.nan)
    marks[wanted] = estimator.outside(targets)
    if count := np.count_nonzero(marks == 1):
        job.say(
            f"At {count:,} place(s) the covariates are outside the data's, so the mean is a guess. "
            "The output's layer outside is 1 there."
        )
    job.outputs = _MarkedOutputs(job.outputs.statistics, job.outputs.n_draws)
    return np.vstack([results, marks])
