"""Refusing a taper whose factor would not fit in memory, with a range that would."""

import numpy as np

from skcovprec._runtime._memory import memory_available, require_memory
from skcovprec.geometry._pairs import Neighbourhoods
from skcovprec.operators.tapered._pattern import BYTES_PER_ENTRY, TaperPattern
from skcovprec.solvers._sparse import Analysis, analyse

_COPIES = 3  # The factor, the selected inverse and one derivative of that.
_THINNED_NEIGHBOURS, _THINNED_SITES = 30, 20_000


def _total(n: int, neighbours: float, factor_bytes: float) -> float:
    return _COPIES * factor_bytes + BYTES_PER_ENTRY * n * (1 + neighbours / 2)


def _thinned_estimate(search: Neighbourhoods, radius: float) -> float:
    """The factor's bytes, from a share s of the sites: each separator shrinks by s.

    It errs low, since separators among fewer sites find more gaps to pass through.
    """
    n = len(search.points)
    share = min(1.0, _THINNED_NEIGHBOURS / max(search.mean_count(radius), 1.0))
    kept = np.flatnonzero(np.random.default_rng(0).random(n) < share)
    # A compact part of a large region has less fill for each site than the whole.
    points = search.points[kept[:_THINNED_SITES]]
    size = analyse(Neighbourhoods(points).lower_pattern(radius)).nbytes
    return size * len(kept) / len(points) / share**2


def _require(pattern: TaperPattern, factor_bytes: float) -> None:
    n, neighbours, limit = len(pattern.sites), pattern.neighbours, memory_available()
    needed, remedy = _total(n, neighbours, factor_bytes), ""
    if pattern.taper.name == "none":
        require_memory(needed, f"The factor for {n:,} sites", "Use solver='auto', or TaperedMLE.")
    if needed > limit:
        remedy = "Use fewer sites, or DifferenceFilterGP."
        while (neighbours := neighbours / 2) >= 2:
            if _total(n, neighbours, factor_bytes * neighbours / pattern.neighbours) > 0.6 * limit:
                continue  # The factor shrinks no faster than the pattern.
            radius = float(f"{pattern.search.radius_for(neighbours):.2g}")
            if _total(n, neighbours, 3 * _thinned_estimate(pattern.search, radius)) < limit:
                count = pattern.search.mean_count(radius)
                remedy = f"taper_range={radius:g} (about {count:,.0f} neighbours) would fit."
                break
    what = (
        f"The factor for taper_range={pattern.taper.range:g} "
        f"({pattern.neighbours:,.0f} neighbours of each of {n:,} sites)"
    )
    require_memory(needed, what, remedy)


def analyse_within_memory(pattern: TaperPattern) -> Analysis:
    """The pattern's analysis, or a MemoryError before anything large is allocated."""
    n, neighbours = len(pattern.sites), pattern.neighbours
    # Estimate the fill only if it might not fit: it is seldom a hundred times the pattern.
    if _total(n, neighbours, 4 * n * min(n, 100 * neighbours)) > memory_available():
        _require(pattern, _thinned_estimate(pattern.search, pattern.taper.range))
    analysis = analyse(pattern.lower)
    _require(pattern, analysis.nbytes)
    return analysis
