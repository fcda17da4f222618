"""The tapered covariance matrix."""
