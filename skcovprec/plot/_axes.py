"""The axes that a display draws on."""

import math
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional


def axes_for(ax: Any, shape: tuple[int, ...] = (), **figure: Any) -> Any:
    """The user's, which must be as many as `shape` says, or those of a new pyplot figure."""
    if ax is None:
        grid = (1,) * (2 - len(shape)) + shape
        ax = optional("matplotlib.pyplot").subplots(*grid, layout="constrained", **figure)[1]
    if np.size(ax) != math.prod(shape):
        raise ValueError(f"ax must hold {math.prod(shape)} axes, got {np.size(ax)}.")
    return np.reshape(np.asarray(ax, dtype=object), shape)[()]
