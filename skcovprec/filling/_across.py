"""From `across` to stacks, whose layers inform each other."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone

from skcovprec._runtime._terms import in_terms
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.distributed._field import Rows
from skcovprec.distributed._stack import ChunkedStack
from skcovprec.distributed._wanted import wanted_cells
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.inference.data._bounds import bounded, check_bounds, require_within
from skcovprec.inference.data._warps import Warp, WarpSetting
from skcovprec.inference.selection._candidates import default_bounds, default_warps
from skcovprec.rasters._fill import warn_of_empty_layers
from skcovprec.rasters._kinds import list_dimension
from skcovprec.rasters._plane import axis_role
from skcovprec.rasters._scope import Scope
from skcovprec.rasters.stacks._planning import Plan, thumbnails_of
from skcovprec.rasters.stacks._stack import Stack, Task


def stack_estimator() -> DifferenceFilterGP:
    """The default. A race for each layer would take five times as long, for much the same map."""
    return DifferenceFilterGP(
        likelihood="vecchia", error_bars="local", outliers="downweight", random_state=0
    )


def axis_number(across: Any, n_dims: int) -> int:
    if not isinstance(across, Integral) or isinstance(across, bool):
        raise ValueError(f"The array's axes have no names, so across is a number, not {across!r}.")
    if n_dims < 3:
        raise ValueError(f"A stack has a map and one more axis, and this has {n_dims} in all.")
    if not -n_dims <= int(across) < n_dims:
        raise ValueError(f"across is {across}, but the raster has {n_dims} axes.")
    return int(across) % n_dims


def stack_dimension(raster: Any, across: Any) -> Hashable:
    """The dimension of a `DataArray` that `across` names or numbers."""
    if across not in raster.dims and not isinstance(across, Integral):
        raise ValueError(f"There is no dimension {across!r} to fill across, only {raster.dims}.")
    if raster.ndim == 2 and (dim := list_dimension(raster)) is not None:
        raise ValueError(
            f"The dimension {dim!r} lists places, so this is no stack of images. Fit AutoKriging "
            "to their positions and times, or give the file to `skcovprec fill`."
        )
    number = raster.dims.index(across) if across in raster.dims else across
    dim = raster.dims[axis_number(number, raster.ndim)]
    if axis_role(raster[dim]):
        raise ValueError(f"{dim!r} is an axis of the map. Fill across another, such as the time.")
    return dim


def area_to_fill(values: Any, scope: Scope | None) -> Bools:
    """The cells of the map that are in `scope`, whose reach is from those that any layer sees."""
    if scope is None:
        return np.broadcast_to(True, values.shape[-2:])
    seen = np.isfinite(values).any(axis=tuple(range(values.ndim - 2)))
    inside = replace(scope, reach=None)
    if isinstance(values, np.ndarray):
        return scope.wanted(seen) | inside.wanted(~seen)
    ever, never = np.where(seen, 0.0, np.nan), np.where(seen, np.nan, 0.0)
    return np.asarray(wanted_cells(ever, scope) | wanted_cells(never, inside))


def value_sample(values: Any) -> Floats:
    """Some of the values in the order of their cells, and the least and the greatest of all."""
    sample = thumbnails_of(values.reshape(-1, *values.shape[-2:]))[0]
    least = float(np.where(np.isfinite(values), values, np.inf).min())
    if least == np.inf:
        warn_of_empty_layers(1, 1)
    most = float(np.where(np.isfinite(values), values, -np.inf).max())
    return np.r_[sample[np.isfinite(sample)], least, most]


def stack_warp(setting: WarpSetting, sample: Floats, bounds: Any = None) -> Warp | None:
    """One for all the layers, within the `bounds`. Nothing is raced, so "auto" takes the first."""
    places = np.column_stack([np.arange(float(len(sample))), np.zeros(len(sample))])
    dataset, ends = Rows(places, places[:, :0], sample).dataset("euclidean"), check_bounds(bounds)
    if setting == "auto":
        ends, setting = (
            default_bounds(dataset) if bounds is None else ends,
            default_warps(dataset)[0],
        )
    with in_terms(row=lambda _: "the raster"):
        require_within(ends, dataset.values)
        warp = dataset.warped(setting).warp
    # Layers are compared by their values, so those on a bound count as they are.
    return bounded(warp, ends, sample[:0]) if ends else warp


def for_departures(estimator: Any) -> tuple[Any, WarpSetting, Any]:
    """The estimator without its warp and its bounds, which are of the values; and those two."""
    settings, found = estimator.get_params(), []
    for name in "warp", "bounds":
        if any(getattr(x, name, None) is not None for x in settings.get("candidates") or ()):
            raise ValueError(
                f"A stack has one {name} setting for all its layers. Give it to AutoKriging, not "
                "to its candidates."
            )
        own = {k: x for k, x in settings.items() if k.rpartition("__")[2] == name and x is not None}
        estimator = clone(estimator).set_params(**dict.fromkeys(own))
        found.append(next(iter(own.values()), None))
    return estimator, found[0], found[1]


def fill_stacks(
    values: Any,
    times: Floats,
    task: Task,
    label: Callable[[tuple[int, ...]], str],
    tell: Callable[[tuple[int, ...], Plan], None] | None = None,
) -> Any:
    """The statistics along a new first axis. The first axis of `values` is the one filled across.

    `label` names a layer by its index, and `tell` hears of each that has been filled.
    """
    kind = Stack if isinstance(values, np.ndarray) else ChunkedStack
    layers, n_empty = {}, 0
    for rest in np.ndindex(values.shape[1:-2]):
        stack = kind(values[:, *rest], times, task)
        for k in range(len(times)):
            layers[k, *rest], plan = stack.fill(k, label((k, *rest)))
            n_empty += not (plan or stack.counts[k])
            if plan and tell:
                tell((k, *rest), plan)
    warn_of_empty_layers(n_empty, len(layers))
    results = np.stack([layers[index] for index in sorted(layers)], axis=1)
    return results.reshape(len(task.statistics), *values.shape)
