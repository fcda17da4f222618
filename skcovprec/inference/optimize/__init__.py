"""Maximising any likelihood: starts, and Fisher scoring within bounds."""
