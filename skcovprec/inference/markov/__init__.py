"""Inference under a Markov field (Roininen, Lasanen, Orispää and Särkkä)."""
