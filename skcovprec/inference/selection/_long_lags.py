"""How well a model's variogram fits that of the data at long lags."""

import numpy as np

from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._variogram import Pairs
from skcovprec.kernels._contract import AnyCovariance

_PAIRS = 40_000
# Quantiles of the distance between sites. The farthest pairs are few, and all at the edges.
_BINS = 0.05, 0.15, 0.3, 0.5


def long_lag_misfit(data: Observations, model: AnyCovariance) -> float:
    """The mean |log ratio| of the two semivariances. Zero if the model has no variogram."""
    pairs = Pairs(data.sites, *np.random.default_rng(0).integers(len(data.sites), size=(2, _PAIRS)))
    if (covariance := model.stationary) is None or not pairs.distances.any():
        return 0.0
    edges = np.quantile(pairs.distances[pairs.distances > 0], _BINS) * (1 + 1e-6)
    noise = (data.noise[pairs.a] + data.noise[pairs.b]) / 2
    used = (edges[0] <= pairs.distances) & (pairs.distances < edges[-1])
    used &= noise <= data.residual_variance
    pairs, sill = pairs[used], covariance.nugget + covariance.variance + noise[used]
    expected = sill - covariance.at(list(pairs.differences(data.sites.points).T))
    seen, modelled = (pairs.binned(x, edges)[1] for x in (pairs.halves(data.values), expected))
    filled = (seen > 0) & (modelled > 0)
    return float(np.abs(np.log(modelled[filled] / seen[filled])).mean()) if filled.any() else 0.0
