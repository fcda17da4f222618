"""Products from the sites to other points, through the skeletons that the sites already have.

Each target walks down the tree, and meets a node through its skeleton as soon as it lies in that
node's far field.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._lanes import LANES, load, load_splat, splat, store
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._read_ahead import usual
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._sites import spatial_order
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._program import Program, run, workspace
from skcovprec.operators.products._hierarchical import HierarchicalProduct

_BLOCK = 64  # Slots whose covariances with eight targets are computed at a time.
_TARGETS_PER_TASK = 1024


class _Nodes(NamedTuple):
    """The arrays of `Balls`, `Skeletons` and `FarField` that a walk reads."""

    centre: Floats
    radius: Floats
    reach: Floats
    first: Ints
    length: Ints
    edges: Floats
    cutoff: float


@compiled
def _runs_seen(nodes: _Nodes, space: Floats, out: Ints) -> int:
    """List the runs of slots that stand for all the sites at the points `space`, and count them."""
    n_nodes, stack, depth, count = len(nodes.radius), np.ones(64, np.int64), 1, 0
    while depth:
        depth -= 1
        node, nearest, farthest = stack[depth], np.inf, 0.0
        for i in range(len(space)):
            square = 0.0
            for axis in range(space.shape[1]):
                square += (space[i, axis] - nodes.centre[node, axis]) ** 2
            nearest, farthest = min(nearest, square), max(farthest, square)
        far = nearest >= nodes.reach[node] ** 2 and nodes.length[node] >= 0
        nearest = np.sqrt(nearest) - nodes.radius[node]
        farthest = np.sqrt(farthest) + nodes.radius[node]
        for k in range(len(nodes.edges)):
            far = far and not (nearest < nodes.edges[k, 1] and farthest > nodes.edges[k, 0])
        if nearest >= nodes.cutoff:
            continue
        if far or node >= n_nodes // 2:
            out[count], count = node if far else node + n_nodes, count + 1
        else:
            stack[depth], stack[depth + 1], depth = 2 * node, 2 * node + 1, depth + 2
    return count


@usual
@compiled
def _walk(
    steps: Program,
    nodes: _Nodes,
    points: Floats,
    x: Floats,
    targets: Floats,
    space: Floats,
    out: Floats,
) -> None:
    """By batch, `targets` are (axis, lane), `space` is (lane, axis), `out` is (column, lane)."""
    n_axes, width = len(points), x.shape[1]
    work, runs = workspace(steps, _BLOCK * LANES), np.empty(len(nodes.radius), np.int64)
    stride = work.shape[1]
    for batch in range(len(targets)):
        for k in range(_runs_seen(nodes, space[batch], runs)):
            stop = nodes.first[runs[k]] + nodes.length[runs[k]]
            for start in range(nodes.first[runs[k]], stop, _BLOCK):
                size = min(_BLOCK, stop - start)
                for axis in range(n_axes):
                    own = load(targets, (batch * n_axes + axis) * LANES)
                    for j in range(size):
                        other = load_splat(points, axis * points.shape[1] + start + j)
                        store(work, axis * stride + j * LANES, own - other)
                run(steps, work, size * LANES)
                for column in range(out.shape[1]):
                    total, at = splat(0.0), (batch * out.shape[1] + column) * LANES
                    for j in range(size):
                        source = load_splat(x, (start + j) * width + column)
                        total += source * load(work, n_axes * stride + j * LANES)
                    store(out, at, load(out, at) + total)


def within_reach(among: HierarchicalProduct, targets: Floats) -> Bools:
    """The targets that are no farther off than the proxies with which skeletons were chosen."""
    balls = among.balls
    return np.linalg.norm(balls.whitened(targets) - balls.centre[1], axis=1) <= balls.diameter


class TreecodeProduct:
    """From the sites of `among` to `targets`, as accurately as among them, in O(log n) a target."""

    def __init__(self, among: HierarchicalProduct, targets: Floats) -> None:
        self._among, self._n_targets = among, len(targets)
        space = among.balls.whitened(targets)
        self._order = spatial_order(space)
        rows = np.pad(self._order, (0, -len(targets) % LANES), "edge").reshape(-1, LANES)
        self._targets, self._space = targets[rows].swapaxes(1, 2).copy(), space[rows]

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        return self._among.serves(covariance, tolerance)

    def _one(self, part: Covariance, x: Floats, k: int) -> Floats:
        balls, skeletons, far = self._among.balls, self._among.skeletons, self._among.far
        runs = skeletons.first, skeletons.length
        nodes = _Nodes(balls.centre, balls.radius, balls.reach, *runs, far.edges, far.cutoff)
        model = self._among.steps([part]), nodes, self._among.slot_points, x
        out = np.zeros((len(self._targets), k, LANES))
        thread_map(
            lambda span: _walk(*model, self._targets[span], self._space[span], out[span]),
            spans(len(out), _TARGETS_PER_TASK // LANES),
        )
        result = np.empty((self._n_targets, k))
        result[self._order] = out.swapaxes(1, 2).reshape(-1, k)[: self._n_targets]
        return result

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n_targets, k)."""
        x = self._among.sources(columns)
        return np.stack([self._one(part, x, columns.shape[1]) for part in parts])
