"""Markov fields on a lattice that stand for a Matérn."""
