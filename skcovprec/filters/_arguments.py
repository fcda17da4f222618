"""Checks on the arguments that the public filters share."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import check_array

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import stationary_covariance


def check_sites(X: ArrayLike) -> Floats:
    """Finite coordinates of shape (n, d). A vector stands for sites on a line."""
    points = check_array(X, dtype=np.float64, ensure_2d=False, copy=True, input_name="X")
    return points.reshape(len(points), -1)


def check_tau(tau: object, least: int = 1) -> None:
    if not isinstance(tau, Integral) or int(tau) < least:
        raise ValueError(
            f"tau counts how often the filter is applied: give a whole number from {least} up, "
            f"not {tau!r}."
        )


def check_kernel(kernel: Kernel, points: Floats) -> Covariance:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as Matern(), not {type(kernel).__name__}.")
    return stationary_covariance(kernel, Axes.euclidean(points.shape[1])).fixed()


def check_noise(noise_var: ArrayLike, points: Floats) -> Floats:
    noise = np.asarray(noise_var, dtype=float)
    if noise.shape not in ((), (len(points),)) or not np.all((noise >= 0) & np.isfinite(noise)):
        raise ValueError(
            f"noise_var must be one variance or one for each of the {len(points)} sites, finite "
            "and not negative."
        )
    return np.full(len(points), noise)


def check_length_scale(length_scale: ArrayLike, points: Floats) -> Floats:
    lengths, n_axes = np.asarray(length_scale, dtype=float), points.shape[1]
    if lengths.shape not in ((), (1,), (n_axes,)) or not np.all((lengths > 0) & (lengths < np.inf)):
        raise ValueError(
            f"length_scale must be one positive number, or one for each of the {n_axes} "
            f"coordinates; got {length_scale!r}."
        )
    return np.full(n_axes, lengths)
