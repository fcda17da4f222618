"""Weak priors, scaled to the data, on the kernels that we choose.

A small sample cannot tell a range of one extent from one of a thousand, or a small nugget from
none. The likelihood's maximum then wanders along such ridges to models that no one would sign.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import svdvals
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Bools, Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._starting_values import length_extents
from skcovprec.kernels._parameters import Parameter, parameters

_DF = 4.0  # Student's tails let data that insist go far beyond a prior.
_NEAREST = 0.35  # Of random sites in a square: the mean distance to the nearest, × √n / diagonal.
_LONGEST = 3.0  # In extents: two standard deviations above the prior's centre.
# Beyond this many extents, a length scale only trades against the sill, and is held firmly.
_CEILING, _CEILING_STD = 2.0, 0.25
_SILL_STD = 0.5  # Of its logarithm, about the variance of the data.
# The centre, and the standard deviation of the logarithm. The nugget is a share of that variance.
_NUGGET = 0.03, 2.5
_SHAPES = {"nu": (1.0, 0.6), "ratio": (8.0, 1.0), "weight": (1.0, 1.5)}
_ANISOTROPY_STD = 0.6  # Of the logarithm of the ratio of two ranges in a plane.


@dataclass(frozen=True, eq=False)
class Belief:
    """That `weights @ theta` is near `centre`, or for a `ceiling` that it is not far above it.

    `text` says so in the user's units.
    """

    weights: Floats
    centre: float
    std: float
    text: str = ""
    ceiling: bool = False


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent beliefs about `theta`, which may go on with entries that they do not concern."""

    beliefs: tuple[Belief, ...]

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Bools]:
        rows = [(x.weights / x.std, x.centre / x.std, x.ceiling) for x in self.beliefs]
        weights, centres, ceilings = map(np.array, zip(*rows, strict=True))
        return weights, centres, ceilings

    def terms(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """The log density less its constant, its gradient, and a positive curvature."""
        weights, centres, ceilings = self._arrays
        weights = np.pad(weights, [(0, 0), (0, len(theta) - weights.shape[1])])
        z = weights @ theta - centres
        firmness = np.where(ceilings, z > 0, (_DF + 1) / (_DF + z**2))
        each = np.where(ceilings, firmness * z**2, (_DF + 1) * np.log1p(z**2 / _DF))
        return -float(each.sum()) / 2, -(firmness * z) @ weights, weights.T * firmness @ weights

    def log_evidence(self, height: float, information: Floats) -> float:
        """Laplace's integral of the posterior density, from its `height` and curvature at the top.

        Each parameter is so paid for by how far the data narrow its prior.
        """
        weights, _, ceilings = self._arrays
        spread = svdvals(weights[~ceilings])
        return height + float(
            np.log(spread[spread > 1e-9]).sum() - np.linalg.slogdet(information)[1] / 2
        )

    def describe(self, *others: str) -> str:
        texts = "; ".join(dict.fromkeys([*(x.text for x in self.beliefs if x.text), *others]))
        return (
            f"The estimates are the most probable, given the data and these weak priors: {texts}."
        )


def with_angles_bounded(information: Floats, kernel: Kernel) -> Floats:
    """With what is known of any angle beforehand: that it is somewhere in half a turn."""
    known = [2 / np.pi * (p.role == "angle") for p in parameters(kernel)]
    return information + np.diag(known)


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):,.10g}" if 1e-4 <= x < 1e9 else f"{x:.2g}"


def lognormal(weights: Floats, centre: float, std: float, name: str) -> Belief:
    """A belief that is described by two standard deviations on either side."""
    low, high = centre * np.exp([-2 * std, 2 * std])
    return Belief(
        weights, float(np.log(centre)), std, f"{name} {_rounded(low)} to {_rounded(high)}"
    )


def _of_lengths(kernel: Kernel, sites: Sites) -> Iterator[Belief]:
    entries, unit = parameters(kernel), np.eye(kernel.n_dims)

    def beside(p: Parameter, name: str) -> list[int]:
        path = p.path.removesuffix(p.own_name) + name
        return [j for j, other in enumerate(entries) if other.path == path]

    # The corners of a box with the sites' spread. Its diagonal stays if the map is turned.
    corners = sites.points.mean(axis=0) + np.outer([-1, 1], np.sqrt(3) * sites.points.std(axis=0))
    for path, (axes, extents) in length_extents(Sites(corners, sites.axes), kernel).items():
        own = [j for j, p in enumerate(entries) if p.path == path]
        first, sphere = entries[own[0]], sites.axes.sphere and axes[:3] == (0, 1, 2)
        n_axes = len(axes) - sphere
        if own[1:] and (beside(first, "angle") or (sphere and len(own) == n_axes)):
            extents[:2] = np.hypot(*extents[:2])
            yield lognormal(unit[own[0]] - unit[own[1]], 1.0, _ANISOTROPY_STD, "anisotropy")
        spacing = _NEAREST * len(sites) ** (-1 / n_axes)
        share, std = np.sqrt(spacing * _LONGEST), np.log(_LONGEST / spacing) / 4
        longer = unit[beside(first, "ratio")].sum(axis=0)
        for j, extent in zip(own, extents, strict=True):
            belief = lognormal(unit[j] + longer / 2, share * extent, std, "length scale")
            # Several lengths together say no more of the overall size than one does.
            yield Belief(belief.weights, belief.centre, std * len(own) ** 0.5, belief.text)
            yield Belief(unit[j] + longer, np.log(_CEILING * extent), _CEILING_STD, ceiling=True)


def default_prior(
    kernel: Kernel, sites: Sites, variance: float, sill_std: float = _SILL_STD
) -> Prior | None:
    """For a field of about this `variance`. A range lies between the spacing and a few extents."""
    entries, beliefs = parameters(kernel), list(_of_lengths(kernel, sites))
    n_parts = sum(p.role == "variance" or p.own_name == "weight" for p in entries)
    for p, unit in zip(entries, np.eye(len(entries)), strict=True):
        if p.role == "variance":
            beliefs.append(lognormal(unit, variance / n_parts, sill_std * n_parts, "sill"))
        elif p.role == "nugget":
            beliefs.append(lognormal(unit, _NUGGET[0] * variance, _NUGGET[1], "nugget"))
        elif p.own_name in _SHAPES:
            beliefs.append(lognormal(unit, *_SHAPES[p.own_name], p.own_name))
    return Prior(tuple(beliefs)) if beliefs else None
