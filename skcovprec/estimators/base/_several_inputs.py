"""Checking what the user passes for several variables."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_consistent_length

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._encoding import Encoding, column_names
from skcovprec.estimators.base._inputs import Inputs, check_noise, refuse_masked
from skcovprec.inference.data._warps import WarpSetting

_ROUNDING = 1e-9  # How far a matrix of correlations may be from symmetric and semi-definite.


def check_values(estimator: Any, y: ArrayLike | None) -> Floats:
    """A column for each variable, with NaN where it was not measured or is masked."""
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(float), np.nan)
    values = check_array(
        y, dtype=np.float64, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y"
    )
    return values.reshape(len(values), -1)


def read_several(estimator: Any, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None) -> Inputs:
    """As `Inputs.read`. The noise has the shape of the values."""
    refuse_masked(X=X, noise_var=noise_var)
    encoding = Encoding.of(X, estimator.coords)
    table = check_array(encoding.apply(X), dtype=np.float64, input_name="X", estimator=estimator)
    values = check_values(estimator, y)
    check_consistent_length(table, values)
    noise = np.asarray(0.0 if noise_var is None else noise_var, dtype=float)
    try:
        noise = np.broadcast_to(
            noise.reshape(-1, 1) if values.shape[1] == 1 else noise, values.shape
        )
    except ValueError:
        raise ValueError(
            f"noise_var must be a number, one for each variable, or of the shape of y, "
            f"{values.shape}; got shape {noise.shape}."
        ) from None
    noise = np.where(np.isnan(values), 0.0, noise)
    for column in noise.T:
        check_noise(column, len(table))
    names = column_names(y) or [f"y{j}" for j in range(values.shape[1])]
    return Inputs(X, encoding, table, values, noise, names=names, shrinks=estimator._shrinks)


def one_for_each(warp: Any, names: list[str]) -> list[WarpSetting]:
    """The parameter `warp`, for each variable."""
    warps = list(warp) if isinstance(warp, list | tuple) else [warp] * len(names)
    if len(warps) != len(names):
        raise ValueError(
            f"warp has {len(warps)} entries, and y has {len(names)} variable(s). Give one warp for "
            "all, or one for each."
        )
    for each in warps:
        named = each is None or (
            isinstance(each, str) and each in ("log", "boxcox", "normal-score")
        )
        if not (named or (isinstance(each, Real) and 0 <= float(each) <= 1)):
            raise ValueError(
                "Each warp must be 'log', 'boxcox', 'normal-score', a power from 0 to 1 or None; "
                f"got {each!r}."
            )
    return warps


def check_sills(given: ArrayLike | None, kernels: Sequence[Any] | None, p: int) -> Floats | None:
    """The parameter `coregionalization`, for `p` variables."""
    if given is None:
        return None
    if kernels is None:
        raise ValueError("coregionalization needs kernel, to say what its structures are.")
    sills = check_array(given, dtype=np.float64, allow_nd=True, input_name="coregionalization")
    if sills.shape != (len(kernels) + 1, p, p):
        raise ValueError(
            f"coregionalization must have shape {(len(kernels) + 1, p, p)}: a matrix among the {p} "
            f"variable(s) of y for each of the {len(kernels)} structure(s), and one for the "
            f"nugget. It has shape {sills.shape}."
        )
    totals = sills.sum(axis=0).diagonal()
    if not np.all(totals > 0):
        raise ValueError(
            f"coregionalization gives variable {totals.argmin()} no positive variance."
        )
    for k, matrix in enumerate(sills / np.outer(np.sqrt(totals), np.sqrt(totals))):
        if (
            np.abs(matrix - matrix.T).max() > _ROUNDING
            or np.linalg.eigvalsh(matrix)[0] < -_ROUNDING
        ):
            raise ValueError(
                f"coregionalization[{k}] is not a covariance matrix: it must be symmetric and "
                "positive semi-definite, so that no correlation is beyond ±1."
            )
    return (sills + sills.mT) / 2


def check_thresholds(threshold: ArrayLike, n_rows: int, p: int) -> Floats:
    """Shape (`n_rows`, `p`)."""
    values = np.asarray(threshold, dtype=float)
    values = values[:, None] if p == 1 and values.ndim == 1 else values
    if values.shape not in ((), (p,), (1, p), (n_rows, 1), (n_rows, p)) or np.isnan(values).any():
        raise ValueError(
            f"threshold must be a number, one for each of the {p} variable(s), or of shape "
            f"({n_rows}, 1) or ({n_rows}, {p}) for the rows of X. It has shape {values.shape}."
        )
    return np.broadcast_to(values, (n_rows, p))
