"""Rasters in Dask chunks. `fill_gaps` and the command come here; nothing is public."""
