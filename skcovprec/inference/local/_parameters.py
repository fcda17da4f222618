"""The windows' covariances as maps of variance, range, anisotropy and smoothness."""

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.inference.local._deformation import has_plane, leading_term, plane_at, smoothness
from skcovprec.inference.local._estimation import LocalFit
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance, as_matrix

_TINY = 1e-300


def _frames(points: Floats, axes: Axes) -> Floats:
    """A unit vector along each coordinate: shape (m, n_axes, n_coordinates)."""
    identity = np.eye(points.shape[1])
    frames = np.tile(identity[:, [column[0] for column in axes.columns]], (len(points), 1, 1))
    if axes.sphere:
        frames[..., :2] = plane_at(points, axes)
    return frames


def _matrix_logarithms(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.log(values.clip(min=_TINY))[..., None, :] @ vectors.swapaxes(-1, -2)


def _logarithms(covariance: Covariance, frames: Floats, axes: Axes) -> Floats:
    """Of the variance, nugget, ν, each coordinate's metric, then the plane's: one row a frame."""
    factors = leading_term(covariance).factors
    metric = as_matrix(sum((factor.form for factor in factors), ()), frames.shape[1])
    metrics = frames.swapaxes(1, 2) @ metric @ frames
    nu = next((nu for nu in map(smoothness, factors) if not np.isnan(nu)), np.nan)
    scalars = np.tile([covariance.variance, covariance.nugget, nu], (len(frames), 1))
    positive = np.hstack([scalars, metrics.diagonal(axis1=1, axis2=2)])
    plane = _matrix_logarithms(metrics[:, :2, :2]).reshape(len(frames), -1)
    return np.hstack([np.log(positive.clip(min=_TINY)), plane[:, : 4 * has_plane(axes)]])


def parameters_at(
    points: Floats, axes: Axes, base: Covariance, fit: LocalFit | None
) -> dict[str, Floats]:
    """The windows' values, blended in their logarithms as the variances are."""
    frames = _frames(points, axes)
    logs = _logarithms(base, frames, axes)
    if fit is not None:
        blend = fit.windows.blend(points)
        logs[:, :3] *= np.where(np.isinf(logs[:, :3]), 1.0, blend.rest[:, None])
        logs[:, 3:] *= blend.rest[:, None]
        for k, rows, weights in blend.shares:
            logs[rows] += weights[:, None] * _logarithms(fit.covariance(k), frames[rows], axes)
    end = 3 + len(axes.columns)
    lengths, angle = np.exp(-logs[:, 3:end] / 2), np.zeros(len(points))
    if has_plane(axes):
        values, vectors = np.linalg.eigh(logs[:, end:].reshape(-1, 2, 2))
        lengths[:, :2] = np.exp(-values / 2)
        angle = (np.degrees(np.arctan2(vectors[:, 1, 0], vectors[:, 0, 0])) + 90) % 180 - 90
    variance, nugget, nu = np.exp(logs[:, :3]).T
    nugget *= base.nugget > 0
    return {
        "variance": variance,
        "length_scale": lengths,
        "angle": angle,
        "nu": nu,
        "nugget": nugget,
    }
