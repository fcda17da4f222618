"""Kriging variances from a subset of the sites, grown greedily to inform some check points.

The subset has a Cholesky factor L. The checks and the candidates form a pool, in panels of
32 points with the checks first, and each keeps L⁻¹ times its covariances with the subset.
"""

from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled
from skcovprec._runtime._lanes import LANES, aligned, load, load_splat, splat, store
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._stencils import Ranking, nearest_earlier
from skcovprec.kernels._program import Program, fill_block, workspace

PANEL = 4 * LANES
_N_BEYOND, _N_COARSE, _N_AROUND = 64, 32, 10
_MOST, _MOST_PANELS = 1000, 72
_ROUND = 24


class Field(NamedTuple):
    """Sites in tree order, with the whole error variance of each, and `columns` to krige.

    A variance given other sites is rounding error under `floor`. A subset starts from the
    `n_nearest` sites. A round of picks that lowers no check's variance by the share `enough`
    is the last.
    """

    steps: Program
    points: Floats
    noise: Floats
    columns: Floats
    sill: float
    floor: float
    n_nearest: int
    enough: float


@borrowing
def _whiten(
    field: Field,
    chosen: Floats,
    lower: Floats,
    first: int,
    panel: Floats,
    white: Floats,
    left: Floats,
    work: Floats,
) -> None:
    """Extend a panel's `white` from row `first` by the sites `chosen`, and lower its `left`."""
    fill_block(field.steps, chosen, panel, work)
    for i in range(first, first + chosen.shape[1]):
        at = len(chosen) * work.shape[1] + (i - first) * PANEL
        a, b = load(work, at), load(work, at + LANES)
        c, d = load(work, at + 2 * LANES), load(work, at + 3 * LANES)
        for k in range(i):
            weight, row = load_splat(lower, i * _MOST + k), k * PANEL
            a -= weight * load(white, row)
            b -= weight * load(white, row + LANES)
            c -= weight * load(white, row + 2 * LANES)
            d -= weight * load(white, row + 3 * LANES)
        scale, lane = splat(lower[i, i]), 0
        for x in (a * scale, b * scale, c * scale, d * scale):
            store(white, i * PANEL + lane, x)
            store(left, lane, load(left, lane) - x * x)
            lane += LANES


@compiled
def _columns(points: Floats, rows: Ints, width: int) -> Floats:
    """The points `rows` as `width` columns, with the last one repeated to fill them."""
    out = np.empty((points.shape[1], width))
    for axis in range(len(out)):
        for j in range(width):
            out[axis, j] = points[rows[min(j, len(rows) - 1)], axis]
    return out


@compiled
def _factor(field: Field, rows: Ints, lower: Floats, white: Floats, work: Floats) -> None:
    """L of the sites `rows`, with its diagonal inverted. A redundant site gets a zero there."""
    left = np.empty(PANEL)
    for first in range(0, len(rows), PANEL):
        panel, done = _columns(field.points, rows[first:], np.int64(PANEL)), np.int64(0)
        for j in range(PANEL):
            left[j] = field.sill
        for i in range(first, min(first + PANEL, len(rows))):
            chosen = _columns(field.points, rows[done:], i - done)
            _whiten(field, chosen, lower, done, panel, white, left, work)
            for k in range(i):
                lower[i, k] = white[k, i - first]
            pivot, done = left[i - first] + field.noise[rows[i]], np.int64(i)
            lower[i, i] = 1 / np.sqrt(pivot) if pivot > field.floor else 0.0


@borrowing
def _explain(checks: Floats, white: Floats, first: int, last: int, cross: Floats) -> None:
    """Take rows `first` to `last` of `white` out of a panel's covariances with the checks."""
    for t in range(PANEL):
        at = t * PANEL
        a, b = load(cross, at), load(cross, at + LANES)
        c, d = load(cross, at + 2 * LANES), load(cross, at + 3 * LANES)
        for row in range(first * PANEL, last * PANEL, PANEL):
            weight = load_splat(checks, row + t)
            a -= weight * load(white, row)
            b -= weight * load(white, row + LANES)
            c -= weight * load(white, row + 2 * LANES)
            d -= weight * load(white, row + 3 * LANES)
        for x in (a, b, c, d):
            store(cross, at, x)
            at += LANES


@compiled
def _best(cross: Floats, left: Floats, floor: float) -> tuple[int, float]:
    """The candidate that removes most of the checks' variances, as shares, and that of all."""
    best, most, everything = -1, 0.0, 0.0
    weights, gains = np.empty(PANEL), np.empty(PANEL)
    for t in range(PANEL):
        weights[t] = 1 / max(left[0, t], 100 * floor)
    for p in range(1, len(cross)):
        for j in range(0, PANEL, LANES):
            gain = splat(0.0)
            for t in range(PANEL):
                x = load(cross, (p * PANEL + t) * PANEL + j)
                gain += load_splat(weights, t) * x * x
            store(gains, j, gain)
        for j in range(PANEL):
            gain = gains[j] / left[p, j] if left[p, j] > 10 * floor else 0.0
            everything += gain
            if gain > most:
                best, most = p * PANEL + j, gain
    return best, everything


@borrowing
def _offer(found: Ints, tile: int, seen: Ints, pool: Ints, count: int) -> int:
    """Append those of `found` that this tile has not seen. Returns the new `count`."""
    for site in found:
        if site >= 0 and seen[site] != tile and count < len(pool):
            seen[site], pool[count], count = tile, site, count + 1
    return count


@compiled
def _krige(
    field: Field,
    rows: Ints,
    lower: Floats,
    targets: Floats,
    white: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """From the sites `rows`: the variance at each target, then each kriged column."""
    size, width, zero = len(rows), field.columns.shape[1], np.int64(0)
    chosen, left = _columns(field.points, rows, size), np.empty(PANEL)
    values = np.empty((width, size))
    for c in range(width):
        for i in range(size):
            total = field.columns[rows[i], c]
            for k in range(i):
                total -= lower[i, k] * values[c, k]
            values[c, i] = total * lower[i, i]
    for first in range(0, len(targets), PANEL):
        members = np.arange(first, min(first + PANEL, len(targets)))
        for j in range(PANEL):
            left[j] = field.sill
        panel = _columns(targets, members, zero + PANEL)
        _whiten(field, chosen, lower, zero, panel, white, left, work)
        for j in range(len(members)):
            out[first + j, 0] = left[j]
            for c in range(width):
                total = 0.0
                for i in range(size):
                    total += white[i, j] * values[c, i]
                out[first + j, 1 + c] = total


@compiled
def tile_variances(
    field: Field,
    ranking: Ranking,
    centres: Floats,
    checks: Floats,
    bounds: Ints,
    targets: Floats,
    out: Floats,
) -> None:
    """For each tile k, `_krige` at the `targets` from `bounds[k]` to `bounds[k + 1]`."""
    n, n_axes = field.points.shape
    space, work = ranking.tree.points, workspace(field.steps, _MOST * PANEL)
    rows, lower = np.empty(_MOST, np.int64), np.empty((_MOST, _MOST))
    pool, seen = np.empty(_MOST_PANELS * PANEL, np.int64), np.zeros(n, np.int64)
    panels, left = np.empty((_MOST_PANELS, n_axes, PANEL)), np.empty((_MOST_PANELS, PANEL))
    white = aligned(_MOST_PANELS * _MOST * PANEL).reshape(_MOST_PANELS, _MOST, PANEL)
    cross = aligned(_MOST_PANELS * PANEL * PANEL).reshape(_MOST_PANELS, PANEL, PANEL)
    found, before = np.empty(field.n_nearest + _N_BEYOND, np.int64), np.empty(PANEL)
    zero = np.int64(0)  # A literal would have each loop compiled a second time.
    for tile in range(len(centres)):
        mark, size, level = tile + 1, min(field.n_nearest, n), n
        nearest_earlier(ranking, centres[tile], n, found)
        _offer(found[:size], mark, seen, rows, zero)
        _factor(field, rows[:size], lower, white[0], work)
        count = _offer(found, mark, seen, pool, zero + PANEL)
        while level > _N_COARSE:  # Ever sparser sites, which reach every side of a gap.
            level //= 4
            nearest_earlier(ranking, centres[tile], level, found[:_N_COARSE])
            count = _offer(found[:_N_COARSE], mark, seen, pool, count)

        used, growing = 0, True
        while growing:
            chosen = _columns(field.points, rows, size)
            while used * PANEL < count:
                offered = pool[used * PANEL : count]
                panel = _columns(field.points, offered, zero + PANEL) if used else checks[tile]
                fill_block(field.steps, checks[tile], panel, work)
                for j in range(PANEL):
                    left[used, j] = field.sill if j < len(offered) else 0.0
                    if used and j < len(offered):
                        left[used, j] += field.noise[offered[j]]
                    for axis in range(n_axes):
                        panels[used, axis, j] = panel[axis, j]
                    for t in range(PANEL):
                        cross[used, t, j] = work[n_axes, t * PANEL + j]
                _whiten(field, chosen, lower, zero, panel, white[used], left[used], work)
                _explain(white[0], white[used], zero, size, cross[used])
                used += 1
            count, enough = used * PANEL, field.enough
            for t in range(PANEL):
                before[t] = max(left[0, t], 100 * field.floor)
                if field.noise[rows[0]] > 10 * before[t]:
                    enough = field.enough / 3  # Against noise, many small gains wait behind a pick.
            for _ in range(_ROUND):
                pick, everything = _best(cross[:used], left, field.floor)
                if everything < 8 * enough or size == _MOST:
                    break
                p, j = pick // PANEL, pick % PANEL
                rows[size], lower[size, size] = pool[pick], 1 / np.sqrt(left[p, j])
                for k in range(size):
                    lower[size, k] = white[p, k, j]
                chosen = _columns(field.points, rows[size:], zero + 1)
                for q in range(used):
                    _whiten(field, chosen, lower, size, panels[q], white[q], left[q], work)
                    _explain(white[0], white[q], size, size + 1, cross[q])
                left[p, j], size = 0.0, size + 1
                nearest_earlier(ranking, space[pool[pick]], n, found[:_N_AROUND])
                count = _offer(found[:_N_AROUND], mark, seen, pool, count)
            growing = False
            for t in range(PANEL):
                growing |= before[t] > (1 + enough) * max(left[0, t], 100 * field.floor)

        first, last = bounds[tile], bounds[tile + 1]
        _krige(field, rows[:size], lower, targets[first:last], white[0], work, out[first:last])
