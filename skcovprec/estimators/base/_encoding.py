"""The columns of a `DataFrame` that are not numbers, as numbers."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._runtime._typing import Floats

_SECONDS_PER_DAY = 86_400


def _is_date(dtype: Any) -> bool:
    return getattr(dtype, "kind", "") == "M"


def _days(column: Any) -> Floats:
    """Since 1970-01-01 UTC. A date without a time zone is taken as UTC."""
    epoch = sys.modules["pandas"].Timestamp(0, tz=column.dt.tz)
    return (column - epoch).dt.total_seconds().to_numpy(float, na_value=np.nan) / _SECONDS_PER_DAY


def _is_frame(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("pandas"), "DataFrame", ()))


@dataclass(frozen=True)
class Encoding:
    """The positions of the columns that held `dates` when the estimator was fitted."""

    dates: tuple[int, ...] = ()

    @classmethod
    def of(cls, X: Any) -> "Encoding":
        if not _is_frame(X):
            return cls()
        return cls(tuple(j for j, dtype in enumerate(X.dtypes) if _is_date(dtype)))

    def apply(self, X: Any) -> Any:
        """`X` with its dates as days. Anything but a `DataFrame` is left as it is."""
        if not (dates := Encoding.of(X).dates):
            return X
        X = X.copy(deep=False)
        for j in dates:
            X.isetitem(j, _days(X.iloc[:, j]))
        return X

    def require_same_dates(self, X: Any) -> None:
        """Days and plain numbers would otherwise be mixed without a sign."""
        if _is_frame(X) and (changed := set(self.dates) ^ set(Encoding.of(X).dates)):
            then, now = ("dates", "numbers") if min(changed) in self.dates else ("numbers", "dates")
            raise ValueError(
                f"The column {X.columns[min(changed)]!r} held {then} in fit, and now holds {now}."
            )
