"""Gaussian-process fitting and kriging for large spatial data."""
