"""A subset of the sites, grown greedily to inform the check points of one tile.

The subset has a Cholesky factor L. The checks and the candidates form a pool, in panels of
32 points with the checks first, and each keeps L⁻¹ times its covariances with the subset.
"""

from typing import NamedTuple

import numpy as np

from skcovprec._runtime._compile import borrowing, compiled, inlined
from skcovprec._runtime._lanes import LANES, aligned, load, load_splat, splat, store, total
from skcovprec._runtime._read_ahead import usual
from skcovprec._runtime._tiled import four_rows
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._nearest import Ranking, Shortlist, nearest_earlier, shortlist
from skcovprec.kernels._program import Program, fill_block, workspace

PANEL = 4 * LANES
# Candidates: just beyond the starting sites, from each coarser level, and around each pick.
_N_BEYOND, _N_COARSE, _N_AROUND = 64, 32, 10
# The first round has half of the former two. If it gains this many times enough, the rest follow.
_TELLING = 2
# After a round that gains this much, as deep in a gap, gains fall off slowly, so less is enough.
_ONE_SIDED = 0.25
LARGEST_SUBSET, _MOST_PANELS = 1000, 72
_PICKS_PER_ROUND = 24
_OVERLAP = 3  # Candidates tell much the same, so the sum of their gains overstates what they add.


class Field(NamedTuple):
    """Sites in tree order, with the whole error variance of each, and `columns` to krige.

    A variance given other sites is rounding error under `floor`. A round of picks that lowers
    no check's variance by the share `enough` is the last.
    """

    steps: Program
    points: Floats
    noise: Floats
    columns: Floats
    sill: float
    floor: float
    enough: float


@inlined
def _whiten_four(
    lower: Floats, i: int, work: Floats, at: int, white: Floats, lane: int, left: Floats
) -> None:
    """Rows i to i + 3 of eight of a panel's points, whose covariances are from offset `at` on."""
    a, b, c, d = four_rows(lower, i * LARGEST_SUBSET, LARGEST_SUBSET, 1, i, white, lane, PANEL)
    a = (load(work, at) - a) * splat(lower[i, i])
    b = (load(work, at + PANEL) - b - splat(lower[i + 1, i]) * a) * splat(lower[i + 1, i + 1])
    c += splat(lower[i + 2, i]) * a + splat(lower[i + 2, i + 1]) * b
    c = (load(work, at + 2 * PANEL) - c) * splat(lower[i + 2, i + 2])
    d += splat(lower[i + 3, i]) * a + splat(lower[i + 3, i + 1]) * b
    d += splat(lower[i + 3, i + 2]) * c
    d = (load(work, at + 3 * PANEL) - d) * splat(lower[i + 3, i + 3])
    store(left, lane, load(left, lane) - a * a - b * b - c * c - d * d)
    for x in (a, b, c, d):
        store(white, i * PANEL + lane, x)
        i += 1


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
    last = first + chosen.shape[1]
    rest = last - chosen.shape[1] % 4
    for i in range(first, rest, 4):
        at = len(chosen) * work.shape[1] + (i - first) * PANEL
        for lane in range(0, PANEL, LANES):
            _whiten_four(lower, i, work, at + lane, white, lane, left)
    for i in range(rest, last):
        at = len(chosen) * work.shape[1] + (i - first) * PANEL
        a, b = load(work, at), load(work, at + LANES)
        c, d = load(work, at + 2 * LANES), load(work, at + 3 * LANES)
        for k in range(i):
            weight, row = load_splat(lower, i * LARGEST_SUBSET + k), k * PANEL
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
    start, count = first * PANEL, last - first
    for lane in range(0, PANEL, LANES):
        at = lane
        for t in range(0, PANEL, 4):
            for x in four_rows(checks, start + t, 1, PANEL, count, white, start + lane, PANEL):
                store(cross, at, load(cross, at) - x)
                at += PANEL


@compiled
def _best(cross: Floats, left: Floats, floor: float) -> tuple[int, float]:
    """The candidate that removes most of the checks' variances, as shares.

    Also the largest share of one check's variance that the candidates remove, each on its own.
    """
    best, most, largest = -1, 0.0, 0.0
    weights, gains, by_check = np.empty(PANEL), np.empty(PANEL), np.zeros(PANEL * LANES)
    for t in range(PANEL):
        weights[t] = 1 / max(left[0, t], 100 * floor)
    for p in range(1, len(cross)):
        for j in range(PANEL):
            gains[j] = 1 / left[p, j] if left[p, j] > 10 * floor else 0.0
        for j in range(0, PANEL, LANES):
            precision, gain = load(gains, j), splat(0.0)
            for t in range(PANEL):
                x = load(cross, (p * PANEL + t) * PANEL + j)
                removed = x * x * precision
                gain += load_splat(weights, t) * removed
                store(by_check, t * LANES, load(by_check, t * LANES) + removed)
            store(gains, j, gain)
        for j in range(PANEL):
            if gains[j] > most:
                best, most = p * PANEL + j, gains[j]
    for t in range(PANEL):
        largest = max(largest, weights[t] * total(load(by_check, t * LANES)))
    return best, largest


@borrowing
def _offer(found: Ints, tile: int, seen: Ints, pool: Ints, count: int) -> int:
    """Append those of `found` that this tile has not seen. Returns the new `count`."""
    for site in found:
        if site >= 0 and seen[site] != tile and count < len(pool):
            seen[site], pool[count], count = tile, site, count + 1
    return count


class Scratch(NamedTuple):
    """The subset's `rows` and its factor `lower`, then the state of the pool.

    For each panel, `left` has the variances that the subset leaves, `white` L⁻¹ times the
    covariances with the subset, and `cross` those with the checks given the subset. `seen` has
    the number of the last tile that each site was offered to.
    """

    rows: Ints
    lower: Floats
    pool: Ints
    seen: Ints
    found: Ints
    panels: Floats
    left: Floats
    white: Floats
    cross: Floats
    work: Floats
    room: Shortlist

    @classmethod
    def of(cls, field: Field) -> "Scratch":
        (n, n_axes), most, panels = field.points.shape, LARGEST_SUBSET, _MOST_PANELS
        return cls(
            np.empty(most, np.int64),
            np.empty((most, most)),
            np.empty(panels * PANEL, np.int64),
            np.zeros(n, np.int64),
            np.empty(most + _N_BEYOND, np.int64),
            np.empty((panels, n_axes, PANEL)),
            np.empty((panels, PANEL)),
            aligned(panels * most * PANEL).reshape(panels, most, PANEL),
            aligned(panels * PANEL * PANEL).reshape(panels, PANEL, PANEL),
            workspace(field.steps, most * PANEL),
            shortlist(most + _N_BEYOND),
        )


@compiled
def _offer_coarse(
    ranking: Ranking, centre: Floats, wanted: int, tile: int, count: int, s: Scratch
) -> int:
    """Ever sparser sites, which reach every side of a gap. Returns the pool's size."""
    level, found, reach = len(ranking.rank), s.found[-wanted:], np.inf
    while level > wanted:
        level //= 4
        reach = nearest_earlier(ranking, centre, level, found, 7 * reach, s.room)
        count = _offer(found, tile, s.seen, s.pool, count)
    return count


@compiled
def _start(field: Field, ranking: Ranking, centre: Floats, size: int, tile: int, s: Scratch) -> int:
    """Factor the `size` nearest sites, and offer the first candidates. Returns the pool's size."""
    found = s.found[: size + _N_BEYOND // 2]
    nearest_earlier(ranking, centre, len(field.points), found, np.inf, s.room)
    _offer(found[:size], tile, s.seen, s.rows, np.int64(0))
    _factor(field, s.rows[:size], s.lower, s.white[0], s.work)
    count = _offer(found, tile, s.seen, s.pool, np.int64(PANEL))
    return _offer_coarse(ranking, centre, np.int64(_N_COARSE // 2), tile, count, s)


@compiled
def _widen(ranking: Ranking, centre: Floats, size: int, tile: int, count: int, s: Scratch) -> int:
    """Offer the candidates that `_start` left out. Returns the pool's size."""
    found = s.found[: size + _N_BEYOND]
    nearest_earlier(ranking, centre, len(ranking.rank), found, np.inf, s.room)
    count = _offer(found, tile, s.seen, s.pool, count)
    return _offer_coarse(ranking, centre, np.int64(_N_COARSE), tile, count, s)


@compiled
def _add_panel(
    field: Field, checks: Floats, chosen: Floats, p: int, count: int, s: Scratch
) -> None:
    """Condition panel `p` of the pool on the sites `chosen`. Panel zero holds the checks."""
    offered, n_axes, zero = s.pool[p * PANEL : count], len(checks), np.int64(0)
    panel = _columns(field.points, offered, zero + PANEL) if p else checks
    fill_block(field.steps, checks, panel, s.work)
    for j in range(PANEL):
        s.left[p, j] = field.sill if j < len(offered) else 0.0
        if p and j < len(offered):
            s.left[p, j] += field.noise[offered[j]]
        for axis in range(n_axes):
            s.panels[p, axis, j] = panel[axis, j]
        for t in range(PANEL):
            s.cross[p, t, j] = s.work[n_axes, t * PANEL + j]
    _whiten(field, chosen, s.lower, zero, panel, s.white[p], s.left[p], s.work)
    _explain(s.white[0], s.white[p], zero, chosen.shape[1], s.cross[p])


@compiled
def _add_site(field: Field, pick: int, size: int, n_panels: int, s: Scratch) -> None:
    """Make candidate `pick` row `size` of the subset, and condition the pool on it."""
    p, j = pick // PANEL, pick % PANEL
    s.rows[size], s.lower[size, size] = s.pool[pick], 1 / np.sqrt(s.left[p, j])
    for k in range(size):
        s.lower[size, k] = s.white[p, k, j]
    chosen = _columns(field.points, s.rows[size:], np.int64(1))
    for q in range(n_panels):
        _whiten(field, chosen, s.lower, size, s.panels[q], s.white[q], s.left[q], s.work)
        _explain(s.white[0], s.white[q], size, size + 1, s.cross[q])
    s.left[p, j] = 0.0


@usual
@compiled
def grow_subset(
    field: Field, ranking: Ranking, centre: Floats, checks: Floats, size: int, tile: int, s: Scratch
) -> int:
    """Add to the `size` sites nearest to `centre` until more would tell the `checks` little.

    Returns the final size. `tile` is positive, and new to this scratch space.
    """
    count, n_panels = _start(field, ranking, centre, size, tile, s), np.int64(0)
    before, around, growing = np.empty(PANEL), s.found[:_N_AROUND], True
    nearest, widened, usual_enough = size, False, field.enough
    while growing:
        chosen = _columns(field.points, s.rows, size)
        while n_panels * PANEL < count:
            _add_panel(field, checks, chosen, n_panels, count, s)
            n_panels += 1
        count, enough = n_panels * PANEL, usual_enough
        for t in range(PANEL):
            before[t] = max(s.left[0, t], 100 * field.floor)
            if field.noise[s.rows[0]] > 10 * before[t]:
                enough = field.enough / 3  # Against noise, many small gains wait behind a pick.
        for _ in range(_PICKS_PER_ROUND):
            pick, on_offer = _best(s.cross[:n_panels], s.left, field.floor)
            if on_offer < _OVERLAP * enough or size == LARGEST_SUBSET:
                break
            _add_site(field, pick, size, n_panels, s)
            size += 1
            place = ranking.tree.points[s.pool[pick]]
            nearest_earlier(ranking, place, len(field.points), around, np.inf, s.room)
            count = _offer(around, tile, s.seen, s.pool, count)
        gain = 0.0
        for t in range(PANEL):
            gain = max(gain, before[t] / max(s.left[0, t], 100 * field.floor) - 1)
        if gain > _TELLING * enough and not widened:
            count, widened = _widen(ranking, centre, nearest, tile, count, s), True
        if gain > _ONE_SIDED:
            usual_enough = field.enough / 5
        growing = gain > enough
    return size


@usual
@compiled
def krige_from_subset(field: Field, size: int, targets: Floats, s: Scratch, out: Floats) -> None:
    """From the subset of `size` sites: the variance at each target, then each kriged column."""
    rows, lower, white, work = s.rows, s.lower, s.white[0], s.work
    width, zero = field.columns.shape[1], np.int64(0)  # A literal would compile its callee again.
    chosen, left = _columns(field.points, rows, size), np.empty(PANEL)
    values = np.empty((width, size))
    for c in range(width):
        for i in range(size):
            value = field.columns[rows[i], c]
            for k in range(i):
                value -= lower[i, k] * values[c, k]
            values[c, i] = value * lower[i, i]
    for first in range(0, len(targets), PANEL):
        members = np.arange(first, min(first + PANEL, len(targets)))
        for j in range(PANEL):
            left[j] = field.sill
        panel = _columns(targets, members, zero + PANEL)
        _whiten(field, chosen, lower, zero, panel, white, left, work)
        for j in range(len(members)):
            out[first + j, 0] = left[j]
            for c in range(width):
                value = 0.0
                for i in range(size):
                    value += white[i, j] * values[c, i]
                out[first + j, 1 + c] = value
