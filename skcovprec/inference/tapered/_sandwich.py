"""The covariance of quadratic forms in the data, under the untapered model."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._sizes import MOST_DENSE_SITES
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.kernels._contract import AnyCovariance
from skcovprec.kernels._covariance import Covariance
from skcovprec.operators.tapered._pattern import TaperPattern

_TILE = 384  # The side of a block of K in the exact sum.
_SAMPLES = 4_000_000  # The number of probes is this over the number of sites.


def score_covariance(
    pattern: TaperPattern, forms: Floats, covariance: AnyCovariance, noise: Floats
) -> Floats:
    """½ tr(Bᵢ K Bⱼ K), the covariance of the ½ yᵀ Bᵢ y for sparse Bᵢ and dense K (eq. 10)."""
    if len(noise) <= MOST_DENSE_SITES or not covariance.stationary:
        return summed(pattern, forms, covariance, noise)
    return probed(pattern, forms, covariance.stationary, noise)


def summed(
    pattern: TaperPattern, forms: Floats, covariance: AnyCovariance, noise: Floats
) -> Floats:
    """Exactly, a pair of tiles at a time: O(n²) time and O(n) memory."""
    points, p = pattern.sites.points, len(forms)
    total, field = (covariance.prior_variance(points, noisy) for noisy in (True, False))
    nugget = noise + total - field
    matrices = [pattern.symmetric(form) for form in forms]
    reach = pattern.symmetric(np.ones(forms.shape[1]))

    def tile(span: slice) -> tuple[Ints, Ints, list[csr_array | Floats]]:
        halo = np.unique(reach[span].indices)
        blocks = [matrix[span][:, halo] for matrix in matrices]
        if 8 * reach[span].nnz > (span.stop - span.start) * len(halo):
            blocks = [block.toarray() for block in blocks]
        return halo, np.searchsorted(halo, np.arange(span.start, span.stop)), blocks

    tiles = [tile(span) for span in spans(len(points), _TILE)]

    def task(pair: tuple[int, int]) -> Floats:
        (halo_a, own_a, rows_a), (halo_b, own_b, rows_b) = (tiles[i] for i in pair)
        block = covariance.between(points[halo_a], points[halo_b])
        shared, i, j = np.intersect1d(halo_a, halo_b, assume_unique=True, return_indices=True)
        block[i, j] += nugget[shared]
        to_b, to_a = block.take(own_b, axis=1), block[own_a].T.copy()
        there = np.reshape([rows @ to_b for rows in rows_a], (p, -1))
        back = np.reshape([(rows @ to_a).T for rows in rows_b], (p, -1))
        return there @ back.T / (2 if pair[0] == pair[1] else 1)

    half = np.sum(thread_map(task, [(a, b) for a in range(len(tiles)) for b in range(a + 1)]), 0)
    return (half + half.T) / 2


def probed(pattern: TaperPattern, forms: Floats, covariance: Covariance, noise: Floats) -> Floats:
    """In O(n), with (FᵀF)⁻¹ for K: half the Gram matrix of the F⁻ᵀ Bᵢ F⁻¹, from fixed probes.

    F is the adaptive filter.
    """
    whitener, n = adaptive_filter(covariance, pattern.sites, noise), len(noise)
    rng, count = np.random.default_rng(0), 8 * int(np.clip(_SAMPLES // (8 * n), 1, 32))
    gram, order = np.zeros((len(forms),) * 2), whitener.order
    for _ in range(count // 8):
        advance("standard errors")
        draws = whitener.solve(rng.choice([-1.0, 1.0], (n, 8)))
        moved = [pattern.multiply(form, draws) for form in forms]
        thread_map(partial(_solve_transposed, whitener.index, whitener.weights[0], order), moved)
        gram += [[np.vdot(a, b) for a in moved] for b in moved]
    return gram / (2 * count)


@compiled
def _solve_transposed(index: Ints, weights: Floats, order: Ints, x: Floats) -> None:
    """Overwrite x with F⁻ᵀ x."""
    last = index.shape[1] - 1
    for row in order[::-1]:
        for j in range(x.shape[1]):
            x[row, j] /= weights[row, last]
        for k in range(last):
            for j in range(x.shape[1]):
                x[index[row, k], j] -= weights[row, k] * x[row, j]
