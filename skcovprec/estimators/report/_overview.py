"""The first lines of `summary()`: sill, range and nugget, and how well the map validates."""

from collections.abc import Sequence
from textwrap import fill

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._warps import Warp
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance

_PRACTICAL = 0.05  # The correlation at the practical range.
_UNREACHED = 0.5  # With this correlation across half of the data, no variogram shows the sill.
# The practical range over the distance that halves the correlation. An exponential has 4.3.
_LONG_TAIL = 10.0
_DISTANCES = np.geomspace(1e-9, 1e5, 4000)  # Where it is looked for, in extents of the data.


def labelled(label: str, text: str) -> str:
    return fill(text, 88, initial_indent=label.ljust(14), subsequent_indent=" " * 14)


def _number(x: float) -> str:
    return f"{float(f'{x:.3g}'):,.10g}" if 1e-4 <= x < 1e9 else f"{x:.3g}"


def _first_at(level: float, correlations: Floats) -> float:
    """Where `correlations`, which are at `_DISTANCES`, first fall to `level`."""
    below = np.flatnonzero(correlations <= level)
    if not len(below):
        return np.inf
    around = [below[0], max(below[0] - 1, 0)]
    return float(np.interp(level, correlations[around], _DISTANCES[around]))


def _practical_ranges(
    covariance: Covariance, points: Floats, directions: Floats
) -> list[tuple[str, str]]:
    """Along each direction, the range as text, and what is left of a tail that outlasts the data.

    Where such a tail ends is a huge number of which the data know nothing.
    """
    extent, spans = (
        float(np.ptp(points, axis=0).max()) or 1.0,
        np.ptp(points @ directions.T, axis=0),
    )
    lags = [np.outer(x, extent * _DISTANCES) for x in directions]
    curves, found = [covariance.at(list(x)) / covariance.variance for x in lags], []
    for direction, curve in zip(directions, curves, strict=True):
        reach, half = (extent * _first_at(level, curve) for level in (_PRACTICAL, 0.5))
        # Directions that the kernel does not tell apart get one figure.
        span = float(spans[[np.allclose(curve, x) for x in curves]].max()) or extent
        if reach >= max(span, _LONG_TAIL * half):
            left = covariance.at(list(np.outer(direction, span)))[0] / covariance.variance
            found.append((f"over {_number(span)}", f"{left:.2f} at {_number(span)}"))
        else:
            found.append((_number(reach), ""))
    return found


def _along(texts: Sequence[str], axes: Axes) -> str:
    if not axes.geographic:
        return texts[0] if len(set(texts)) == 1 else " by ".join(texts) + " along the axes"
    east, north, *others = texts
    surface = f"{east} km" if east == north else f"{east} km east-west by {north} km north-south"
    return " by ".join([surface, *others])


def _turned(texts: Sequence[str], axes: Axes, directions: Floats) -> str:
    longest = next(x for x in directions if np.hypot(*x[:2]) > 1e-6)
    angle = 90 - (90 - np.degrees(np.arctan2(longest[1], longest[0]))) % 180
    unit = " km" if axes.geographic else ""
    return f"{' by '.join(texts)}{unit}, the longest {angle:.0f}° anticlockwise from the first axis"


def _ranges(covariance: Covariance, sites: Sites, units: Sequence[str]) -> str:
    whitening, axes = covariance.whitening(sites.points), sites.axes
    turned = np.abs(whitening - np.diag(whitening.diagonal())).max() > 1e-6 * whitening.min(
        initial=1.0, where=np.eye(len(whitening), dtype=bool)
    )
    directions = np.linalg.eigh(whitening)[1].T if turned else np.eye(len(whitening))
    found = _practical_ranges(covariance, sites.points, directions)
    if units:  # Kilometres on the globe are named below.
        own = [""] * (2 + axes.sphere) + [*units[2:]] if axes.geographic else units
        found = [
            (f"{text} {own[k]}".rstrip(), tail)
            for (text, tail), k in zip(found, np.abs(directions).argmax(axis=1), strict=True)
        ]
    texts, tails = zip(*(found if turned else found[axes.sphere :]), strict=True)
    text = _turned(texts, axes, directions) if turned else _along(texts, axes)
    left = " and ".join(dict.fromkeys(filter(None, tails)))
    tail = f"; across all of the data it is still {left}" if left else ""
    return f"{text} (to a correlation of {_PRACTICAL}{tail})"


def across_half(covariance: Covariance, sites: Sites) -> float:
    """The covariance at half of the data's extent, along the axis where it is least."""
    return float(covariance.at(list(np.diag(np.ptp(sites.points, axis=0) / 2))).min())


def variogram_terms(
    covariance: Covariance | None, sites: Sites, scale: str = "", units: Sequence[str] = ()
) -> list[tuple[str, str]]:
    """`scale` says what the variances are of, and `units` are those of the coordinates."""
    if covariance is None:
        return [("sill, range", "none, as the kernel is not stationary")]
    nugget, field = covariance.nugget, covariance.variance
    if sites.axes.extent is not None:
        lines = [("sill, range", "none, as the variogram of a power law has no bound")]
        return [*lines, ("nugget", _number(nugget) + scale)]
    lines = [("sill", f"{_number(field + nugget)}{scale}")]
    if field > 0:
        lines.append(("range", _ranges(covariance, sites, units)))
    across, sill, name = across_half(covariance, sites), field + nugget, "the sill"
    if _UNREACHED * field < across < field:
        sill, name = sill - across, "that"
        text = "Both lie far beyond the data, across half of which the variogram reaches"
        lines.append(("", f"{text} {_number(sill)}."))
    share = f", {nugget / sill:.1%} of {name}" if nugget else ""
    return [*lines, ("nugget", _number(nugget) + share)]


def variogram_lines(covariance: Covariance | None, sites: Sites, scale: str = "") -> list[str]:
    return [labelled(*term) for term in variogram_terms(covariance, sites, scale)]


def warped_scale(warp: Warp | None) -> str:
    """What a variance is of, for `variogram_lines`."""
    if warp is None or warp.setting is None:
        return ""
    names = {"log": "logarithms", "normal-score": "normal scores"}
    return ", of the " + names.get(
        str(warp.setting), f"Box-Cox transform with power {warp.setting}"
    )


def score_text(rmse: float, crps: float, coverage: float | None = None) -> str:
    text = f"RMSE {_number(rmse)}, CRPS {_number(crps)}"
    return text if coverage is None else f"{text}, and 95% intervals hold {coverage:.1%}"
