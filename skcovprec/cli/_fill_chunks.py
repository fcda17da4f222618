"""The layers of `skcovprec fill`, on a cluster."""

from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._progress import progress
from skcovprec.cli._estimator import make_estimator
from skcovprec.cli._job import Job
from skcovprec.cli._outputs import from_logarithms
from skcovprec.distributed._fill import fill_chunked_layers
from skcovprec.distributed._fit import LayerModel, Pilot, fit_layer
from skcovprec.distributed._survey import Survey
from skcovprec.rasters._fill import fit_for
from skcovprec.rasters._plane import Plane
from skcovprec.rasters._scope import Scope


def fill_on_cluster(job: Job, layers: Any, plane: Plane, scope: Scope | None, name: str) -> Any:
    """Mean and std as one lazy array. The model is validated on its pilot window."""
    options, values = job.options, layers.data
    names, da = list(map(str, layers.dims[:-3:-1])), optional("dask.array")

    def fit(layer: Any, survey: Survey) -> LayerModel:
        job.say(f"Filling {survey.n_gaps:,} of the {layer.size:,} cells of a layer of {name!r}.")
        pilot = Pilot.of(layer, survey, plane)
        X, targets = (
            optional("pandas").DataFrame(a, columns=names) for a in (pilot.X, pilot.targets)
        )
        estimator = make_estimator(options, job.model, X, pilot.y)
        with progress("fitting", job.bars):
            model = fit_layer(layer, survey, pilot, plane, estimator)
        job.say_model(model.summary(survey), name)
        window = fit_for(model.estimator, X, pilot.y, targets).set_params(coords=[0, 1])
        job.assess(window, X, pilot.y, targets, name, where=" in one window")
        return model

    filled = fill_chunked_layers(np.log(values) if options.log else values, fit, scope)
    if options.log:
        mean, std = from_logarithms(*filled)
        filled = da.stack([da.where(np.isfinite(values), values, mean), std])
    return filled
