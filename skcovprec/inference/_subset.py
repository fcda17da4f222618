"""A Cholesky factor over a subset of the sites, grown greedily to inform some check points."""

import numpy as np

from skcovprec._compile import compiled
from skcovprec._lanes import LANES, load, splat, store
from skcovprec._typing import Floats, Ints
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance
from skcovprec.kernels._program import Program, fill_block, program, workspace

PANEL = 4 * LANES
"""Points are handled in panels of this many, and there are as many check points."""
_SHORTLIST, _ROUND = 64, 24


@compiled
def _whiten(
    steps: Program,
    sites: Floats,
    lower: Floats,
    points: Floats,
    white: Floats,
    first: int,
    explained: Floats,
) -> None:
    """Rows of L⁻¹ K(subset, points) from `first` on, for the subset's last `sites`.

    Their squares are added to `explained`.
    """
    work = workspace(steps, sites.shape[1] * PANEL)
    for p in range(len(points)):
        fill_block(steps, sites, points[p], work)
        values, panel, total = work[len(sites)], white[p], explained[p]
        for i in range(first, first + sites.shape[1]):
            at = (i - first) * PANEL
            a, b = load(values, at), load(values, at + LANES)
            c, d = load(values, at + 2 * LANES), load(values, at + 3 * LANES)
            for k in range(i):
                weight, row = splat(lower[i, k]), k * PANEL
                a -= weight * load(panel, row)
                b -= weight * load(panel, row + LANES)
                c -= weight * load(panel, row + 2 * LANES)
                d -= weight * load(panel, row + 3 * LANES)
            scale = splat(1 / lower[i, i])
            for lane, x in ((0, a), (LANES, b), (2 * LANES, c), (3 * LANES, d)):
                store(panel, i * PANEL + lane, x * scale)
                store(total, lane, load(total, lane) + (x * scale) * (x * scale))


@compiled
def _greedy(among: Floats, to_checks: Floats, floor: float, picks: Ints, rows: Floats) -> int:
    """A Cholesky factorisation of `among` that pivots on what most informs the checks."""
    left = np.empty(len(among))
    for i in range(len(among)):
        left[i] = among[i, i]
    for k in range(len(picks)):
        best, pick = 0.0, -1
        for i in range(len(among)):
            gain = 0.0
            for t in range(PANEL):
                gain += to_checks[i, t] ** 2
            if left[i] > floor and gain > best * left[i]:
                best, pick = gain / left[i], i
        if pick < 0:
            return k
        picks[k], scale = pick, 1 / np.sqrt(left[pick])
        for i in range(len(among)):
            rows[k, i] = among[pick, i] * scale
        for j in range(k):
            weight = rows[j, pick] * scale
            for i in range(len(among)):
                rows[k, i] -= weight * rows[j, i]
        for i in range(len(among)):
            left[i] -= rows[k, i] ** 2
            weight = splat(rows[k, i] * scale * (i != pick))
            for t in range(0, PANEL, LANES):
                known = weight * load(to_checks, pick * PANEL + t)
                store(to_checks, i * PANEL + t, load(to_checks, i * PANEL + t) - known)
        left[pick] = 0.0
    return len(picks)


def _in_panels(points: Floats) -> Floats:
    """Shape (n_panels, n_axes, PANEL), with the last point repeated to fill the last panel."""
    filled = np.minimum(np.arange(-(-len(points) // PANEL) * PANEL), len(points) - 1)
    return points[filled].reshape(-1, PANEL, points.shape[1]).transpose(0, 2, 1).copy()


class NoisyField:
    """The covariance of data at `points`, with `noise` as each one's whole error variance."""

    def __init__(self, points: Floats, covariance: Covariance, noise: Floats) -> None:
        self.points, self.sill = points, covariance.variance
        self.floor = SMALLEST_PIVOT * self.sill  # Keeps a subset's matrix positive definite.
        self.noise = noise + self.floor
        self.steps = program([covariance], points.shape[1])

    def between(self, a: Floats, b: Floats) -> Floats:
        work = workspace(self.steps, len(a) * len(b))
        fill_block(self.steps, a.T.copy(), b.T.copy(), work)
        return work[a.shape[1], : len(a) * len(b)].reshape(len(a), len(b))

    def among(self, rows: Ints) -> Floats:
        matrix = self.between(self.points[rows], self.points[rows])
        matrix.flat[:: len(rows) + 1] += self.noise[rows]
        return matrix


class Subset:
    """Starts as the sites `rows`, and takes more from those offered, up to `most`."""

    def __init__(self, field: NoisyField, rows: Ints, checks: Floats, most: int) -> None:
        self._field, self.rows, self._checks, self._most = field, rows, checks, most
        matrix, jitter = field.among(rows), field.floor
        while True:
            try:
                self._lower = np.asarray(np.linalg.cholesky(matrix), dtype=float)
                break
            except np.linalg.LinAlgError:
                jitter *= 10
                matrix.flat[:: len(rows) + 1] += jitter

        # Per panel, the checks first and then the candidates: their sites, their whitened
        # covariances with the subset, and the variance and covariance with the checks left.
        self._points = _in_panels(checks)
        self._white, explained = self._whitened(self._points)
        self._left = field.sill - explained
        self._cross = np.zeros((1, PANEL, PANEL))
        self._offered = np.full(PANEL, -1)
        self._seen = set(rows.tolist())

    def _whitened(self, panels: Floats) -> tuple[Floats, Floats]:
        white = np.empty((len(panels), len(self._lower), PANEL))
        explained = np.zeros((len(panels), PANEL))
        sites = self._field.points[self.rows].T.copy()
        _whiten(self._field.steps, sites, self._lower, panels, white, 0, explained)
        return white, explained

    def variance(self, points: Floats) -> Floats:
        """The field's variance at `points` given the subset."""
        explained = self._whitened(_in_panels(points))[1].ravel()[: len(points)]
        return self._field.sill - self._field.floor - explained

    @property
    def check_variance(self) -> Floats:
        return np.maximum(self._left[0], 0.0) + 100 * self._field.floor

    def offer(self, rows: Ints) -> None:
        """Make candidates of those `rows` that are new."""
        new = np.array(sorted(set(rows.ravel().tolist()) - self._seen), dtype=np.int64)
        if not len(new):
            return
        self._seen.update(new.tolist())
        field, size = self._field, len(self.rows)
        panels = _in_panels(field.points[new])
        white, explained = self._whitened(panels)
        left, offered = np.zeros(explained.size), np.full(explained.size, -1)
        left[: len(new)] = field.sill + field.noise[new] - explained.ravel()[: len(new)]
        offered[: len(new)] = new
        prior = field.between(self._checks, field.points[offered]).reshape(PANEL, -1, PANEL)
        cross = prior.transpose(1, 0, 2) - self._white[0, :size].T @ white[:, :size]
        self._points, self._white = (
            np.vstack([self._points, panels]),
            np.vstack([self._white, white]),
        )
        self._left = np.vstack([self._left, left.reshape(-1, PANEL)])
        self._cross, self._offered = np.vstack([self._cross, cross]), np.r_[self._offered, offered]

    def _make_room(self, size: int) -> None:
        if size > (room := len(self._lower)):
            lower = np.empty((3 * size // 2,) * 2)
            white = np.empty((len(self._white), len(lower), PANEL))
            lower[:room, :room], white[:, :room] = self._lower, self._white
            self._lower, self._white = lower, white

    def grow(self, enough: float) -> tuple[Ints, Floats]:
        """Take a few candidates, unless all together would gain less than `enough`.

        Returns them, and the largest share of a check's variance that each removed.
        """
        field, first, checks = self._field, len(self.rows), self.check_variance
        left, floor = self._left.reshape(-1), 10 * field.floor
        usable = (left > floor) & (self._offered >= 0)
        shares = self._cross**2 / np.where(usable, left, np.inf).reshape(-1, 1, PANEL)
        if first >= self._most or np.max(shares.sum(axis=(0, 2)) / checks) < enough:
            return self.rows[:0], np.empty(0)
        short = np.argsort(-((1 / checks) @ shares).ravel())[:_SHORTLIST]
        short = short[usable[short]]
        panel, lane = np.divmod(short, PANEL)
        known = self._white[panel, :first, lane]
        among = field.among(self._offered[short]) - known @ known.T
        picks, block = np.empty(_ROUND, np.int64), np.empty((_ROUND, len(short)))
        count = _greedy(among, self._cross[panel, :, lane] / np.sqrt(checks), floor, picks, block)
        picks, size = picks[:count], first + count
        rows = self._offered[short[picks]]

        self._make_room(size)
        self._lower[first:size, :first] = known[picks]
        self._lower[first:size, first:size] = block[:count, picks].T
        explained, sites = np.zeros_like(self._left), field.points[rows].T.copy()
        _whiten(field.steps, sites, self._lower, self._points, self._white, first, explained)
        new = self._white[:, first:size]
        self._left -= explained
        self._cross -= new[0].T @ new
        self._offered[short[picks]], self.rows = -1, np.r_[self.rows, rows]
        return rows, np.max(new[0] ** 2 / checks, axis=1)
