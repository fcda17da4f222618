"""A guess at one layer from others, its donors, in which its own values have no part."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.rasters.stacks._completion import completed
from skcovprec.rasters.stacks._increments import seen_by_any, semivariances

BLURS = 0.0, 1.0, 3.0, 9.0
"""A donor has a weight after each of these blurs, in cells: terrain stays, and weather moves on."""

N_ROWS = 4
"""Of `Recipe.guess`."""

_LAGS = 1, 2, 4, 8, 16, 32  # In cells. At twice the last, the guess is taken to be unrelated.
_DEPTHS = 0, *_LAGS, 2 * _LAGS[-1]
_ENOUGH_PATCHES = 10  # A variance from so many independent patches is given half the trust.
_SPIKE = 25.0  # In mean increments. A cell that tops all its neighbours by this much is wild.
_RING = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)


def blurred(images: Floats, domain: Bools, blur: float) -> Floats:
    """Gaussian means over the `domain`, outside which the `images` are zero."""
    if not blur:
        return images
    sums, weights = (
        ndimage.gaussian_filter(x, blur, mode="constant", truncate=3.0, axes=(-2, -1))
        for x in (images, domain.astype(float))
    )
    return sums * (domain / weights.clip(1e-12))


def _without_spikes(layers: Floats) -> Floats:
    """A wild cell of a donor would otherwise be printed into the gaps of every other layer."""
    for signed in (layers, -layers):
        known = np.where(np.isnan(signed), -np.inf, signed)
        around = ndimage.maximum_filter(known, footprint=_RING, mode="constant", cval=-np.inf)
        layers = np.where(np.isfinite(around) & (signed > around + _SPIKE), np.nan, layers)
    return layers


@dataclass(frozen=True, eq=False)
class Donors:
    """The `layers` of a stack, with their means, and the sizes and correlation of their steps."""

    layers: Ints
    means: Floats
    sizes: Floats
    correlation: Floats

    def patterns(self, values: Floats, domain: Bools) -> Floats:
        """A window of their `values`, standardised and completed from each other."""
        standard = (values - self.means[:, None, None]) / self.sizes[:, None, None]
        return completed(_without_spikes(standard), domain, self.correlation)

    def departures(self, patterns: Floats) -> Floats:
        """Each one's own, from the guess that the others make of it. They are in its units."""
        precision = np.linalg.inv(self.correlation)
        return np.tensordot(precision * (self.sizes / precision.diagonal())[:, None], patterns, 1)


def weighted(patterns: Floats, domain: Bools, weights: Floats) -> Floats:
    sums = np.tensordot(weights, patterns, 1)
    return np.sum([blurred(x, domain, blur) for x, blur in zip(sums, BLURS, strict=False)], axis=0)


def variogram(images: Floats, cells: Bools) -> Floats:
    """At lag zero, at `_LAGS` and beyond. It is near the variance of kriging so deep in a gap."""
    near = semivariances(images, cells, _LAGS)
    return np.r_[0.0, near, max(near[-1], np.nanvar(images[:, cells], axis=1).mean())]


def _depth(seen: Bools) -> Floats:
    """The distance to the nearest cell that is `seen`, as far as a `variogram` reaches."""
    found = ndimage.distance_transform_edt(~seen) if seen.any() else np.full(seen.shape, np.inf)
    return found.clip(max=_DEPTHS[-1])


def total_variance(guess: Floats, kriged: Floats) -> Floats:
    """From the rows of `Recipe.guess`, and the variance of the `kriged` departures."""
    own = kriged + guess[1]
    return own + guess[3] * (guess[2] - own).clip(0)


@dataclass(frozen=True, eq=False)
class Recipe:
    """`weights` has a row for each of the first `BLURS`.

    `texture` is the `variogram` of the guess, which is missed where no layer sees. `doubt` is that
    of the error that the weights' own errors make in it. `usual` is that of the other layers'
    departures, which stands in at distances that the layer's own `n_seen` cells do not span.
    """

    donors: Donors
    weights: Floats
    offset: float
    texture: Floats
    doubt: Floats
    usual: Floats
    n_seen: int

    def guess(self, window: Floats, area: Bools) -> Floats:
        """The guess, the variance that it adds, the usual variance, and the weight of that.

        `window` has the donors and then the layer. The guess covers the `area` to be filled, and
        every cell that one of them sees.
        """
        seen = seen_by_any(window)
        domain = seen | area
        guess = weighted(self.donors.patterns(window[:-1], domain), domain, self.weights)
        depth = _depth(np.isfinite(window[-1]))
        added = np.interp(_depth(seen), _DEPTHS, self.texture) + np.interp(
            depth, _DEPTHS, self.doubt
        )
        needed = _ENOUGH_PATCHES * depth**2
        weight = needed / (needed + max(self.n_seen, 1))
        return np.stack([self.offset + guess, added, np.interp(depth, _DEPTHS, self.usual), weight])
