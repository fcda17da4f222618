"""Regression kriging: a learned mean, kriging of the rest, and a learned correction."""
