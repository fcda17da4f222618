"""Laplace's method, for data that depend on a Gaussian field through a family."""
