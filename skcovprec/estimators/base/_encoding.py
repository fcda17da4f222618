"""The columns of a `DataFrame` that are not numbers, as numbers."""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skcovprec._labels import class_key, is_no_class, usual_spellings
from skcovprec._runtime._terms import row_name
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns, split_columns
from skcovprec.estimators.base._shrinkage import Shrinkage

_CLASSES_SHOWN = 8


def _content(column: Any) -> str:
    """What pandas calls the values, whether they are objects, categories or Arrow's."""
    if column.dtype.kind not in "OUS":
        return "datetime64" if column.dtype.kind == "M" else "number"
    return sys.modules["pandas"].api.types.infer_dtype(column.dropna().to_numpy(object))


def _days(column: Any) -> Floats:
    """Since 1970-01-01 UTC. A date with no time zone is in UTC. A period counts by its start."""
    pd = sys.modules["pandas"]
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind == "M"):
        codes, dates = pd.factorize(column)
        starts = (getattr(date, "start_time", date) for date in dates)
        column = np.array([*(pd.Timestamp(x).to_datetime64() for x in starts), "NaT"], "M8[us]")[
            codes
        ]
    return (np.asarray(column, "M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _is_frame(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def with_days(X: Any, dates: tuple[int, ...] | None = None) -> Any:
    """`X` with these columns of `dates`, or all, as days. Only a `DataFrame` has any."""
    if not (dates := date_columns(X) if dates is None else dates):
        return X
    X = X.copy(deep=False)
    for j in dates:
        X.isetitem(j, _days(X.iloc[:, j]))
    return X


def date_columns(X: Any) -> tuple[int, ...]:
    kinds = [_content(column) for _, column in X.items()] if _is_frame(X) else []
    return tuple(j for j, kind in enumerate(kinds) if kind.startswith(("date", "period")))


def _holds_numbers(column: Any) -> bool:
    try:
        np.asarray(column.dropna(), dtype=float)
    except (ValueError, TypeError):
        return False
    return True


def _too_many(n_classes: int, n_rows: int) -> bool:
    return n_classes > max(n_rows / 2, 2)


def _class_columns(X: Any, coords: Any) -> Iterator[int]:
    """Categoricals and text that `coords` does not name. Digits are text, if they recur."""
    named = [] if coords is None else split_columns(coords, X.shape[1], column_names(X)).coordinates
    dates, contents = date_columns(X), [_content(column) for _, column in X.items()]
    all_text = coords is None and set(contents) == {"string"}  # Then some are the coordinates.
    for j, (name, column) in enumerate(X.items()):
        if column.dtype.name == "category" and j not in named:
            yield j
        elif j in dates or contents[j] == "number":
            continue
        elif not _holds_numbers(column):
            if j in named:
                raise ValueError(f"The coordinate {name!r} holds text. Give numbers or dates.")
            yield j
        elif contents[j] == "string" and not (
            j in named or all_text or _too_many(column.nunique(), len(X))
        ):
            yield j


def column_names(X: Any) -> list[str] | None:
    names = list(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def _classes(column: Any) -> tuple[Any, ...]:
    """Those that occur, in an order that does not depend on that of the rows."""
    counts = {label: n for label, n in column.value_counts().items() if n}
    usual = set(usual_spellings(counts).values())
    if column.dtype.name == "category":
        return tuple(label for label in column.cat.categories if label in usual)
    return tuple(sorted((x for x in usual if not (isinstance(x, str) and is_no_class(x))), key=str))


def _codes(column: Any, classes: tuple[Any, ...], gaps: bool) -> Floats:
    """A class that is not among them gets the next number. With `gaps`, so does a missing one."""
    numbers, labels = (
        {class_key(label): k for k, label in enumerate(classes)},
        column.astype(object),
    )
    # A year may have been text in `fit`, and be a number now.
    codes = labels.map(
        {
            label: numbers.get(class_key(label), numbers.get(class_key(str(label)), np.nan))
            for label in labels.dropna().unique()
        }
    )
    unseen = np.flatnonzero(codes.isna())
    labels = column.iloc[unseen]
    missing = (
        labels.isna().to_numpy() | [is_no_class(str(x)) for x in labels] if len(unseen) else []
    )
    if np.any(missing) and not gaps:
        row = unseen[np.argmax(missing)]
        if column.isna().iloc[row]:
            raise ValueError(f"The column {column.name!r} has no class in {row_name(row)}.")
        raise ValueError(
            f"The column {column.name!r} has no class in {row_name(row)}: {column.iloc[row]!r} "
            "marks a missing value. Drop such rows, or if it is a class, fit it as a Categorical."
        )
    if len(unseen) == len(column) and labels.nunique() > 1:  # As if they were coded otherwise.
        more = ", ..." if classes[_CLASSES_SHOWN:] else ""
        warnings.warn(
            f"No row has a class of {column.name!r} that was fitted, so all get the average. The "
            f"first has {labels.iloc[0]!r}, and the data had "
            f"{', '.join(map(str, classes[:_CLASSES_SHOWN]))}{more}.",
            stacklevel=2,
        )
    return np.nan_to_num(codes.to_numpy(float), nan=len(classes))


@dataclass(frozen=True)
class Encoding:
    """The positions of the columns that held `dates` in `fit`, and of those that held `classes`.

    `shares` say how common each class is. `shrinkage` serves any random effects.
    """

    dates: tuple[int, ...]
    classes: dict[int, tuple[Any, ...]]
    shares: dict[int, Floats] = field(default_factory=dict, compare=False)
    shrinkage: Shrinkage | None = None

    @classmethod
    def of(cls, X: Any, coords: Any) -> "Encoding":
        found = (
            {j: _classes(X.iloc[:, j]) for j in _class_columns(X, coords)} if _is_frame(X) else {}
        )
        for j, classes in found.items():
            if _too_many(len(classes), len(X)):
                raise ValueError(
                    f"The column {X.columns[j]!r} has {len(classes):,} different labels in "
                    f"{len(X):,} rows, so it is no covariate of classes. Leave it out, or make "
                    "it numbers."
                )
        return cls(tuple(j for j in date_columns(X) if j not in found), found)

    def apply(self, X: Any, gaps: bool = False) -> Any:
        """`X` with its dates as days, and each class as its number."""
        if not _is_frame(X):
            if self.classes:
                raise ValueError(
                    "X had columns of classes in fit, so it must be a DataFrame here too."
                )
            return X
        # Days and plain numbers would be mixed unnoticed.
        if changed := set(self.dates) ^ set(date_columns(X)).difference(self.classes):
            then, now = ("dates", "numbers") if min(changed) in self.dates else ("numbers", "dates")
            name = X.columns[min(changed)]
            raise ValueError(f"The column {name!r} held {then} in fit, and now holds {now}.")
        X = with_days(X, self.dates).copy(deep=False)
        for j, classes in self.classes.items():
            X.isetitem(j, _codes(X.iloc[:, j], classes, gaps))
        return X

    def _fixed(self, columns: Columns) -> list[int]:
        random = self.shrinkage.columns if self.shrinkage else []
        return [j for j in columns.covariates if j not in random]

    def fixed_effects(self, table: Floats, columns: Columns) -> Floats:
        """Each class but the first gets an indicator. An unseen class is the data's average."""
        parts = [table[:, :0]]
        for j in self._fixed(columns):
            if j in self.classes:
                rows = np.vstack([np.eye(len(self.classes[j])), self.shares[j]])
                parts.append(rows[table[:, j].astype(int), 1:])
            else:
                parts.append(table[:, [j]])
        return np.hstack(parts)

    def covariates(self, table: Floats, columns: Columns) -> Floats:
        """The columns of the mean at new rows."""
        fixed = self.fixed_effects(table, columns)
        return np.hstack([fixed, self.shrinkage.effects(table)]) if self.shrinkage else fixed

    def labels(self, columns: Columns, sphere: bool) -> list[str]:
        """Names for the axes of the sites, then for `covariates`."""
        axes = [columns.names[j] for j in columns.coordinates]
        labels = ["x_km", "y_km", "z_km", *axes[2:]] if sphere else axes
        for j, name in ((j, columns.names[j]) for j in self._fixed(columns)):
            labels += [f"{name}={x}" for x in self.classes[j][1:]] if j in self.classes else [name]
        return labels + (self.shrinkage.labels(columns.names) if self.shrinkage else [])
