"""The layers of `skcovprec fill`, on a cluster."""

from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._progress import progress
from skcovprec.cli._estimator import make_estimator
from skcovprec.cli._job import Job, from_logarithms
from skcovprec.distributed._fill import fill_chunked_layers
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer
from skcovprec.distributed._survey import Survey
from skcovprec.rasters._fill import fit_for
from skcovprec.rasters._plane import Plane


def fill_on_cluster(job: Job, layers: Any, name: str) -> Any:
    """Mean and std as one lazy array. The model is validated on its pilot window."""
    options, plane, values = job.options, Plane.of(layers), layers.data
    names, da = list(map(str, layers.dims[:-3:-1])), optional("dask.array")

    def fit(layer: Any, survey: Survey) -> LayerModel:
        job.say(f"Filling {survey.n_gaps:,} of the {layer.size:,} cells of a layer of {name!r}.")
        pilot = Pilot.of(layer, survey, plane)
        estimator = make_estimator(options, job.model, pilot.X, pilot.y)
        with progress("fitting", job.bars):
            model = fit_layer(layer, survey, pilot, plane, estimator)
        job.say("\n" + f"The model is of log({name}).\n" * options.log + model.summary(survey))
        X, targets = (
            optional("pandas").DataFrame(a, columns=names) for a in (pilot.X, pilot.targets)
        )
        window = fit_for(model.estimator, X, pilot.y, targets).set_params(coords=[0, 1])
        job.assess(window, X, pilot.y, targets, name, " in one window")
        return model

    filled = fill_chunked_layers(np.log(values) if options.log else values, fit)
    if options.log:
        mean, std = from_logarithms(*filled)
        filled = da.stack([da.where(np.isfinite(values), values, mean), std])
    return filled
