"""Covariances fitted in overlapping windows, and the blend of their predictions."""
