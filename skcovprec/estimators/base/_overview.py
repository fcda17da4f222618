"""The overview of a fitted model, with a leave-one-out check that is quick at any size."""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.base._fitted_model import FittedModel
from skcovprec.estimators.report._overview import (
    labelled,
    score_text,
    variogram_lines,
    warped_scale,
)
from skcovprec.inference._plan import Plan
from skcovprec.inference.prediction._moving_neighbourhood import MovingNeighbourhood
from skcovprec.inference.prediction._predictive import KnownNormal, with_std
from skcovprec.inference.prediction._scores import held_out_scores
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._translate import translate

_N_NEIGHBOURS = 60  # From which a row of large data is kriged.


def _left_out(
    model: FittedModel, covariance: AnyCovariance, rows: Ints
) -> tuple[list[Floats], str]:
    """The field's mean and std at `rows` and the factor on that std; and how they were found."""
    if Plan(len(model.data.sites)).exact_validation or not covariance.stationary:
        moments = model.calibrated.left_out().stretched_moments()
        return [x[rows] for x in np.broadcast_arrays(*moments)], ""
    near, how = model.posterior, ""
    if not isinstance(near, MovingNeighbourhood):
        near = MovingNeighbourhood(model.data, covariance.stationary, _N_NEIGHBOURS)
        how = f" and kriged from its {_N_NEIGHBOURS} nearest"
    factor = model.scale.left_out()[rows, None] if model.scale else np.ones((len(rows), 1))
    return [*with_std(*near.each_without_itself(rows)), factor], how


def _validation(model: FittedModel, covariance: AnyCovariance) -> str:
    data = model.data
    noise = data.reported[1]
    rows = np.flatnonzero(noise <= 100 * data.residual_variance)  # Wild values are not scored.
    if len(rows) < 2 or np.sum(data.basis**2, axis=1).max() > 1 - 1e-9:
        return "none, as some row cannot be left out"
    rows = rows[:: -(-len(rows) // DENSE_LIMIT)]
    (mean, std, factor), how = _left_out(model, covariance, rows)
    field = KnownNormal(mean, np.sqrt(std**2 + noise[rows, None] / factor**2), factor)
    errors, crps, inside = held_out_scores(data, rows, field, model.warp)
    scores = score_text(np.sqrt(np.mean(errors**2)), crps.mean(), inside.mean())
    return f"{scores}, at {len(rows):,} sites, each left out in turn{how}"


def overview(model: FittedModel, kernel: Kernel, validated: bool) -> list[str]:
    """`kernel` is the one to describe."""
    sites = model.data.sites
    lines = variogram_lines(
        translate(kernel, sites.axes).stationary, sites, warped_scale(model.warp)
    )
    if validated:
        covariance = translate(model.kernel, sites.axes).fixed()
        lines.append(labelled("validation", _validation(model, covariance)))
    return lines
