"""Held-out sets of sites for spatial validation."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._hull import points_in_hull
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._sphere import onto_sphere
from skcovprec.geometry._tree import quick_tree, sides_of

_SAMPLE = 2000  # Points from which a distribution of distances is judged.
_LEVELS = (np.arange(50) + 0.5) / 50
_SLACK = 1.5  # How much commoner a distance may be among the tested than among the targets.
_SHARE_SLACK = 0.1  # A difference in the share of extrapolation that starts to matter.


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows to train on and rows to test. Some rows may be in neither."""

    train: Ints
    test: Ints


def _flat(sites: Sites, points: Floats) -> Floats:
    """`points`, with a depth or time beside the sphere stretched to the size of the area."""
    if not sites.axes.sphere:
        return points
    sides = sides_of(sites.points)
    scale = (sides[:3].max() or 1.0) / np.where(sides > 0, sides, 1.0)
    return points * np.r_[1.0, 1.0, 1.0, scale[3:]]


def _blocks(points: Floats, side: Floats | float) -> Ints:
    """The number of the box that each point is in."""
    # The offset keeps lattice points off the edges of the boxes, where rounding decides.
    points = np.asfortranarray(points)  # Its columns are then quick to reduce.
    cells = np.floor((points - points.min(axis=0)) / side + 1e-4 * np.sqrt(2))
    counts = cells.max(axis=0) + 1
    if np.log2(counts).sum() > 52:
        return np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return np.unique(cells @ np.cumprod(np.r_[1, counts[:-1]]), return_inverse=True)[1]


def _dealt(blocks: Ints, n_splits: int, rng: np.random.Generator) -> Ints:
    """A fold for each point: blocks in random order, cut into runs of about equal size."""
    order = rng.permutation(blocks.max() + 1)
    sizes, steps = np.bincount(blocks)[order], np.arange(1, n_splits)
    cuts = np.searchsorted(np.cumsum(sizes) - sizes / 2, steps * len(blocks) / n_splits)
    cuts = np.maximum.accumulate((cuts - steps).clip(0, len(order) - n_splits)) + steps
    fold = np.empty(len(order), np.int64)
    fold[order] = np.searchsorted(cuts, np.arange(len(order)), "right")
    return fold[blocks]


def _sides(points: Floats) -> Floats:
    """Sides of boxes, from two thirds of the sites' extent down to nothing."""
    return (sides_of(points).max() or 1.0) * np.r_[0.67 ** np.arange(1, 36), 1e-12]


def require_enough(count: int, what: str, n_splits: int, remedy: str) -> None:
    if count < n_splits:
        raise ValueError(f"Cannot make n_splits={n_splits} folds of {count} {what}. {remedy}")


def coarse_blocks(sites: Sites, count: int) -> Ints:
    """Each site's box, among the largest boxes of which `count` are occupied, if any are."""
    points = _flat(sites, sites.points)
    for side in _sides(points):
        blocks = _blocks(points, side)
        if blocks.max() + 1 >= count:
            break
    return blocks


def block_folds(
    sites: Sites, n_splits: int, side: Floats | None, rng: np.random.Generator
) -> list[Fold]:
    """Boxes dealt to the folds at random. With no `side`, a fold gets about five."""
    blocks = coarse_blocks(sites, 5 * n_splits) if side is None else _blocks(sites.points, side)
    remedy = "Use fewer splits" + ("." if side is None else ", or a smaller block_size.")
    require_enough(blocks.max() + 1, "occupied block(s)", n_splits, remedy)
    fold = _dealt(blocks, n_splits, rng)
    return [Fold(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_splits)]


def _distances(train: Floats, points: Floats) -> Floats:
    return quick_tree(train).query(points)[0]


def _held_out_distances(points: Floats, held: list[Bools], tested: list[Ints]) -> list[Floats]:
    """For each fold, from its `tested` rows to the sites that are not `held` out."""
    folds = zip(held, tested, strict=True)
    return thread_map(lambda fold: _distances(points[~fold[0]], points[fold[1]]), folds)


def _some(rows: Ints, count: int, rng: np.random.Generator) -> Ints:
    return rows if len(rows) <= count else rng.choice(rows, count, replace=False)


def _matching_blocks(
    points: Floats, wanted: Floats, n_splits: int, rng: np.random.Generator
) -> list[Bools]:
    """Folds of the size of box that gives the distances `wanted` most nearly."""
    goal, tried = np.quantile(wanted, _LEVELS), []
    sides = _sides(points)
    singles = _blocks(points, sides[-1]).max() + 1
    require_enough(singles, "distinct site(s)", n_splits, "Use fewer splits.")
    largest = np.count_nonzero(sides > 30 * goal.mean()) if goal.any() else len(sides)
    for side in sides[min(largest, len(sides) - 1) :]:
        blocks = _blocks(points, side)
        if blocks.max() + 1 < n_splits:
            continue
        fold = _dealt(blocks, n_splits, rng)
        held = [fold == k for k in range(n_splits)]
        judged = held[: 1 + 20 * _SAMPLE // len(points)]
        tested = [_some(np.flatnonzero(mask), _SAMPLE, rng) for mask in judged]
        found = np.concatenate(_held_out_distances(points, judged, tested))
        tried.append((np.abs(np.quantile(found, _LEVELS) - goal).mean(), held))
        if found.mean() < 0.7 * goal.mean() or blocks.max() + 1 > 0.98 * singles:
            break
    return min(tried, key=lambda pair: pair[0])[1]


def _gap_image(sites: Sites, targets: Floats | None) -> Bools | None:
    """The grid's gaps that hold `targets`, if they are the smaller part and hold nearly all."""
    grid = sites.grid
    if grid is None:
        return None
    gaps = np.ones(grid.shape, bool)
    gaps[tuple(grid.indices(sites.points).T)] = False
    if targets is not None:
        nodes = grid.indices(targets)
        inside = grid.holds(targets) & np.all((nodes >= 0) & (nodes < grid.shape), axis=1)
        if inside.mean() < 0.9:
            return None
        labels = ndimage.label(gaps)[0]
        gaps &= np.isin(labels, labels[tuple(nodes[inside].T)])
    return gaps if 0 < gaps.sum() <= 1.2 * len(sites) else None


def _beyond(seen: Bools) -> Bools:
    """The cells that have no `seen` one on some side, where kriging must extrapolate."""
    enclosed = np.ones(seen.shape, bool)
    for axis in np.flatnonzero(np.array(seen.shape) > 1).tolist():
        enclosed &= np.logical_or.accumulate(seen, axis)
        enclosed &= np.flip(np.logical_or.accumulate(np.flip(seen, axis), axis), axis)
    return ~enclosed


def _shifted_gaps(
    sites: Sites, gaps: Bools, n_splits: int, rng: np.random.Generator
) -> list[Bools] | None:
    """The sites under the gaps, rolled around the grid to where they hide the most new ones.

    Most rolls would move a gap at the edge inside, where it is easier to fill. So some go along
    the edges, and a roll counts for less if its share of extrapolation is not the real one.
    """
    assert sites.grid is not None
    nodes, shape = tuple(sites.grid.indices(sites.points).T), np.array(gaps.shape)
    seen = np.zeros(gaps.shape, bool)
    seen[nodes] = True
    shifts = rng.integers(shape, size=(6 * n_splits, len(shape)))
    shifts[::2] *= np.eye(len(shape), dtype=int)[np.arange(3 * n_splits) % len(shape)]
    real, covers = _beyond(seen)[gaps].mean(), []
    for shift in shifts:
        hidden = seen & np.roll(gaps, shift, tuple(range(len(shape))))
        if 0 < hidden.sum() < 0.7 * seen.sum():
            mismatch = _beyond(seen & ~hidden)[hidden].mean() - real
            covers.append((hidden[nodes], np.exp(-abs(mismatch) / _SHARE_SLACK)))
    if len(covers) < n_splits:
        return None
    held, worth = [], np.ones(len(sites))
    for _ in range(n_splits):
        best = np.argmax([likeness * worth[mask].sum() for mask, likeness in covers])
        held.append(covers.pop(int(best))[0])
        worth[held[-1]] /= 2
    return held


def _thinned(
    points: Floats, held: list[Bools], wanted: Floats, rng: np.random.Generator
) -> list[Fold]:
    """Test fewer of the held-out sites at the distances that are too common among them."""
    found = _held_out_distances(points, held, list(map(np.flatnonzero, held)))
    # Edges lie off the distances that a lattice has many of.
    edges = np.quantile(wanted, np.linspace(0, 1, 6)) * np.r_[0.7, [1.0001] * 4, 1.3]
    targets, tested = (
        np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) / len(x)
        for x in (wanted, np.concatenate(found))
    )
    ratios = targets / tested.clip(min=0.02)
    ratios *= _SLACK / max(ratios[tested > 0].max(), 1e-9)
    folds = []
    for mask, distances in zip(held, found, strict=True):
        # Where few are at a wanted distance, the nearest to one are tested all the same.
        miss = np.abs(distances - distances.clip(edges[0], edges[-1])) / edges[-1]
        draws = rng.random(len(distances)) / ratios[np.searchsorted(edges, distances)].clip(1e-9)
        order = np.lexsort([draws, miss.round(6)])
        count = max(np.count_nonzero(draws < 1), min(len(draws), 8))
        folds.append(Fold(np.flatnonzero(~mask), np.sort(np.flatnonzero(mask)[order[:count]])))
    return folds


def gap_folds(
    sites: Sites, targets: Floats | None, n_splits: int, rng: np.random.Generator
) -> list[Fold]:
    """Folds whose test sites are as far from their training sites as `targets` are from all.

    Without targets, those are the gaps of the sites' grid, or else points all over their hull.
    """
    points, gaps = _flat(sites, sites.points), _gap_image(sites, targets)
    if targets is None and gaps is not None and sites.grid is not None:
        targets = sites.grid.origin + sites.grid.spacing * np.argwhere(gaps)
    elif targets is None:
        # On the sphere every site is a corner of the hull, which is then slow to find.
        step = 1 + len(sites) // (2 * _SAMPLE) if sites.axes.sphere else 1
        targets = points_in_hull(sites.points[::step], _SAMPLE, rng)
        targets = onto_sphere(targets) if sites.axes.sphere else targets
    targets = targets[_some(np.arange(len(targets)), 5 * _SAMPLE, rng)]
    wanted = _distances(points, _flat(sites, targets))
    # A target on a site says nothing of how far the map must reach.
    apart = wanted > 1e-9 * sides_of(points).max()
    wanted = wanted[apart] if apart.any() else np.zeros(1)
    held = None if gaps is None else _shifted_gaps(sites, gaps, n_splits, rng)
    held = held or _matching_blocks(points, wanted, n_splits, rng)
    if not wanted.any():
        return [Fold(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in held]
    return _thinned(points, held, wanted, rng)
