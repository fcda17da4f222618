"""Checking what the user passes, and splitting `X` into coordinates and covariates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skcovprec._runtime._typing import Floats


@dataclass(frozen=True)
class Columns:
    """Which columns of `X` are coordinates and which are covariates."""

    coordinates: list[int]
    covariates: list[int]
    names: list[str]

    def labels(self, sphere: bool) -> list[str]:
        """Names for the axes of the sites, then for the covariates."""
        labels = [self.names[column] for column in self.coordinates + self.covariates]
        return ["x_km", "y_km", "z_km", *labels[2:]] if sphere else labels


def split_columns(coords: Any, n_columns: int, feature_names: Any) -> Columns:
    """Resolve `coords`, which holds indices or names, or is None for all columns."""
    named = [] if feature_names is None else list(feature_names)
    if coords is None:
        coords = range(n_columns)
    chosen = []
    for key in [coords] if isinstance(coords, str | Integral) else coords:
        if isinstance(key, str):
            if key not in named:
                has = f"its columns are {named}" if named else "it is not a DataFrame with names"
                raise ValueError(f"coords names the column {key!r}, which X lacks: {has}.")
            chosen.append(named.index(key))
        elif isinstance(key, Integral) and not isinstance(key, bool):
            if not -n_columns <= int(key) < n_columns:
                raise ValueError(f"coords holds {key}, but X has {n_columns} feature(s).")
            chosen.append(int(key) % n_columns)
        else:
            raise ValueError(f"coords must hold column indices or names, got {key!r}.")
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"coords must list at least one column, and each once; got {coords}.")
    others = [column for column in range(n_columns) if column not in chosen]
    return Columns(chosen, others, named or [f"x{column}" for column in range(n_columns)])


def refuse_masked(**arrays: Any) -> None:
    """Validation would drop a mask silently, and use what lies under it as data."""
    for name, array in arrays.items():
        if isinstance(array, np.ma.MaskedArray) and (count := np.ma.count_masked(array)):
            raise ValueError(
                f"{name} has {count} masked value(s), which cannot be used as data. Pass only "
                "the rows without a mask."
            )


def check_noise(noise_var: ArrayLike | None, n_rows: int) -> Floats:
    """Each row's known error variance."""
    noise = np.asarray(0.0 if noise_var is None else noise_var, dtype=float)
    if noise.shape not in ((), (n_rows,)):
        raise ValueError(
            f"noise_var must be a number or have shape ({n_rows},), got shape {noise.shape}."
        )
    noise = np.broadcast_to(noise, n_rows)
    if len(bad := np.flatnonzero(~(np.isfinite(noise) & (noise >= 0)))):
        raise ValueError(
            f"noise_var must be finite and not negative, but row {bad[0]} has {noise[bad[0]]}."
        )
    return noise


def check_size(size: ArrayLike, n_coordinates: int, sphere: bool) -> Floats:
    """The sides of a block."""
    try:
        sides = np.broadcast_to(np.asarray(size, dtype=float), n_coordinates)
    except (TypeError, ValueError):
        raise ValueError(
            f"size must be one number, or one for each of the {n_coordinates} coordinate(s); got "
            f"{size!r}. For blocks of several sizes, make one call for each."
        ) from None
    if not np.all(np.isfinite(sides) & (sides >= 0)):
        raise ValueError(f"size must be finite and not negative, got {size!r}.")
    if sphere and (sides[0] > 360 or sides[1] > 180):
        raise ValueError(
            f"With metric='lonlat', size is in degrees, at most 360 by 180; got {size!r}."
        )
    return sides
