"""Kriging, its variances, and simulation."""
