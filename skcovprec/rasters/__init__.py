"""Rasters in memory, as sites for an estimator."""
