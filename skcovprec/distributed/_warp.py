"""One warp for all the chunks of a layer. A window chooses it, and it must suit every cell."""

from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._typing import Floats
from skcovprec.distributed._survey import Survey
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._warps import (
    NormalScore,
    Power,
    Warp,
    WarpSetting,
    best_power,
    has_many_zeros,
)


def for_the_layer(estimator: Any, window: Floats, sample: Floats) -> Any:
    """`estimator`, without an "auto" that the `window` would settle wrongly for the `sample`."""
    if estimator.warp != "auto":
        return estimator
    estimator = clone(estimator).set_params(bounds=(None, None))
    if sample.min() < 0:
        return clone(estimator).set_params(warp=None)
    if has_many_zeros(sample) and not has_many_zeros(window):
        return clone(estimator).set_params(warp="boxcox")
    return estimator


def require_in_domain(setting: WarpSetting, sample: Floats) -> None:
    logarithm, least = setting in ("log", 0), sample.min()
    if setting not in (None, "auto", "normal-score") and (least <= 0 if logarithm else least < 0):
        raise ValueError(
            f"warp={setting!r} needs values {'above zero' if logarithm else 'of zero or more'}, "
            f"and the raster has {least:g}. Use warp='{'normal-score' if least else 'boxcox'}'. "
            "Dropping the low values would bias the map upwards."
        )


def layer_warp(setting: WarpSetting, window: Dataset, survey: Survey) -> Warp | None:
    if setting is None:
        return None
    is_whole, sample = len(window.values) == survey.n_observed, survey.sample
    require_in_domain(setting, sample)
    if setting == "normal-score" and not is_whole:
        return NormalScore(sample)
    if setting == "boxcox" and sample.min() == 0:  # Zeros settle the power, wherever they are.
        return Power(best_power(sample, np.empty((0, 0), int)))
    return window.warped(setting).warp


def _forward(block: Any, warp: Warp) -> Floats:
    return np.where(np.isfinite(block), warp.forward(block.astype(float)), np.nan)


def warped_layer(layer: Any, warp: Warp | None) -> Any:
    return layer if warp is None else layer.map_blocks(_forward, warp=warp, meta=np.empty((0, 0)))
