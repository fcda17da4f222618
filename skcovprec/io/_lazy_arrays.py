"""Arrays for xarray that are read or computed only where they are indexed.

This module imports xarray, so it is itself imported only once xarray is known to be there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class _Windows(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[..., Any]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def _at(self, key: tuple[Any, ...]) -> Any:
        indices = [np.atleast_1d(np.arange(n)[k]) for n, k in zip(self.shape, key, strict=True)]
        shape = [len(i) for i, k in zip(indices, key, strict=True) if not np.isscalar(k)]
        return self._read(*indices).reshape(shape) if all(shape) else np.empty(shape, self.dtype)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._at)


def lazy_array(shape: tuple[int, ...], dtype: Any, read: Callable[..., Any]) -> Any:
    """`read` takes ascending indices along each axis, and gives the cells where they cross."""
    return indexing.LazilyIndexedArray(_Windows(shape, dtype, read))
