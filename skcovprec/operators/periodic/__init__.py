"""Covariance matrices embedded in a periodic lattice."""
