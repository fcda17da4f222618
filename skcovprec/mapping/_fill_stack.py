"""Filling a stack across its layers."""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.filling._across import (
    area_to_fill,
    fill_stacks,
    stack_dimension,
    stack_warp,
    value_sample,
)
from skcovprec.inference.prediction._crps import crps
from skcovprec.inference.prediction._predictive import KnownNormal
from skcovprec.inference.prediction._scores import HeldOut
from skcovprec.io._dates import label_text
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.mapping._estimator import make_estimator, outliers_of
from skcovprec.mapping._job import Fitted, Job
from skcovprec.mapping._rows import Rows
from skcovprec.rasters._covariates import Covariates
from skcovprec.rasters._fill import as_layers
from skcovprec.rasters._kinds import looks_like_classes
from skcovprec.rasters._plane import Plane, layer_times
from skcovprec.rasters._scope import Scope
from skcovprec.rasters.stacks._holding_out import held_out_layers
from skcovprec.rasters.stacks._planning import Plan
from skcovprec.rasters.stacks._stack import Task


def settle_across(job: Job, file: RasterFile) -> None:
    """Make `--across` the name of a dimension, or say that it could be given."""
    options = job.options
    dims = [dim for dim in file.layer_dims if file.lazy.sizes[dim] > 1]
    if options.across is None:
        if dims and not options.family:
            dim = next((d for d in dims if file.lazy[d].dtype.kind == "M"), dims[0])
            job.say(
                "Each layer is filled alone. If they show the same quantity, "
                f"{option('across', dim)} lets them inform each other."
            )
        return
    if not (found := matching(dims, options.across)):
        raise ValueError(
            f"{option('across', options.across)}: {file.path} has no layers along it, only along: "
            f"{', '.join(dims) or 'none'}."
        )
    options.across = dims[found[0]]
    job.take(
        "stacks",
        f"{option('across')} lets the layers inform each other",
        "Leave out one of the two.",
    )


def _task(job: Job, plane: Plane, scope: Scope | None, covariates: Covariates, values: Any) -> Task:
    options, sample = job.options, value_sample(values)
    warn_of_codes(sample, options.input)
    warn_of_zeros(sample, options.input)
    setting = {None: "auto", "none": None}.get(options.warp, options.warp)
    own = options.changed(warp="none", bounds=None)
    if not (options.estimator or options.kernel):  # As `stack_estimator`.
        own.estimator, own.set = "exact", [("likelihood", "filter"), *own.set]

    def estimator(X: Floats, y: Floats) -> Any:
        return make_estimator(own, None, Rows(optional("pandas").DataFrame(X), y))

    warp = stack_warp(setting, sample, options.bounds)
    if warp and warp.setting is not None:
        job.say(f"The model is of the values under the warp {warp.setting}.")
    area, statistics = area_to_fill(values, scope), job.outputs.statistics
    return Task(
        estimator, plane, area, warp, statistics, options.jobs, outliers_of(own, None), covariates
    )


def _validate(values: Any, times: Floats, task: Task) -> list[HeldOut]:
    with warnings.catch_warnings(action="ignore"):  # The filling of the real gaps has said it all.
        truth, mean, std = held_out_layers(values, times, task)[..., None]
    if not len(truth):
        return []
    errors = (mean - truth)[:, 0]
    losses = {"error": errors, "CRPS": crps(np.abs(errors), std[:, 0])}
    return [HeldOut.of_values("under other layers' gaps", losses, KnownNormal(mean, std), truth)]


def fill_across(
    job: Job, raster: Any, plane: Plane, scope: Scope | None, covariates: Covariates, name: str
) -> Any:
    """The outputs along a new first axis, and then the axes of `as_layers`."""
    options = job.options
    dim = stack_dimension(raster, options.across)
    layers, order = as_layers(raster.transpose(dim, ...)), as_layers(raster).dims
    values, times = layers.data, layer_times(raster, dim)

    def label(index: tuple[int, ...]) -> str:
        pairs: list[tuple[Hashable, int]] = list(zip(layers.dims, index, strict=False))
        return "".join(f" {d}={label_text(layers[d].to_numpy()[k])}" for d, k in pairs)

    told: list[str] = []

    def tell(index: tuple[int, ...], plan: Plan) -> None:
        count = len(plan.recipe.donors.layers) if plan.recipe else 0
        how = f"interpolated along {dim}" if plan.kernel else "guessed"
        told.append(
            f"Layer{label(index)}: " + (f"{how} from {count} other(s)" if count else "alone")
        )
        job.say(told[-1])

    if not (n_gaps := int(np.isnan(values).sum())):
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give "
            f"{option('nodata')}.",
            stacklevel=2,
        )
    elif not (options.continuous or layers.chunks):
        flat = values.reshape(-1, *values.shape[-2:])
        if looks_like_classes(flat[np.isfinite(flat).sum(axis=(1, 2)).argmax()]):
            warnings.warn(
                f"{options.input} has patches of a few whole numbers, as a map of classes does, "
                f"and its gaps get numbers between them. {option('continuous', True)} says that "
                "numbers are meant.",
                stacklevel=2,
            )
    job.say(f"{name!r} has {n_gaps:,} gaps in {values.size:,} cells. Filling across {dim}.")
    task = _task(job, plane, scope, covariates, values)
    with job.fitting("filling"):
        results = fill_stacks(values, times, task, label, tell)
    check = partial(_validate, values[:, *[0] * (values.ndim - 3)], times, task)
    name += ", warped" * bool(task.warp and task.warp.setting is not None)
    job.record(Fitted(name, lambda: "\n".join(told), list if options.no_validation else check))
    return results.transpose(0, *(1 + layers.dims.index(d) for d in order))
