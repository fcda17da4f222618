"""`fill_gaps`, for rasters in memory and in chunks."""
