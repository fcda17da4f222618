"""Arrays that look like a continuous image and are none."""

from typing import Any

import numpy as np

from skcovprec.rasters._plane import axis_role, map_dims

_LISTS = {"station", "stations", "site", "sites", "location", "locations", "gauge", "gauges"}
_LISTS |= {"station_id", "site_id", "stn", "feature_id", "nstation", "nstations", "node", "ncells"}
_FEATURE_TYPES = {"point", "timeseries", "profile", "timeseriesprofile", "trajectory"}
MOST_CLASSES = 30  # The usual legends of land cover have up to about this many.


def list_dimension(raster: Any) -> Any:
    """The dimension of the map that only lists stations or the like, in no spatial order."""
    dims = map_dims(raster)
    if len(dims) < 2 or all(axis_role(raster[dim]) for dim in dims):
        return None
    for dim in dims:
        along = [c for c in raster.coords.values() if c.dims == (dim,) and c.name != dim]
        roles = {axis_role(coordinate) for coordinate in along}
        positioned = roles >= {"lon", "lat"} or roles >= {"x", "y"}
        has_ids = any("cf_role" in c.attrs for c in (raster[dim], *along))
        labels = raster[dim].to_numpy()
        is_text = labels.dtype.kind in "SUOT" and isinstance(labels[0], str | bytes)
        # A section along a ship's track has positions too, but also a distance or a time.
        measured = dim in raster.coords and labels.dtype.kind in "fmM"
        if str(dim).lower() in _LISTS or has_ids or is_text or (positioned and not measured):
            return dim
    return dims[0] if str(raster.attrs.get("featureType")).lower() in _FEATURE_TYPES else None


def looks_like_classes(layer: Any) -> bool:
    """A few whole numbers in patches, which meet in an order that no smooth surface would have."""
    values = layer[np.isfinite(layer)]
    if layer.ndim < 2 or not np.array_equal(values, np.round(values)):
        return False
    codes = np.unique(values)
    if not 1 < len(codes) <= min(MOST_CLASSES, len(values) / 10):
        return False
    ranks = np.where(np.isfinite(layer), np.searchsorted(codes, layer), np.nan)
    steps = np.abs(np.concatenate([np.diff(ranks, axis=k).ravel() for k in (0, 1)]))
    steps = steps[np.isfinite(steps)]
    borders, spacing = steps[steps > 0], np.diff(codes)
    if not 0 < len(borders) < len(steps) / 2:
        return False
    # A rounded surface has evenly spaced levels, and passes through each on the way to the next.
    uneven = np.mean(spacing > spacing.min()) >= 0.4
    return bool(len(codes) == 2 or uneven or np.mean(borders > 1) > 0.2)
