"""Likelihoods of the exact Gaussian model, and Vecchia's approximation to them."""
