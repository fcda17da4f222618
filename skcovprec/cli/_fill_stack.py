"""`skcovprec fill --across`."""

import warnings
from argparse import Namespace
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._progress import progress
from skcovprec._runtime._typing import Floats
from skcovprec.cli._estimator import make_estimator, screens_outliers
from skcovprec.cli._fill_request import gaps_in_scope, refuse_non_positive
from skcovprec.cli._job import Job
from skcovprec.cli._validation import HeldOut, score_lines
from skcovprec.filling._across import (
    area_to_fill,
    fill_stacks,
    stack_dimension,
    stack_warp,
    value_sample,
)
from skcovprec.inference.prediction._crps import crps
from skcovprec.inference.prediction._predictive import KnownNormal
from skcovprec.io._dates import label_text
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._placement import fitting_plane
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.plot._calibration import rank_bounds
from skcovprec.rasters._fill import as_layers
from skcovprec.rasters._kinds import looks_like_classes
from skcovprec.rasters._plane import layer_times
from skcovprec.rasters._rewording import reworded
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
                f"Each layer is filled alone. If they show the same quantity, --across {dim} lets "
                "them inform each other."
            )
        return
    if not (found := matching(dims, options.across)):
        raise ValueError(
            f"--across {options.across}: {file.path} has no layers along it, only along: "
            f"{', '.join(dims) or 'none'}."
        )
    options.across = dims[found[0]]
    for refused, what in (
        (options.family, f"--family {options.family}"),
        (options.draws, "--draws"),
        (options.covariates, "--covariates"),
        (options.model, "--model"),
        (options.save_model, "--save-model"),
    ):
        if refused:
            raise ValueError(f"{what} needs each layer filled alone. Leave out it or --across.")


def _task(job: Job, raster: Any, values: Any) -> Task:
    options, sample = job.options, value_sample(values)
    warn_of_codes(sample, options.input)
    warn_of_zeros(sample, options.input)
    setting = "log" if options.log else {None: "auto", "none": None}.get(options.warp, options.warp)
    own = Namespace(**vars(options) | {"log": False, "warp": "none"})
    own.set = [pair for pair in options.set if pair[0] != "bounds"]
    if not (options.estimator or options.kernel):  # As `stack_estimator`.
        own.estimator, own.set = "exact", [("likelihood", "filter"), *own.set]

    def estimator(X: Floats, y: Floats) -> Any:
        return make_estimator(own, None, optional("pandas").DataFrame(X), y)

    plane, warp = (
        fitting_plane(raster, options.lonlat),
        stack_warp(setting, sample, dict(options.set).get("bounds")),
    )
    if warp and warp.setting is not None:
        job.say(f"The model is of the values under the warp {warp.setting}.")
    area = area_to_fill(values, gaps_in_scope(job, raster, plane))
    statistics = replace(job.outputs.statistics, log=False)
    outliers = "downweight" if screens_outliers(own, None) else "keep"
    return Task(estimator, plane, area, warp, statistics, options.jobs, outliers)


def _validate(job: Job, values: Any, times: Floats, task: Task, name: str) -> None:
    with warnings.catch_warnings(), progress("validating", job.bars):
        warnings.simplefilter("ignore")  # The filling of the real gaps has said what there is.
        truth, mean, std = held_out_layers(values, times, task)[..., None]
    if len(truth):
        ranks = rank_bounds(KnownNormal(mean, std).exceedance, truth)
        errors = (mean - truth)[:, 0]
        held = HeldOut("under other layers' gaps", errors, crps(np.abs(errors), std[:, 0]), ranks)
        job.say(f"\nCross-validation of {name}{', warped' if task.warp else ''}:")
        job.say("\n".join(score_lines([held])))


def fill_across(job: Job, raster: Any, name: str) -> Any:
    """The outputs along a new first axis, and then the axes of `as_layers`."""
    options = job.options
    dim = stack_dimension(raster, options.across)
    layers, order = as_layers(raster.transpose(dim, ...)), as_layers(raster).dims
    refuse_non_positive(job, layers)
    values, times = layers.data, layer_times(raster, dim)

    def label(index: tuple[int, ...]) -> str:
        pairs: list[tuple[Hashable, int]] = list(zip(layers.dims, index, strict=False))
        return "".join(f" {d}={label_text(layers[d].to_numpy()[k])}" for d, k in pairs)

    def tell(index: tuple[int, ...], plan: Plan) -> None:
        count = len(plan.recipe.donors.layers) if plan.recipe else 0
        how = f"interpolated along {dim}" if plan.kernel else "guessed"
        job.say(f"Layer{label(index)}: " + (f"{how} from {count} other(s)" if count else "alone"))

    if not (n_gaps := int(np.isnan(values).sum())):
        warnings.warn(
            f"{options.input} has no gaps, so it is copied. If a value marks them, give --nodata.",
            stacklevel=2,
        )
    elif not (options.continuous or layers.chunks):
        flat = values.reshape(-1, *values.shape[-2:])
        if looks_like_classes(flat[np.isfinite(flat).sum(axis=(1, 2)).argmax()]):
            warnings.warn(
                f"{options.input} has patches of a few whole numbers, as a map of classes does, "
                "and its gaps get numbers between them. --continuous says that numbers are meant.",
                stacklevel=2,
            )
    job.say(f"{name!r} has {n_gaps:,} gaps in {values.size:,} cells. Filling across {dim}.")
    with reworded(job.in_own_terms):
        task = _task(job, raster, values)
        with progress("filling", job.bars):
            results = fill_stacks(values, times, task, label, tell)
    if not (options.no_validation or options.quiet):
        _validate(job, values[:, *[0] * (values.ndim - 3)], times, task, name)
    return results.transpose(0, *(1 + layers.dims.index(d) for d in order))
