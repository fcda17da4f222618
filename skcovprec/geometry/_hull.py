"""The places that a map of some sites would cover."""

import numpy as np
from scipy.spatial import ConvexHull

from skcovprec._runtime._typing import Floats


def points_in_hull(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """At most `count` points spread evenly over the convex hull of `points`.

    Beyond three dimensions, where a hull is costly, they are between random pairs of sites.
    """
    centre = points.mean(axis=0)
    sizes, axes = np.linalg.svd(points - centre, full_matrices=False)[1:]
    axes = axes[sizes > 1e-6 * sizes[0]]
    if len(axes) not in (1, 2, 3):
        ends, share = points[rng.integers(len(points), size=(2, count))], rng.random((count, 1))
        return share * ends[0] + (1 - share) * ends[1]
    flat = (points - centre) @ axes.T
    # The sign of a principal axis is arbitrary, and must not decide which points are drawn.
    signs = np.where(flat[0] > 0, -1.0, 1.0)
    flat, axes = flat * signs, axes * signs[:, None]
    low, side = flat.min(axis=0), np.ptp(flat, axis=0)
    drawn = rng.random((4 * count, len(axes)))
    if len(axes) > 1:
        faces = ConvexHull((flat - low) / side).equations
        for face in faces[:: 1 + len(faces) // 1000]:
            drawn = drawn[drawn @ face[:-1] + face[-1] <= 0]
    return centre + (low + side * drawn[:count]) @ axes
