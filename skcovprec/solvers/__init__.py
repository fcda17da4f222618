"""Solvers for covariance matrices."""
