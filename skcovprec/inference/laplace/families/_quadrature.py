"""Averages over a normal field of a function that may change within a narrow span."""

from collections.abc import Callable

import numpy as np

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats

_STEPS = np.linspace(0.0, 1.0, 64)
_REACH = 7.0  # In standard deviations.


def normal_rule(
    mean: Floats, std: Floats, place: Floats | float, width: Floats | float
) -> tuple[Floats, Floats]:
    """Nodes and weights, of shape (m, 64), for a function that changes within `width` of `place`.

    A large count fixes the field far more tightly than `std`, and would fall between the nodes
    of Gauss and Hermite. This is the trapezoidal rule in s, with f = place + width sinh(s).
    """
    scale = np.maximum(std, 1e-150)
    centre = np.clip((place - mean) / scale, -_REACH, _REACH)[:, None]
    narrow = np.clip(width / scale, 1e-4, 2.0)[:, None]
    # Where the change is far out in a tail, it matters less than the bulk of the field does.
    narrow = np.maximum(narrow, np.abs(centre) - 4).clip(max=2.0)
    low = np.arcsinh((np.minimum(-_REACH, centre - 2) - centre) / narrow)
    high = np.arcsinh((np.maximum(_REACH, centre + 2) - centre) / narrow)
    s = low + (high - low) * _STEPS
    scores = centre + narrow * np.sinh(s)
    weights = np.cosh(s) * np.exp(-(scores**2) / 2)
    return mean[:, None] + std[:, None] * scores, weights / weights.sum(axis=1, keepdims=True)


def over_points(task: Callable[..., Floats], *arrays: Floats) -> Floats:
    """`task(*arrays)`, for a few points at a time so that their nodes stay in the cache."""
    parts = spans(len(arrays[0]), 1024) or [slice(0, 0)]
    return np.concatenate(thread_map(lambda part: task(*(a[part] for a in arrays)), parts))
