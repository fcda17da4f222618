"""What an estimator's settings mean for data that are never all in one place."""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import orth, qr
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._terms import in_terms, setting
from skcovprec._runtime._typing import Ints
from skcovprec.distributed._field import Field, Rows
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._estimator import AutoKriging
from skcovprec.estimators.base._access import check_parameters, with_fixed_effects
from skcovprec.estimators.report._last_check import CollapseWarning
from skcovprec.inference.data._bounds import check_bounds, require_within
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._warps import Bounds
from skcovprec.inference.selection._candidates import default_bounds, default_warps
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.rasters._fill import fit_for

_OF_KRIGING = "kernel", "trend", "metric", "solver", "filter", "tau", "kriging", "n_neighbors"


def require_servable(estimator: Any) -> None:
    """Raise an error that names any setting which chunks cannot honour."""
    if not isinstance(estimator, AutoKriging | DifferenceFilterGP):
        raise ValueError(
            f"Chunks are kriged with the exact model, which {type(estimator).__name__} "
            "does not fit. Use AutoKriging or DifferenceFilterGP, or load the data first."
        )
    check_parameters(estimator)
    for candidate in getattr(estimator, "candidates", None) or ():
        require_servable(
            DifferenceFilterGP(candidate) if isinstance(candidate, Kernel) else candidate
        )
    if intrinsic_order(getattr(estimator, "kernel", None)) >= 0:
        raise ValueError("Chunks need a stationary kernel. Use Matern for PowerLaw.")
    if estimator.coords is not None and np.ravel(estimator.coords).tolist() != [0, 1]:
        raise ValueError(
            f"Chunks have the coordinates x and y, in that order, and so take no "
            f"coords={estimator.coords!r}. Leave it out."
        )
    if getattr(estimator, "n_probes", "auto") != "auto":
        raise ValueError(
            "The likelihood of chunks is Vecchia's, which has no probes. Leave out "
            f"{setting('n_probes', estimator.n_probes)}, or load the data first."
        )


def require_possible(estimator: Any, sample: Dataset, what: str) -> None:
    """That the warp and the bounds allow the values of a `sample` that has the extremes of all."""
    with in_terms(row=lambda _: what):
        require_within(check_bounds(estimator.bounds), sample.values)
        if estimator.warp != "auto":
            sample.warped(estimator.warp)


def for_all_the_data(estimator: Any, sample: Dataset) -> Any:
    """`estimator`, with the bounds and the warps of "auto" found in a `sample` of all the values.

    A part of the data may lack their zeros, or have a lake's level for its least value.
    """
    if estimator.warp != "auto":
        return estimator
    bounds = default_bounds(sample) if estimator.bounds is None else check_bounds(estimator.bounds)
    first, *others = default_warps(sample, bounds)
    warp = "auto" if others and first is None else first
    return clone(estimator).set_params(warp=warp, bounds=bounds or (None, None))


def independent_columns(rows: Rows) -> Ints:
    """The covariates that neither a plane nor the other covariates explain, in these rows."""
    design = rows.X - rows.X.mean(axis=0)
    design /= np.linalg.norm(design, axis=0) + 1e-9 * np.linalg.norm(rows.X, axis=0) + 1e-300
    basis = orth(design[:, :2])
    upper, order = qr(design[:, 2:] - basis @ (basis.T @ design[:, 2:]), mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > 1e-4)])


def fit_to_part(estimator: Any, rows: Rows, targets: Rows, **settings: Any) -> DifferenceFilterGP:
    """The fitted model, or a race's winner. It warns only of what holds of all the data too."""
    part = clone(estimator).set_params(**{"coords": [0, 1], "error_bars": "model"} | settings)
    with_fixed_effects(part)  # The chunks weigh the covariates themselves.
    if isinstance(part, DifferenceFilterGP):
        part.set_params(likelihood="vecchia")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        part = fit_for(part, rows.X, rows.values, targets.coordinates)
    for each in caught:
        if issubclass(each.category, CollapseWarning | FitFailedWarning):
            warnings.warn(each.message, stacklevel=2)
    return getattr(part, "best_estimator_", part)


def kriger(chosen: DifferenceFilterGP, kernel: Kernel) -> DifferenceFilterGP:
    """An estimator that keeps `kernel`, and kriges the field as the `chosen` one would."""
    settings = {name: getattr(chosen, name) for name in _OF_KRIGING} | {"kernel": kernel}
    return DifferenceFilterGP(**settings, optimizer=None, random_state=0)


def in_memory(field: Field, bounds: Bounds, asked: Any) -> DifferenceFilterGP:
    """An estimator of the values that keeps the kernel of `field`, and screens as was `asked`."""
    settings = {name: getattr(asked, name) for name in ("error_bars", "outliers", "copies")}
    warp = field.warp.setting if field.warp else None
    return clone(field.estimator).set_params(warp=warp, bounds=bounds, coords=[0, 1], **settings)
