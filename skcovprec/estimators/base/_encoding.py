"""The columns of a `DataFrame` that are not numbers, as numbers."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns, split_columns

_SECONDS_PER_DAY = 86_400
_CLASSES_SHOWN = 8


def _is_date(dtype: Any) -> bool:
    return getattr(dtype, "kind", "") == "M"


def _days(column: Any) -> Floats:
    """Since 1970-01-01 UTC. A date without a time zone is taken as UTC."""
    epoch = sys.modules["pandas"].Timestamp(0, tz=column.dt.tz)
    return (column - epoch).dt.total_seconds().to_numpy(float, na_value=np.nan) / _SECONDS_PER_DAY


def _is_frame(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def with_days(X: Any) -> Any:
    """`X` with its dates as days. Anything but a `DataFrame` is left as it is."""
    if not (dates := date_columns(X)):
        return X
    X = X.copy(deep=False)
    for j in dates:
        X.isetitem(j, _days(X.iloc[:, j]))
    return X


def date_columns(X: Any) -> tuple[int, ...]:
    return tuple(j for j, kind in enumerate(X.dtypes) if _is_date(kind)) if _is_frame(X) else ()


def _holds_numbers(column: Any) -> bool:
    try:
        np.asarray(column.dropna(), dtype=float)
    except (ValueError, TypeError):
        return False
    return True


def _class_columns(X: Any, coords: Any) -> Iterator[int]:
    """Categoricals that `coords` does not name, and text."""
    named = [] if coords is None else split_columns(coords, X.shape[1], column_names(X)).coordinates
    for j, dtype in enumerate(X.dtypes):
        if getattr(dtype, "kind", "O") not in "OUS":
            continue
        if j in named and not _holds_numbers(X.iloc[:, j]):
            raise ValueError(f"The coordinate {X.columns[j]!r} holds text. Give numbers or dates.")
        if j not in named and (dtype.name == "category" or not _holds_numbers(X.iloc[:, j])):
            yield j


def column_names(X: Any) -> list[str] | None:
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def _classes(column: Any) -> tuple[Any, ...]:
    """Those that occur, in an order that does not depend on that of the rows."""
    found = column.dropna().unique()
    if column.dtype.name == "category":
        return tuple(column.cat.categories[np.sort(found.codes)])
    return tuple(sorted(found, key=str))


def _codes(column: Any, classes: tuple[Any, ...]) -> Floats:
    codes = column.astype(object).map({label: k for k, label in enumerate(classes)})
    if len(bad := np.flatnonzero(codes.isna())):
        shown = ", ".join(map(str, classes[:_CLASSES_SHOWN])) + (
            ", ..." if classes[_CLASSES_SHOWN:] else ""
        )
        if column.isna().iloc[bad[0]]:
            raise ValueError(f"The column {column.name!r} has no class in row {bad[0]}.")
        raise ValueError(
            f"The column {column.name!r} has the class {column.iloc[bad[0]]!r} in row {bad[0]}, "
            f"and the data that were fitted have none of it. Their classes are {shown}."
        )
    return codes.to_numpy(float)


@dataclass(frozen=True)
class Encoding:
    """The positions of the columns that held `dates` in `fit`, and of those that held `classes`."""

    dates: tuple[int, ...]
    classes: dict[int, tuple[Any, ...]]

    @classmethod
    def of(cls, X: Any, coords: Any) -> "Encoding":
        found = (
            {j: _classes(X.iloc[:, j]) for j in _class_columns(X, coords)} if _is_frame(X) else {}
        )
        for j, classes in found.items():
            if len(classes) > max(len(X) / 2, 2):
                raise ValueError(
                    f"The column {X.columns[j]!r} has {len(classes):,} different labels in "
                    f"{len(X):,} rows, so it is no covariate of classes. Leave it out, or make "
                    "it numbers."
                )
        return cls(date_columns(X), found)

    def apply(self, X: Any) -> Any:
        """`X` with its dates as days, and each class as its number."""
        if not _is_frame(X):
            if self.classes:
                raise ValueError(
                    "X had columns of classes in fit, so it must be a DataFrame here too."
                )
            return X
        # Days and plain numbers would be mixed unnoticed.
        if changed := set(self.dates) ^ set(date_columns(X)):
            then, now = ("dates", "numbers") if min(changed) in self.dates else ("numbers", "dates")
            name = X.columns[min(changed)]
            raise ValueError(f"The column {name!r} held {then} in fit, and now holds {now}.")
        X = with_days(X).copy(deep=False)
        for j, classes in self.classes.items():
            X.isetitem(j, _codes(X.iloc[:, j], classes))
        return X

    def covariates(self, table: Floats, columns: Columns) -> Floats:
        """A column of classes gives an indicator for each class but the first."""
        parts = (
            table[:, [j]] == np.arange(1, len(self.classes[j]))
            if j in self.classes
            else table[:, [j]]
            for j in columns.covariates
        )
        return np.hstack([table[:, :0], *parts])

    def labels(self, columns: Columns, sphere: bool) -> list[str]:
        """Names for the axes of the sites, then for `covariates`."""
        axes = [columns.names[j] for j in columns.coordinates]
        labels = ["x_km", "y_km", "z_km", *axes[2:]] if sphere else axes
        for j, name in ((j, columns.names[j]) for j in columns.covariates):
            labels += [f"{name}={x}" for x in self.classes[j][1:]] if j in self.classes else [name]
        return labels
