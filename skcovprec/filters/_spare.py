"""Keeping a filter for the next covariance, which near the top of a climb is much the same."""

from dataclasses import dataclass, replace

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.filters._triangular import AdaptiveFilter
from skcovprec.kernels._covariance import Covariance, evaluate

# The changes in a variogram up to which a filter serves: as a preconditioner, and then for
# probes, among neighbours and at the sill. At these, what a change adds to the probes' error is
# under a third of what is allowed them.
_TO_PRECONDITION, _TO_PROBE, _AT_THE_SILL = 0.1, 0.03, 0.05
_ROWS = 100


@dataclass(frozen=True, eq=False)
class SpareFilter:
    """The `filter` of `covariance` and `noise`.

    Solves and traces are as exact with it for any other covariance. Only their cost depends on it.
    """

    filter: AdaptiveFilter
    covariance: Covariance
    noise: Floats

    def _variograms(self, covariance: Covariance, count: int, points: Floats) -> Floats:
        """Of the first `count` of a covariance and its derivatives, at the lags in some rows."""
        index = self.filter.index[:: 1 + len(points) // _ROWS]
        lags = (points[index[:, :-1]] - points[index[:, -1:]]).reshape(-1, points.shape[1])
        lags = np.vstack([np.zeros(points.shape[1]), lags[np.any(lags, axis=1)]])
        parts = (covariance, *covariance.derivatives)[:count]
        fields = np.array(evaluate(parts, lags.T.__getitem__, lags.shape[:1]))
        return np.array([[part.nugget] for part in parts]) + fields[:, :1] - fields

    def serving(
        self, covariance: Covariance, points: Floats, noise: Floats
    ) -> "SpareFilter | None":
        """This, with as many derivatives as `covariance` has, if it is about as good as its own."""
        count, weights = 1 + len(covariance.derivatives), self.filter.weights
        if count not in (1, len(weights)) or noise is not self.noise:
            return None
        old, new = (self._variograms(c, count, points) for c in (self.covariance, covariance))
        whole = np.abs(old[0]) + self.noise.min()
        if count == 1:
            if np.any(np.abs(new - old) > _TO_PRECONDITION * whole):
                return None
            return replace(self, filter=replace(self.filter, weights=weights[:1].copy()))
        # A parameter that changes nothing by a thousandth, like a vanished nugget, is not known.
        size = (np.abs(old) / whole.clip(min=1e-300))[:, 1:].max(
            axis=1, keepdims=True, initial=1e-3
        )
        near = np.all((np.abs(new - old) <= _TO_PROBE * size * whole)[:, 1:])
        sills = covariance.variance, self.covariance.variance
        return self if near and np.isclose(*sills, rtol=_AT_THE_SILL, atol=0) else None
