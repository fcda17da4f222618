"""Covariance products on scattered sites in near-linear time.

This is a kernel-independent multipole scheme: distant groups of sites meet through their
skeletons, and near ones directly.
"""

from collections.abc import Sequence

import numpy as np

from skcovprec._runtime._lanes import LANES, aligned_zeros
from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._balls import Balls
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._program import Program, program
from skcovprec.operators.products._exchange import Task, collect, exchange
from skcovprec.operators.products._far_field import FarField, far_field
from skcovprec.operators.products._skeletons import TABLE_SHARE, Skeletons, build_skeletons
from skcovprec.operators.products._transfer import GROUP, NARROW, carry, carry_narrow

# Skeletons of this rank span a covariance whose variogram is within this share of their own.
_AMPLE_RANK, _SLIGHT_CHANGE = 12, 0.05


def _meetings(balls: Balls, skeletons: Skeletons, far: FarField) -> Ints:
    """Pairs of runs that cover each pair of sites once, as high in the tree as possible."""
    n_nodes, found = len(balls.radius), []
    pairs = np.array([[1], [1]])
    while pairs.shape[1]:
        nearest, farthest = balls.distances(*pairs)
        smooth = far.is_smooth(nearest, farthest)[nearest < far.cutoff]
        pairs = pairs[:, nearest < far.cutoff]
        clear = np.array([balls.clearance(*pairs), balls.clearance(*pairs[::-1])])
        compressed = (clear >= balls.reach[pairs]) & (skeletons.length[pairs] >= 0) & smooth
        settled = compressed | (pairs >= n_nodes // 2)
        done = settled.all(axis=0)
        found.append((pairs + n_nodes * ~compressed)[:, done])
        pairs, size = pairs[:, ~done], np.where(settled, -1.0, balls.radius[pairs])[:, ~done]
        a, b = np.where(size[0] >= size[1], pairs, pairs[::-1])
        own, a, b = 2 * a[a == b], 2 * a[a != b], b[a != b]
        pairs = np.hstack([[a, b], [a + 1, b], [own, own], [own, own + 1], [own + 1, own + 1]])
    meetings = np.hstack(found)
    return meetings[:, skeletons.length[meetings].min(axis=0) > 0].T


def _tasks(balls: Balls, skeletons: Skeletons, meetings: Ints) -> list[Task]:
    """The meetings in parts of equal cost, each within one region."""
    if not len(meetings):
        return []
    length = -(-skeletons.length // GROUP) * GROUP
    meetings = meetings[np.argsort(balls.tree.start[meetings % len(balls.radius)].min(axis=1))]
    cost = np.cumsum(length[meetings].prod(axis=1))
    count = int(np.clip(cost[-1] // 500_000, 1, 16) * (1 + cost[-1] // 200_000_000))
    tasks = []
    for part in np.split(meetings, np.searchsorted(cost, cost[-1] * np.arange(1, count) / count)):
        runs, pairs = np.unique(part, return_inverse=True)
        table = [skeletons.first[runs], length[runs], np.cumsum(length[runs]) - length[runs]]
        tasks.append(Task(pairs.reshape(-1, 2), np.column_stack(table)))
    return [task for task in tasks if len(task.pairs)]


def _parts(covariance: Covariance) -> list[Covariance]:
    """Far apart, one term may be zero while another is not, so each must be served alone."""
    parts = [Covariance((term,)) for term in covariance.terms]
    return parts + [d for d in covariance.derivatives if d.terms and d.fixed() not in parts]


class HierarchicalProduct:
    """Multiplies by one covariance, or its derivatives, among `points`. It is symmetric.

    Entries are right to `tolerance` in root mean square. Set-up, product and memory are O(n) for a
    kernel that is smooth away from zero lag; the edge of a compact support is not
    compressed.
    """

    def __init__(
        self, points: Floats, sphere: bool, covariance: Covariance, tolerance: float
    ) -> None:
        balls = Balls(points, covariance.whitening(points), sphere)
        parts = _parts(covariance)
        far = far_field(parts, balls.unwhitening, balls.diameter, tolerance / 5)
        self._covariance, self._tolerance = covariance, tolerance
        # The errors of a node's level and of those below it add up.
        skeletons = build_skeletons(points, balls, parts, far, tolerance / 3.2)
        self._tasks = _tasks(balls, skeletons, _meetings(balls, skeletons, far))
        self.balls, self.far, self.skeletons = balls, far, skeletons
        self.slot_points = points[np.r_[skeletons.site, np.zeros(LANES, int)]].T.copy()
        self._slots = np.unique(skeletons.site, return_index=True)[1]

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """Whether the set-up holds for another covariance: it spans the derivatives too."""
        own, unwhitening = self._covariance, self.balls.unwhitening
        far = far_field(_parts(covariance), unwhitening, self.balls.diameter, tolerance)
        if not own.derivatives or tolerance < self._tolerance / 1.5 or far.cutoff > self.far.cutoff:
            return False
        directions = np.vstack([unwhitening, unwhitening + np.roll(unwhitening, 1, axis=0)])
        lags = list(directions.T[..., None] * self.balls.diameter * np.geomspace(1e-4, 1, 20))
        old, new = (c.variance - c.at(lags) for c in (own, covariance))
        if len(far.edges) or not np.allclose(new, old, rtol=0.3, atol=tolerance):
            return False
        if np.median(
            self.skeletons.length[: len(self.balls.radius)]
        ) >= _AMPLE_RANK and np.allclose(new, old, rtol=_SLIGHT_CHANGE, atol=tolerance):
            return True
        # Skeletons of very low rank, as on a line, have nothing to spare. Try some columns.
        points = self.slot_points[:, self._slots].T
        picked = np.linspace(0, len(points) - 1, LANES, dtype=int)
        units = np.zeros((len(points), LANES))
        units[picked, np.arange(LANES)] = 1.0
        errors = self.multiply([covariance], units)[0] - covariance.between(points, points[picked])
        return bool(np.sqrt(np.mean(errors**2)) < tolerance)

    def steps(self, parts: Sequence[Covariance]) -> Program:
        """A program for `parts` that errs by far less than the skeletons do."""
        return program(parts, len(self.slot_points), TABLE_SHARE * self._tolerance)

    def _carry(self, values: Floats, upwards: bool) -> None:
        move = carry_narrow if values.shape[1] == NARROW else carry
        for level in self.skeletons.transfers[:: 1 if upwards else -1]:
            size = min(16, len(level) // 4 + 1)
            bundles = [level[start : start + size] for start in range(0, len(level), size)]
            thread_map(lambda bundle: [move(t, values, upwards) for t in bundle], bundles)

    def sources(self, columns: Floats) -> Floats:
        """`columns` at the slots, filled up to lanes, with each skeleton standing for its node."""
        k = columns.shape[1]
        x = aligned_zeros(self.slot_points.shape[1], k + -k % (LANES if k > NARROW else NARROW))
        x[self._slots, :k] = columns
        self._carry(x, upwards=True)
        return x

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n, k)."""
        steps, x, k = self.steps(parts), self.sources(columns), columns.shape[1]

        def buffered(task: Task) -> Floats:
            buffer = aligned_zeros(len(parts), task.runs[:, 1].sum(), x.shape[1])
            exchange(steps, self.slot_points, task, x, buffer)
            return buffer

        sums = aligned_zeros(len(parts), *x.shape)
        for start in range(0, len(self._tasks), 16):
            tasks = self._tasks[start : start + 16]
            for task, buffers in zip(tasks, thread_map(buffered, tasks), strict=True):
                for buffer, result in zip(buffers, sums, strict=True):
                    collect(task.runs, buffer, result)
        out = np.empty((len(parts), len(columns), k))
        for own, result in zip(sums, out, strict=True):
            self._carry(own, upwards=False)
            np.take(own[:, :k], self._slots, axis=0, out=result, mode="clip")
        return out
