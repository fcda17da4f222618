"""Estimation, kriging and simulation on top of a solver. Private."""
