"""The conventions by which a netCDF variable packs its values and marks its gaps."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.io._decoding import Decoding, as_stored

CONSUMED = (
    *("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max"),
)
"""The attributes that say nothing more once the values are decoded."""


def _numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, which may be text such as "-999.f"."""
    found = []
    for item in np.ravel(value):
        if isinstance(item, np.number):
            found.append(item)
            continue
        for word in (item.decode() if isinstance(item, bytes) else str(item)).split():
            with suppress(ValueError):
                found.append(np.float64(word.strip(",").rstrip("fFsSbBlL")))
    return found


def stored_type(dtype: Any, attrs: Mapping[str, Any]) -> np.dtype[Any]:
    """The classic format has no unsigned types, so an attribute says when one is meant."""
    dtype = np.dtype(dtype).newbyteorder("=")
    unsigned = str(attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i"
    return np.dtype(f"u{dtype.itemsize}") if unsigned else dtype


def _is_unpacked(ends: list[Any], stored: Any, scale: Any, offset: Any) -> bool:
    """Whether a valid range is in the units of the values, as some files give it against CF."""
    given = [end for end in ends if np.isfinite(end)]
    if stored.kind == "f" or all(isinstance(end, np.integer) for end in given):
        return False
    if any(as_stored(end, stored) is None for end in given):
        return True
    limits = np.iinfo(stored)
    low, high = np.sort(np.array([limits.min, limits.max], float) * scale + offset)
    return all(low - (high - low) / 2 <= end <= high + (high - low) / 2 for end in given)


def decoding_of(dtype: Any, attrs: Mapping[str, Any], nodata: tuple[float, ...]) -> Decoding:
    """For the numbers of a variable of this `dtype`, once they are cast to its `stored_type`."""
    dtype, stored = np.dtype(dtype), stored_type(dtype, attrs)

    def numbers(name: str) -> list[Any]:
        return _numbers(attrs.get(name, ()))

    def as_meant(number: Any) -> Any:
        wraps = stored.kind != dtype.kind and -np.inf < number < 0
        return np.uint64(int(number) % 256**stored.itemsize) if wraps else number

    scale, offset = (numbers("scale_factor") or [1])[0], (numbers("add_offset") or [0])[0]
    fills = numbers("_FillValue")
    # Cells that were never written have a default code. Bytes have too few values to spare one.
    if "_FillValue" not in attrs and dtype.itemsize > 1:
        fills = [optional("netCDF4").default_fillvals[dtype.str[1:]]]
    codes = [as_meant(code) for code in fills + numbers("missing_value")]
    unpacked = [float(c) for c in codes if as_stored(c, stored) is None and np.isfinite(float(c))]
    ends = [*(numbers("valid_min") or [-np.inf])[:1], *(numbers("valid_max") or [np.inf])[:1]]
    ends = numbers("valid_range") if len(numbers("valid_range")) == 2 else ends
    ranges: dict[str, Any]
    if (scale != 1 or offset != 0) and _is_unpacked(ends, stored, scale, offset):
        slack = abs(float(scale)) / 2
        ranges = {"unpacked_range": (float(ends[0]) - slack, float(ends[1]) + slack)}
    else:
        cast = [as_stored(end, stored) if stored.kind == "f" else as_meant(end) for end in ends]
        low, high = (end if own is None else own for end, own in zip(ends, cast, strict=True))
        ranges = {"stored_range": (low, high)} if low <= high else {}
    terms = [term for term in (scale, offset) if isinstance(term, np.floating)]
    result = np.result_type(np.float32, stored, *terms).type
    return Decoding(result, scale, offset, (*codes, *nodata), (*unpacked, *nodata), **ranges)
