"""Products of a separable covariance on any sites, by halving the time axis.

Between the rows before a moment and those after it, the factor in time has a low rank r. That
block of the matrix is then 2r products in space. Each half is halved again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._sites import Sites
from skcovprec.kernels._covariance import Covariance, Term
from skcovprec.operators.products._contract import Chooser, FieldProduct
from skcovprec.operators.products._direct import DirectProduct
from skcovprec.operators.products._factors import (
    Subspace,
    axis_groups,
    distinct,
    factor_product,
    factor_tolerance,
)
from skcovprec.operators.products._far_field import far_field

LEAF_SIZE = 256
_ALL_SAMPLED = 128  # Up to this many times on a side, the rank is found from all of them.
# In direct pairs, with a few columns: a fast product for each place and rank, a sparse product
# for each row and rank, the calls of one block, and a fast product's set-up for each place.
_PLACE_COST, _ROW_COST, _BLOCK_COST, _SET_UP_COST = 600, 10, 100_000, 4000


def _sample(lags: Floats) -> Floats:
    """Of ascending `lags`, some of every order of magnitude and some evenly spread."""
    if len(lags) <= _ALL_SAMPLED:
        return lags
    shortest = max(lags[0], 1e-6 * lags[1])
    wanted = np.r_[0.0, np.geomspace(shortest, lags[-1], 96), np.linspace(0, lags[-1], 32)]
    return lags[np.unique(np.searchsorted(lags, wanted).clip(max=len(lags) - 1))]


def _low_rank(factor: Covariance, before: Floats, after: Floats, tolerance: float) -> Floats:
    """U over V, with U Vᵀ the `factor` at the lags `before` + `after`, by cross approximation."""
    a, b = _sample(before), _sample(after)
    rest, rows, columns, lower, upper = factor.at([a[:, None] + b]), [], [], [], []
    for _ in range(min(rest.shape)):
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        if abs(rest[i, j]) <= tolerance:
            break
        rows.append(i)
        columns.append(j)
        lower.append(rest[:, j] / rest[i, j])
        upper.append(rest[i].copy())
        rest -= np.outer(lower[-1], upper[-1])
    if not rows:
        return np.empty((len(before) + len(after), 0))
    left = solve_triangular(
        np.array(upper)[:, columns], factor.at([b[columns, None] + before]), trans="T"
    )
    right = solve_triangular(
        np.array(lower)[:, rows], factor.at([a[rows, None] + after]), trans="T"
    )
    return np.hstack([left, right]).T


@dataclass(frozen=True, eq=False)
class _Model:
    """What all the blocks share. `tolerance` is that of the whole covariance."""

    space: Subspace
    time: Subspace
    covariance: Covariance
    tolerance: float
    choose: Chooser

    def in_space(self, places: Floats) -> FieldProduct:
        return factor_product(
            self.space, self.covariance, self.tolerance, (places, None), self.choose
        )

    def by_time_factor(
        self, parts: Sequence[Covariance]
    ) -> dict[Covariance, list[tuple[int, Term]]]:
        """The terms, each with the number of its part, under their factors in time."""
        found: dict[Covariance, list[tuple[int, Term]]] = {}
        for k, part in enumerate(parts):
            for term in part.terms:
                found.setdefault(self.time.factor(term), []).append((k, term))
        return found


@dataclass(eq=False)
class _Compressed:
    """The rows of two runs of times against each other, or those of one time among themselves.

    `lags` are from each side's distinct times to the moment between them, or None for one time.
    `level` is the position of each row's time among those, and `place` that of its place.
    """

    model: _Model
    lags: tuple[Floats, Floats] | None
    level: Ints
    place: Ints
    product: FieldProduct | None = None
    _gathers: dict[Covariance, sparse.csr_array] = field(default_factory=dict)

    @property
    def is_large(self) -> bool:
        return len(self.level) > 16 * LEAF_SIZE

    def gather(self, factor: Covariance) -> sparse.csr_array:
        """The weight of each row in the sum for each place, side and rank, in that order."""
        if factor not in self._gathers:
            weights, side, n_sides = np.ones((1, 1)), np.zeros_like(self.level), 1
            if self.lags:
                allowed = factor_tolerance(self.model.covariance, self.model.tolerance)
                weights = _low_rank(factor, *self.lags, allowed)
                side, n_sides = (self.level >= len(self.lags[0])).astype(np.int64), 2
            n, rank = len(self.level), weights.shape[1]
            slots = (self.place * n_sides + side)[:, None] * rank + np.arange(rank)
            entries = weights[self.level].ravel(), slots.ravel(), rank * np.arange(n + 1)
            shape = n, (self.place.max() + 1) * n_sides * rank
            self._gathers[factor] = sparse.csr_array(entries, shape=shape)
        return self._gathers[factor]

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        assert self.product is not None
        out, n_places = np.zeros((len(parts), *columns.shape)), self.place.max() + 1
        for factor, terms in self.model.by_time_factor(parts).items():
            if not (gather := self.gather(factor)).nnz:
                continue
            in_space = list(dict.fromkeys(self.model.space.factor(term) for _, term in terms))
            fields = self.product.multiply(in_space, (gather.T @ columns).reshape(n_places, -1))
            if self.lags:  # Each side receives what the other has sent.
                fields = fields.reshape(len(in_space), n_places, 2, -1)[:, :, ::-1]
            results = [gather @ each.reshape(-1, columns.shape[1]) for each in fields]
            level = 1.0 if self.lags else factor.variance
            for k, term in terms:
                out[k] += (
                    level * term.weight * results[in_space.index(self.model.space.factor(term))]
                )
        return out


@dataclass(frozen=True, eq=False)
class _Direct:
    """Pair by pair, between some rows of `points`."""

    points: Floats
    sources: Ints
    targets: Ints

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        product = DirectProduct(self.points[self.sources], self.points[self.targets])
        return product.multiply(parts, columns)


@dataclass(frozen=True, eq=False)
class _Block:
    """A product from the rows `sources` to the rows `targets`."""

    sources: slice | Ints
    targets: slice | Ints
    product: _Direct | _Compressed


def time_axis(covariance: Covariance, n_axes: int) -> int | None:
    """The last axis that no factor ties to another, if there is one beside the others."""
    groups = axis_groups(covariance, n_axes)
    alone = np.flatnonzero(np.bincount(groups)[groups] == 1)
    usable = n_axes > 1 and len(alone) and covariance.terms and not covariance.dilated
    return int(alone[-1]) if usable else None


class TimeTreeProduct:
    """Multiplies among `sites` in O(r n log n), and less where the factor in time dies out.

    With `n_sources`, it is used once, and only from that many first rows to the others.
    """

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        tolerance: float,
        axis: int,
        choose: Chooser,
        n_sources: int | None = None,
    ) -> None:
        others = np.delete(np.arange(sites.points.shape[1]), axis)
        space, time = Subspace.of(sites, others), Subspace((axis,), sphere=False)
        self._model = _Model(space, time, covariance, tolerance, choose)
        self._order = np.argsort(sites.points[:, axis], kind="stable")
        self._sends = self._order < (n_sources or len(sites))
        self._receives = self._order >= (n_sources or 0)
        self._set_up_cost = _SET_UP_COST if n_sources else 0
        self._points = sites.points[self._order]
        self._times = self._points[:, axis].copy()
        self._places, self._place = distinct(self._points[:, others])
        factors = time.all_factors(covariance)
        self._own_factors = [Covariance((term,)) for term in factors.terms]
        self._far = far_field(
            [*self._own_factors, *factors.derivatives],
            np.eye(1),
            float(np.ptp(self._times)) or 1.0,
            factor_tolerance(covariance, tolerance),
        )
        self._blocks = list(self._halved(0, len(sites)))

    def serves(self, covariance: Covariance, tolerance: float) -> bool:
        """Its ranks belong to one covariance."""
        return False

    def _direct(self, sources: slice, targets: slice) -> Iterator[_Block]:
        """Pair by pair, from the sources that are within the cutoff of each run of targets."""
        sending = sources.start + np.flatnonzero(self._sends[sources])
        receiving = targets.start + np.flatnonzero(self._receives[targets])
        reach = self._far.cutoff * np.array([-1, 1])
        for ends in (receiving[span] for span in spans(len(receiving), LEAF_SIZE)):
            near = slice(*np.searchsorted(self._times[sending], self._times[ends[[0, -1]]] + reach))
            if len(starts := sending[near]):
                yield _Block(starts, ends, _Direct(self._points, starts, ends))

    def _halved(self, start: int, stop: int) -> Iterator[_Block]:
        times, rows = self._times[start:stop], slice(start, stop)
        if len(times) <= LEAF_SIZE:
            yield from self._direct(rows, rows)
        elif times[0] == times[-1]:
            used, place = np.unique(self._place[rows], return_inverse=True)
            product = self._model.in_space(self._places[used])
            yield _Block(rows, rows, _Compressed(self._model, None, 0 * place, place, product))
        else:
            middle, cutoff = len(times) // 2, self._far.cutoff
            edges = (
                np.searchsorted(times, times[middle]),
                np.searchsorted(times, times[middle], "right"),
            )
            cut = int(min(edges, key=lambda edge: abs(2 * edge - len(times))))
            first, last = np.searchsorted(times, [times[cut] - cutoff, times[cut - 1] + cutoff])
            if first < cut < last:
                yield from self._across(start + int(first), start + cut, start + int(last))
            yield from self._halved(start, start + cut)
            yield from self._halved(start + cut, stop)

    def _across(self, start: int, cut: int, stop: int) -> Iterator[_Block]:
        """The rows before `cut` against those after it, in the cheaper of the two ways."""
        rows, before, after = slice(start, stop), slice(start, cut), slice(cut, stop)
        used, place = np.unique(self._place[rows], return_inverse=True)
        half = (self._times[cut] - self._times[cut - 1]) / 2
        earlier, level = np.unique(self._times[cut - 1] - self._times[before], return_inverse=True)
        later, others = np.unique(self._times[after] - self._times[cut], return_inverse=True)
        lags, level = (half + earlier, half + later), np.r_[level, len(earlier) + others]
        block = _Compressed(self._model, lags, level, place)

        n_pairs = sum(
            int(self._sends[a].sum()) * int(self._receives[b].sum())
            for a, b in ((before, after), (after, before))
        )
        if self._times[stop - 1] - self._times[start] > 1.8 * self._far.cutoff:
            n_pairs //= 2  # The others are beyond the cutoff.

        def repays(rank: float) -> bool:
            each = min(len(used) * (1 + rank / 3), 2 * _PLACE_COST * rank + self._set_up_cost)
            in_space = len(used) * each
            cost = in_space + _ROW_COST * len(place) * rank + _BLOCK_COST
            return cost < n_pairs

        # The end of a compact support is a kink, which a sample of the lags would not resolve.
        smooth = not len(self._far.edges) or max(map(len, lags)) <= _ALL_SAMPLED
        ranks = (block.gather(factor).nnz / len(place) for factor in self._own_factors)
        if smooth and repays(1) and repays(sum(ranks)):
            block.product = self._model.in_space(self._places[used])
            yield _Block(rows, rows, block)
        else:
            yield from self._direct(before, after)
            yield from self._direct(after, before)

    def multiply(self, parts: Sequence[Covariance], columns: Floats) -> Floats:
        """The field of each part times `columns`, shape (len(parts), n, k)."""
        x, out = columns[self._order], np.zeros((len(parts), *columns.shape))

        def apply(block: _Block) -> Floats:
            return block.product.multiply(parts, x[block.sources])

        # A large block shares its own work among the threads.
        large = [
            b for b in self._blocks if isinstance(b.product, _Compressed) and b.product.is_large
        ]
        small = [
            b
            for b in self._blocks
            if not (isinstance(b.product, _Compressed) and b.product.is_large)
        ]
        for blocks in [[b] for b in large] + [small[span] for span in spans(len(small), 32)]:
            for block, result in zip(blocks, thread_map(apply, blocks), strict=True):
                out[:, block.targets] += result
        out[:, self._order] = out.copy()
        return out
