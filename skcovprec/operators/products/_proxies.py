"""Points around a node of a tree, at which its far field is sampled."""

import numpy as np
from scipy.special import ndtri

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._lanes import LANES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._balls import Balls
from skcovprec.operators.products._far_field import FarField

PROXY_BATCH = 4 * LANES


@compiled
def count_batches(size: int, n_terms: int) -> int:
    """Batches of proxies for `size` candidates: four or more per skeleton point and term."""
    return 2 + (1 + n_terms) * size // PROXY_BATCH


def _batched(values: Floats) -> Floats:
    """From (node, row, proxy) to (node, batch, row, k)."""
    return values.reshape(*values.shape[:2], -1, PROXY_BATCH).swapaxes(1, 2).copy()


class Proxies:
    """Most are at the edge of a node's far field, the others ever farther.

    They suffice to choose a skeleton among the `most` candidates.
    """

    def __init__(self, balls: Balls, far: FarField, n_parts: int, n_terms: int, most: int) -> None:
        self._balls, self._far, self._n_terms = balls, far, n_terms
        n_axes, count = balls.centre.shape[1], count_batches(most, n_terms) * PROXY_BATCH
        # A low-discrepancy sequence, of which every start is evenly spread.
        strides = np.sqrt([5.0, 2.0, 3.0, 7.0, 11.0])[: n_axes + 1] / [2, *[1] * n_axes]
        uniform = (np.outer(np.arange(count), strides) + 0.31) % 1
        if n_axes in (2, 3):
            height = 2 * uniform[:, 1] - 1 if n_axes == 3 else np.zeros(count)
            ring = np.sqrt(1 - height**2) * np.exp(2j * np.pi * uniform[:, 0])
            self._directions = np.array([ring.real, ring.imag, height])[:n_axes]
        else:
            self._directions = ndtri(uniform[:, :-1].T.copy())
        self._depth = uniform[:, -1]
        self._mixes = np.random.default_rng(0).choice([-1.0, 1.0], (n_parts, count))

    def around(self, nodes: Ints, size: int) -> tuple[Floats, Floats]:
        """Proxies (node, batch, axis, k), and the parts' weights at them (node, batch, part, k)."""
        balls, count = self._balls, count_batches(size, self._n_terms) * PROXY_BATCH
        depth, reach = self._depth[:count], balls.reach[nodes, None]
        limit = np.maximum(min(balls.diameter, self._far.cutoff) / reach, 2.0)
        near, deep = 1 / (1 - 2.8 * (depth - 0.55).clip(0, 0.3)), depth >= 0.85
        distance = np.minimum(near, limit)
        distance[:, deep] = limit ** ((depth[deep] - 0.8) * 5)
        distance *= reach
        directions = balls.unwhitening.T @ balls.along_surface(nodes, self._directions[:, :count])
        points = balls.unwhitened(balls.centre[nodes])[..., None] + distance[:, None] * directions
        mixes = np.broadcast_to(self._mixes[:, :count], (len(nodes), len(self._mixes), count))
        if len(self._far.edges):
            radius = balls.radius[nodes, None]
            mixes = mixes * self._far.is_smooth(distance - radius, distance + radius)[:, None]
        return _batched(points), _batched(mixes)
