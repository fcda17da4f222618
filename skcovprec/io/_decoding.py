"""From the numbers that a raster stores to its values, with NaN in the gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec.io._numbers import is_no_data

# How near an unpacked value must be to a code, relative to the terms that make it. Single
# precision, and the six digits that a person copies from a listing, both stay within it.
_UNPACKED_MATCH = 5e-6


def as_stored(code: float, dtype: Any) -> Any:
    """The number as the type `dtype` would hold it, or None if that cannot hold it."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return dtype.type(code) if abs(code) <= float(np.finfo(dtype).max) else None
    limits = np.iinfo(dtype)
    fits = np.isfinite(float(code)) and code == int(code) and limits.min <= code <= limits.max
    return dtype.type(int(code)) if fits else None


@dataclass(frozen=True)
class Decoding:
    """A value is `stored * scale + offset`, of type `dtype`.

    A gap has one of the `stored_codes` or `unpacked_codes`, or lies outside one of the ranges.
    """

    dtype: Any
    scale: Any = 1.0
    offset: Any = 0.0
    stored_codes: tuple[Any, ...] = ()
    unpacked_codes: tuple[float, ...] = ()
    stored_range: tuple[Any, Any] = (-np.inf, np.inf)
    unpacked_range: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, stored: Any) -> Any:
        gaps = (
            is_no_data(stored) | (stored < self.stored_range[0]) | (stored > self.stored_range[1])
        )
        for code in self.stored_codes:
            if (code := as_stored(code, stored.dtype)) is not None:
                gaps |= stored == code
        values = np.where(gaps, 0, stored).astype(self.dtype)
        if self.scale != 1 or self.offset != 0:
            values = (values * self.scale + self.offset).astype(self.dtype)
            for code in self.unpacked_codes:
                tolerance = _UNPACKED_MATCH * max(abs(code), abs(float(self.offset)))
                if stored.dtype.kind != "f":
                    tolerance = min(tolerance, abs(float(self.scale)) / 2)
                gaps |= np.abs(values.astype(float) - code) <= tolerance
        low, high = np.array(self.unpacked_range, float)
        return np.where(gaps | (values < low) | (values > high), self.dtype(np.nan), values)
