"""From a table or a raster to a map: `krige` and `fill`, which the command calls."""
