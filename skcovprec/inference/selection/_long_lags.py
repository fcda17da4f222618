"""How well a model's variogram fits that of the data at long lags."""

import numpy as np

from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._contract import AnyCovariance

_PAIRS = 40_000
# Quantiles of the distance between sites. The farthest pairs are few, and all at the edges.
_BINS = 0.05, 0.15, 0.3, 0.5


def long_lag_misfit(data: Observations, model: AnyCovariance) -> float:
    """The mean |log ratio| of the two semivariances. Zero if the model has no variogram."""
    a, b = np.random.default_rng(0).integers(len(data.sites), size=(2, _PAIRS))
    lags = data.sites.points[a] - data.sites.points[b]
    distances = np.linalg.norm(lags, axis=1)
    if (covariance := model.stationary) is None or not distances.any():
        return 0.0
    bins = np.searchsorted(np.quantile(distances[distances > 0], _BINS) * (1 + 1e-6), distances)
    noise = (data.noise[a] + data.noise[b]) / 2
    used = (bins > 0) & (bins < len(_BINS)) & (noise <= data.residual_variance)
    halves = np.mean((data.values[a[used]] - data.values[b[used]]) ** 2, axis=1) / 2
    expected = covariance.nugget + covariance.variance - covariance.at(list(lags[used].T))
    seen, modelled = (
        np.bincount(bins[used], x, len(_BINS)) for x in (halves, expected + noise[used])
    )
    filled = (seen > 0) & (modelled > 0)
    return float(np.abs(np.log(modelled[filled] / seen[filled])).mean()) if filled.any() else 0.0
