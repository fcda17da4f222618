"""Longitude and latitude as points in space, so that distances are chords in km."""

import numpy as np
from scipy.special import cosdg, sindg

from skcovprec._runtime._typing import Floats

EARTH_RADIUS = 6371.0088


def to_cartesian(coordinates: Floats) -> Floats:
    """(x, y, z) in km from the first two columns, then the other columns as they are."""
    if coordinates.shape[1] < 2:
        raise ValueError(
            "metric='lonlat' needs two coordinates, longitude then latitude, but there is one."
        )
    lon, lat = coordinates[:, 0], coordinates[:, 1]
    worst = int(np.argmax(np.abs(lat)))
    if abs(lat[worst]) > 90:
        raise ValueError(
            f"Row {worst} has latitude {lat[worst]:g}, beyond ±90. metric='lonlat' takes "
            "longitude first and latitude second, in degrees: are they swapped?"
        )
    lon = np.round(lon % 360, 11) % 360  # One place has one longitude, whatever the convention.
    unit = [cosdg(lat) * cosdg(lon), cosdg(lat) * sindg(lon), sindg(lat)]
    return np.column_stack([EARTH_RADIUS * np.column_stack(unit), coordinates[:, 2:]])


def onto_sphere(points: Floats) -> Floats:
    """The nearest points of the surface."""
    radius = np.linalg.norm(points[..., :3], axis=-1, keepdims=True).clip(min=1e-9)
    return np.concatenate([points[..., :3] * (EARTH_RADIUS / radius), points[..., 3:]], axis=-1)
