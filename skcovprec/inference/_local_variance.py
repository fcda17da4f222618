"""Kriging variances from a well-chosen subset of the data, one subset per tile.

Leaving data out can only raise a variance, so the result is an upper bound. A tile starts
from its nearest sites, and adds those that lower the variance at its check points most,
until more would change little.
"""

import numpy as np

from skcovprec._compile import compiled
from skcovprec._lanes import LANES, load, splat, store
from skcovprec._parallel import spans, thread_map
from skcovprec._progress import advance
from skcovprec._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._tiles import N_CHECKS, Tile, Tiling
from skcovprec.kernels._covariance import SMALLEST_PIVOT, Covariance
from skcovprec.kernels._program import fill_block, program

_NEAREST = 160
_SHORTLIST, _ROUND = 96, 32
_ENOUGH = 0.002  # A round that lowers no variance by this share is the last.
_PANEL = 4 * LANES


@compiled
def _forward(lower: Floats, panels: Floats, first: int, last: int) -> None:
    """Rows `first` to `last` of L⁻¹ B in place, with B's columns in panels of 32."""
    for panel in panels:
        for i in range(first, last):
            at = i * _PANEL
            a, b = load(panel, at), load(panel, at + LANES)
            c, d = load(panel, at + 2 * LANES), load(panel, at + 3 * LANES)
            for k in range(i):
                weight, row = splat(lower[i, k]), k * _PANEL
                a -= weight * load(panel, row)
                b -= weight * load(panel, row + LANES)
                c -= weight * load(panel, row + 2 * LANES)
                d -= weight * load(panel, row + 3 * LANES)
            scale = splat(1 / lower[i, i])
            store(panel, at, a * scale)
            store(panel, at + LANES, b * scale)
            store(panel, at + 2 * LANES, c * scale)
            store(panel, at + 3 * LANES, d * scale)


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
            for t in range(to_checks.shape[1]):
                gain += to_checks[i, t] ** 2
            if left[i] > floor and gain > best * left[i]:
                best, pick = gain / left[i], i
        if pick < 0:
            return k
        picks[k], row, scale = pick, rows[k], 1 / np.sqrt(left[pick])
        for i in range(len(among)):
            row[i] = among[pick, i] * scale
        for j in range(k):
            weight = rows[j, pick] * scale
            for i in range(len(among)):
                row[i] -= weight * rows[j, i]
        for i in range(len(among)):
            left[i] -= row[i] ** 2
            if i != pick:
                for t in range(to_checks.shape[1]):
                    to_checks[i, t] -= row[i] * scale * to_checks[pick, t]
        left[pick] = 0.0
    return len(picks)


def _in_panels(points: Floats) -> Floats:
    """Shape (n_panels, n_axes, 32), with the last point repeated to fill the last panel."""
    filled = np.arange(-(-len(points) // _PANEL) * _PANEL).clip(max=len(points) - 1)
    return points[filled].reshape(-1, _PANEL, points.shape[1]).transpose(0, 2, 1).copy()


@compiled
def _fill_panels(steps: tuple, sites: Floats, points: Floats, panels: Floats, first: int) -> None:
    work = np.empty((steps[3], sites.shape[1] * _PANEL))
    for k in range(len(points)):
        fill_block(steps, sites, points[k], work)
        for at in range(0, work.shape[1], LANES):
            store(panels[k], first * _PANEL + at, load(work[len(sites)], at))


class LocalVariance:
    """The field's variance given the data, with the mean taken as known."""

    def __init__(self, sites: Sites, covariance: Covariance, noise: Floats) -> None:
        self._points, self._sill = sites.points, covariance.variance
        # Keeps a subset's matrix positive definite. It is taken off the result again.
        self._floor = SMALLEST_PIVOT * self._sill
        self._noise = noise + covariance.nugget + self._floor
        self._steps = program([covariance], sites.points.shape[1])
        self._tiling = Tiling(sites, covariance.whitening(sites.points), _NEAREST)

    def _among(self, rows: Ints) -> Floats:
        points = self._points[rows].T.copy()
        work = np.empty((self._steps.n_rows, len(rows) ** 2))
        fill_block(self._steps, points, points, work)
        work[len(points), :: len(rows) + 1] += self._noise[rows]
        return work[len(points)].reshape(len(rows), -1)

    def _extend(self, lower: Floats, rows: Ints, points: Floats, out: Floats, first: int) -> None:
        """Whiten the covariances of `points` with the sites `rows`, the subset's from `first`."""
        _fill_panels(self._steps, self._points[rows].T.copy(), points, out, first)
        _forward(lower, out, first, first + len(rows))

    def _nearest_factor(self, rows: Ints) -> Floats:
        matrix, jitter = self._among(rows), self._floor
        while True:
            try:
                return np.asarray(np.linalg.cholesky(matrix), dtype=float)
            except np.linalg.LinAlgError:
                jitter *= 10
                matrix.flat[:: len(rows) + 1] += jitter

    def _subset(self, tile: Tile, width: int) -> tuple[Ints, Floats]:
        """The chosen sites and the Cholesky factor of their covariance."""
        rows, size = self._tiling.candidates(tile, width), self._tiling.n_near
        most = min(len(rows), size * width)
        chosen, pool = list(rows[:size]), rows[size:]
        lower = np.empty((most, most))
        lower[:size, :size] = self._nearest_factor(rows[:size])
        points = _in_panels(np.vstack([self._tiling.checks(tile), self._points[pool]]))
        white = np.empty((len(points), most, _PANEL))
        self._extend(lower, rows[:size], points, white, 0)

        # What the subset leaves unexplained: covariances with the checks, and variances.
        cross = np.empty((len(points), N_CHECKS, _PANEL))
        _fill_panels(self._steps, points[0], points, cross, 0)
        left = np.zeros(len(points) * _PANEL)
        left[: N_CHECKS + len(pool)] = self._sill + np.r_[np.zeros(N_CHECKS), self._noise[pool]]
        first, before = 0, None
        while size < most:
            new = white[:, first:size]
            cross -= new[0].T @ new
            left -= np.einsum("pij,pij->pj", new, new).ravel()
            checks = left[:N_CHECKS].clip(min=0.0) + 100 * self._floor
            if before is not None and np.max(before / checks) < 1 + _ENOUGH:
                break
            gains = np.einsum("t,ptj->pj", 1 / checks, cross**2).ravel()
            gains /= np.where(left > 10 * self._floor, left, np.inf)
            gains = gains[N_CHECKS : N_CHECKS + len(pool)]
            if gains.sum() < _ENOUGH:
                break
            short = np.sort(np.argsort(-gains)[:_SHORTLIST])
            panel, lane = np.divmod(short + N_CHECKS, _PANEL)
            known = white[panel, :size, lane]
            picks = np.empty(min(_ROUND, most - size), np.int64)
            block = np.empty((len(picks), len(short)))
            among = self._among(pool[short]) - known @ known.T
            among[left[short + N_CHECKS] <= 0] = 0.0
            count = _greedy(
                among, cross[panel, :, lane] / np.sqrt(checks), 10 * self._floor, picks, block
            )
            if not count:
                break
            picks, first, size, before = picks[:count], size, size + count, checks
            lower[first:size, :first] = known[picks]
            lower[first:size, first:size] = block[:count, picks].T
            self._extend(lower, pool[short[picks]], points, white, first)
            left[short[picks] + N_CHECKS] = 0.0
            chosen += list(pool[short[picks]])
        if size == most < len(self._points) and width < 12:
            return self._subset(tile, 2 * width)
        return np.array(chosen), lower

    def __call__(self, targets: Floats) -> Floats:
        variance = np.empty(len(targets))

        def fill(tile: Tile) -> None:
            rows, lower = self._subset(tile, 3)
            for span in spans(len(tile.members), 16 * _PANEL):
                members = tile.members[span]
                points = _in_panels(targets[members])
                white = np.empty((len(points), len(rows), _PANEL))
                self._extend(lower, rows, points, white, 0)
                explained = np.einsum("pij,pij->pj", white, white).ravel()[: len(members)]
                variance[members] = self._sill - self._floor - explained

        tiles = self._tiling.tiles(targets)
        for span in spans(len(tiles), 512):
            thread_map(fill, tiles[span])
            advance("variances")
        return variance
