"""From the argument `covariates` to maps on the raster's cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skcovprec.rasters._covariates import Covariates
from skcovprec.rasters._fill import as_layers
from skcovprec.rasters._plane import map_dims

_SAME_CELL = 0.05  # Coordinates that differ by this share of a cell are rounded differently.


def _laid_over(name: str, covariate: Any, raster: Any) -> Any:
    """The array, with the axes of the map in the order y, x."""
    if raster is None:
        return getattr(covariate, "values", covariate)
    dims = map_dims(raster)
    if not hasattr(covariate, "dims"):  # A plain array is laid out as the raster is.
        return (
            covariate
            if tuple(d for d in raster.dims if d in dims) == dims
            else np.ma.transpose(covariate)
        )
    covariate = covariate.squeeze(
        [d for d, n in covariate.sizes.items() if n == 1 and d not in dims]
    )
    if set(covariate.dims) != set(dims):
        raise ValueError(
            f"The covariate {name!r} has the dimensions {covariate.dims}, and must be one map on "
            f"{dims}."
        )
    for dim in (d for d in dims if d in raster.coords and d in covariate.coords):
        own, wanted = covariate[dim].to_numpy(), raster[dim].to_numpy()
        if not np.array_equal(own, wanted) and not (
            own.shape == wanted.shape
            and wanted.dtype.kind in "iuf"
            and np.abs(own - wanted).max() <= _SAME_CELL * np.ptp(wanted) / len(wanted)
        ):
            raise ValueError(
                f"The covariate {name!r} has other values of {dim!r} than the raster. Put it on "
                "the raster's cells first, as with interp_like or reindex_like."
            )
    return (
        (as_layers(covariate) if covariate.dtype.kind in "iuf" else covariate).transpose(*dims).data
    )


def _codes(labels: Any) -> Any:
    """Of classes that are given as text. An empty text or None is no class."""
    labels = np.ma.filled(np.ma.asarray(labels).astype(object), "")
    missing = (labels == np.array(None)) | (labels == "") | (labels != labels)
    codes = np.unique(labels.astype(str), return_inverse=True)[1].reshape(labels.shape)
    return np.where(missing, np.nan, codes)


def covariates_of(given: Any, raster: Any, shape: tuple[int, ...]) -> Covariates:
    """`raster` is None for a plain array, and `shape` is that of its map."""
    if given is None:
        return Covariates()
    if not isinstance(given, Mapping):
        raise TypeError(
            "covariates must be a Dataset, or a dict of maps by their names, such as "
            f"{{'height': array}}; got {type(given).__name__}."
        )
    maps, classes = {}, []
    for key, covariate in given.items():
        name, array = str(key), _laid_over(str(key), covariate, raster)
        array = array if hasattr(array, "dask") else np.ma.asarray(array)
        if array.shape != shape:
            raise ValueError(
                f"The covariate {name!r} has the shape {array.shape}, and the map has {shape}."
            )
        is_text = array.dtype.kind not in "biuf"
        if is_text or "flag_values" in getattr(covariate, "attrs", ()):
            classes.append(name)
        array = _codes(array) if is_text else array.astype(float)
        if not (hasattr(array, "dask") and raster.chunks):
            array = np.ma.filled(np.asanyarray(array), np.nan)
        if not np.isfinite(array).any():
            raise ValueError(f"The covariate {name!r} has no value at any cell.")
        maps[name] = array
    return Covariates(maps, classes)
