"""Which columns of `X` are coordinates and which are covariates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Columns:
    """Positions among the columns that are called `names`."""

    coordinates: list[int]
    covariates: list[int]
    names: list[str]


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
