"""Candidate models, and their comparison on held-out sites."""
