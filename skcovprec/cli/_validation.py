"""How well the fitted model predicts data that it is not shown."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.io._models import frozen
from skcovprec.metrics import coverage_score, crps_score
from skcovprec.model_selection import GapKFold

_FEW_SITES = 5000  # Beyond these, one fold holds enough, and a second would cost another solve.


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of values that were left out in the way that `name` says."""

    name: str
    truth: Floats
    mean: Floats
    std: Floats


def _like_the_targets(fitted: Any, X: Any, y: Floats, targets: Any, noise: Floats) -> HeldOut:
    settings = {name: getattr(fitted, name) for name in ("coords", "metric", "random_state")}
    parts = []
    for train, test in GapKFold(10 if len(y) <= 2000 else 3, X_target=targets, **settings).split(X):
        if len(test):
            model = frozen(fitted).fit(X.iloc[train], y[train], noise[train])
            mean, std = model.predict(X.iloc[test], return_std=True)
            parts.append([y[test], mean, np.sqrt(std**2 + noise[test])])
        if parts and len(y) > _FEW_SITES:
            break
    return HeldOut("as far as the targets", *np.hstack(parts))


def validate(fitted: Any, X: Any, y: Floats, targets: Any, noise: Floats | None) -> list[HeldOut]:
    """With the kernel kept as fitted. The last result is the most like the real task.

    The error bar of a value that is held out includes its own `noise` variance.
    """
    results, noise = [], np.zeros(len(y)) if noise is None else noise
    try:
        if len(y) <= _FEW_SITES:
            mean, std = fitted.loo_predict()
            results.append(HeldOut("one at a time", y, mean, np.sqrt(std**2 + noise)))
        results.append(_like_the_targets(fitted, X, y, targets, noise))
    except ValueError as error:
        warnings.warn(f"The map could not be cross-validated in full: {error}", stacklevel=2)
    return results


def score_lines(results: list[HeldOut]) -> list[str]:
    rows = [["held out", "values", "bias", "MAE", "RMSE", "CRPS", "95% coverage"]]
    for held in results:
        error, both = held.mean - held.truth, (held.truth, held.mean, held.std)
        scores = error.mean(), np.abs(error).mean(), np.sqrt(np.mean(error**2)), crps_score(*both)
        shown = [*(f"{score:.4g}" for score in scores), f"{coverage_score(*both):.3f}"]
        rows.append([held.name, f"{len(error):,}", *shown])
    return aligned_table(rows)
