"""Where a covariance is smooth, and where it is negligible, in whitened distance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.kernels._covariance import Covariance, Factor, as_matrix
from skcovprec.kernels._profiles import CompactProfile, Identity


def _stretch(factor: Factor, unwhitening: Floats) -> tuple[float, float]:
    """The least and the most that the factor's form gives for a whitened lag of length one."""
    form = unwhitening @ as_matrix(factor.form, len(unwhitening)) @ unwhitening.T
    sizes = np.abs(np.linalg.eigvalsh(form))
    return float(sizes.min()), float(sizes.max())


def is_compressible(covariance: Covariance, whitening: Floats) -> bool:
    """Whether all factors are round enough to be smooth wherever the whitened lag is long.

    A factor on some of the axes alone has a cusp at lags of any length.
    """
    if covariance.dilated:
        return False
    factors = (f for term in covariance.terms for f in term.factors)
    radial = (f for f in factors if not isinstance(f.profile, Identity))
    bounds = (_stretch(factor, np.linalg.inv(whitening).astype(float)) for factor in radial)
    return len(whitening) <= 4 and all(most <= 16 * least for least, most in bounds)


@dataclass(frozen=True, eq=False)
class FarField:
    """Beyond `cutoff` all is negligible. Each row of `edges` brackets the end of a support."""

    cutoff: float
    edges: Floats

    def is_smooth(self, nearest: Floats, farthest: Floats) -> Bools:
        """Whether no support ends between these distances."""
        inner, outer = self.edges.T
        return ~np.any((nearest[..., None] < outer) & (farthest[..., None] > inner), axis=-1)


def far_field(
    parts: Sequence[Covariance], unwhitening: Floats, diameter: float, tolerance: float
) -> FarField:
    distances = diameter * 2.0 ** np.arange(-40, 0.1, 1 / 16)
    bound, edges = np.zeros(len(distances)), set()
    for term in (term for part in parts for term in part.terms):
        envelope = np.full(len(distances), abs(term.weight))
        for factor in term.factors:
            least, most = _stretch(factor, unwhitening)
            envelope *= np.abs(factor.profile(np.outer([least, most], distances**2))).max(axis=0)
            if isinstance(factor.profile, CompactProfile):
                edges.add((most**-0.5, least**-0.5))
        bound += envelope
    seen = np.flatnonzero(bound > tolerance / 10)
    cutoff = np.r_[distances, np.inf][seen[-1] + 1 if len(seen) else 0]
    return FarField(float(cutoff), np.array(sorted(edges)).reshape(-1, 2))
