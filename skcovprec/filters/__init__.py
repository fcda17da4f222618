"""Sparse filters F that make F K Fᵀ well conditioned."""
