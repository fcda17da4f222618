"""Trying a stack's filling on cells that are hidden under the gaps of other layers."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.rasters._statistics import Statistics
from skcovprec.rasters.stacks._planning import thumbnails_of
from skcovprec.rasters.stacks._stack import Stack, Task, as_field

_N_TRIALS, _SIDE, _MOST_LAYERS = 3, 256, 64  # A trial costs what one layer of this side does.
_HIDDEN = 0.02, 0.9  # The shares of a layer's cells that make a trial worth its time.


def _window(values: Any) -> tuple[slice, ...]:
    """The layers and the cells around the middle of the gaps that some other layer sees."""
    thumbnails, step = thumbnails_of(values)
    gaps = np.argwhere(np.isnan(thumbnails) & np.isfinite(thumbnails).any(axis=0))
    middle = gaps[len(gaps) // 2] * [1, step, step] if len(gaps) else np.zeros(3, int)
    sides = np.array([_MOST_LAYERS, _SIDE, _SIDE])
    corner = np.minimum(middle - sides // 2, values.shape - sides).clip(0)
    return tuple(map(slice, corner, corner + sides))


def held_out_layers(values: Any, times: Floats, task: Task) -> Floats:
    """Rows of true values, means and stds, after any warp, from a few of the clearest layers."""
    at = _window(values)
    field = as_field(np.asarray(values[at]), task.warp)
    area, plane = task.area[at[1:]], task.plane.window(at[1:])
    task = replace(
        task,
        plane=plane,
        area=area,
        warp=None,
        statistics=Statistics(),
        covariates=task.covariates.window(at[1:]),
    )
    seen, found = np.isfinite(field) & area, [np.empty((3, 0))]
    for k, layer in enumerate(np.argsort(-seen.sum(axis=(1, 2)), kind="stable")[:_N_TRIALS]):
        shares = (seen[layer] & ~seen).sum(axis=(1, 2)) / max(seen[layer].sum(), 1)
        clouds = np.flatnonzero((shares > _HIDDEN[0]) & (shares < _HIDDEN[1]))
        if len(clouds):
            cloud = clouds[np.argsort(shares[clouds])[(2 * k + 1) * len(clouds) // (2 * _N_TRIALS)]]
            hidden, trial = seen[layer] & ~seen[cloud], field.copy()
            trial[layer, hidden] = np.nan
            moments = Stack(trial, times[at[0]], replace(task, area=hidden)).fill(layer)[0]
            found.append(np.vstack([field[layer, hidden], moments[:, hidden]]))
    return np.hstack(found)
