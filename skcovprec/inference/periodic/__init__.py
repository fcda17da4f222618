"""Inference by periodic embedding (Guinness and Fuentes 2014)."""
