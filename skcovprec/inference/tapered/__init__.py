"""Covariance tapering (Kaufman, Schervish and Nychka 2008)."""
